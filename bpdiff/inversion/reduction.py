"""Small parts of a measurement, on which a diagnosis takes a bounded time however large the whole is."""

import dataclasses
import math
import time

import numpy as np
from jaxtyping import Bool, Int, Shaped

from bpdiff.physics.acquisition import Acquisition, Points

Indices = Int[np.ndarray, " _"]


class OutOfBudget(Exception):
    """Raised by `Budget.spend`, for the diagnosis that set the budget to catch."""


@dataclasses.dataclass
class Budget:
    """A count of steps, which bounds the work, and a time, which bounds the wait on a slow or busy machine."""

    steps: int
    seconds: float
    _start: float = dataclasses.field(default_factory=lambda: time.monotonic())

    def spend(self) -> None:
        """Call it before each step."""
        if self.steps <= 0 or time.monotonic() - self._start >= self.seconds:
            raise OutOfBudget
        self.steps -= 1


@dataclasses.dataclass(frozen=True)
class Selection:
    """Indices into a measurement's three axes, and the grid on which to model that part."""

    frequencies: Indices
    receivers: Indices
    sources: Indices
    grid_size: int

    def of(self, values: Shaped[np.ndarray, "frequency receiver source"]) -> Shaped[np.ndarray, "_ _ _"]:
        """That part of the data, or of their mask."""
        return values[np.ix_(self.frequencies, self.receivers, self.sources)]

    def acquisition(self, whole: Acquisition, mask: Bool[np.ndarray, "frequency receiver source"]) -> Acquisition:
        """That part of `whole`. `mask` is the part's own."""
        return dataclasses.replace(
            whole,
            frequencies=tuple(whole.frequencies[index] for index in self.frequencies),
            receivers=tuple(whole.receivers[index] for index in self.receivers),
            sources=tuple(whole.sources[index] for index in self.sources),
            grid_size=self.grid_size,
            mask=mask,  # type: ignore[arg-type]
        )


def wavelengths_across(acquisition: Acquisition, frequency: float) -> float:
    return frequency * acquisition.width / acquisition.wave_speed


def grid_size_for(wavelengths: float, points_per_wavelength: int) -> int:
    """The smallest grid with more than so many points per wavelength."""
    return math.floor(points_per_wavelength * wavelengths) + 2


def spread_evenly(count: int, at_most: int) -> Indices:
    """Indices below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, at_most)).round().astype(int)


def neighbours(antennas: Points, of: int, at_most: int) -> Indices:
    """The indices of one antenna and of those nearest to it, in ascending order."""
    distances = np.linalg.norm(np.subtract(antennas, antennas[of]), axis=1)
    distances[of] = -1  # before any other in the same place
    return np.sort(np.argsort(distances, kind="stable")[:at_most])
