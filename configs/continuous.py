"""Gauss–Newton diffusion for media that lie off the grid, seen by any acquisition. It is not the paper's method."""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    names = dict.fromkeys(["gauss_newton", *variants.split(",")])
    fields = {"data.family": "continuous", "model.any_acquisition": True}
    recipe = {
        "data.order": 8,
        "model.settings": {"noiseless_share": 0.08, "random_acquisition_share": 0.9},
        "train.learning_rate": 5e-3,
        "train.noise_levels": "high",
        "train.loss": "log",
    }
    return make_config(",".join(names), fields, {"gauss_newton": recipe})
