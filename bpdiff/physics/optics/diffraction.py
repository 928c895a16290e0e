"""The Fourier diffraction theorem as a linear operator: from a weak medium to the complex phase of each picture.

The medium's spectrum is needed on a cap of a sphere for each view. Along the axis of the turn those caps share their
wavenumbers, so that transform is exact. Across it, the spectrum is computed on a grid twice as fine as the medium's
width needs, and interpolated. That is a non-uniform FFT with the kernel of Barnett, Magland and af Klinteberg (SIAM J.
Sci. Comput. 41 (2019) C479), which is good to a percent with three points.
"""

import math

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float, Inexact

from bpdiff.physics.green.with_gradient import applied
from bpdiff.physics.optics.window import Window

_POINTS = 3
_STEEPNESS = 2.2 * _POINTS  # their β
_NODES = 32  # of the quadrature that gives the kernel's Fourier transform


class Diffraction:
    """Rytov's approximation log(u / u_inc) of one frequency, as (pixel, view), and its adjoint."""

    def __init__(self, window: Window) -> None:
        acquisition, grid = window.acquisition, window.acquisition.grid
        self._window, self._shape = window, grid.shape
        step = np.pi / (acquisition.grid_size * grid.spacing)
        reach = math.ceil(math.sqrt(2) * window.k / step) + _POINTS
        wavenumbers = step * np.arange(-reach, reach + 1)
        self._across = _transform(wavenumbers, acquisition.coordinates, grid.spacing)
        self._across /= _kernel_transform(step * acquisition.coordinates).astype(np.float32)
        rows, row_of_wave = np.unique(window.passed[1], return_inverse=True)
        self._along_axis = (
            _transform(window.kappas[1][rows], acquisition.y, grid.spacing)
            if grid.dimensions == 3
            else np.ones((1, 1), np.complex64)
        )
        wavevectors = window.wavevectors()
        self._interpolation = _interpolation(wavevectors / step + reach, row_of_wave, len(wavenumbers), len(rows))
        off_centre = np.exp(-1j * wavevectors @ np.array(acquisition.centre)[[0, -1]])
        self._transfer = (window.transfer() * off_centre).astype(np.complex64)

    def __call__(self, potential: Inexact[np.ndarray, "*z y x"]) -> Complex[np.ndarray, "pixel view"]:
        n, across = self._shape[0], self._across
        planes = self._along_axis @ potential.reshape(n, -1, n).astype(np.complex64, copy=False)
        spectrum = across @ (planes.reshape(-1, n) @ across.T).reshape(n, -1)  # (K_z, κ_y × K_x)
        waves = applied(self._interpolation, spectrum.reshape(1, -1)).reshape(self._transfer.shape)
        return self._window.pictures_of_waves(self._transfer * waves)

    def adjoint(self, pictures: Complex[np.ndarray, "pixel view"]) -> Complex[np.ndarray, "*z y x"]:
        n, across = self._shape[0], self._across.conj()
        waves = self._transfer.conj() * self._window.waves_of_pictures(pictures)
        spectrum = applied(self._interpolation.T, waves.reshape(1, -1)).reshape(len(across), -1)
        planes = (across.T @ spectrum).reshape(-1, len(across)) @ across
        return (self._along_axis.conj().T @ planes.reshape(n, -1, n)).reshape(self._shape)


def _transform(wavenumbers: np.ndarray, positions: np.ndarray, spacing: float) -> Complex[np.ndarray, "wave point"]:
    """exp(−iKx) / sinc(Kh/2), for means over cells of width h. It is 0 beyond the wavenumbers that they resolve."""
    cycles = wavenumbers * spacing / (2 * np.pi)
    undamped = (np.abs(cycles) <= 0.5) / np.sinc(cycles.clip(-0.5, 0.5))
    return (undamped[:, None] * np.exp(-1j * np.outer(wavenumbers, positions))).astype(np.complex64)


def _kernel(offsets: np.ndarray) -> np.ndarray:
    return np.exp(_STEEPNESS * (np.sqrt(np.maximum(1 - (2 * offsets / _POINTS) ** 2, 0)) - 1))


def _kernel_transform(phases: np.ndarray) -> np.ndarray:
    nodes, weights = (_POINTS / 2 * values for values in np.polynomial.legendre.leggauss(_NODES))
    return np.cos(np.outer(phases, nodes)) @ (weights * _kernel(nodes))


def _interpolation(
    places: Float[np.ndarray, "view wave 2"], rows: np.ndarray, side: int, planes: int
) -> scipy.sparse.csr_array:
    """The matrix from the spectrum (K_z, κ_y, K_x) to its values at `places`, which are (x, z) in steps of its grid."""
    nearest = np.rint(places).astype(np.int32)[..., None] + np.arange(_POINTS, dtype=np.int32) - _POINTS // 2
    (x, z), (x_weights, z_weights) = (
        np.moveaxis(one, -2, 0) for one in (nearest, _kernel((nearest - places[..., None]).astype(np.float32)))
    )
    columns = ((z * planes + rows[:, None].astype(np.int32)) * side)[..., None] + x[..., None, :]
    weights = z_weights[..., None] * x_weights[..., None, :]
    starts = np.arange(0, columns.size + 1, _POINTS**2, dtype=np.int32)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(starts) - 1, side**2 * planes))
