"""The HDF5 folders published with the paper. They hold X = −conj(Λ)ᵀ, and do not state their acquisition."""

import dataclasses
import re
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Complex, Real

from bpdiff import files
from bpdiff.errors import BpdiffError
from bpdiff.io.datasets.data_file import row_reader
from bpdiff.io.measurements import Indices, Measurements, Reader
from bpdiff.io.readers.geometry import read_geometry
from bpdiff.io.readers.imaging import listed
from bpdiff.io.readers.media_files import from_authors_rows, side_of_rows
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.forward import simulate

Frequencies = tuple[float, ...]

_REAL_PART = re.compile(r"scatter_real_freq_(\d+(?:\.\d+)?)")
_PAPER_FREQUENCIES, _PAPER_GRID_SIZE = (2.5, 5.0, 10.0), 80
_ROUNDED_LABELS = (3, 5, 10)  # of the paper's frequencies
# The relative misfit of an inexact solve is below 0.1 at the right frequency, and 1 or more at the wrong one.
_MISFIT_OF_A_MATCH = 0.5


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


def open_authors(path: Path, expected: Acquisition | None, geometry: Path | None = None) -> Measurements:
    """Opens the scatter file at `path`, with the media of an eta file of the same size beside it, if there is one.

    The acquisition is that of the `geometry` file, or else the paper's ring at the frequencies that the notes explain.
    """
    with files.read_hdf5(path) as file:
        labels = frequency_labels(file)
        names = [(f"scatter_real_freq_{label}", f"scatter_imag_freq_{label}") for label in labels]
        shapes = {file[name].shape for pair in names for name in pair}
    if len(shapes) != 1 or not all(shape := shapes.pop()):
        raise BpdiffError(f"{path} needs arrays scatter_real_freq_K and scatter_imag_freq_K, all of one shape.")
    n = side_of_rows(shape, path)
    eta_path = _find_eta_file(path.parent, shape, n)

    def read_data(indices: Indices) -> np.ndarray:
        data = np.empty((len(indices), len(names), n, n), np.complex64)
        for frequency, (real, imaginary) in enumerate(names):
            np.negative(row_reader(path, real)(indices).reshape(-1, n, n), out=data[:, frequency].real)
            data[:, frequency].imag = row_reader(path, imaginary)(indices).reshape(-1, n, n)
        return data.swapaxes(2, 3)

    read_media = None if eta_path is None else lambda rows: from_authors_rows(row_reader(eta_path, "eta")(rows), path)
    values = tuple(float(label) for label in labels)
    if geometry:
        return Measurements(str(path), _stated(geometry, values, n, path), shape[0], read_data, read_media)
    frequencies, reason = _frequencies(values, n, expected, path, read_data, read_media)
    note = (
        f"{path} labels its frequencies {listed(values)}. They are read as {listed(frequencies)}, {reason}. For "
        f"others, write a line such as frequencies = [{listed(frequencies)}] in {path.with_suffix('.toml')}."
    )
    acquisition = Acquisition(grid_size=n, frequencies=frequencies)
    return Measurements(str(path), acquisition, shape[0], read_data, read_media, (note,) if reason else ())


def _find_eta_file(folder: Path, shape: tuple[int, ...], n: int) -> Path | None:
    path = next((folder / name for name in ("eta.h5", f"eta-{n}.h5") if (folder / name).exists()), None)
    if path:
        with files.read_hdf5(path) as file:
            if (found := file["eta"].shape) != shape:
                raise BpdiffError(f"{path} has shape {found}, and the data beside it {shape}. Use files of one set.")
    return path


def _are_mere_numbers(labels: Frequencies) -> bool:
    return labels == tuple(range(1, len(labels) + 1))


def _stated(geometry: Path, labels: Frequencies, n: int, path: Path) -> Acquisition:
    stated = read_geometry(geometry)
    stated.layout.require_only(path)
    acquisition = stated.acquisition(grid_size=n)
    if acquisition.data_shape != (len(labels), n, n) or acquisition.mask is not None:
        raise BpdiffError(
            f"{geometry} describes {acquisition}, and {path} holds {len(labels)} frequencies for every pair of {n} "
            "sources and as many receivers. Mend the geometry file, which needs only `frequencies`."
        )
    if not (_are_mere_numbers(labels) or labels in (_ROUNDED_LABELS, acquisition.frequencies)):
        raise BpdiffError(
            f"{path} names its frequencies, {listed(labels)}, and {geometry} has {listed(acquisition.frequencies)}. "
            "Make them agree, or leave out the geometry file."
        )
    return acquisition


def _frequencies(
    labels: Frequencies, n: int, expected: Acquisition | None, path: Path, read_data: Reader, read_media: Reader | None
) -> tuple[Frequencies, str]:
    """The true frequencies behind a file's `labels`, which may be rounded or merely count 1, 2, 3.

    The second result gives the user the reason for that choice, and is empty if the labels are the frequencies.
    """
    if labels == _ROUNDED_LABELS:
        return _PAPER_FREQUENCIES, "the paper's, which the authors round"
    if not _are_mere_numbers(labels):
        return labels, ""
    fits = expected and expected.grid_size == n and len(expected.frequencies) == len(labels)
    of_model, of_mri = expected.frequencies if expected and fits else None, (n / 20, n / 10, n / 5)
    if n == _PAPER_GRID_SIZE and len(labels) == len(_PAPER_FREQUENCIES):  # two published sets look alike
        published = (_PAPER_FREQUENCIES, of_mri)
        if read_media and (matching := _matching(published, read_data([0])[0, 0], read_media([0])[0])):
            return matching, "at which the first medium gives its data"
        if of_model in published:
            return of_model, "which are assumed because they are the model's"
        return _PAPER_FREQUENCIES, f"which are assumed as the paper's usual ones (its MRI data have {listed(of_mri)})"
    if of_model:
        return of_model, "which are assumed because they are the model's"
    if len(labels) != len(of_mri):
        raise BpdiffError(
            f"{path} numbers its frequencies and does not give them. Put the frequency in each name, or write "
            f"frequencies = [...] in {path.with_suffix('.toml')}."
        )
    return of_mri, "which are assumed as those of the paper's MRI data on this grid"


def _matching(
    candidates: tuple[Frequencies, ...], lowest: Complex[np.ndarray, "n n"], eta: Real[np.ndarray, "n n"]
) -> Frequencies | None:
    """The candidate at whose lowest frequency an inexact solve for `eta` gives the data `lowest`, if there is one."""
    if not (np.isfinite(eta).all() and eta.min() > -1):
        return None
    ring = Acquisition(grid_size=len(eta))
    for frequencies in candidates:
        acquisition = dataclasses.replace(ring, frequencies=frequencies[:1], sources=ring.sources[:1])
        simulated = simulate(eta, acquisition, solver="sparse_lu", order=2, refinement=1)[0, :, 0]
        if np.linalg.norm(simulated - lowest[:, 0]) < _MISFIT_OF_A_MATCH * np.linalg.norm(lowest[:, 0]):
            return frequencies
    return None
