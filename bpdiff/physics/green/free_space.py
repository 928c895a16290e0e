"""The Green's operator of free space, by FFT. Inversions on large grids use it in place of the finite differences.

Finite differences lag a wave by (kh)⁸/6300 of its phase, which over dozens of wavelengths amounts to radians, and their
exact inverse costs n³ a field. This operator has no such error, needs no absorbing layer, and costs n² log n.

It is the truncated kernel of Vico, Greengard and Ferrando (J. Comput. Phys. 323 (2016) 191). No two points of the
square are more than L apart, so G may be cut off there, and its Fourier transform is then smooth:

    Ĝ(s) = [1 + (iπ/2) L (s J₁(Ls) H₀(Lk) − k J₀(Ls) H₁(Lk))] / (s² − k²).
"""

import functools

import numpy as np
import scipy.fft
from jaxtyping import Complex
from scipy.special import hankel1, j0, j1

from bpdiff.physics.acquisition import Acquisition

_LARGE_FROM = 112  # points a side: from here on the FFT is the faster
_CUT_OFF = 1.45  # L, in widths: a little more than the diagonal
_PERIOD = 2.5  # widths, more than 1 + L, so that no periodic copy of the kernel reaches the square


def is_large(acquisition: Acquisition) -> bool:
    return acquisition.grid_size >= _LARGE_FROM


def media_at_once(acquisition: Acquisition) -> int | None:
    """How many media to solve for at once: one on a large grid, where each takes gigabytes, or None for one a core."""
    return 1 if is_large(acquisition) else None


class FreeSpace:
    """K = ω² G between the points of the unit square, which turns η·u into the scattered field. It is symmetric."""

    def __init__(self, grid_size: int, omega: complex) -> None:
        n, k = grid_size, complex(abs(omega.real), omega.imag)
        s = 2 * np.pi * scipy.fft.fftfreq(scipy.fft.next_fast_len(int(_PERIOD * n) + 1), 1 / (n - 1))
        s = np.hypot(s, s[:, None])
        s[np.abs(s - k) < 1e-6] += 2e-6  # both parts of the quotient vanish at s = k
        at_cut = s * j1(_CUT_OFF * s) * hankel1(0, _CUT_OFF * k) - k * j0(_CUT_OFF * s) * hankel1(1, _CUT_OFF * k)
        kernel = scipy.fft.ifft2(k**2 * (1 + 0.5j * np.pi * _CUT_OFF * at_cut) / (s**2 - k**2))
        # Only the offsets between points of the square are needed, and a period of two widths holds those.
        self._padded = scipy.fft.next_fast_len(2 * n - 1, real=True)
        offsets = np.minimum(np.arange(self._padded), np.arange(self._padded, 0, -1)).clip(max=n - 1)
        kernel = kernel[np.ix_(offsets, offsets)]
        self._spectrum = scipy.fft.fft2(kernel if omega.real > 0 else kernel.conj()).astype(np.complex64)

    def apply(self, currents: Complex[np.ndarray, "field y x"]) -> Complex[np.ndarray, "field y x"]:
        """K applied to each current, as a zero-padded FFT convolution.

        It takes one field at a time, which stays in the cache, and never transforms the padding's empty columns.
        """
        n, result = currents.shape[-1], np.empty(currents.shape, np.complex64)
        for field, current in zip(result, currents, strict=True):
            spectrum = scipy.fft.fft(scipy.fft.fft(current, self._padded, axis=0), self._padded, axis=1)
            spectrum *= self._spectrum
            field[:] = scipy.fft.ifft(scipy.fft.ifft(spectrum, axis=1, overwrite_x=True)[:, :n], axis=0)[:n]
        return result


@functools.lru_cache(maxsize=32)
def free_space(grid_size: int, omega: complex) -> FreeSpace:
    return FreeSpace(grid_size, omega)
