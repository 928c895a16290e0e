"""The Green's operator of free space, by FFT. It serves every volume, and inversions on large squares.

Finite differences lag a wave by (kh)⁸/6300 of its phase, which over dozens of wavelengths amounts to radians, and their
exact inverse costs n³ a field in a square. This operator has no such error, needs no absorbing layer, and costs
N log N for N points.

It is the truncated kernel of Vico, Greengard and Ferrando (J. Comput. Phys. 323 (2016) 191). No two points of the
grid are more than L apart, so G may be cut off there, and its Fourier transform is then smooth:

    Ĝ(s) = [1 + (iπ/2) L (s J₁(Ls) H₀(Lk) − k J₀(Ls) H₁(Lk))] / (s² − k²)    in two dimensions,
    Ĝ(s) = [1 − exp(iLk) (cos Ls − i (k/s) sin Ls)] / (s² − k²)              in three.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Complex, Int
from scipy.special import hankel1, j0, j1

from bpdiff.physics.acquisition import Acquisition, is_volume
from bpdiff.physics.green.finite_differences import Radiation
from bpdiff.physics.grid import along_each_axis, distances_from_zero

_LARGE_FROM = 112  # points a side of a square: from here on the FFT is the faster


def is_large(acquisition: Acquisition) -> bool:
    return is_volume(acquisition) or acquisition.grid_size >= _LARGE_FROM


def media_at_once(acquisition: Acquisition) -> int | None:
    """How many media to solve for at once: one on a large grid, where each takes gigabytes, or None for one a core."""
    return 1 if is_large(acquisition) else None


class _Truncation(NamedTuple):
    cut_off: float  # L, in widths: a little more than the diagonal
    period: float  # widths, more than 1 + L, so that no periodic copy of the kernel reaches the grid
    numerator: Callable[[np.ndarray, complex, float], np.ndarray]  # of Ĝ, from s, k and L


def _in_plane(s: np.ndarray, k: complex, cut_off: float) -> np.ndarray:
    at_cut = s * j1(cut_off * s) * hankel1(0, cut_off * k) - k * j0(cut_off * s) * hankel1(1, cut_off * k)
    return 1 + 0.5j * np.pi * cut_off * at_cut


def _in_space(s: np.ndarray, k: complex, cut_off: float) -> np.ndarray:
    return 1 - np.exp(1j * cut_off * k) * (np.cos(cut_off * s) - 1j * k * cut_off * np.sinc(cut_off * s / np.pi))


_TRUNCATIONS = {2: _Truncation(1.45, 2.5, _in_plane), 3: _Truncation(1.78, 2.83, _in_space)}


class FreeSpace:
    """K = ω² G between the points of the unit square or cube, with the methods of `Green`. It is symmetric."""

    def __init__(self, grid_size: int, omega: complex, dimensions: int) -> None:
        n, k, (cut_off, period, numerator) = grid_size, complex(abs(omega.real), omega.imag), _TRUNCATIONS[dimensions]
        # Ĝ is even along every axis, so its inverse transform is a cosine series over the wavenumbers from 0 up.
        count = scipy.fft.next_fast_len(int(period * n) + 1)
        steps, repeats = np.unique(np.minimum(np.arange(count), np.arange(count, 0, -1)), return_counts=True)
        s = distances_from_zero(*dimensions * [2 * np.pi * (n - 1) * steps / count])
        s[np.abs(s - k) < 1e-6] += 2e-6  # both parts of the quotient vanish at s = k
        cosines = repeats * np.cos(2 * np.pi * np.outer(np.arange(n), steps) / count) / count
        kernel = along_each_axis(cosines, k**2 * numerator(s, k, cut_off) / (s**2 - k**2), dimensions)
        self._kernel = kernel if omega.real > 0 else kernel.conj()  # by the offset between two points
        self._spectrum = self.spectrum(np.complex64)

    def spectrum(self, kind: type) -> np.ndarray:
        """The kernel's transform over a period of two widths, which holds all offsets between points of the grid."""
        n = len(self._kernel)
        padded = scipy.fft.next_fast_len(2 * n - 1, real=True)
        offsets = np.minimum(np.arange(padded), np.arange(padded, 0, -1)).clip(max=n - 1)
        return scipy.fft.fftn(self._kernel[np.ix_(*self._kernel.ndim * [offsets])], overwrite_x=True).astype(kind)

    def apply(
        self, currents: Complex[np.ndarray, "field *z y x"], *, precise: bool = True
    ) -> Complex[np.ndarray, "field *z y x"]:
        """K applied to each current, as a zero-padded FFT convolution. Single precision is always `precise` enough.

        It takes one field at a time, which stays in the cache, and never transforms the padding's empty lines.
        """
        n, axes, result = len(self._kernel), range(self._kernel.ndim), np.empty(currents.shape, np.complex64)
        for field, values in zip(result, currents, strict=True):
            for axis in axes:
                values = scipy.fft.fft(values, len(self._spectrum), axis=axis)
            values *= self._spectrum
            for axis in reversed(axes):
                values = scipy.fft.ifft(values, axis=axis, overwrite_x=True)[(slice(None),) * axis + (slice(n),)]
            field[:] = values
        return result

    def among(self, pixels: Int[np.ndarray, " point"]) -> Radiation:
        """A function that applies K between the given pixels."""

        def radiate(currents: np.ndarray, precise: bool) -> np.ndarray:
            filled = np.zeros((len(currents), self._kernel.size), np.complex64)
            filled[:, pixels] = currents
            return self.apply(filled.reshape(-1, *self._kernel.shape)).reshape(filled.shape).take(pixels, 1)

        return radiate

    def matrix(self, pixels: Int[np.ndarray, " point"]) -> Complex[np.ndarray, "point point"]:
        """The dense matrix of K between the given pixels."""
        offsets = (np.abs(along - along[:, None]) for along in np.unravel_index(pixels, self._kernel.shape))
        return self._kernel[tuple(offsets)].astype(np.complex64)


@functools.lru_cache(maxsize=32)
def free_space(grid_size: int, omega: complex, dimensions: int = 2) -> FreeSpace:
    return FreeSpace(grid_size, omega, dimensions)
