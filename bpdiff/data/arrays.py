"""Named arrays from NumPy, MATLAB and HDF5 files, recognised by content. Nothing is unpickled."""

import dataclasses
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import scipy.io

from bpdiff import files, resources
from bpdiff.errors import BpdiffError

MAX_VALUES = 2**29


@dataclasses.dataclass(frozen=True)
class ArrayFile:
    """The shapes are known before anything is loaded."""

    path: Path
    shapes: dict[str, tuple[int, ...]]
    _load: Callable[[str], np.ndarray]

    def load(self, name: str) -> np.ndarray:
        size = math.prod(self.shapes[name])
        if size > MAX_VALUES:
            raise BpdiffError(
                f"The array {name!r} in {self.path} has {size:,} values, and the limit is {MAX_VALUES:,}. "
                "Split it into several files."
            )
        resources.require_memory(f"Reading {self.path}", 16 * size, "Split it into several files.")
        with files.reading(self.path):
            values = self._load(name)
        if values.dtype.names == ("real", "imag"):
            return values["real"] + 1j * values["imag"]
        return values

    def choose(self, preferred: str, what: str) -> str:
        """The array called `preferred`, or else the only one with two axes or more."""
        names = [name for name in self.shapes if name.lower() == preferred]
        names = names or [name for name, shape in self.shapes.items() if sum(side > 1 for side in shape) >= 2]
        if len(names) != 1:
            raise BpdiffError(
                f"{self.path} holds the arrays {list(self.shapes)}, and it is unclear which is {what}. "
                f"Name that one {preferred!r}."
            )
        return names[0]


def open_arrays(path: Path) -> ArrayFile | None:
    """None if the file is of no array format."""
    with files.reading(path):
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(b"\x93NUMPY"):
            with path.open("rb") as file:
                return ArrayFile(path, {path.stem: _npy_shape(file, path)}, lambda _: np.load(path, mmap_mode="r"))
        if start.startswith(b"PK"):
            return _open_npz(path)
        if h5py.is_hdf5(path):
            return _open_hdf5(path, reverse_axes=start.startswith(b"MATLAB"))
        if start.startswith(b"MATLAB"):
            shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path, appendmat=False)}
            return ArrayFile(
                path, shapes, lambda name: scipy.io.loadmat(path, None, False, variable_names=[name])[name]
            )
    return None


def _npy_shape(file: IO[bytes], path: Path) -> tuple[int, ...]:
    npy = np.lib.format
    shape, _, dtype = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise BpdiffError(f"{path} holds pickled Python objects, which are never loaded. Save plain arrays of numbers.")
    return shape


def _open_npz(path: Path) -> ArrayFile:
    def load(name: str) -> np.ndarray:
        with np.load(path) as archive:
            return archive[name]

    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        return ArrayFile(path, {name[:-4]: _npy_shape(archive.open(name), path) for name in members}, load)


def _open_hdf5(path: Path, reverse_axes: bool) -> ArrayFile:
    """MATLAB's version 7.3 files are HDF5 with the axes in reverse."""

    def load(name: str) -> np.ndarray:
        with files.read_hdf5(path) as file:
            return np.transpose(file[name][()]) if reverse_axes else np.asarray(file[name][()])

    with files.read_hdf5(path) as file:
        shapes = {name: item.shape for name, item in file.items() if isinstance(item, h5py.Dataset)}
    return ArrayFile(path, {name: shape[::-1] if reverse_axes else shape for name, shape in shapes.items()}, load)
