"""The paper's experiment on twenty overlapping squares."""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    own = {"quick": {"train.augment": True}, "fast": {"train.augment": True}, "gauss_newton": {"train.num_steps": 3500}}
    return make_config(variants, {"data.family": "squares"}, own)
