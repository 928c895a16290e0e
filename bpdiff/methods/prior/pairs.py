"""What a prior trains on: windows of its images, each in about its own unit."""

import dataclasses
import functools

import numpy as np

from bpdiff.errors import BpdiffError
from bpdiff.media.collection import AnyImage, at_least, typical_sides
from bpdiff.methods.pairs import PAIR_STREAM, Batching, Pairs, TrainingSet
from bpdiff.methods.prior.scale import Scaled, unit_of
from bpdiff.methods.statistics import Statistics
from bpdiff.physics.symmetry import transform_image
from bpdiff.typing import Image, Media

_UNIT_SCATTER = 0.15  # of the unit's logarithm, since in sampling it comes from an estimate of the medium
_REUSE = 8  # steps that take their windows from the same media of a family, which are slow to draw
_CACHED_UNITS = 10**5  # of a large image, the unit takes longer than a step's share of a window
_SURVEYED = 64  # media that give the typical unit


class ImageWindows(Pairs):
    """Every place of a window is as likely as any other. Any preference would become part of the prior."""

    def __init__(self, training: TrainingSet, batching: Batching) -> None:
        self.training, self._batching = training, batching
        side = typical_sides(training.images)[0] if training.images else training.acquisition.grid_size
        self._size = min(batching.crop or side, side)  # of the windows
        self._medium = functools.lru_cache(batching.size)(self._whole_image)
        self._unit = functools.lru_cache(_CACHED_UNITS)(lambda index: float(unit_of(self._medium(index))))

    def statistics(self) -> Statistics:
        """`eta_std` is the median unit, which generated media get."""
        count = self.training.count
        some = range(_SURVEYED) if count is None else np.unique(np.linspace(0, count - 1, _SURVEYED, dtype=int))
        units = [unit for index in some if (unit := self._unit(index))]
        if not units:
            raise BpdiffError("Nearly all of the training images are blank. Give images that show media.")
        typical = np.asarray(sorted(units)[len(units) // 2], np.float32)
        return dataclasses.replace(Statistics.identity(self.training.acquisition.grid_size), eta_std=typical)

    def batch(self, step: int, share: slice) -> tuple[Scaled, Media]:
        windows, units = zip(*map(self._window, self._batching.positions(step, share)), strict=True)
        media = np.stack(windows)
        return Scaled(np.zeros_like(media), np.array(units, np.float32)), media

    def _whole_image(self, index: int) -> AnyImage:
        training = self.training
        return at_least(training.images[index], self._size) if training.images else training.views(index).image

    def _window(self, position: int) -> tuple[Image, float]:
        batching, rng = self._batching, np.random.default_rng([self._batching.seed, PAIR_STREAM, position])
        medium = self._medium(index := self._index(position))
        unit = (self._unit(index) or 1.0) * np.exp(_UNIT_SCATTER * rng.standard_normal())
        row, column = rng.integers(np.array(medium.shape) - self._size + 1)
        window = medium[row : row + self._size, column : column + self._size]
        return transform_image(window, int(rng.integers(8))) if batching.augment else window, unit

    def _index(self, position: int) -> int:
        batching, count = self._batching, self.training.count
        if count is None:
            step, slot = divmod(position, batching.size)
            return step // _REUSE * batching.size + slot
        epoch, place = divmod(position, count)
        return int(batching.shuffled(epoch, count)[place])
