"""The paper's experiment on all three families at once, a third of each."""

from ml_collections import ConfigDict

from bpdiff import make_config


def get_config(variants: str = "") -> ConfigDict:
    return make_config(variants, {"data.family": "mixed"})
