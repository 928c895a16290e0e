"""The shipped model `general`: media that lie off the grid, seen by any acquisition. It is ours and not the paper's.

After the config `general`, it takes three runs (`benchmarks.renew`): this config, its variant `solved`, which adds
pairs that were really inverted, and its variant `textured`, in which a quarter of the media have fine detail.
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
    third = {"model.settings": settings | {"noise_range": [0.015, 4.0], "random_views": True}}
    third |= {"data.family": "textured", "data.seed": 2, "train.seed": 2}
    third |= {"train.num_steps": 5600, "train.learning_rate": 3.5e-3}
    return make_config(",".join(names), fields, {"gauss_newton": first, "solved": second, "textured": third})
