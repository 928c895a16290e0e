"""The paper's experiment on all three families at once, a third of each."""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    # The shipped model `mixed` is three runs of our method: `short` from the shipped `shepp_logan`, `longer` from that,
    # and `polish` from the mean of those three. The long runs forget the phantoms' detail, which the mean brings back.
    settings = {"calibrated_samplers": ["multistep"]}
    short = {"train.num_steps": 3000, "train.learning_rate": 4e-3, "train.validate_every": 1000}
    longer = {"train.num_steps": 2400, "train.learning_rate": 3e-3, "train.loss": "log", "train.seed": 1}
    longer |= {"train.validate_every": 2400, "model.settings": settings | {"noiseless_share": 0.5}}
    polish = {"train.num_steps": 300, "train.learning_rate": 3e-4, "train.warmup": 0.05, "train.seed": 2}
    own = {"short": short | {"model.settings": settings}, "longer": longer, "polish": longer | polish}
    return make_config(variants, {"data.family": "mixed"}, own)
