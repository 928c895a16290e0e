"""Brain slices from fastMRI files, NIfTI files or the MNI152 template."""

import importlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.ndimage
from jaxtyping import Float

from bpdiff import files
from bpdiff.errors import BpdiffError, require_finite
from bpdiff.media.resize import resize

SUFFIXES = (".h5", ".nii", ".nii.gz")
_NATIVE_SIZE = 240
_TEMPLATE_SLICES = slice(37, 131)
_EMPTY = 0.05  # a slice is left out when less than this share of it shows tissue


def read_volume(path: Path | None) -> Float[np.ndarray, "slice y x"]:
    """The axial slices that show tissue. Without a path, those of the MNI152 template."""
    if path is None:
        return _axial(_optional("nilearn.datasets").load_mni152_template(resolution=1))[_TEMPLATE_SLICES]
    with files.reading(path):
        volume = _fastmri(path) if h5py.is_hdf5(path) else _axial(_optional("nibabel").load(path))
    require_finite(str(path), volume)
    return volume[(volume > 0.05 * volume.max()).mean((1, 2)) >= _EMPTY]


def slice_to_medium(image: Float[np.ndarray, "rows columns"], n: int) -> Float[np.ndarray, "n n"]:
    """Padded to a square, resized to 240, scaled to [0, 1] and down-sampled."""
    native = resize(image, _NATIVE_SIZE)
    return resize((native - native.min()) / (np.ptp(native) or 1), n)


def _fastmri(path: Path) -> np.ndarray:
    with h5py.File(path) as file:
        if "reconstruction_rss" not in file:
            raise BpdiffError(f"{path} has no 'reconstruction_rss'. Use fastMRI's training or validation files.")
        return file["reconstruction_rss"][()].astype(np.float32)


def _axial(image: Any) -> np.ndarray:
    """Whatever the file's axis order, and with square pixels."""
    canonical = _optional("nibabel").as_closest_canonical(image)
    volume = canonical.get_fdata(dtype=np.float32)
    volume = volume.reshape(*volume.shape[:3], -1)[..., 0].T
    across, along = canonical.header.get_zooms()[:2]
    return volume if np.isclose(across, along) else scipy.ndimage.zoom(volume, (1, along / across, 1), order=1)


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise BpdiffError(
            f"Brain slices need the package {module.split('.')[0]}. In the bpdiff folder, run: pip install '.[mri]'"
        ) from None
