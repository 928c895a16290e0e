"""Named arrays from NumPy, MATLAB and HDF5 files, recognised by content. Nothing is unpickled."""

import dataclasses
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from bpdiff import files, resources
from bpdiff.errors import BpdiffError

MAX_VALUES = 2**29
_QUICK_LOOK = 2**22  # values
# The classes of MATLAB that are arrays of numbers.
_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclasses.dataclass(frozen=True)
class ArrayFile:
    """A file's named arrays, whose shapes are known before any is loaded.

    A field of a struct or a member of a group is named as in "scan/eta".
    """

    path: Path
    shapes: dict[str, tuple[int, ...]]
    _load: Callable[[str], np.ndarray]
    others: tuple[str, ...] = ()  # the names of what is no array of numbers, such as text and cells
    is_plain_hdf5: bool = False
    is_single: bool = False  # an array without a name, which goes by that of its file

    def load(self, name: str) -> np.ndarray:
        size = math.prod(self.shapes[name])
        if size > MAX_VALUES:
            raise BpdiffError(
                f"The array {name!r} in {self.path} has {size:,} values, and the limit is {MAX_VALUES:,}. "
                "Split it into several files."
            )
        resources.require_memory(f"Reading {self.path}", 16 * size, "Split it into several files.")
        with files.reading(self.path):
            return _joined(self._load(name))

    def is_complex(self, name: str) -> bool:
        """Whether the array is complex. One that is too large to load for a quick look is assumed to be.

        MATLAB's files do not tell an array's type without loading it.
        """
        return math.prod(self.shapes[name]) > _QUICK_LOOK or np.iscomplexobj(self.load(name))

    def called(self, wanted: str) -> list[str]:
        """All arrays of this name, in any case and at any depth."""
        return [name for name in self.shapes if _own_name(name) == wanted]

    def find(self, wanted: str) -> str | None:
        """The outermost array called `wanted`, in any case."""
        names = _outermost(self.called(wanted))
        if wanted in names:
            return wanted
        if len(names) > 1:
            raise BpdiffError(f"{self.path} holds {names}, and it is unclear which is meant. Keep one {wanted!r}.")
        return names[0] if names else None

    def choose(self, preferred: str, what: str, other: str = "") -> str:
        """The array called `preferred`, or else the only one with two axes or more, or the only one of all.

        An array called `other` has another meaning, and is taken only where it stands alone.
        """
        if name := self.find(preferred):
            return name
        rest = [name for name in self.shapes if _own_name(name) != other] or list(self.shapes)
        long_axes = {name: sum(side > 1 for side in self.shapes[name]) for name in rest}
        names = _outermost([name for name in rest if long_axes[name] >= 2]) or [n for n in rest if long_axes[n]] or rest
        if len(names) == 1 and not any(_own_name(name) == preferred for name in self.others):
            return names[0]
        if self.others:
            raise BpdiffError(
                f"{self.path} holds the arrays of numbers {list(self.shapes)}, and {list(self.others)}, which are "
                f"text, cells, objects, arrays of structs or broken links. Save {what} as an array of numbers, "
                f"{preferred!r}."
            )
        raise BpdiffError(
            f"{self.path} holds the arrays {list(self.shapes)}, and it is unclear which is {what}. "
            f"Name that one {preferred!r}."
        )


def _own_name(name: str) -> str:
    return name.rpartition("/")[2].lower()


def _outermost(names: list[str]) -> list[str]:
    depth = min((name.count("/") for name in names), default=0)
    return [name for name in names if name.count("/") == depth]


def _joined(values: np.ndarray) -> np.ndarray:
    """Joins the (real, imag) pairs of MATLAB's version 7.3 files into complex numbers. Other arrays are unchanged."""
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


def _dense(matrix: Any) -> np.ndarray:
    if not scipy.sparse.issparse(matrix):
        return matrix
    columns = matrix.tocsc()
    columns.check_format()  # SciPy would follow the indices of a damaged file out of bounds
    return columns.toarray()


def open_arrays(path: Path) -> ArrayFile | None:
    """The arrays of a NumPy, MATLAB or HDF5 file, or None if the file has none of these formats."""
    with files.reading(path):
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(b"\x93NUMPY"):
            with path.open("rb") as file:
                shapes = {path.stem: _npy_shape(file, path)}
                return ArrayFile(path, shapes, lambda _: np.load(path, mmap_mode="r"), is_single=True)
        if start.startswith(b"PK"):
            return _open_npz(path)
        if files.is_hdf5(path):
            return _open_hdf5(path, is_matlab=start.startswith(b"MATLAB"))
        if start.startswith(b"MATLAB"):
            return _open_matlab(path)
    return None


def _npy_shape(file: IO[bytes] | zipfile.ZipExtFile, path: Path) -> tuple[int, ...]:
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


def _open_matlab(path: Path) -> ArrayFile:
    """Opens a MATLAB file of version 5 to 7. These do not list a struct's fields, so structs are loaded at once."""

    def variable(name: str) -> Any:
        return scipy.io.loadmat(path, appendmat=False, variable_names=[name], spmatrix=False)[name]

    resources.require_memory(f"Reading {path}", 2 * path.stat().st_size, "Split it into several files.")
    fields: dict[str, Any] = {}
    shapes, others = {}, []
    for name, shape, matlab_class in _matlab_variables(path):
        if matlab_class in _MATLAB_NUMBERS:
            shapes[name] = shape
        elif matlab_class == "struct":
            fields |= dict(_struct_fields(name, variable(name)))
        else:
            others.append(name)
    for name, value in fields.items():
        if value.dtype.kind in "biufc":
            shapes[name] = value.shape
        else:
            others.append(name)
    return ArrayFile(path, shapes, lambda name: _dense(fields[name] if name in fields else variable(name)), (*others,))


def _matlab_variables(path: Path) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """The name, shape and MATLAB class of each variable in the file.

    SciPy fails to list a string, a date, a table or an object, so each variable is listed by itself.
    """
    with path.open("rb") as file:
        streams = scipy.io.matlab.varmats_from_mat(file)
    for name, stream in streams:
        try:
            yield from scipy.io.whosmat(stream) if name else ()  # the nameless one holds the objects' contents
        except TypeError:
            yield "an object", (), "object"


def _struct_fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if value.dtype.names and value.size == 1 and not isinstance(value, scipy.io.matlab.MatlabOpaque):
        for field in value.dtype.names:
            yield from _struct_fields(f"{name}/{field}", value[field].item())
    else:
        yield name, value


def _open_hdf5(path: Path, is_matlab: bool) -> ArrayFile:
    """Opens a plain HDF5 file, or a MATLAB file of version 7.3.

    MATLAB writes HDF5 with the axes in reverse, and with a group for a struct or a sparse matrix.
    """

    def load(name: str) -> np.ndarray:
        with files.read_hdf5(path) as file:
            item = file[name]
            if isinstance(item, h5py.Group):
                return _read_sparse(item)
            return np.transpose(item[()]) if is_matlab else np.asarray(item[()])

    shapes, others = {}, []
    with files.read_hdf5(path) as file:
        for name, item in _hdf5_items(file, "", {file.id}):
            if isinstance(item, h5py.Group):
                shapes[name] = _sparse_shape(item)
            elif item is not None and _holds_numbers(item):
                shapes[name] = item.shape[::-1] if is_matlab else item.shape
            else:
                others.append(name)
    return ArrayFile(path, shapes, load, tuple(others), is_plain_hdf5=not is_matlab)


def _hdf5_items(group: h5py.Group, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Datasets and sparse matrices at any depth, and None for a broken link.

    `seen` holds the groups so far, since links can form a loop.
    """
    for name in group:
        try:
            item = group[name]
        except KeyError as error:  # `group.items()` would hide a failure of the system too
            if files.system_errno(error):
                raise
            yield f"{prefix}{name}", None
            continue
        if isinstance(item, h5py.Dataset) or (isinstance(item, h5py.Group) and "MATLAB_sparse" in item.attrs):
            yield f"{prefix}{name}", item
        elif isinstance(item, h5py.Group) and item.id not in seen and name not in ("#refs#", "#subsystem#"):
            seen.add(item.id)
            yield from _hdf5_items(item, f"{prefix}{name}/", seen)


def _holds_numbers(dataset: h5py.Dataset) -> bool:
    """Whether a dataset is an array of numbers. MATLAB stores text, objects and empty arrays as integers too."""
    matlab_class = np.asarray(dataset.attrs.get("MATLAB_class", "double")).astype(str).item()
    is_numeric = dataset.dtype.kind in "biufc" or dataset.dtype.names == ("real", "imag")
    is_empty = dataset.shape is None or "MATLAB_empty" in dataset.attrs
    return is_numeric and matlab_class in _MATLAB_NUMBERS and not is_empty


def _sparse_shape(group: h5py.Group) -> tuple[int, ...]:
    return int(np.asarray(group.attrs["MATLAB_sparse"]).item()), group["jc"].size - 1


def _read_sparse(group: h5py.Group) -> np.ndarray:
    """A MATLAB sparse matrix as a dense one, from its values `data`, their rows `ir` and the column starts `jc`."""
    if "data" not in group:  # all zero
        return np.zeros(_sparse_shape(group))
    values, rows, starts = (group[name][()].ravel() for name in ("data", "ir", "jc"))
    return _dense(scipy.sparse.csc_array((_joined(values), rows.astype(int), starts.astype(int)), _sparse_shape(group)))
