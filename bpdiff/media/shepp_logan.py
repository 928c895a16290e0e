"""Randomised, smoothed Shepp–Logan phantoms."""

import numpy as np
from jaxtyping import Float

# The modified phantom (Toft 1996): value, semi-axes, centre, angle in degrees. The first four overwrite, the rest add.
_ELLIPSES = np.array(
    [
        [1.0, 0.69, 0.92, 0.0, 0.0, 0],
        [0.2, 0.6624, 0.874, 0.0, -0.0184, 0],
        [0.0, 0.11, 0.31, 0.22, 0.0, -18],
        [0.0, 0.16, 0.41, -0.22, 0.0, 18],
        [0.1, 0.21, 0.25, 0.0, 0.35, 0],
        [0.1, 0.046, 0.046, 0.0, 0.1, 0],
        [0.1, 0.046, 0.046, 0.0, -0.1, 0],
        [0.1, 0.046, 0.023, -0.08, -0.605, 0],
        [0.1, 0.023, 0.023, 0.0, -0.606, 0],
        [0.1, 0.023, 0.046, 0.06, -0.605, 0],
    ]
)
_FIRST_TUMOUR = 4


def shepp_logan(rng: np.random.Generator, n: int) -> Float[np.ndarray, "y x"]:
    """A phantom of random size, tilt, position, values and tumours, with a peak near 1."""
    margin = n // 16
    phantom = np.pad(_draw_ellipses(rng, n - 2 * margin), margin)
    offsets = (np.subtract.outer(np.arange(n), np.arange(n)) + 0.5) / (n - 1)
    kernel = np.exp(-(offsets**2) / 0.00025)
    smooth = kernel @ phantom @ kernel.T
    grid = np.linspace(-0.5, 0.5, n)
    room = 0.48**2 - np.add.outer(grid**2, grid**2)
    return smooth / smooth.max() * np.exp(-0.005 / np.maximum(room, 1e-12))


def _draw_ellipses(rng: np.random.Generator, size: int) -> Float[np.ndarray, "y x"]:
    scale, tilt, shift = 1 - rng.uniform(0, 2 / 9), rng.uniform(-45, 45), rng.uniform(0, 0.2, 2)
    values = np.clip(_ELLIPSES[:, 0] * rng.uniform(0.9, 1.1, len(_ELLIPSES)), 0, 1)
    values[rng.choice(np.arange(_FIRST_TUMOUR, len(_ELLIPSES)), rng.integers(0, 6), replace=False)] = 0
    x, y = np.meshgrid(np.linspace(-1, 1, size), np.linspace(1, -1, size))
    image = np.zeros((size, size))
    for index, (_, a, b, centre_x, centre_y, degrees) in enumerate(_ELLIPSES):
        centre = scale * (centre_x + 1j * centre_y) + shift[0] + 1j * shift[1]
        local = (x + 1j * y - centre) * np.exp(-1j * np.radians(degrees + tilt)) / scale
        inside = (local.real / a) ** 2 + (local.imag / b) ** 2 <= 1
        image[inside] = values[index] + (image[inside] if index >= _FIRST_TUMOUR else 0)
    return image
