"""The phase of a camera's pictures, with its jumps of 2π taken out."""

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float

FAINTEST_FIELD = 0.05  # of the incident one: the logarithm of a deeper shadow says nothing


def unwrapped_phases(pictures: Complex[np.ndarray, "view *row column"]) -> Float[np.ndarray, "view *row column"]:
    """The phases of total fields over the incident one, on the branch that is near 0 at each picture's border.

    The branch is that of the smooth phase whose differences fit the wrapped ones best. That solves Poisson's equation,
    by a cosine transform (Ghiglia and Romero, J. Opt. Soc. Am. A 11 (1994) 107).
    """
    axes, wrapped = range(1, pictures.ndim), np.angle(pictures)
    laplacian, eigenvalues = np.zeros_like(wrapped), np.zeros(pictures.shape[1:], wrapped.dtype)
    for axis in axes:
        steps = (np.diff(wrapped, axis=axis) + np.pi) % (2 * np.pi) - np.pi
        laplacian += np.diff(steps, axis=axis, prepend=0, append=0)
        np.moveaxis(eigenvalues, axis - 1, -1)[...] += (
            2 * np.cos(np.pi * np.arange(pictures.shape[axis]) / pictures.shape[axis]) - 2
        )
    smooth = scipy.fft.idctn(scipy.fft.dctn(laplacian, axes=axes) / np.where(eigenvalues, eigenvalues, 1), axes=axes)
    smooth -= np.expand_dims(np.median(smooth[:, border(pictures.shape[1:])], axis=1), tuple(axes))
    return smooth + np.angle(pictures * np.exp(-1j * smooth))


def border(shape: tuple[int, ...]) -> np.ndarray:
    """True for the outermost pixels of a picture."""
    return np.pad(np.zeros(np.subtract(shape, 2), bool), 1, constant_values=True)
