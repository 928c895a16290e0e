"""The paper's experiment on twenty overlapping squares."""

from ml_collections import ConfigDict

from bpdiff import make_config
from bpdiff.training.variants import WITH_NOISE


def get_config(variants: str = "") -> ConfigDict:
    quick = {"train.augment": "auto", "data.num_train": 384, "data.num_test": 16, "train.num_steps": 1100}
    own = {"quick": quick, "fast": {"train.augment": "auto"}, "gauss_newton": {"train.num_steps": 3500}}
    own |= {"equinet_cnn,fast": WITH_NOISE | {"data.num_train": 3584, "train.num_steps": 30000}}
    return make_config(variants, {"data.family": "squares"}, own)
