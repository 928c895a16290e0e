"""Quadratic problems whose Hessian is close to a convolution. Spectra are in the layout of `rfft2`."""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Bool, Float

from bpdiff.typing import Images

Operator = Callable[[Images], Images]
Kernel = Float[np.ndarray, "*channel 3 3"]  # of a convolution between neighbouring pixels
Spectra = Float[np.ndarray, "*channel y half"]


def filtered(image: Float[np.ndarray, "*channel y x"], spectrum: np.ndarray) -> Float[np.ndarray, "*channel y x"]:
    """The periodic convolution of `image` with the kernel whose spectrum is given."""
    return scipy.fft.irfft2(scipy.fft.rfft2(image) * spectrum, image.shape[-2:])


def level_in_band(spectrum: Spectra) -> np.floating:
    """The spectrum's typical value in its pass band: a mean weighted by √spectrum, so that zeros do not count."""
    return np.average(spectrum, weights=np.sqrt(spectrum))


def kernel_spectrum(kernel: Kernel, n: int) -> Spectra:
    """The real spectrum of a symmetric 3×3 kernel on a periodic n × n grid."""
    padded = np.zeros((*kernel.shape[:-2], n, n), kernel.dtype)
    padded[..., :3, :3] = kernel
    return scipy.fft.rfft2(np.roll(padded, -1, (-2, -1))).real


def factorised(matrix: Float[np.ndarray, "point point"], kernel: Kernel, region: Bool[np.ndarray, "y x"]) -> Operator:
    """Inverts `matrix` plus the convolution with a 3×3 `kernel`, on the pixels of `region`. Overwrites `matrix`.

    Only the lower triangle is read. With several channels, the rows are those of one channel after the other.
    """
    index, count = np.full(region.shape, -1), int(region.sum())
    index[region] = np.arange(count)
    for (channel, down, right), weight in np.ndenumerate(kernel.reshape(-1, 3, 3)):
        neighbour, first = np.roll(index, (down - 1, right - 1), (0, 1))[region], channel * count
        matrix[first + np.flatnonzero(neighbour >= 0), first + neighbour[neighbour >= 0]] += weight
    factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)[0]
    points = np.broadcast_to(region, (*kernel.shape[:-2], *region.shape))

    def solve(rhs: Images) -> Images:
        solution = np.zeros_like(rhs)
        solution[points] = scipy.linalg.blas.strsv(factor, scipy.linalg.blas.strsv(factor, rhs[points], trans=1))
        return solution

    return solve


class RecyclingSolver:
    """Solves A x = b for a b that keeps changing, at one product with A a call.

    It is preconditioned conjugate gradients that keeps every direction, so those found for one b serve the next.
    `spectrum` is that of a convolution that resembles A.
    """

    def __init__(self, operator: Operator, spectrum: Spectra, calls: int) -> None:
        self._operator, self._inverse, self._used = operator, (1 / spectrum).astype(np.float32), 0
        size = spectrum[..., 0].size * spectrum.shape[-2]
        self._directions, self._images = np.empty((2, calls, size), np.float32)

    def __call__(self, rhs: Images) -> Images:
        directions, images, flat = self._directions[: self._used], self._images[: self._used], rhs.ravel()
        weights = directions @ flat
        solution = weights @ directions
        direction = filtered((flat - weights @ images).reshape(rhs.shape), self._inverse).ravel()
        direction -= (images @ direction) @ directions
        if (size := np.abs(direction).max()) > 1e-6 * np.abs(solution).max():
            direction /= size
            image = self._operator(direction.reshape(rhs.shape)).ravel()
            length = np.sqrt(direction @ image)
            self._directions[self._used], self._images[self._used] = direction / length, image / length
            self._used += 1
            solution += direction * ((direction @ flat - image @ solution) / length**2)
        return solution.reshape(rhs.shape)
