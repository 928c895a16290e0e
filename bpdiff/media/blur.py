"""The slight blur of a model's targets, and its inverse."""

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from bpdiff.typing import Media


def blur(eta: ArrayLike, pixels: float = 0.5) -> Media:
    """Media (..., y, x) under a Gaussian of this standard deviation. The paper scores against media so blurred.

    Args:
        eta: the media.
        pixels: the standard deviation. The paper has 0.5.

    Examples:
        >>> point = np.pad([[1.0]], 4)
        >>> print(f"{metrics.blur(point).max():.2f} {metrics.blur(point).sum():.2f}")
        0.62 1.00
    """
    media = np.asarray(eta)
    return scipy.ndimage.gaussian_filter(
        media if media.dtype.kind in "fc" else media.astype(float), pixels, axes=(-2, -1)
    )


def reblurred(eta: Media, present: float, wanted: float) -> Media:
    return eta if wanted == present else blur(unblur(eta, present), wanted)


def unblur(eta: Media, pixels: float) -> Media:
    inverse = np.linalg.inv(scipy.ndimage.gaussian_filter(np.eye(eta.shape[-1]), pixels, axes=0))
    return (inverse @ eta @ inverse.T).astype(eta.dtype)
