"""The user's own media, from array files and images."""

import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Inexact, Shaped

from bpdiff import resources
from bpdiff.errors import BpdiffError, require_finite
from bpdiff.io.readers.arrays import ArrayFile, open_arrays
from bpdiff.io.readers.image_files import read_images, read_pictures
from bpdiff.media.collection import SMALLEST_SIDE, AnyImage, images_in, typical_sides
from bpdiff.media.resize import zoomed
from bpdiff.physics.acquisition import MAX_GRID_SIZE

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
_PAPER_GRID_SIZE = 80


def read_media(
    path: Path, grid_size: int | None = None, loss_sign: int = 1, has_density: bool = False, dimensions: int = 2
) -> Inexact[np.ndarray, "medium *z y x"]:
    """The media in an array file or an image.

    An array must have the grid's size already. An image is resized to it, or to 80 where none is given.

    An array `absorption` beside a real medium, as in reconstruction.h5, is its imaginary part times `loss_sign`.
    What had to be assumed about an array is logged as a warning of the logger "bpdiff". So is a density beside it,
    unless the caller `has_density` from elsewhere.
    """
    arrays = open_arrays(path)
    if arrays is None and dimensions == 3:
        raise BpdiffError(f"{path} is not a file of arrays, and a picture has no scale. Save the volume as .npy.")
    if arrays is None:
        return read_images(path, grid_size or _PAPER_GRID_SIZE)
    media = arrays.load(arrays.choose("eta", "the medium"))
    if (name := arrays.find("absorption")) and arrays.shapes[name] == media.shape and not np.iscomplexobj(media):
        absorption = arrays.load(name)
        media = media + 1j * loss_sign * absorption if absorption.any() and len(arrays.shapes) > 1 else media
    if not has_density and (name := arrays.find("density")) and (arrays.load(name) != 1).any():
        logging.getLogger("bpdiff").warning(f"The density in {path} is left out. Only `simulate --density` reads one.")
    require_finite(str(path), media)
    shape = media.shape
    if arrays.is_plain_hdf5 and _are_authors_rows(shape, grid_size, path):
        media = from_authors_rows(media, path)
    side = grid_size or (media.shape[-1] if media.ndim else 0)
    if media.shape[-dimensions:] != dimensions * (side,) or not media.size:
        raise BpdiffError(
            f"{path} holds an array of shape {shape} and type {media.dtype}. Give "
            f"{'square' if dimensions == 2 else 'cubic'} media "
            f"(..., {', '.join(dimensions * [str(grid_size or 'n')])}), with the axis that counts them first."
        )
    return media.reshape(-1, *dimensions * [side]).astype(
        np.complex64 if np.iscomplexobj(media) else np.float32, copy=False
    )


def read_collection(paths: Sequence[Path], grid_size: int) -> list[AnyImage]:
    """The images in these files, of any sizes. Arrays keep their pixels, and all pictures are resized by one factor.

    That is the nearest to 1 which puts `grid_size` between the shorter and the longer side of the typical picture.
    """
    images: list[AnyImage] = []
    of_pictures: list[int] = []  # their places among the images
    for path in paths:
        if arrays := open_arrays(path):
            images += _images_of(arrays, grid_size)
            continue
        for picture in read_pictures(path, takes_colour=False):
            resources.require_memory(f"Reading {path}", 8 * picture.size, "Use fewer or smaller pictures.")
            of_pictures.append(len(images))
            images += images_in(picture, str(path))
    if of_pictures:
        shorter, longer = typical_sides(images[place] for place in of_pictures)
        if (factor := np.clip(1, grid_size / longer, grid_size / shorter)) != 1:
            for place in of_pictures:
                images[place] = zoomed(images[place], factor)
    return images


def _images_of(arrays: ArrayFile, grid_size: int) -> Iterator[AnyImage]:
    """Those of the array `eta` or the only stack, or else of every array, if each is a single image."""
    large_axes = {name: sum(side >= SMALLEST_SIDE for side in shape) for name, shape in arrays.shapes.items()}
    names = [name for name, count in large_axes.items() if count >= 2]
    if len(names) < 2 or max(large_axes.values()) > 2 or arrays.find("eta"):
        names = [arrays.choose("eta", "the stack of images")]
    for name in names:
        values = np.array(arrays.load(name))  # a copy, since a mapped file would stay open
        if arrays.is_plain_hdf5 and _are_authors_rows(values.shape, grid_size, arrays.path):
            values = from_authors_rows(values, arrays.path)
        yield from images_in(values, str(arrays.path) if arrays.is_single else f"{name!r} in {arrays.path}")


def read_density(path: Path) -> np.ndarray:
    """The density in an array file: the array named `density`, or else the only one that is not `eta`."""
    if (arrays := open_arrays(path)) is None:
        raise BpdiffError(f"{path} is not a file of arrays, and a picture has no scale. Save the density as .npy.")
    if (name := arrays.choose("density", "the density", "eta")) == arrays.find("eta"):
        raise BpdiffError(f"{path} holds eta alone. Save the density as an array of its own, named 'density'.")
    density = arrays.load(name)
    return density.reshape(-1, *density.shape[-2:]) if density.ndim > 3 else density


def _are_authors_rows(shape: tuple[int, ...], grid_size: int | None, path: Path) -> bool:
    """Whether the shape is (count, n²). With n² rows it is also that of one medium, and the grid decides."""
    if len(shape) != 2:
        return False
    count, n = shape[0], math.isqrt(shape[1])
    if n**2 != shape[1] or n < SMALLEST_SIDE:
        return False
    if grid_size:
        return n == grid_size
    if n**2 > MAX_GRID_SIZE:  # too wide for a row of pixels
        return True
    as_rows, as_one = f"{count:,} media of {n}×{n} in the authors' format", f"one medium of {count}×{count}"
    is_square = count == n**2
    choice = f"{as_one}. For {as_rows}, set grid_size = {n} in a geometry file" if is_square else as_rows
    logging.getLogger("bpdiff").warning(f"{path} holds an array of shape {shape}, which is read as {choice}.")
    return not is_square


def from_authors_rows(rows: Shaped[np.ndarray, "medium pixel"], path: Path) -> Shaped[np.ndarray, "medium n n"]:
    """The authors flatten each transposed square into a row."""
    n = side_of_rows(rows.shape, path)
    return rows.reshape(-1, n, n).swapaxes(1, 2)


def side_of_rows(shape: tuple[int, ...], path: Path) -> int:
    if len(shape) != 2 or math.isqrt(shape[1]) ** 2 != shape[1]:
        raise BpdiffError(f"{path} holds an array of shape {shape}. The authors' format needs (count, n²).")
    return math.isqrt(shape[1])
