"""The points on which a medium is given."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float


@dataclasses.dataclass(frozen=True)
class Grid:
    """Evenly spaced points. Axes are in the order of a medium's array, so (y, x) in two dimensions.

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

    def coordinates(self, axis: int) -> Float[np.ndarray, " point"]:
        """The positions of the points along one axis."""
        return self.origin[axis] + self.spacing * np.arange(self.shape[axis])

    def batch_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The leading axes of an array of this `shape`, whose last axes are the grid's."""
        return shape[: -len(self.shape)]
