"""Where the antennas are, and the waves that they send."""

import dataclasses

import numpy as np
from scipy.special import hankel1


def circle(count: int, radius: float) -> np.ndarray:
    return radius * np.exp(2j * np.pi * np.arange(count) / count)


def line_source(k: complex, distance: np.ndarray) -> np.ndarray:
    return 0.25j * hankel1(0, k * distance)


@dataclasses.dataclass(frozen=True)
class Rig:
    """`sources` are the positions of line sources or, with `plane`, the unit directions in which plane waves travel."""

    sources: np.ndarray
    receivers: np.ndarray
    plane: bool = False

    def incident(self, k: complex, points: np.ndarray) -> np.ndarray:
        """(point, source)."""
        if self.plane:
            return np.exp(1j * k * (points[:, None] * self.sources.conj()).real)
        return line_source(k, np.abs(points[:, None] - self.sources))


TEST_RIG = Rig(circle(24, 1.0), circle(48, 1.1))  # around the unit square
