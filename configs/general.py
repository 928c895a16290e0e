"""A broad mixture of media on the grid, seen by any acquisition: the first run of the shipped model `general`."""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    names = dict.fromkeys(["gauss_newton", *variants.split(",")])
    fields = {"data.family": "general", "model.any_acquisition": True}
    return make_config(",".join(names), fields, {"gauss_newton": {"train.num_steps": 11500}})
