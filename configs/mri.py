"""The paper's experiment on brain slices. The variants n60, n80, n120 and n160 choose the grid.

Pass --config.data.media=FOLDER for fastMRI or NIfTI files. Without it, the MNI152 template stands in.
"""

from ml_collections import ConfigDict

from bpdiff import make_config

SIZES = {
    f"n{n}": {"acquisition.grid_size": n, "acquisition.frequencies": (n / 20, n / 10, n / 5)}
    for n in (60, 80, 120, 160)
}


def get_config(variants: str = "") -> ConfigDict:
    return make_config(variants, {"data.family": "mri", **SIZES["n80"]}, SIZES)
