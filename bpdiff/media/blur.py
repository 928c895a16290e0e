"""The slight blur of a model's targets, and its inverse."""

from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from bpdiff.arrays import as_array, is_traced, matmul, namespace
from bpdiff.typing import Media

_REACH = 4  # standard deviations, at which SciPy cuts its Gaussian off


def blur(eta: ArrayLike, pixels: float = 0.5) -> Media:
    """Media (..., y, x) under a Gaussian of this standard deviation. The paper scores against media so blurred.

    Args:
        eta: the media, which JAX may be tracing.
        pixels: the standard deviation. The paper has 0.5.

    Examples:
        >>> point = np.pad([[1.0]], 4)
        >>> print(f"{metrics.blur(point).max():.2f} {metrics.blur(point).sum():.2f}")
        0.62 1.00
    """
    media = as_array(eta)
    media = media if media.dtype.kind in "fc" else 1.0 * media
    if not is_traced(media):
        return scipy.ndimage.gaussian_filter(media, pixels, axes=(-2, -1))
    # The same filter, with the same reflection at the border, as a sum of shifted copies.
    reach = int(_REACH * pixels + 0.5)
    weights = scipy.ndimage.gaussian_filter(np.pad([1.0], reach), pixels, mode="constant").tolist()
    rows, columns = media.shape[-2:]
    padded = namespace(media).pad(media, [(0, 0)] * (media.ndim - 2) + [(reach, reach)] * 2, mode="symmetric")
    along_y: Any = sum(weight * padded[..., at : at + rows, :] for at, weight in enumerate(weights))
    return sum(weight * along_y[..., at : at + columns] for at, weight in enumerate(weights))  # type: ignore[return-value]


def reblurred(eta: Media, present: float, wanted: float) -> Media:
    return eta if wanted == present else blur(unblur(eta, present), wanted)


def unblur(eta: Media, pixels: float) -> Media:
    inverse = np.linalg.inv(scipy.ndimage.gaussian_filter(np.eye(eta.shape[-1]), pixels, axes=0))
    return matmul(matmul(inverse, eta), inverse.T).astype(eta.dtype)
