"""Bringing an image of any shape onto the grid."""

import numpy as np
import scipy.ndimage
from jaxtyping import Float


def resize(image: Float[np.ndarray, "rows columns"], n: int) -> Float[np.ndarray, "n n"]:
    """The image as n × n: padded to a square with zeros, smoothed against aliasing and interpolated linearly."""
    side = max(image.shape)
    square = np.pad(image.astype(np.float32), [((side - size) // 2, (side - size + 1) // 2) for size in image.shape])
    return zoomed(square, n / side)


def zoomed(image: Float[np.ndarray, "rows columns"], factor: float) -> Float[np.ndarray, "_ _"]:
    """The image with `factor` times the pixels a side, smoothed against aliasing."""
    return interpolate(scipy.ndimage.gaussian_filter(image, max(1 / factor - 1, 0) / 2), (factor, factor))


def interpolate(values: Float[np.ndarray, "..."], factors: tuple[float, ...]) -> Float[np.ndarray, "..."]:
    """Interpolates linearly onto a grid with the same ends and `factors` times the points along each axis."""
    # Rounding can put the last point just beyond the edge, where SciPy's default mode gives 0.
    return scipy.ndimage.zoom(values, factors, order=1, mode="nearest")
