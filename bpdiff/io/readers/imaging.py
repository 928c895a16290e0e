"""What a user may say about data beyond their path: where the antennas were, and what to image."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_integer, require_positive
from bpdiff.io.measurements import Measurements
from bpdiff.io.readers.geometry import SAME_FREQUENCY
from bpdiff.physics.acquisition import MAX_GRID_SIZE, Acquisition

_MOST_LISTED = 20  # frequencies, in a message


@dataclasses.dataclass(frozen=True)
class Imaging:
    """The user's choice of geometry file, imaged square and frequencies, in the units of the data.

    None leaves a choice to the file or its reader.
    """

    geometry: Path | None = None
    width: float | None = None
    grid_size: int | None = None
    frequencies: Sequence[float] | None = None
    background: Callable[[Acquisition], ArrayLike] | None = None  # a known medium, which a reference scan may hold
    sinogram: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # arguments of `from_sinogram`

    def __post_init__(self) -> None:
        if self.width is not None:
            require_positive("width", self.width)
        if self.grid_size is not None:
            require_integer("grid_size", self.grid_size, 8, MAX_GRID_SIZE)

    def kept(self, available: Sequence[float] | np.ndarray) -> list[int]:
        """The indices of the chosen frequencies."""
        if self.frequencies is None:
            return list(range(len(available)))
        matches = np.isclose(np.reshape(self.frequencies, (-1, 1)), available, rtol=SAME_FREQUENCY, atol=0)
        if not matches.size or not matches.any(1).all():
            raise BpdiffError(
                f"The frequencies {listed(self.frequencies)} are asked for, and the data have "
                f"{_some_of(available, self.frequencies)}. Choose from those."
            )
        return np.flatnonzero(matches.any(0)).tolist()

    def applied_to(self, measurements: Measurements) -> Measurements:
        """The measurements at the chosen frequencies, width and grid. A new width or grid drops the true media."""
        chosen = measurements.at_frequencies(self.kept(measurements.acquisition.frequencies))
        have = chosen.acquisition
        wanted = dataclasses.replace(have, width=self.width or have.width, grid_size=self.grid_size or have.grid_size)
        return chosen if wanted == have else dataclasses.replace(chosen, acquisition=wanted, read_media=None)


def listed(numbers: Sequence[float] | np.ndarray) -> str:
    return ", ".join(f"{number:g}" for number in np.ravel(numbers))


def _some_of(available: Sequence[float] | np.ndarray, wanted: Sequence[float]) -> str:
    if len(available) <= _MOST_LISTED:
        return listed(available)
    nearest = np.take(available, np.abs(np.subtract.outer(wanted, available)).argmin(1))
    return (
        f"{len(available):,} from {min(available):g} to {max(available):g}, of which the nearest are {listed(nearest)}"
    )
