"""Brain slices from fastMRI files, NIfTI files or the MNI152 template."""

import importlib
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from bpdiff import files
from bpdiff.errors import BpdiffError, require_finite
from bpdiff.media.resize import interpolate, resize

SUFFIXES = (".h5", ".nii", ".nii.gz")
_NATIVE_SIZE = 240
_TEMPLATE_SLICES = slice(37, 131)
_EMPTY = 0.05  # a slice is left out when less than this share of it shows tissue


def read_volume(path: Path | None) -> Float[np.ndarray, "slice y x"]:
    """The axial slices that show tissue. Without a path, those of the MNI152 template."""
    if path is None:
        return _axial(_optional("nilearn.datasets").load_mni152_template(resolution=1))[_TEMPLATE_SLICES]
    with files.reading(path):
        volume = _fastmri(path) if files.is_hdf5(path) else _axial(_nifti(path))
    require_finite(str(path), volume)
    return volume[(volume > 0.05 * volume.max()).mean((1, 2)) >= _EMPTY]


def slice_to_medium(image: Float[np.ndarray, "rows columns"], n: int) -> Float[np.ndarray, "n n"]:
    """A slice as a medium: padded to a square, resized to 240, scaled to [0, 1] and then resized to n × n."""
    native = resize(image, _NATIVE_SIZE)
    return resize((native - native.min()) / (np.ptp(native) or 1), n)


def _fastmri(path: Path) -> np.ndarray:
    with files.read_hdf5(path) as file:
        if "reconstruction_rss" not in file:
            raise BpdiffError(f"{path} has no 'reconstruction_rss'. Use fastMRI's training or validation files.")
        return file["reconstruction_rss"][()].astype(np.float32)


def _nifti(path: Path) -> Any:
    nibabel = _optional("nibabel")
    try:
        return nibabel.load(path)
    except nibabel.filebasedimages.ImageFileError:
        # nibabel says the same of an unknown format and of a read that failed. A plain read tells them apart.
        with nibabel.openers.ImageOpener(path) as file:
            start = file.read(nibabel.Nifti2Header.sizeof_hdr)
            for kind in (nibabel.Nifti1Image, nibabel.Nifti2Image):
                if kind.header_class.may_contain_header(start):
                    return kind.from_bytes(start + file.read())
        raise


def _axial(image: Any) -> np.ndarray:
    """The axial slices of a NIfTI image, whatever the file's order of axes, resampled to square pixels."""
    canonical = _optional("nibabel").as_closest_canonical(image)
    volume = canonical.get_fdata(dtype=np.float32)
    volume = volume.reshape(*volume.shape[:3], -1)[..., 0].T
    across, along = canonical.header.get_zooms()[:2]
    return volume if np.isclose(across, along) else interpolate(volume, (1.0, float(along / across), 1.0))


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise BpdiffError(
            f"Brain slices need the package {module.split('.')[0]}. In the bpdiff folder, run: pip install '.[mri]'"
        ) from None
