"""The paper's experiment on Shepp–Logan phantoms."""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    return make_config(variants, {"data.family": "shepp_logan"}, {"gauss_newton": {"train.num_steps": 6000}})
