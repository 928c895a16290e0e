"""What the paper's two methods share: a latent that reads the data, trained on media whose data were solved for."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bpdiff import files, resources
from bpdiff.data.data_file import row_reader
from bpdiff.data.measurements import Indices, Measurements
from bpdiff.errors import BpdiffError
from bpdiff.media.blur import blur
from bpdiff.methods.method import Method, Normalisation
from bpdiff.methods.pairs import SYMMETRY_STREAM, Batching, Pairs, TrainingSet
from bpdiff.methods.statistics import Statistics
from bpdiff.nn.fixed_latents import FilteredBackProjection
from bpdiff.physics import symmetry
from bpdiff.physics.acquisition import Acquisition
from bpdiff.progress import progress_bar
from bpdiff.typing import Data, Media


class SupervisedMethod(Method):
    """Its conditions are the complex data or, for the one latent that works on the host, that latent's images."""

    @property
    def latent_on_host(self) -> bool:
        return isinstance(self.latent, FilteredBackProjection)

    def prepare(self, data: Data, acquisition: Acquisition) -> np.ndarray:
        return self.latent.images(data) if self.latent_on_host else data

    def blank(self, acquisition: Acquisition) -> np.ndarray:
        if self.latent_on_host:
            return np.zeros((1, acquisition.grid_size, acquisition.grid_size, self.latent.channels), np.float32)
        return np.zeros((1, *acquisition.data_shape), np.complex64)

    def normalised(self, conditions: np.ndarray) -> np.ndarray:
        assert self.statistics
        return self.statistics.normalise_inputs(conditions)

    def normalisation(self, conditions: np.ndarray) -> Normalisation:
        assert self.statistics
        mean, count = self.statistics.eta_mean, len(conditions)
        return Normalisation(
            np.broadcast_to(mean, (count, *mean.shape)), np.full((count, 1, 1), self.statistics.eta_std)
        )

    def measure(self, solved: Measurements, inputs: Callable[[Indices], np.ndarray]) -> Statistics:
        return Statistics.measure((inputs(chunk), blur(solved.media(chunk), self.blur)) for chunk in solved.chunks(16))

    def pairs(self, training: TrainingSet, batching: Batching, cache: Path | None) -> Pairs:
        if training.solved is None:
            raise BpdiffError("data.num_train is 0. Give at least one training medium.")
        return SolvedPairs(self, training.solved, batching, cache)


@dataclasses.dataclass
class SolvedPairs(Pairs):
    """Read as they are needed. Images from the host are computed once, and kept in `cache` or else in memory."""

    method: SupervisedMethod
    solved: Measurements
    batching: Batching
    cache: Path | None
    _in_memory: np.ndarray | None = None

    def fill_cache(self, show_progress: bool) -> None:
        if not self.method.latent_on_host or self._is_cached():
            return
        count, blank = self.solved.count, self.method.blank(self.solved.acquisition)
        with progress_bar("Preparing", count, "media", show=show_progress) as bar:

            def images(chunk: range) -> np.ndarray:
                bar.update(len(chunk))
                return self._compute(chunk)

            if self.cache is None:
                resources.require_memory("Training without files", 2 * count * blank.nbytes, "Give a workdir.")
                self._in_memory = np.concatenate([images(chunk) for chunk in self.solved.chunks()])
                return
            resources.require_disk(self.cache, count * blank.nbytes)
            with files.write_hdf5(self.cache, "cache") as file:
                for chunk in self.solved.chunks():
                    files.write_rows(file, count, chunk, {"images": images(chunk)})

    def statistics(self) -> Statistics:
        return self.method.measure(self.solved, self._inputs)

    def batch(self, step: int, share: slice) -> tuple[np.ndarray, Media]:
        """Each epoch is a permutation of its own."""
        batching, count = self.batching, self.solved.count
        indices = [batching.shuffled(at // count, count)[at % count] for at in batching.positions(step, share)]
        inputs, media = self._inputs(indices), self.solved.media(indices)
        if not batching.augment:
            return inputs, media
        rng = np.random.default_rng([batching.seed, SYMMETRY_STREAM, step])
        choices = rng.integers(symmetry.SYMMETRIES, size=batching.size)[share]
        transform = _transform_channels if self.method.latent_on_host else symmetry.transform_data
        return (
            np.stack([transform(*pair) for pair in zip(inputs, choices, strict=True)]),
            np.stack([symmetry.transform_image(*pair) for pair in zip(media, choices, strict=True)]),
        )

    def _is_cached(self) -> bool:
        if self.cache is None or not self.cache.exists():
            return False
        with files.read_hdf5(self.cache, "cache") as file:
            return "images" in file  # a cache of version 1 has another layout, and is made again

    def _inputs(self, indices: Indices) -> np.ndarray:
        if self._in_memory is not None:
            return self._in_memory[list(indices)]
        if self.method.latent_on_host and self.cache and self.cache.exists():
            return row_reader(self.cache, "images")(indices)
        return self._compute(indices)

    def _compute(self, indices: Indices) -> np.ndarray:
        return self.method.prepare(self.solved.data(indices), self.solved.acquisition)


def _transform_channels(images: np.ndarray, index: int) -> np.ndarray:
    return np.moveaxis(symmetry.transform_image(np.moveaxis(images, -1, 0), index), 0, -1)
