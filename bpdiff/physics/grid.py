"""The points on which a medium is given."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from bpdiff.arrays import namespace

# A voxel's mean is its centre's value plus h² Δ/24 of it, and the waves see the values at the centres. To undo that
# lowers the error of a sphere's data at least twofold. Squares do without, since the paper's data do.
VOXEL_SHARPENING = 1 / 24


@dataclasses.dataclass(frozen=True)
class Grid:
    """Evenly spaced points. Axes are in the order of a medium's array, so (y, x) or (z, y, x).

    Attributes:
        shape: the number of points along each axis.
        spacing: the distance between neighbours, which is the same along every axis.
        origin: the position of the first point, along each axis.
    """

    shape: tuple[int, ...]
    spacing: float
    origin: tuple[float, ...]

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def dimensions(self) -> int:
        """2 for a square, and 3 for a cube."""
        return len(self.shape)

    @property
    def axes(self) -> tuple[int, ...]:
        """The grid's axes in an array that has any others before them."""
        return tuple(range(-self.dimensions, 0))

    @property
    def name(self) -> str:
        """What a message calls the imaged region."""
        return "square" if self.dimensions == 2 else "cube"

    def signature(self, *leading: str) -> str:
        """The axes of an array on the grid, as `np.vectorize` names them."""
        return f"({','.join([*leading, *'zyx'[-self.dimensions :]])})"

    def __str__(self) -> str:
        return "×".join(map(str, self.shape))

    def coordinates(self, axis: int) -> Float[np.ndarray, " point"]:
        """The positions of the points along one axis."""
        return self.origin[axis] + self.spacing * np.arange(self.shape[axis])

    def batch_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The leading axes of an array of this `shape`, whose last axes are the grid's."""
        return shape[: -len(self.shape)]


def along_each_axis(matrix: np.ndarray, images: Any, dimensions: int) -> Any:
    """The matrix (new point, old point) applied along each of the last `dimensions` axes of the images."""
    for axis in range(-dimensions, -1):
        images = (matrix @ images.swapaxes(axis, -2)).swapaxes(axis, -2)
    return images @ matrix.T


def distances_from_zero(*coordinates: np.ndarray) -> np.ndarray:
    """The length of each vector of the grid that has these coordinates along its axes."""
    return np.sqrt(sum(np.square(along) for along in np.ix_(*coordinates)))


def at_centres(means: Any, sharpening: Any, dimensions: int) -> Any:
    """means − sharpening · h² Δ means, along the last axes, with 0 beyond the grid. The map is symmetric.

    A `sharpening` of None leaves the means as they are. They may be NumPy's or JAX's.
    """
    if sharpening is None:
        return means
    padded = namespace(means).pad(means, [(0, 0)] * (means.ndim - dimensions) + [(1, 1)] * dimensions)
    inner, neighbours = (slice(1, -1),) * dimensions, 0
    for axis, side in itertools.product(range(dimensions), (slice(2, None), slice(None, -2))):
        neighbours = neighbours + padded[(..., *inner[:axis], side, *inner[axis + 1 :])]
    return means - sharpening * (neighbours - 2 * dimensions * means)
