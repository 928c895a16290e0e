"""The shipped model `general`: media that lie off the grid, seen by any acquisition. It is ours and not the paper's.

The variant `solved` is for a short second run, which starts from the first and adds pairs that were really inverted.
"""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    names = dict.fromkeys(["gauss_newton", *variants.split(",")])
    settings = {"noiseless_share": 0.08, "random_acquisition_share": 0.9}
    fields = {"data.family": "continuous", "model.any_acquisition": True}
    first = {"data.order": 8, "model.settings": settings}
    first |= {"train.num_steps": 6000, "train.learning_rate": 5e-3, "train.noise_levels": "high", "train.loss": "log"}
    second = {"model.settings": settings | {"solved_pairs": 200}, "data.seed": 1, "train.seed": 1}
    second |= {"train.num_steps": 800, "train.learning_rate": 8e-4, "train.warmup": 0.05}
    return make_config(",".join(names), fields, {"gauss_newton": first, "solved": second})
