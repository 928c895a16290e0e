"""Opening data of any supported format, recognised by content."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bpdiff import files, resources
from bpdiff.errors import BpdiffError
from bpdiff.io.datasets import store
from bpdiff.io.datasets.data_file import bytes_per_medium, open_data_file
from bpdiff.io.measurements import Measurements
from bpdiff.io.readers import authors, fresnel
from bpdiff.io.readers.array_data import read_array_data
from bpdiff.io.readers.arrays import ArrayFile, open_arrays
from bpdiff.io.readers.columns import Columns, is_heading, long_form_columns, require_all_columns
from bpdiff.io.readers.fields import from_total
from bpdiff.io.readers.geometry import Geometry, read_geometry, read_keys
from bpdiff.io.readers.imaging import Imaging
from bpdiff.io.readers.layout import Layout
from bpdiff.io.readers.long_form import in_usual_order, read_long_form
from bpdiff.io.readers.recording import Recording
from bpdiff.io.readers.sinogram_file import describes_sinogram, read_sinogram
from bpdiff.io.readers.text_table import Table, is_empty, read_headings, read_table
from bpdiff.io.readers.touchstone import is_touchstone, read_touchstone
from bpdiff.physics.acquisition import Acquisition, measured
from bpdiff.physics.inputs import zero_pairs


def load_data(
    path: files.PathLike,
    *,
    split: str = "test",
    num_media: int | None = None,
    geometry: files.PathLike | None = None,
    width: float | None = None,
    grid_size: int | None = None,
    frequencies: Sequence[float] | None = None,
    background: ArrayLike | None = None,
) -> tuple[np.ndarray, Acquisition, np.ndarray | None]:
    """Data (medium, frequency, receiver, source), their acquisition, and the true media if the file has them.

    Raw total fields are calibrated, as by `calibrate`. What a reader chose or left out is logged as a warning of the
    logger "bpdiff". The acquisition's mask has the pairs that any medium has, and one that lacks a pair is NaN there.
    Intensities and sinograms come as the data that `Intensities` and `from_sinogram` make of them.

    Args:
        path: anything that `--data` takes.
        split: chooses within a data set.
        num_media: keeps the first few.
        geometry: a TOML file with the acquisition of data that do not state it; by default `path` ending in .toml.
        width: of the square to image, in place of the file's or the reader's.
        grid_size: points a side of that square, in place of the file's or the reader's.
        frequencies: those to keep, as the file writes them, or in hertz where a heading's unit makes them so.
        background: a known medium (y, x), which the reference scan of raw fields may hold. If the file has such a
            scan, a note says whether it does.

    Examples:
        >>> import pathlib, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> np.save(folder / "scan.npy", np.full((1, 8, 4), 0.01j))
        >>> with open(folder / "scan.toml", "w") as geometry:
        ...     print("grid_size = 16", "frequencies = [2]", "sources = 4", "receivers = 8", sep="\\n", file=geometry)
        >>> data, acquisition, truth = bpdiff.load_data(folder / "scan.npy")
        >>> data.shape, acquisition.grid_size, truth
        ((1, 1, 8, 4), 16, None)
    """
    known = None if background is None else lambda _: background
    imaging = Imaging(None if geometry is None else Path(geometry).expanduser(), width, grid_size, frequencies, known)
    source = open_measurements(Path(path).expanduser(), split, imaging=imaging).first(num_media)
    resources.require_memory(
        f"Loading {path}", 3 * source.count * bytes_per_medium(source.acquisition), "Pass num_media."
    )
    for note in source.notes:
        logging.getLogger("bpdiff").warning(note)
    everything = range(source.count)
    data = source.data(everything)
    if not source.shares_pairs:
        data = np.where(zero_pairs(data) & measured(source.acquisition), np.complex64(np.nan), data)
    return data, source.acquisition, source.read_media and source.contrasts(everything)


def open_measurements(
    path: Path, split: str = "test", expected: Acquisition | None = None, imaging: Imaging | None = None
) -> Measurements:
    """Opens a file or folder of any supported format, and applies the user's `imaging` choices.

    `split` chooses within a data set. `expected` is the acquisition of data that neither state nor are given one.
    """
    files.require_exists(path)
    imaging = imaging or Imaging()
    if not imaging.sinogram and (stated := _open_with_acquisition(path, split, expected, imaging)):
        return imaging.applied_to(stated)
    geometry_path = _find_geometry(path, imaging)
    keys = read_keys(geometry_path) if geometry_path else {}
    if imaging.sinogram or describes_sinogram(keys):
        return imaging.applied_to(read_sinogram(path, keys | dict(imaging.sinogram)))

    def geometry() -> Geometry | None:
        return read_geometry(geometry_path) if geometry_path else None

    if arrays := open_arrays(path):
        try:
            return imaging.applied_to(_from_arrays(arrays, geometry(), expected, imaging))
        except BpdiffError as error:
            if geometry_path or not arrays.called("angles"):
                raise
            remedy = "If it is a sinogram, give --wavelength, --pixel_size and --refractive_index instead."
            raise BpdiffError(f"{error}\n{remedy}") from None
    if is_touchstone(path):
        return imaging.applied_to(read_touchstone(path, geometry(), imaging))
    try:
        table = read_table(path)
    except BpdiffError:
        _explain_by_heading(path)
        raise
    if table and (columns := long_form_columns(table)):
        found = _from_long_form(table, columns, geometry(), expected or Acquisition(), imaging)
        return imaging.applied_to(found if geometry_path else _noting_assumption(found, expected))
    if table and table.values.shape[1] == fresnel.COLUMNS:
        _refuse_geometry(path, imaging)
        return fresnel.read_fresnel(table, imaging)
    if not table and is_empty(path):
        raise BpdiffError(f"{path} is empty: it has no row of data. Check that the export finished, and save it again.")
    _explain_by_heading(path)
    if table:
        raise table.refuse(
            0,
            f"it has {table.values.shape[1]} values. Give 5 (frequency, source, receiver, real, imaginary) or the "
            "Institut Fresnel's 7. Where commas mark decimals, separate the values by semicolons or spaces.",
        )
    raise BpdiffError(
        f"{path} is in no format that bpdiff reads. Give a data set, the output of `bpdiff simulate`, the authors' "
        "HDF5 files, a complex array in a .npy, .npz or .mat file, a long-form CSV, a Touchstone file or an "
        "Institut Fresnel file."
    )


def _explain_by_heading(path: Path) -> None:
    """For a table that cannot be read, raises the error about a column that its heading lacks, if one is lacking."""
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
        is_bpdiffs, is_authors = "format_version" in file.attrs, bool(authors.frequency_labels(file))
    if is_bpdiffs:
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


def _from_arrays(
    arrays: ArrayFile, geometry: Geometry | None, expected: Acquisition | None, imaging: Imaging
) -> Measurements:
    if geometry is None:
        assumed = Recording.of_fields(expected or Acquisition())
        return _noting_assumption(read_array_data(arrays, assumed, imaging), expected)
    return read_array_data(arrays, Recording.described_by(geometry, arrays, imaging), imaging)


def _from_long_form(
    table: Table, columns: Columns, geometry: Geometry | None, expected: Acquisition, imaging: Imaging
) -> Measurements:
    def acquisition(frequencies: list[float]) -> Acquisition:
        if geometry:
            return geometry.acquisition(frequencies=frequencies, grid_size=imaging.grid_size)
        if tuple(frequencies) == expected.frequencies and len(table.values) >= measured(expected).sum():
            return expected
        raise BpdiffError(
            f"{table.path} does not say where its antennas were. Describe them in "
            f"{table.path.with_suffix('.toml').name} beside it, or name such a file with --geometry."
        )

    layout = geometry.layout if geometry else Layout()
    layout.require_only(table.path, "incident_file")
    found = read_long_form(in_usual_order(table, columns, geometry, imaging), acquisition)
    if layout.incident_file is None:
        return found
    empty_table = read_table(layout.incident_file)
    if not empty_table or not (empty_columns := long_form_columns(empty_table)):
        raise BpdiffError(
            f"{layout.incident_file} is no long-form table. Save the empty rig as you saved {table.path}."
        )
    empty = read_long_form(in_usual_order(empty_table, empty_columns, geometry, imaging), acquisition)
    if empty.acquisition.frequencies != found.acquisition.frequencies:
        raise BpdiffError(f"{empty.name} has other frequencies than {found.name}. Record both at the same ones.")
    notes = (*found.notes, *(f"{empty.name}: {note}" for note in empty.notes))
    return from_total(table.path, found.data([0]), empty.data([0]), found.acquisition, imaging, notes)
