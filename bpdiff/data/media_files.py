"""The user's own media, from array files and images."""

import math
from pathlib import Path

import numpy as np
import PIL.Image
import PIL.ImageOps
from jaxtyping import Float

from bpdiff import files
from bpdiff.data.arrays import open_arrays
from bpdiff.errors import BpdiffError, require_finite
from bpdiff.media.resize import resize

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
MAX_IMAGE_SIDE = 8192


def read_media(path: Path, grid_size: int | None = None) -> Float[np.ndarray, "medium y x"]:
    """An array must have the grid's size already. An image is resized to it, or to 80 where none is given."""
    arrays = open_arrays(path)
    if arrays is None:
        return resize(_read_image(path), grid_size or 80)[None]
    media = arrays.load(arrays.choose("eta", "the medium"))
    require_finite(str(path), media)
    if media.ndim == 2 and media.shape[1] > media.shape[0] and path.suffix == ".h5":
        media = from_authors_rows(media, path)
    side = grid_size or (media.shape[-1] if media.ndim else 0)
    if media.shape[-2:] != (side, side) or not media.size or np.iscomplexobj(media):
        raise BpdiffError(
            f"{path} holds an array of shape {media.shape} and type {media.dtype}. Give real, square media "
            f"(..., {grid_size or 'n'}, {grid_size or 'n'}), with the axis that counts them first."
        )
    return media.reshape(-1, side, side).astype(np.float32, copy=False)


def from_authors_rows(rows: np.ndarray, path: Path) -> np.ndarray:
    """The authors flatten each transposed square into a row."""
    n = side_of_rows(rows.shape, path)
    return rows.reshape(-1, n, n).swapaxes(1, 2)


def side_of_rows(shape: tuple[int, ...], path: Path) -> int:
    if len(shape) != 2 or math.isqrt(shape[1]) ** 2 != shape[1]:
        raise BpdiffError(f"{path} holds an array of shape {shape}. The authors' format needs (count, n²).")
    return math.isqrt(shape[1])


def _read_image(path: Path) -> Float[np.ndarray, "y x"]:
    """Black or transparent is 0 and white is 1. The image is padded to a square, and its top is at the largest y."""
    with files.reading(path), PIL.Image.open(path) as opened:
        if max(opened.size) > MAX_IMAGE_SIDE:
            raise BpdiffError(f"{path} is {opened.size} pixels, and the limit is {MAX_IMAGE_SIDE} a side. Shrink it.")
        image = PIL.ImageOps.exif_transpose(opened)
        if image.mode[0] in "IF":
            values = np.asarray(image, np.float32) / (1 if image.mode == "F" else 65535)
        else:
            values = (np.asarray(image.convert("RGBA").convert("LA"), np.float32) / 255).prod(axis=-1)
    require_finite(str(path), values)
    return values[::-1]
