"""The slight blur of a model's targets, and its inverse."""

import numpy as np
import scipy.ndimage
from jaxtyping import Float


def blur(eta: Float[np.ndarray, "*batch y x"], pixels: float) -> Float[np.ndarray, "*batch y x"]:
    return scipy.ndimage.gaussian_filter(eta, pixels, axes=(-2, -1))


def unblur(eta: Float[np.ndarray, "*batch y x"], pixels: float) -> Float[np.ndarray, "*batch y x"]:
    inverse = np.linalg.inv(scipy.ndimage.gaussian_filter(np.eye(eta.shape[-1]), pixels, axes=0))
    return (inverse @ eta @ inverse.T).astype(eta.dtype)
