"""The paper's experiment on all three families at once, a third of each."""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    # The shipped model `mixed` is a short run of our method, which starts from the shipped `shepp_logan`.
    short = {"train.num_steps": 3000, "train.learning_rate": 4e-3, "train.validate_every": 1000}
    short |= {"model.settings": {"calibrated_samplers": ["multistep"]}}
    return make_config(variants, {"data.family": "mixed"}, {"short": short})
