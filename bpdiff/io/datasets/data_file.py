"""One HDF5 file of media and their data: the output of `simulate`, and each part of a data set."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bpdiff import files, resources
from bpdiff.errors import require_positive
from bpdiff.io.datasets.rows import read_rows
from bpdiff.io.measurements import Indices, Measurements, Reader
from bpdiff.physics.acquisition import Acquisition, measured
from bpdiff.physics.forward import simulate
from bpdiff.physics.inputs import checked_contrast, checked_density, common_shape
from bpdiff.physics.noise import add_noise, data_std
from bpdiff.progress import progress_bar

MEDIA_AT_ONCE = 16


def write_data_file(
    path: Path,
    acquisition: Acquisition,
    count: int,
    make: Callable[[range], tuple[np.ndarray, ...]],
    recipe: dict[str, Any],
) -> None:
    """Writes `count` media and their data to one HDF5 file, a few at a time.

    For a range of indices, `make` gives the media, their data, and then their densities if they have any.
    """
    resources.require_disk(path, count * bytes_per_medium(acquisition))
    with files.write_hdf5(path, "data file", acquisition=dataclasses.asdict(acquisition), recipe=recipe) as file:
        for start in range(0, count, MEDIA_AT_ONCE):
            rows = range(start, min(start + MEDIA_AT_ONCE, count))
            files.write_rows(file, count, rows, dict(zip(("eta", "data", "density"), make(rows), strict=False)))


def simulate_to_file(
    path: Path,
    media: np.ndarray,
    acquisition: Acquisition,
    solver: str,
    order: int,
    noise: float,
    seed: int,
    density: np.ndarray | None = None,
    refinement: int | None = None,
) -> None:
    """Simulates the media and writes them with their data. Each medium's noise is relative to its own data."""
    media, mask = checked_contrast(media, acquisition), measured(acquisition)
    if density is not None:
        density = checked_density(density, acquisition)
        media, density = (np.broadcast_to(one, common_shape(media.shape, density.shape)) for one in (media, density))
    require_positive("The noise level", noise, or_zero=True)
    method: dict[str, Any] = {"solver": solver, "order": order, "refinement": refinement}
    with progress_bar("Simulating", len(media), "media") as bar:

        def make(rows: range) -> tuple[np.ndarray, ...]:
            densities = None if density is None else density[rows]
            data = simulate(media[rows], acquisition, density=densities, **method)
            bar.update(len(rows))
            noisy = [
                add_noise(clean, noise, seed=(seed << 32) + row, std=data_std(clean, mask))
                for row, clean in zip(rows, data, strict=True)
            ]
            return media[rows], mask * np.stack(noisy), *([] if densities is None else [densities])

        write_data_file(path, acquisition, len(media), make, method | {"noise": noise, "seed": seed})


def bytes_per_medium(acquisition: Acquisition) -> int:
    return 4 * acquisition.grid.size + 8 * int(np.prod(acquisition.data_shape))


def open_data_file(path: Path) -> Measurements:
    with files.read_hdf5(path, "data file") as file:
        acquisition, count = Acquisition(**files.record(file, "acquisition")), len(file["data"])
        notes = (f"The media of {path} also have a density, which is not read with their η.",) * ("density" in file)
    return Measurements(str(path), acquisition, count, row_reader(path, "data"), row_reader(path, "eta"), notes)


def row_reader(path: Path, name: str) -> Reader:
    """Reads rows of the dataset `name` as the file is at each call, and keeps nothing open between calls."""

    def read(indices: Indices) -> np.ndarray:
        return read_rows(name, [(path, int(index)) for index in indices])

    return read
