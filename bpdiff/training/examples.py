"""Training batches, read from disk as they are needed. A batch depends on the seed and the step alone."""

import functools
from pathlib import Path

import numpy as np

from bpdiff import files, resources
from bpdiff.data.data_file import row_reader
from bpdiff.data.measurements import Indices, Measurements
from bpdiff.media.blur import blur
from bpdiff.models.inputs import INPUT_KINDS, Inputs, Statistics
from bpdiff.physics import symmetry
from bpdiff.progress import progress_bar
from bpdiff.training.settings import Run

_ORDER_STREAM, _SYMMETRY_STREAM = range(2)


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


@functools.lru_cache(maxsize=2)
def _epoch(seed: int, number: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, _ORDER_STREAM, number]).permutation(count)
