"""Opening data of any supported format, recognised by content."""

from pathlib import Path

import h5py
import numpy as np

from bpdiff import files, resources
from bpdiff.data import authors, store
from bpdiff.data.arrays import ArrayFile, open_arrays
from bpdiff.data.data_file import bytes_per_medium, open_data_file
from bpdiff.data.measurements import Measurements, in_memory
from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import Acquisition, checked_data, checked_shape


def load_data(
    path: files.PathLike, *, split: str = "test", num_media: int | None = None
) -> tuple[np.ndarray, Acquisition, np.ndarray | None]:
    """Data (medium, frequency, receiver, source), their acquisition, and the true media if the file has them.

    `path` is anything that `--data` takes. `split` chooses within a data set, and `num_media` keeps the first few.
    """
    source = open_measurements(Path(path).expanduser(), split).first(num_media)
    resources.require_memory(
        f"Loading {path}", 3 * source.count * bytes_per_medium(source.acquisition), "Pass num_media."
    )
    everything = range(source.count)
    return source.data(everything), source.acquisition, source.read_media and source.media(everything)


def open_measurements(path: Path, split: str = "test", expected: Acquisition | None = None) -> Measurements:
    """`split` chooses within a data set. `expected` is taken as the acquisition of a format that states none."""
    files.require_exists(path)
    if path.is_dir():
        return _open_folder(path, split, expected)
    if h5py.is_hdf5(path):
        with files.read_hdf5(path) as file:
            is_ours, is_authors = "format_version" in file.attrs, bool(authors.frequency_labels(file))
        if is_ours:
            return open_data_file(path)
        if is_authors:
            return authors.open_authors(path, expected)
    if arrays := open_arrays(path):
        return _from_arrays(arrays, expected or Acquisition())
    raise BpdiffError(
        f"{path} is in no format that bpdiff reads. Give a data set, the output of `bpdiff simulate`, the authors' "
        "HDF5 files, or a complex array in a .npy, .npz or .mat file."
    )


def _open_folder(folder: Path, split: str, expected: Acquisition | None) -> Measurements:
    if data_set := store.find_data_set(folder):
        return store.open_split(data_set, split)
    if scatter := authors.find_scatter_file(folder):
        return authors.open_authors(scatter, expected)
    raise BpdiffError(
        f"{folder} holds neither {store.MANIFEST} nor scatter.h5. Give a folder made by `bpdiff generate`, one in the "
        "authors' format, or a single data file."
    )


def _from_arrays(arrays: ArrayFile, acquisition: Acquisition) -> Measurements:
    values = arrays.load(arrays.choose("data", "the data"))
    data = checked_data(values[None] if values.ndim == 2 else values, acquisition).reshape(-1, *acquisition.data_shape)
    media = None
    if "eta" in arrays.shapes:
        media = checked_shape(arrays.load("eta"), acquisition).reshape(-1, *2 * (acquisition.grid_size,))
    if not len(data) or (media is not None and len(media) != len(data)):
        raise BpdiffError(f"{arrays.path} needs data of one medium or more, and as many media as data if it has any.")
    return in_memory(str(arrays.path), acquisition, data, media)
