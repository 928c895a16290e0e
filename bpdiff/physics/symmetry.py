"""The eight symmetries of the square, which turn one solved pair on the paper's ring into eight exact ones."""

import numpy as np
from jaxtyping import Float

from bpdiff.typing import Data

SYMMETRIES = 8


def transform_image(image: Float[np.ndarray, "*batch y x"], symmetry: int) -> Float[np.ndarray, "*batch y x"]:
    """Mirrors in the x axis if `symmetry` ≥ 4, then makes `symmetry` quarter turns from x towards y."""
    return np.rot90(image[..., ::-1, :] if symmetry >= 4 else image, symmetry, axes=(-1, -2))


def transform_data(data: Data, symmetry: int) -> Data:
    """The data of the transformed medium, on the paper's ring."""
    order = ring_order(data.shape[-1], symmetry)
    return data[..., order, :][..., order]


def ring_order(count: int, symmetry: int) -> np.ndarray:
    """For each antenna of a ring, the index of the antenna that `symmetry` carries onto it."""
    turned = np.arange(count) - symmetry * count // 4
    return (-turned if symmetry >= 4 else turned) % count
