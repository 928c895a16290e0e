"""The refusal of a grid that is too large for this machine, with the size that would fit."""

import bisect
import copy
from collections.abc import Callable

from bpdiff import resources
from bpdiff.physics.acquisition import Acquisition

_SMALLEST_GRID = 8


def require_room(job: str, acquisition: Acquisition, needed: Callable[[Acquisition], float], remedy: str) -> None:
    """`needed` estimates the job's bytes for an acquisition. `job` is a phrase that the acquisition completes."""
    if needed(acquisition) <= resources.total_memory():
        return

    def cropped(size: int) -> Acquisition:
        smaller = copy.copy(acquisition)
        vars(smaller).update(grid_size=size, width=acquisition.grid.spacing * (size - 1))
        return smaller

    sizes = range(_SMALLEST_GRID, acquisition.grid_size)
    if fitting := bisect.bisect(sizes, float(resources.total_memory()), key=lambda size: needed(cropped(size))):
        largest = cropped(sizes[fitting - 1])
        remedy += f" At this spacing a grid_size of {largest.grid_size} would fit, with a width of {largest.width:.3g}."
    resources.require_memory(f"{job} {acquisition}", needed(acquisition), remedy)
