"""A user's media, given in Python as an array or as a function, in the form of the built-in families."""

import functools
import zlib

import numpy as np

from bpdiff.errors import BpdiffError
from bpdiff.io.datasets.media_source import MediaSource
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.media.collection import Collection, on_grid
from bpdiff.media.families import Family, family_medium
from bpdiff.physics.inputs import checked_media
from bpdiff.typing import Image, Media

_WITNESSES = 8  # media of a function, by which a work directory recognises it


def checksum(*arrays: np.ndarray) -> int:
    return functools.reduce(lambda total, values: zlib.crc32(np.ascontiguousarray(values).data, total), arrays, 0)


def from_array(media: Media, recipe: Recipe) -> MediaSource:
    """The last tenth, at most, is kept for validation."""
    held_out = min(recipe.num_validation, len(media) // 10)
    starts = {"train": 0, "validation": len(media) - held_out}
    counts = {"train": min(recipe.num_train, len(media) - held_out), "validation": held_out, "test": 0}
    return MediaSource(counts, lambda split, index: media[starts[split] + index], checksum(media))


def from_collection(collection: Collection, recipe: Recipe) -> MediaSource:
    """A prior has no validation media, so all are for training."""
    images, n = collection.images[: recipe.num_train], recipe.acquisition.grid_size
    return MediaSource(
        {"train": len(images), "validation": 0, "test": 0},
        lambda _, index: on_grid(images[index], n),
        checksum(*collection.images),
        collection=collection._replace(images=images),
    )


def from_function(family: Family, recipe: Recipe) -> MediaSource:
    """Each medium gets a generator of its own, so it depends on the seed, its split and its number alone."""
    n = recipe.acquisition.grid_size

    def medium(split: str, index: int) -> Image:
        return checked_media(family_medium(family, n, recipe.seed, split, index), recipe.acquisition)

    first = [medium("train", index) for index in range(_WITNESSES)]
    if not np.array_equal(first[0], medium("train", 0)):
        raise BpdiffError(
            "The function of the media gave two different media for the same generator, so a run could be neither "
            "repeated nor resumed. Draw all of its random numbers from its argument `rng`."
        )
    return MediaSource(recipe.counts, medium, checksum(*first))
