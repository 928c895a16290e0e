"""The shipped model `cells_prior`: a diffusion prior of cell nuclei. It is not the paper's method.

With --config.data.media=FOLDER it learns your own images instead. The acquisition gives the grid that pictures are
resized to, and is the one that `sample` and `evaluate` simulate when they are given no data.
"""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    names = dict.fromkeys(["prior", *variants.split(",")])
    rig = {"grid_size": 128, "frequencies": (16.0,), "sources": 20, "receivers": 60}
    fields = {"data.family": "cells", "train.augment": "auto"} | {f"acquisition.{name}": rig[name] for name in rig}
    return make_config(",".join(names), fields, {"prior": {"train.num_steps": 9000}})
