"""Training batches, read from disk as they are needed. A batch depends on the seed and the step alone."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bpdiff import files, resources
from bpdiff.data.data_file import row_reader
from bpdiff.data.measurements import Indices, Measurements
from bpdiff.inversion.evidence import to_change
from bpdiff.media.blur import blur
from bpdiff.models.inputs import INPUT_KINDS, Inputs, Statistics
from bpdiff.physics import symmetry
from bpdiff.progress import progress_bar
from bpdiff.training.settings import Run
from bpdiff.training.surrogate import random_acquisition, surrogate_evidence

_ORDER_STREAM, _SYMMETRY_STREAM, _SURROGATE_STREAM = range(3)
_POOL, _PASSES = 512, 3
_OTHER_ACQUISITIONS = 0.4  # their share, for a model that takes any


class Examples:
    def __init__(self, measurements: Measurements, run: Run, cache: Path) -> None:
        self._measurements, self._run, self._cache = measurements, run, cache
        self._kind = INPUT_KINDS[run.model.reads]

    def fill_cache(self, show_progress: bool) -> None:
        """Computes costly inputs once for the whole run."""
        if not self._kind.costly or self._cache.exists():
            return
        count, first = self._measurements.count, self._compute([0])[0]
        resources.require_disk(self._cache, count * (first[0].nbytes + first[0, 0].nbytes))
        bar = progress_bar("Preparing", count, "media", show=show_progress)
        with files.write_hdf5(self._cache, "cache") as file, bar:
            for chunk in self._measurements.chunks():
                files.write_rows(file, count, chunk, dict(zip(("inputs", "media"), self._compute(chunk), strict=True)))
                bar.update(len(chunk))

    def statistics(self) -> Statistics:
        if self._run.model.regression:
            return Statistics.identity(self._measurements.acquisition.grid_size)
        return Statistics.measure(self._read(chunk) for chunk in self._measurements.chunks(16))

    def batch(self, step: int, share: slice) -> tuple[Inputs, np.ndarray]:
        """Inputs and blurred media of one process's share of a batch. Each epoch is a permutation of its own."""
        settings, count = self._run.train, self._measurements.count
        positions = range(step * settings.batch_size, (step + 1) * settings.batch_size)[share]
        inputs, media = self._read([_epoch(settings.seed, at // count, count)[at % count] for at in positions])
        if not settings.augment:
            return inputs, media
        rng = np.random.default_rng([settings.seed, _SYMMETRY_STREAM, step])
        choices = rng.integers(symmetry.SYMMETRIES, size=settings.batch_size)[share]
        return (
            np.stack([self._kind.transform(*pair) for pair in zip(inputs, choices, strict=True)]),
            np.stack([symmetry.transform_image(*pair) for pair in zip(media, choices, strict=True)]),
        )

    def _read(self, indices: Indices) -> tuple[Inputs, np.ndarray]:
        if self._kind.costly:
            return row_reader(self._cache, "inputs")(indices), row_reader(self._cache, "media")(indices)
        return self._compute(indices)

    def _compute(self, indices: Indices) -> tuple[Inputs, np.ndarray]:
        source = self._measurements
        inputs = self._kind.prepare(source.data(indices), source.acquisition)
        return inputs, blur(source.media(indices), self._run.model.blur)


class SurrogateExamples:
    """Evidence made without a PDE solve, from the family's endless media or from a finite collection of them."""

    def __init__(self, run: Run, medium: Callable[[int], np.ndarray], count: int | None) -> None:
        self._run, self._medium, self._count = run, medium, count
        self._pair = functools.lru_cache(maxsize=2 * _POOL)(self._make)

    def fill_cache(self, show_progress: bool) -> None:
        """There is nothing to keep."""

    def statistics(self) -> Statistics:
        return Statistics.identity(self._run.data.acquisition.grid_size)

    def batch(self, step: int, share: slice) -> tuple[Inputs, np.ndarray]:
        """A pair costs half as much as learning from it, so each pool of them is gone through several times."""
        settings = self._run.train
        passes = (
            divmod(at, _POOL) for at in range(step * settings.batch_size, (step + 1) * settings.batch_size)[share]
        )
        numbers = [turn // _PASSES * _POOL + int(_epoch(settings.seed, turn, _POOL)[at]) for turn, at in passes]
        inputs, changes = zip(*map(self._pair, numbers), strict=True)
        return np.stack(inputs), np.stack(changes)

    def some_inputs(self, most: int) -> Inputs:
        settings = self._run.train
        return np.stack(
            [self._pair(number)[0] for number in range(min(most, settings.num_steps * settings.batch_size))]
        )

    def _make(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        run, count = self._run, self._count
        rng = np.random.default_rng([run.train.seed, _SURROGATE_STREAM, number])
        eta = self._medium(number if count is None else int(rng.integers(count)))
        if run.train.augment:
            eta = symmetry.transform_image(eta, int(rng.integers(symmetry.SYMMETRIES)))
        roams = run.model.any_acquisition and rng.random() < _OTHER_ACQUISITIONS
        inputs = surrogate_evidence(rng, eta, random_acquisition(rng, len(eta)) if roams else run.data.acquisition)
        return inputs, to_change(inputs, eta)


@functools.lru_cache(maxsize=2)
def _epoch(seed: int, number: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, _ORDER_STREAM, number]).permutation(count)
