"""Scattered rows of HDF5 datasets, read fast enough for training.

Opening a file with HDF5 takes far longer than reading a row. But an uncompressed dataset is one block of bytes, so
HDF5 is asked once where it lies, and its rows are then read with plain file reads. Only that place is remembered: no
file stays open and none is mapped into memory, where a truncation would crash the process.
"""

import contextlib
import functools
import io
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jaxtyping import Shaped

from bpdiff import files

_REMEMBERED_FILES = 2**15  # the parts of a million media, at about 1 kB each


class _Version(NamedTuple):
    """The identity of a file's contents, which changes when the file is replaced, rewritten or truncated."""

    device: int
    inode: int
    size: int
    modified: int


class _Block(NamedTuple):
    """Where the bytes of a dataset lie in its file."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class _Dataset(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    read_into: Callable[[int, np.ndarray], None]


def read_rows(name: str, places: Sequence[tuple[Path, int]]) -> Shaped[np.ndarray, "row ..."]:
    """A new array with the row of the dataset `name` at each (file, row), in that order. Safe in threads."""
    by_file: dict[Path, list[tuple[int, int]]] = {}
    for position, (path, row) in enumerate(places):
        by_file.setdefault(path, []).append((position, row))
    result = None
    for path, wanted in by_file.items():
        with _open(path, name) as dataset:
            count, row_shape = dataset.shape[0], dataset.shape[1:]
            if result is None:
                result = np.empty((len(places), *row_shape), dataset.dtype)
            if (row_shape, dataset.dtype) != (result.shape[1:], result.dtype):
                raise ValueError(f"its rows of {name!r} differ in shape or type from those of {places[0][0]}")
            for position, row in wanted:
                if not -count <= row < count:
                    raise IndexError(f"{name!r} has {count} rows, and row {row} is needed")
                dataset.read_into(row % count, result[position : position + 1])
    if result is None:
        raise ValueError(f"No rows of {name!r} are asked for. Give one index or more.")
    return result


@contextlib.contextmanager
def _open(path: Path, name: str) -> Iterator[_Dataset]:
    with files.reading(path), io.FileIO(path) as raw:
        status = os.fstat(raw.fileno())
        if not _is_being_edited(status) and (block := _blocks(path, _version(status)).get(name)):
            yield _Dataset(block.shape, block.dtype, functools.partial(_read_bytes, raw, block.offset))
            return
        with files.read_hdf5(path) as file:
            dataset = file[name]
            yield _Dataset(dataset.shape, dataset.dtype, lambda row, into: np.copyto(into, dataset[row]))


def _read_bytes(raw: io.FileIO, offset: int, row: int, into: np.ndarray) -> None:
    raw.seek(offset + row * into.nbytes)
    unfilled = into.reshape(-1).view(np.uint8).data
    while unfilled:
        if not (count := raw.readinto(unfilled)):
            raise EOFError(f"it ends within row {row}")
        unfilled = unfilled[count:]


def _version(status: os.stat_result) -> _Version:
    return _Version(status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)


@functools.lru_cache(maxsize=_REMEMBERED_FILES)
def _blocks(path: Path, version: _Version) -> dict[str, _Block]:
    """The datasets of this version of the file whose bytes are those of a NumPy array. HDF5 reads the others."""
    with files.read_hdf5(path) as file:
        own = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
        blocks = {
            name: _Block(item.id.get_offset(), item.shape, item.dtype)
            for name, item in own.items()
            if isinstance(item, h5py.Dataset) and _is_one_block(item)
        }
    return blocks if _version(path.stat()) == version else {}  # it was replaced meanwhile


def _is_one_block(dataset: h5py.Dataset) -> bool:
    return (
        bool(dataset.shape)
        and dataset.dtype.kind in "iufc"
        and dataset.id.get_offset() is not None
        and dataset.id.get_storage_size() == math.prod(dataset.shape) * dataset.dtype.itemsize
        and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    )


def _is_being_edited(status: os.stat_result) -> bool:
    """Whether this process has the file open for writing with h5py, whose changes may not be on the disk yet."""
    for opened in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with contextlib.suppress(OSError, ValueError, RuntimeError):  # it has no path, or another thread closed it
            if opened.get_intent() & h5py.h5f.ACC_RDWR and os.path.samestat(os.stat(opened.name), status):  # noqa: PTH116
                return True
    return False
