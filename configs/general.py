"""The shipped model `general`: a broad mixture of media, seen by any acquisition. It is ours and not the paper's."""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    names = dict.fromkeys(["gauss_newton", *variants.split(",")])
    fields = {"data.family": "general", "model.any_acquisition": True}
    return make_config(",".join(names), fields, {"gauss_newton": {"train.num_steps": 11500}})
