"""The paper's experiment on triangles with legs of 3, 5 and 10 pixels."""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    own = {
        "quick": {"data.num_train": 2000, "train.augment": True},
        "fast": {"train.augment": True},
        "gauss_newton": {"train.num_steps": 13000, "train.noise_levels": "high"},
    }
    return make_config(variants, {"data.family": "triangles"}, own)
