"""One HDF5 file of media and their data: the output of `simulate`, and each part of a data set."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bpdiff import files, resources
from bpdiff.data.measurements import Indices, Measurements, Reader
from bpdiff.physics.acquisition import Acquisition

_CHUNK = 16


def write_data_file(
    path: Path,
    acquisition: Acquisition,
    count: int,
    make: Callable[[range], tuple[np.ndarray, np.ndarray]],
    recipe: dict[str, Any],
) -> None:
    """`make` gives the media and data of a few indices at a time."""
    resources.require_disk(path, count * bytes_per_medium(acquisition))
    with files.write_hdf5(path, "data file", acquisition=dataclasses.asdict(acquisition), recipe=recipe) as file:
        media = file.create_dataset("eta", (count, acquisition.grid_size, acquisition.grid_size), np.float32)
        data = file.create_dataset("data", (count, *acquisition.data_shape), np.complex64)
        for start in range(0, count, _CHUNK):
            stop = min(start + _CHUNK, count)
            media[start:stop], data[start:stop] = make(range(start, stop))


def bytes_per_medium(acquisition: Acquisition) -> int:
    return 4 * acquisition.grid_size**2 + 8 * int(np.prod(acquisition.data_shape))


def open_data_file(path: Path) -> Measurements:
    with files.read_hdf5(path, "data file") as file:
        acquisition, count = Acquisition(**files.record(file, "acquisition")), len(file["data"])
    return Measurements(str(path), acquisition, count, row_reader(path, "data"), row_reader(path, "eta"))


def row_reader(path: Path, name: str) -> Reader:
    def read(indices: Indices) -> np.ndarray:
        with files.read_hdf5(path) as file:
            rows = file[name]
            return np.stack([rows[index] for index in indices])

    return read
