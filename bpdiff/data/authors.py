"""The HDF5 folders published with the paper. They hold X = −conj(Λ)ᵀ, and do not state their acquisition."""

import re
from pathlib import Path

import h5py
import numpy as np

from bpdiff import files
from bpdiff.data.data_file import row_reader
from bpdiff.data.measurements import Indices, Measurements
from bpdiff.data.media_files import from_authors_rows, side_of_rows
from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import Acquisition

_REAL_PART = re.compile(r"scatter_real_freq_(\d+(?:\.\d+)?)")
_PAPER_FREQUENCIES = (2.5, 5.0, 10.0)


def frequency_labels(file: h5py.File) -> list[str]:
    return sorted((match[1] for name in file if (match := _REAL_PART.fullmatch(name))), key=float)


def find_scatter_file(folder: Path) -> Path | None:
    found = sorted(folder.glob("scatter*.h5"))
    for usual in ("scatter.h5", "scatter_order_8.h5"):
        if folder / usual in found:
            return folder / usual
    if len(found) > 1:
        raise BpdiffError(f"{folder} holds {', '.join(path.name for path in found)}. Give the path of the one to use.")
    return found[0] if found else None


def open_authors(path: Path, expected: Acquisition | None) -> Measurements:
    """`path` is the scatter file. The media are taken from an eta file of the same size beside it, if there is one."""
    with files.read_hdf5(path) as file:
        labels = frequency_labels(file)
        names = [(f"scatter_real_freq_{label}", f"scatter_imag_freq_{label}") for label in labels]
        shapes = {file[name].shape for pair in names for name in pair}
    if len(shapes) != 1 or not all(shape := shapes.pop()):
        raise BpdiffError(f"{path} needs arrays scatter_real_freq_K and scatter_imag_freq_K, all of one shape.")
    n = side_of_rows(shape, path)
    eta_path = _find_eta_file(path.parent, shape, n)

    def read_data(indices: Indices) -> np.ndarray:
        parts = np.array([[row_reader(path, name)(indices) for name in pair] for pair in names])
        return (-parts[:, 0] + 1j * parts[:, 1]).reshape(len(names), -1, n, n).transpose(1, 0, 3, 2)

    read_media = None if eta_path is None else lambda rows: from_authors_rows(row_reader(eta_path, "eta")(rows), path)
    is_mri = n != 80 or (eta_path is not None and eta_path.name == "eta-80.h5")
    acquisition = Acquisition(grid_size=n, frequencies=_frequencies(labels, n, is_mri, expected, path))
    return Measurements(str(path), acquisition, shape[0], read_data, read_media)


def _find_eta_file(folder: Path, shape: tuple[int, ...], n: int) -> Path | None:
    path = next((folder / name for name in ("eta.h5", f"eta-{n}.h5") if (folder / name).exists()), None)
    if path:
        with files.read_hdf5(path) as file:
            if (found := file["eta"].shape) != shape:
                raise BpdiffError(f"{path} has shape {found}, and the data beside it {shape}. Use files of one set.")
    return path


def _frequencies(
    labels: list[str], n: int, is_mri: bool, expected: Acquisition | None, path: Path
) -> tuple[float, ...]:
    """The labels are frequencies, rounded frequencies (3, 5, 10), or mere numbers (1, 2, 3)."""
    values = tuple(float(label) for label in labels)
    if values == (3, 5, 10):
        return _PAPER_FREQUENCIES
    if values != tuple(range(1, len(values) + 1)):
        return values
    if (
        expected
        and expected.grid_size == n
        and len(expected.frequencies) == len(values)
        and (is_mri or len(values) != 3)
    ):
        return expected.frequencies
    if len(values) != 3:
        raise BpdiffError(f"{path} numbers its frequencies and does not give them. Put the frequency in each name.")
    return (n / 20, n / 10, n / 5) if is_mri else _PAPER_FREQUENCIES
