"""Training pairs of conditions and media. A batch depends on the seed and the step alone, so that a run can resume."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from bpdiff.io.measurements import Indices, Measurements
from bpdiff.media.collection import AnyImage
from bpdiff.media.families import Views
from bpdiff.methods.statistics import Statistics
from bpdiff.physics.acquisition import Acquisition
from bpdiff.typing import Data, Media

# Each use of randomness has a stream of its own, so that none shifts another.
ORDER_STREAM, SYMMETRY_STREAM, PAIR_STREAM, SOLVED_STREAM, MIXING_STREAM, TRANSFORM_STREAM = range(6)

Transform = Callable[[np.random.Generator, Media, Data], tuple[ArrayLike, ArrayLike]]


@dataclasses.dataclass(frozen=True)
class TrainingSet:
    """Media by their number. `count` is None where they are endless, and `solved` where their data were not made.

    A prior's own `images` are the same media at their own sizes, of which the `views` show only the middle.
    """

    acquisition: Acquisition
    views: Callable[[int], Views]
    count: int | None
    solved: Measurements | None = None
    images: Sequence[AnyImage] = ()

    @classmethod
    def of(cls, solved: Measurements) -> "TrainingSet":
        return cls(solved.acquisition, lambda index: Views.on_grid(solved.media([index])[0]), solved.count, solved)


@dataclasses.dataclass(frozen=True)
class Batching:
    """How a batch is made. The last four change it, in this order.

    With `augment`, each pair is moved by one of the eight symmetries of the square. `transform` is the user's. Each
    medium's data then get fresh noise, at a level whose evenly spaced quantiles are `noise`. With `crop`, the network
    sees windows of that size, which the training step cuts unless the pairs have.
    """

    size: int
    seed: int = 0
    augment: bool = False
    transform: Transform | None = None
    noise: tuple[float, ...] = ()
    crop: int = 0

    def positions(self, step: int, share: slice = slice(None)) -> range:
        """Where one process's share of a batch stands in the endless sequence of pairs."""
        return range(step * self.size, (step + 1) * self.size)[share]

    def shuffled(self, epoch: int, count: int) -> np.ndarray:
        return _permutation(self.seed, epoch, count)


@dataclasses.dataclass(frozen=True)
class Table:
    """Pairs that are the same in every epoch, so that a device can hold them. A batch is `rows(order(step))`."""

    count: int
    rows: Callable[[Indices], tuple[np.ndarray, Media]]
    order: Callable[[int], np.ndarray]


class Pairs(abc.ABC):
    """A batch is read on the host, by `batch` or from the `table`, and then `varied` inside the compiled step."""

    def fill_cache(self, show_progress: bool) -> None:  # noqa: B027
        """Does any work that serves the whole run, and that several processes then share."""

    @abc.abstractmethod
    def statistics(self) -> Statistics: ...

    @abc.abstractmethod
    def batch(self, step: int, share: slice) -> tuple[Any, Media]:
        """Inputs and unblurred media of one process's share of a batch."""

    def table(self) -> Table | None:
        return None

    def varied(self, inputs: Any, media: Any, key: PRNGKeyArray) -> tuple[Any, Any]:
        """The conditions and media that a step learns from. It is traced by JAX."""
        return inputs, media


@functools.lru_cache(maxsize=2)
def _permutation(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, ORDER_STREAM, epoch]).permutation(count)
