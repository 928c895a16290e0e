"""Quadratic problems whose Hessian is close to a convolution. Spectra are in the layout of `rfftn`."""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Bool, Float

from bpdiff.typing import Image, Images

Operator = Callable[[Images], Images]
Kernel = Float[np.ndarray, "channel *z 3 3"]  # of a convolution between neighbouring pixels
Spectra = Float[np.ndarray, "*channel y half"]


def filtered(images: Images, spectrum: np.ndarray) -> Images:
    """The periodic convolution of each channel with the kernel whose spectrum is given."""
    axes = range(1, images.ndim)
    return scipy.fft.irfftn(scipy.fft.rfftn(images, axes=axes) * spectrum, images.shape[1:], axes, overwrite_x=True)


def filtered_image(image: Image, spectrum: np.ndarray) -> Image:
    return filtered(image[None], spectrum)[0]


def level_in_band(spectrum: Spectra) -> np.floating:
    """The spectrum's typical value in its pass band: a mean weighted by √spectrum, so that zeros do not count."""
    return np.average(spectrum, weights=np.sqrt(spectrum))


def kernel_spectrum(kernel: Kernel, n: int) -> Spectra:
    """The real spectrum of each channel's symmetric kernel, on a periodic grid of n points a side."""
    axes = tuple(range(1, kernel.ndim))
    padded = np.pad(kernel, [(0, 0)] + [(0, n - 3)] * len(axes))
    return scipy.fft.rfftn(np.roll(padded, -1, axes), axes=axes).real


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
        size = spectrum[..., 0].size * spectrum.shape[-2]  # the grid has as many points along every axis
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
