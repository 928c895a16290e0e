"""Training pairs of conditions and media. A batch depends on the seed and the step alone, so that a run can resume."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bpdiff.io.measurements import Measurements
from bpdiff.media.families import Views
from bpdiff.methods.statistics import Statistics
from bpdiff.physics.acquisition import Acquisition
from bpdiff.typing import Data, Media

# Each use of randomness has a stream of its own, so that none shifts another.
ORDER_STREAM, SYMMETRY_STREAM, PAIR_STREAM, SOLVED_STREAM, MIXING_STREAM, TRANSFORM_STREAM, NOISE_STREAM = range(7)

Transform = Callable[[np.random.Generator, Media, Data], tuple[ArrayLike, ArrayLike]]


@dataclasses.dataclass(frozen=True)
class TrainingSet:
    """Media by their number. `count` is None where they are endless, and `solved` where their data were not made."""

    acquisition: Acquisition
    views: Callable[[int], Views]
    count: int | None
    solved: Measurements | None = None

    @classmethod
    def of(cls, solved: Measurements) -> "TrainingSet":
        return cls(solved.acquisition, lambda index: Views.on_grid(solved.media([index])[0]), solved.count, solved)


@dataclasses.dataclass(frozen=True)
class Batching:
    """How a batch is made. The last four change it, in this order.

    With `augment`, each pair is moved by one of the eight symmetries of the square. `transform` is the user's. Each
    medium's data then get fresh noise, at one of the levels in `noise`. With `crop`, the network sees windows of that
    size, which the training step cuts unless the pairs have.
    """

    size: int
    seed: int = 0
    augment: bool = False
    transform: Transform | None = None
    noise: tuple[float, ...] = ()
    crop: int = 0

    def positions(self, step: int, share: slice) -> range:
        """Where one process's share of a batch stands in the endless sequence of pairs."""
        return range(step * self.size, (step + 1) * self.size)[share]

    def shuffled(self, epoch: int, count: int) -> np.ndarray:
        return _permutation(self.seed, epoch, count)


class Pairs(abc.ABC):
    def fill_cache(self, show_progress: bool) -> None:  # noqa: B027
        """Does any work that serves the whole run, and that several processes then share."""

    @abc.abstractmethod
    def statistics(self) -> Statistics: ...

    @abc.abstractmethod
    def batch(self, step: int, share: slice) -> tuple[Any, Media]:
        """Conditions and unblurred media of one process's share of a batch."""


@functools.lru_cache(maxsize=2)
def _permutation(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, ORDER_STREAM, epoch]).permutation(count)
