"""Training pairs of media and the data that were solved for them."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from bpdiff import files, resources
from bpdiff.errors import BpdiffError, require_finite
from bpdiff.io.datasets.data_file import row_reader
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import Indices, Measurements
from bpdiff.methods.pairs import NOISE_STREAM, SYMMETRY_STREAM, TRANSFORM_STREAM, Batching, Pairs
from bpdiff.methods.statistics import Statistics
from bpdiff.physics import symmetry
from bpdiff.physics.acquisition import Acquisition, is_paper_ring, measured
from bpdiff.physics.inputs import checked_media
from bpdiff.physics.noise import add_noise
from bpdiff.progress import progress_bar
from bpdiff.typing import Data, Media


def require_solvable(recipe: Recipe, batching: Batching, media: Media | None) -> None:
    """Refuses a run that cannot be given solved pairs of this kind."""
    if not recipe.num_train:
        raise BpdiffError("data.num_train is 0. Give at least one training medium.")
    if media is not None:
        checked_media(media, recipe.acquisition)
    if batching.augment and not (is_paper_ring(recipe.acquisition) and recipe.acquisition.grid_size % 4 == 0):
        raise BpdiffError(
            "Augmentation needs the paper's ring and a grid size that 4 divides. Set train.augment to False."
        )


def require_unchanged(method: object, **changes: object) -> None:
    """Refuses those changes of solved pairs that were asked for, on behalf of a method that trains from media alone."""
    if asked := [name for name, given in changes.items() if given]:
        raise BpdiffError(
            f"{asked[0]} changes solved pairs of media and data, and {type(method).__name__} trains from media "
            "alone, with noise of its own. Leave it out. To vary the media, pass a function as media=."
        )


@dataclasses.dataclass
class SolvedPairs(Pairs):
    """Read as they are needed.

    Where the latent works on the host and no batch changes the data, its images are computed once, and kept in `cache`
    or else in memory.
    """

    solved: Measurements
    batching: Batching
    cache: Path | None
    prepare: Callable[[Data, Acquisition], np.ndarray]  # these two are the method's
    blank: np.ndarray
    measure: Callable[[Iterable[tuple[np.ndarray, Media]]], Statistics]
    _in_memory: np.ndarray | None = None

    def fill_cache(self, show_progress: bool) -> None:
        if not self._keeps_images or self._is_cached():
            return
        count, blank = self.solved.count, self.blank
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
        return self.measure((self._inputs(some), self.solved.media(some)) for some in self.solved.chunks(16))

    def batch(self, step: int, share: slice) -> tuple[np.ndarray, Media]:
        """Each epoch is a permutation of its own."""
        batching, count = self.batching, self.solved.count
        indices = [batching.shuffled(at // count, count)[at % count] for at in batching.positions(step, share)]
        media = self.solved.media(indices)
        if self._keeps_images:
            return self._turned(self._inputs(indices), media, _transform_channels, step, share)
        data, media = self._turned(self.solved.data(indices), media, symmetry.transform_data, step, share)
        if batching.transform:
            data, media = self._transformed(data, media, step, share)
        if batching.noise:
            data = np.stack(list(map(self._noisy, data, batching.positions(step, share))))
        return self.prepare(data, self.solved.acquisition), media

    def _turned(
        self, inputs: np.ndarray, media: Media, turn: Callable[[np.ndarray, int], np.ndarray], step: int, share: slice
    ) -> tuple[np.ndarray, Media]:
        if not self.batching.augment:
            return inputs, media
        rng = np.random.default_rng([self.batching.seed, SYMMETRY_STREAM, step])
        choices = rng.integers(symmetry.SYMMETRIES, size=self.batching.size)[share]
        return np.stack(list(map(turn, inputs, choices))), np.stack(list(map(symmetry.transform_image, media, choices)))

    def _transformed(self, data: Data, media: Media, step: int, share: slice) -> tuple[Data, Media]:
        """The batch after the user's transform. Its result is checked, and copied in case it reuses its arrays."""
        assert self.batching.transform
        rng = np.random.default_rng([self.batching.seed, TRANSFORM_STREAM, step, share.start or 0])
        result = self.batching.transform(rng, media, data)
        parts = [np.asarray(part) for part in result] if isinstance(result, tuple | list) else []
        if [(part.shape, np.iscomplexobj(part)) for part in parts] != [(media.shape, False), (data.shape, True)]:
            found = ", ".join(f"{part.dtype} values of shape {part.shape}" for part in parts) or type(result).__name__
            raise BpdiffError(
                f"The transform gave {found}. Return (media, data): real media of shape {media.shape}, and complex "
                f"data of shape {data.shape}."
            )
        new_media, new_data = parts[0], np.where(measured(self.solved.acquisition), parts[1], 0)
        require_finite("the media that the transform gave", new_media)
        require_finite("the data that the transform gave", new_data)
        return new_data.astype(np.complex64), new_media.astype(np.float32)

    def _noisy(self, data: Data, position: int) -> Data:
        """The paper's noise, at one of the levels, and new for each place in the sequence of pairs."""
        rng = np.random.default_rng([self.batching.seed, NOISE_STREAM, position])
        return add_noise(data, rng.choice(self.batching.noise), seed=int(rng.integers(2**63 - 1)), std=self._data_std)

    @functools.cached_property
    def _data_std(self) -> np.ndarray:
        return self.solved.data_std()

    @property
    def _keeps_images(self) -> bool:
        return not np.iscomplexobj(self.blank) and not (self.batching.transform or self.batching.noise)

    def _is_cached(self) -> bool:
        if self.cache is None or not self.cache.exists():
            return False
        with files.read_hdf5(self.cache, "cache") as file:
            return "images" in file

    def _inputs(self, indices: Indices) -> np.ndarray:
        if self._in_memory is not None:
            return self._in_memory[list(indices)]
        if self._keeps_images and self.cache and self.cache.exists():
            return row_reader(self.cache, "images")(indices)
        return self._compute(indices)

    def _compute(self, indices: Indices) -> np.ndarray:
        return self.prepare(self.solved.data(indices), self.solved.acquisition)


def _transform_channels(images: np.ndarray, index: int) -> np.ndarray:
    return np.moveaxis(symmetry.transform_image(np.moveaxis(images, -1, 0), index), 0, -1)
