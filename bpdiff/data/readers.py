"""Opening data of any supported format, recognised by content."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from bpdiff import files, resources
from bpdiff.data import authors, fresnel, store
from bpdiff.data.arrays import ArrayFile, open_arrays
from bpdiff.data.data_file import bytes_per_medium, open_data_file
from bpdiff.data.geometry import read_geometry
from bpdiff.data.imaging import Imaging
from bpdiff.data.long_form import long_form_columns, read_long_form
from bpdiff.data.measurements import Measurements, in_memory
from bpdiff.data.text_table import Table, read_table
from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import Acquisition, checked_data, checked_shape, measured


def load_data(
    path: files.PathLike,
    *,
    split: str = "test",
    num_media: int | None = None,
    geometry: files.PathLike | None = None,
    width: float | None = None,
    grid_size: int | None = None,
    frequencies: Sequence[float] | None = None,
) -> tuple[np.ndarray, Acquisition, np.ndarray | None]:
    """Data (medium, frequency, receiver, source), their acquisition, and the true media if the file has them.

    What a reader chose or left out is logged as a warning of the logger "bpdiff".

    Args:
        path: anything that `--data` takes.
        split: chooses within a data set.
        num_media: keeps the first few.
        geometry: a TOML file with the acquisition of an array or a CSV file; by default `path` ending in .toml.
        width, grid_size: of the square to image, in place of the file's or the reader's.
        frequencies: those to keep, as the file writes them.
    """
    imaging = Imaging(None if geometry is None else Path(geometry).expanduser(), width, grid_size, frequencies)
    source = open_measurements(Path(path).expanduser(), split, imaging=imaging).first(num_media)
    resources.require_memory(
        f"Loading {path}", 3 * source.count * bytes_per_medium(source.acquisition), "Pass num_media."
    )
    for note in source.notes:
        logging.getLogger("bpdiff").warning(note)
    everything = range(source.count)
    return source.data(everything), source.acquisition, source.read_media and source.media(everything)


def open_measurements(
    path: Path, split: str = "test", expected: Acquisition | None = None, imaging: Imaging | None = None
) -> Measurements:
    """`split` chooses within a data set. `expected` is the acquisition of data that neither state nor are given one."""
    files.require_exists(path)
    imaging = imaging or Imaging()
    if stated := _open_with_acquisition(path, split, expected):
        _refuse_geometry(path, imaging)
        return imaging.applied_to(stated)
    beside = path.with_suffix(".toml")
    geometry = imaging.geometry or (beside if beside != path and beside.is_file() else None)
    if arrays := open_arrays(path):
        acquisition = read_geometry(geometry, grid_size=imaging.grid_size) if geometry else expected or Acquisition()
        return imaging.applied_to(_from_arrays(arrays, acquisition, gaps=bool(geometry)))
    table = read_table(path)
    if table and (columns := long_form_columns(table)):
        return imaging.applied_to(_from_long_form(table, columns, geometry, expected or Acquisition(), imaging))
    if table and table.values.shape[1] == fresnel.COLUMNS:
        _refuse_geometry(path, imaging)
        return fresnel.read_fresnel(table, imaging)
    if table:
        raise table.refuse(
            0,
            f"it has {table.values.shape[1]} values. Give 5 (frequency, source, receiver, real, imaginary) or the "
            "Institut Fresnel's 7. Where commas mark decimals, separate the values by semicolons or spaces.",
        )
    raise BpdiffError(
        f"{path} is in no format that bpdiff reads. Give a data set, the output of `bpdiff simulate`, the authors' "
        "HDF5 files, a complex array in a .npy, .npz or .mat file, a long-form CSV or an Institut Fresnel file."
    )


def _open_with_acquisition(path: Path, split: str, expected: Acquisition | None) -> Measurements | None:
    if path.is_dir():
        return _open_folder(path, split, expected)
    if not h5py.is_hdf5(path):
        return None
    with files.read_hdf5(path) as file:
        is_ours, is_authors = "format_version" in file.attrs, bool(authors.frequency_labels(file))
    return open_data_file(path) if is_ours else authors.open_authors(path, expected) if is_authors else None


def _refuse_geometry(path: Path, imaging: Imaging) -> None:
    if imaging.geometry:
        raise BpdiffError(f"The format of {path} fixes its acquisition. Leave out the geometry file.")


def _open_folder(folder: Path, split: str, expected: Acquisition | None) -> Measurements:
    if data_set := store.find_data_set(folder):
        return store.open_split(data_set, split)
    if scatter := authors.find_scatter_file(folder):
        return authors.open_authors(scatter, expected)
    raise BpdiffError(
        f"{folder} holds neither {store.MANIFEST} nor scatter.h5. Give a folder made by `bpdiff generate`, one in the "
        "authors' format, or a single data file."
    )


def _from_long_form(
    table: Table, columns: list[int], geometry: Path | None, expected: Acquisition, imaging: Imaging
) -> Measurements:
    def acquisition(frequencies: list[float]) -> Acquisition:
        if geometry:
            return read_geometry(geometry, frequencies=frequencies, grid_size=imaging.grid_size)
        if tuple(frequencies) == expected.frequencies and len(table.values) >= measured(expected).sum():
            return expected
        raise BpdiffError(
            f"{table.path} does not say where its antennas were. Describe them in "
            f"{table.path.with_suffix('.toml').name} beside it, or name such a file with --geometry."
        )

    return read_long_form(table, columns, acquisition)


def _from_arrays(arrays: ArrayFile, acquisition: Acquisition, gaps: bool) -> Measurements:
    """With `gaps`, a pair that is NaN for every medium is unmeasured."""
    values = arrays.load(arrays.choose("data", "the data"))
    values = values[None] if values.ndim == 2 else values
    if gaps and values.shape[-3:] == acquisition.data_shape and values.size and np.iscomplexobj(values):
        absent = np.isnan(values).reshape(-1, *acquisition.data_shape).all(0)
        acquisition = dataclasses.replace(acquisition, mask=measured(acquisition) & ~absent)  # type: ignore[arg-type]
    data = checked_data(values, acquisition).reshape(-1, *acquisition.data_shape)
    media = None
    if "eta" in arrays.shapes:
        media = checked_shape(arrays.load("eta"), acquisition).reshape(-1, *2 * (acquisition.grid_size,))
    if not len(data) or (media is not None and len(media) != len(data)):
        raise BpdiffError(f"{arrays.path} needs data of one medium or more, and as many media as data if it has any.")
    return in_memory(str(arrays.path), acquisition, data, media)
