"""Small parts of a measurement, on which a diagnosis takes a bounded time however large the whole is."""

import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from bpdiff.physics.acquisition import Acquisition, at_frequencies, measured, receivers_move, wavelengths_across
from bpdiff.physics.grid import along_each_axis
from bpdiff.physics.waves import takes_slices
from bpdiff.typing import Measurement

Indices = Int[np.ndarray, " _"]


class QuickLimits(NamedTuple):
    """The part of the data that a quick fit takes."""

    wavelengths: float  # across the grid, at the lowest frequency
    band_wavelengths: float  # the same for the frequencies after the lowest, which are optional
    antennas: int  # of each kind
    points_per_wavelength: int  # where the limits of the grid allow
    grid_sizes: tuple[int, int]  # the smallest and the largest


QUICK_LIMITS = {2: QuickLimits(12, 6, 96, 8, (32, 56)), 3: QuickLimits(3.7, 2.5, 24, 6, (12, 16))}  # by dimensions

_BAND = 2.5  # frequencies up to this multiple of the lowest take part
_POINTS_PER_INNER_WAVELENGTH = 3
_LONGEST_DELAY = 5  # periods across the whole square, at the lowest frequency


class OutOfBudget(Exception):
    """Raised by `Budget.spend`, for the diagnosis that set the budget to catch."""


@dataclasses.dataclass
class Budget:
    """A count of steps, which bounds the work, and a time, which bounds the wait on a slow or busy machine."""

    steps: int
    seconds: float
    _start: float = dataclasses.field(default_factory=lambda: time.monotonic())

    def spend(self) -> None:
        """Counts one step, or raises `OutOfBudget` if the steps or the time have run out. Call it before each step."""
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
        """The selected entries of an array in the data's shape, such as the data or their mask."""
        return values[np.ix_(self.frequencies, self.receivers, self.sources)]

    def apply(self, data: Measurement, whole: Acquisition) -> tuple[Measurement, Acquisition]:
        return self.of(data), self.acquisition(whole, self.of(measured(whole)))

    def acquisition(self, whole: Acquisition, mask: Bool[np.ndarray, "frequency receiver source"]) -> Acquisition:
        """The acquisition `whole`, cut to the selected frequencies, antennas and grid. `mask` is already cut."""
        receivers = np.array(whole.receivers)[..., self.receivers, :]
        return at_frequencies(
            whole,
            self.frequencies.tolist(),
            receivers=receivers[self.sources] if receivers_move(whole) else receivers,
            sources=tuple(whole.sources[index] for index in self.sources),
            grid_size=self.grid_size,
            mask=mask,
        )


def quick_selection(acquisition: Acquisition, most_frequencies: int = 3, widening: float = 1.0) -> Selection | None:
    """A few low frequencies and antennas, on a small grid that would also serve a square `widening` times as wide.

    It is None where there is no such part. With as many receivers as sources, it keeps the same indices of both,
    so that the part can be transposed.
    """
    if acquisition.camera:
        return None
    (lowest, *higher), limits = wavelengths_across(acquisition), QUICK_LIMITS[acquisition.grid.dimensions]
    highest = min(_BAND * lowest, limits.band_wavelengths, limits.wavelengths / widening)
    band = [lowest, *(across for across in higher if across <= highest)]
    band, mask = band[:most_frequencies], measured(acquisition)
    wanted = grid_size_for(widening * max(band), limits.points_per_wavelength)
    _, receivers, sources = acquisition.data_shape
    is_sparse = mask[0].mean() < 0.5 and receivers != sources  # as where each source has receivers of its own
    selection = Selection(
        frequencies=np.arange(len(band)),
        receivers=spread_evenly(receivers, int(limits.antennas / mask[0].mean()) if is_sparse else limits.antennas),
        sources=spread_evenly(sources, limits.antennas),
        grid_size=int(np.clip(wanted, *limits.grid_sizes)),
    )
    return selection if widening * lowest <= limits.wavelengths and selection.of(mask).any((1, 2)).all() else None


def resolved_contrast(acquisition: Acquisition) -> float:
    """The upper bound on η for a fit that is only a trial.

    A higher η has shorter waves than the grid resolves, or a longer delay than any start leads to. Solving for either
    takes very long.
    """
    return min(resolved_by_grid(acquisition), float(1 + _LONGEST_DELAY / wavelengths_across(acquisition)[0]) ** 2 - 1)


def resolved_by_grid(acquisition: Acquisition) -> float:
    """The highest η in which the grid still has three points for each of the shortest wavelengths.

    Multi-slice propagation needs none, since it follows the waves' envelope.
    """
    if takes_slices(acquisition):
        return np.inf
    index = (acquisition.grid_size - 1) / wavelengths_across(acquisition)[-1] / _POINTS_PER_INNER_WAVELENGTH
    return float(np.float32(index**2 - 1))


def grid_size_for(wavelengths: float, points_per_wavelength: int) -> int:
    """The smallest grid with more than `points_per_wavelength`, for a square that is `wavelengths` across."""
    return math.floor(points_per_wavelength * wavelengths) + 2


def spread_evenly(count: int, at_most: int) -> Indices:
    """Up to `at_most` evenly spaced indices below `count`, from the first to the last."""
    return np.linspace(0, count - 1, min(count, at_most)).round().astype(int)


def neighbours(antennas: Float[np.ndarray, "antenna coordinate"], of: int, at_most: int) -> Indices:
    """The indices of one antenna and of those nearest to it, in ascending order."""
    distances = np.linalg.norm(np.subtract(antennas, antennas[of]), axis=1)
    distances[of] = -1  # before any other in the same place
    return np.sort(np.argsort(distances, kind="stable")[:at_most])


def resampled(images: np.ndarray, grid_size: int) -> np.ndarray:
    """Each channel on another grid of the same extent, by linear interpolation that averages onto a coarser grid."""
    if images.shape[-1] == grid_size:
        return images
    old, new = np.linspace(0, 1, images.shape[-1]), np.linspace(0, 1, grid_size)
    hats = (1 - np.abs(new[:, None] - old) / max(old[1], new[1])).clip(0)
    weights = (hats / hats.sum(1, keepdims=True)).astype(np.float32)
    return along_each_axis(weights, images, images.ndim - 1)
