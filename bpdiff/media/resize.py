"""Bringing an image of any shape onto the grid."""

import numpy as np
import scipy.ndimage
from jaxtyping import Float


def resize(image: Float[np.ndarray, "rows columns"], n: int) -> Float[np.ndarray, "n n"]:
    """Padded to a square with zeros, smoothed against aliasing and interpolated linearly."""
    side = max(image.shape)
    square = np.pad(image.astype(np.float32), [((side - size) // 2, (side - size + 1) // 2) for size in image.shape])
    return scipy.ndimage.zoom(scipy.ndimage.gaussian_filter(square, max(side / n - 1, 0) / 2), n / side, order=1)
