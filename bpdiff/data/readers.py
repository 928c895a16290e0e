"""Opening data of any supported format, recognised by content."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bpdiff import files, resources
from bpdiff.data import authors, fresnel, store
from bpdiff.data.arrays import ArrayFile, open_arrays
from bpdiff.data.data_file import bytes_per_medium, open_data_file
from bpdiff.data.geometry import read_geometry
from bpdiff.data.imaging import Imaging
from bpdiff.data.long_form import is_heading, long_form_columns, read_long_form, require_all_columns
from bpdiff.data.measurements import Measurements, in_memory
from bpdiff.data.text_table import Table, read_headings, read_table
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
        geometry: a TOML file with the acquisition of data that do not state it; by default `path` ending in .toml.
        width: of the square to image, in place of the file's or the reader's.
        grid_size: its points a side, likewise.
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
    if stated := _open_with_acquisition(path, split, expected, imaging):
        return imaging.applied_to(stated)
    geometry = _find_geometry(path, imaging)
    if arrays := open_arrays(path):
        if geometry:
            return imaging.applied_to(_from_arrays(arrays, read_geometry(geometry, grid_size=imaging.grid_size)))
        return imaging.applied_to(_noting_assumption(_from_arrays(arrays, expected or Acquisition()), expected))
    try:
        table = read_table(path)
    except BpdiffError:
        _explain_by_heading(path)
        raise
    if table and (columns := long_form_columns(table)):
        found = _from_long_form(table, columns, geometry, expected or Acquisition(), imaging)
        return imaging.applied_to(found if geometry else _noting_assumption(found, expected))
    if table and table.values.shape[1] == fresnel.COLUMNS:
        _refuse_geometry(path, imaging)
        return fresnel.read_fresnel(table, imaging)
    _explain_by_heading(path)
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


def _explain_by_heading(path: Path) -> None:
    """For text that cannot be read: a column that its heading lacks is the cause to name first."""
    names = next(filter(is_heading, read_headings(path)), ())
    if len(names) != fresnel.COLUMNS:
        require_all_columns(path, names)


def _find_geometry(path: Path, imaging: Imaging) -> Path | None:
    beside = path.with_suffix(".toml")
    return imaging.geometry or (beside if beside != path and beside.is_file() else None)


def _noting_assumption(found: Measurements, expected: Acquisition | None) -> Measurements:
    note = (
        f"{found.name} does not state its acquisition, so the {'model' if expected else 'paper'}'s is assumed: "
        f"{found.acquisition}. For another, name a geometry file with --geometry."
    )
    return dataclasses.replace(found, notes=(note, *found.notes))


def _open_with_acquisition(
    path: Path, split: str, expected: Acquisition | None, imaging: Imaging
) -> Measurements | None:
    if path.is_dir():
        return _open_folder(path, split, expected, imaging)
    if not files.is_hdf5(path):
        return None
    with files.read_hdf5(path) as file:
        is_ours, is_authors = "format_version" in file.attrs, bool(authors.frequency_labels(file))
    if is_ours:
        _refuse_geometry(path, imaging)
        return open_data_file(path)
    return authors.open_authors(path, expected, _find_geometry(path, imaging)) if is_authors else None


def _refuse_geometry(path: Path, imaging: Imaging) -> None:
    if imaging.geometry:
        raise BpdiffError(f"The format of {path} fixes its acquisition. Leave out the geometry file.")


def _open_folder(folder: Path, split: str, expected: Acquisition | None, imaging: Imaging) -> Measurements:
    if data_set := store.find_data_set(folder):
        _refuse_geometry(folder, imaging)
        return store.open_split(data_set, split)
    if scatter := authors.find_scatter_file(folder):
        return authors.open_authors(scatter, expected, _find_geometry(scatter, imaging))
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


def _from_arrays(arrays: ArrayFile, acquisition: Acquisition) -> Measurements:
    data_name = arrays.choose("data", "the data", other="eta")
    values = _with_all_axes(arrays.load(data_name), acquisition.data_shape)
    acquisition, notes = _without_gaps(arrays.path, values, acquisition)
    data = checked_data(values, acquisition).reshape(-1, *acquisition.data_shape)
    media = None
    if (media_name := arrays.find("eta")) and media_name != data_name:
        media = checked_shape(arrays.load(media_name), acquisition).reshape(-1, *2 * (acquisition.grid_size,))
    if not len(data) or (media is not None and len(media) != len(data)):
        raise BpdiffError(f"{arrays.path} needs data of one medium or more, and as many media as data if it has any.")
    return in_memory(str(arrays.path), acquisition, data, media, notes)


def _with_all_axes(values: np.ndarray, data_shape: tuple[int, int, int]) -> np.ndarray:
    """Restores axes of length one: that of a single frequency, and the last ones, which MATLAB always drops."""
    usual = values[None] if values.ndim == 2 else values
    candidates = (usual, values[..., None], values[..., None, None])
    return next((candidate for candidate in candidates if candidate.shape[-3:] == data_shape), usual)


def _without_gaps(path: Path, values: np.ndarray, acquisition: Acquisition) -> tuple[Acquisition, tuple[str, ...]]:
    """The acquisition without the pairs that are NaN in any medium, since all share it, and notes that say so."""
    if values.shape[-3:] != acquisition.data_shape or not values.size or not np.iscomplexobj(values):
        return acquisition, ()  # `checked_data` names these faults
    is_nan = np.isnan(values).reshape(-1, *acquisition.data_shape) & measured(acquisition)
    gaps = is_nan.any(0)
    if not gaps.any():
        return acquisition, ()
    mask = measured(acquisition) & ~gaps
    if (empty := np.flatnonzero(~mask.any((1, 2)))).size:
        raise BpdiffError(
            f"In {path}, every pair at the frequency {acquisition.frequencies[empty[0]]:g} is NaN in one medium or "
            "more, and NaN marks a pair that was not measured. Leave that frequency out of the array and of the "
            "geometry file, or save the media that lack it in files of their own."
        )
    notes = [f"{gaps.sum():,} of {gaps.size:,} pairs are NaN and count as unmeasured."]
    if (uneven := gaps & ~is_nan.all(0)).any():
        notes += [
            f"Of those, {uneven.sum():,} are NaN in only some media, first in medium "
            f"{is_nan[:, uneven].any(1).argmax()}. The media of a file share one acquisition, so these pairs are left "
            "out of all. To use them, save the media in files of their own."
        ]
    return dataclasses.replace(acquisition, mask=mask), tuple(notes)  # type: ignore[arg-type]
