"""Training pairs of media and the data that were solved for them."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from bpdiff import files, resources
from bpdiff.arrays import namespace
from bpdiff.errors import BpdiffError, require_finite
from bpdiff.io.datasets.data_file import row_reader
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import Indices, Measurements
from bpdiff.methods.pairs import SYMMETRY_STREAM, TRANSFORM_STREAM, Batching, Pairs, Table
from bpdiff.methods.statistics import Statistics
from bpdiff.physics import symmetry
from bpdiff.physics.acquisition import Acquisition, is_paper_ring, measured
from bpdiff.physics.inputs import checked_media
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
    """Pairs whose inputs are the data, which each step turns, gives noise and prepares.

    Where the method prepares images and no step changes the data, the inputs are those images. They are computed once,
    and kept in `cache` or else in memory.
    """

    solved: Measurements
    batching: Batching
    cache: Path | None
    prepare: Callable[[Any, Acquisition], Any]  # these two are the method's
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
        batching, (inputs, media) = self.batching, self._rows(self._order(step)[share])
        if not batching.transform:
            return inputs, media
        if batching.augment:  # here, since it comes before the user's transform
            rng = np.random.default_rng([batching.seed, SYMMETRY_STREAM, step])
            inputs, media = _turned(inputs, media, rng.integers(symmetry.SYMMETRIES, size=batching.size)[share])
        return self._transformed(inputs, media, step, share)

    def table(self) -> Table | None:
        return None if self.batching.transform else Table(self.solved.count, self._rows, self._order)

    def varied(self, inputs: Array, media: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        symmetry_key, noise_key = jax.random.split(key)
        if self.batching.augment and not self.batching.transform:
            symmetries = jax.random.randint(symmetry_key, (len(media),), 0, symmetry.SYMMETRIES)
            inputs, media = _turned(inputs, media, symmetries)
        if self.batching.noise:
            inputs = _noisy(inputs, self.batching.noise, self.solved.data_std(), noise_key)
        return inputs if self._keeps_images else self.prepare(inputs, self.solved.acquisition), media

    def _order(self, step: int) -> np.ndarray:
        """The media of a step. Each epoch is a permutation of its own."""
        batching, count = self.batching, self.solved.count
        return np.array([batching.shuffled(at // count, count)[at % count] for at in batching.positions(step)])

    def _rows(self, indices: Indices) -> tuple[np.ndarray, Media]:
        return self._inputs(indices) if self._keeps_images else self.solved.data(indices), self.solved.media(indices)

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


def _noisy(data: Array, quantiles: tuple[float, ...], std: np.ndarray, key: PRNGKeyArray) -> Array:
    """Data with the paper's noise on each measured pair. The levels are spread evenly between adjacent `quantiles`."""
    level_key, noise_key = jax.random.split(key)
    shares = (jnp.arange(len(data)) + jax.random.uniform(level_key)) / len(data)  # stratified over the batch
    # The diffusion's own levels rise along the batch too, and must not go with these.
    shares = jax.random.permutation(jax.random.fold_in(level_key, 1), shares)
    levels = jnp.interp(shares, jnp.linspace(0, 1, len(quantiles)), jnp.sort(jnp.array(quantiles)))
    noise = jax.lax.complex(*jax.random.normal(noise_key, (2, *data.shape), jnp.float32))
    return data + (data != 0) * (levels[:, None] * std).astype(jnp.float32)[..., None, None] * noise


def _turned(inputs: Any, media: Any, symmetries: Any) -> tuple[Any, Any]:
    """Each pair under its own symmetry of the square. The inputs are data, or images with their channels last."""
    move = symmetry.transform_data if np.iscomplexobj(inputs) else _transform_channels
    return _permuted(inputs, move, symmetries), _permuted(media, symmetry.transform_image, symmetries)


def _permuted(batch: Any, move: Callable[[np.ndarray, int], np.ndarray], symmetries: Any) -> Any:
    """A symmetry only reorders an array's values, so it is a table of places, which a traced number can choose."""
    xp, places = namespace(batch), np.arange(math.prod(batch.shape[1:]), dtype=np.int32).reshape(batch.shape[1:])
    tables = xp.asarray(np.stack([move(places, index).ravel() for index in range(symmetry.SYMMETRIES)]))
    return xp.take_along_axis(batch.reshape(len(batch), -1), tables[symmetries], axis=1).reshape(batch.shape)


def _transform_channels(images: np.ndarray, index: int) -> np.ndarray:
    return np.moveaxis(symmetry.transform_image(np.moveaxis(images, -1, 0), index), 0, -1)
