"""The media of a recipe, in three splits that share nothing."""

import dataclasses
import functools
import hashlib
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from bpdiff import files
from bpdiff.errors import ONLY_REAL_MEDIA, BpdiffError
from bpdiff.io.datasets.recipe import OWN_MEDIA, Recipe
from bpdiff.io.readers import media_files
from bpdiff.media import mri
from bpdiff.media.collection import Collection, on_grid
from bpdiff.media.families import FAMILIES, SPLITS, Views, family_medium, family_views
from bpdiff.typing import Media

_HELD_OUT = 0.1  # the share of a finite collection for validation, and again for testing
_SLAB_GAP = 0.05  # of a volume's slices, left out on each side of a held-out slab

Place = tuple[int, int]  # which file, and which image in it


@dataclasses.dataclass(frozen=True)
class MediaSource:
    counts: dict[str, int]
    medium: Callable[[str, int], Float[np.ndarray, "y x"]]
    checksum: int = 0  # of the user's media, to notice when they change under a data set
    off_grid: Callable[[str, int], Views] | None = None  # of a family that may lie off the grid
    digest: str = ""  # of all the values that were read from files
    collection: Collection | None = None  # the training images at their own sizes, where they are not on the grid

    def views(self, split: str, index: int) -> Views:
        return self.off_grid(split, index) if self.off_grid else Views.on_grid(self.medium(split, index))

    def stacked(self, split: str, indices: Iterable[int]) -> tuple[Media, Media]:
        """The images, and the scatterers that their data are simulated from."""
        images, scatterers = zip(*(self.views(split, index) for index in indices), strict=True)
        return np.stack(images), np.stack(scatterers)


def media_source(recipe: Recipe) -> MediaSource:
    n = recipe.acquisition.grid_size
    if recipe.family in FAMILIES:
        medium_of, views_of = (
            functools.partial(f, recipe.family, n, recipe.seed) for f in (family_medium, family_views)
        )
        return MediaSource(recipe.counts, medium_of, off_grid=views_of)  # type: ignore[arg-type]
    if recipe.family == OWN_MEDIA:
        raise BpdiffError("These media were given in Python, so none can be drawn here. Give --data, or use Python.")
    is_mri = recipe.family == "mri"
    paths = _list_files(Path(recipe.media), mri.SUFFIXES if is_mri else media_files.SUFFIXES) if recipe.media else []
    if recipe.family == "images":
        return _from_images(Collection.of(media_files.read_collection(paths, n), recipe.background_value), recipe)

    @functools.lru_cache(maxsize=1)
    def stack(number: int) -> np.ndarray:
        if is_mri:
            return mri.read_volume(paths[number] if paths else None)
        if np.iscomplexobj(media := media_files.read_media(paths[number], n)):
            raise BpdiffError(f"{paths[number]}: {ONLY_REAL_MEDIA}")
        return media

    sizes, digests, content = [], [], hashlib.sha256()
    for number in range(len(paths) or 1):
        sizes.append(len(stack(number)))
        content.update(stack(number).tobytes())
        digests += [] if is_mri else [zlib.crc32(image.tobytes()) for image in stack(number)]
    rng = np.random.default_rng(recipe.seed)
    groups = _volume_splits(sizes, rng) if is_mri else _image_splits(sizes, digests, rng)
    places = _by_split(groups, recipe)

    def medium(split: str, index: int) -> np.ndarray:
        number, position = places[split][index]
        return mri.slice_to_medium(stack(number)[position], n) if is_mri else np.asarray(stack(number)[position])

    counts = {split: min(count, len(places[split])) for split, count in recipe.counts.items()}
    return MediaSource(counts, medium, zlib.crc32(repr((sizes, digests)).encode()), digest=content.hexdigest())


def _from_images(collection: Collection, recipe: Recipe) -> MediaSource:
    """Where one of these images serves as a medium, its middle does."""
    images, content = collection.images, hashlib.sha256()
    for image in images:
        content.update(repr(image.shape).encode() + image.tobytes())
    digests = [zlib.crc32(image.tobytes()) for image in images]
    places = _by_split(_image_splits([len(images)], digests, np.random.default_rng(recipe.seed)), recipe)
    chosen = {split: [images[position] for _, position in places[split][: recipe.counts[split]]] for split in SPLITS}
    return MediaSource(
        {split: len(own) for split, own in chosen.items()},
        lambda split, index: on_grid(chosen[split][index], recipe.acquisition.grid_size),
        zlib.crc32(content.digest()),
        digest=content.hexdigest(),
        collection=collection._replace(images=chosen["train"]),
    )


def _by_split(groups: list[list[Place]], recipe: Recipe) -> dict[str, list[Place]]:
    if not all(groups):
        raise BpdiffError(f"{recipe.media} holds too few media to keep three splits apart. Add more files to it.")
    return dict(zip(SPLITS, groups, strict=True))


def content_checksum(path: Path, suffixes: tuple[str, ...]) -> int:
    """The CRC-32 of the bytes of all the files that a recipe would read at `path`."""
    total = 0
    for found in _list_files(path, suffixes):
        with found.open("rb") as file:
            while block := file.read(2**24):
                total = zlib.crc32(block, total)
    return total


def _list_files(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    files.require_exists(path)
    if path.is_file():
        return [path]
    found = sorted(p for p in path.rglob("*") if p.name.lower().endswith(suffixes) and not p.name.startswith("."))
    if not found:
        raise BpdiffError(f"{path} holds no file that ends in {', '.join(suffixes)}. Check the folder.")
    return found


def _shuffled_thirds(items: Sequence, rng: np.random.Generator) -> Iterator[list]:
    held_out = max(1, round(_HELD_OUT * len(items)))
    test, validation, train = np.split(rng.permutation(len(items)), [held_out, 2 * held_out])
    return ([items[index] for index in sorted(part)] for part in (train, validation, test))


def _image_splits(sizes: list[int], digests: list[int], rng: np.random.Generator) -> list[list[Place]]:
    """Deals images at random to the three splits. Copies of an image count once, so that none stands in two."""
    places = [(number, position) for number, size in enumerate(sizes) for position in range(size)]
    return list(_shuffled_thirds(sorted(dict(zip(digests, places, strict=True)).values()), rng))


def _volume_splits(sizes: list[int], rng: np.random.Generator) -> list[list[Place]]:
    """Deals MRI slices to the three splits, by whole volumes if there are at least three.

    Otherwise slabs of each volume are held out, with gaps around them, since neighbouring slices are nearly equal.
    """
    if len(sizes) >= len(SPLITS):
        thirds = _shuffled_thirds(range(len(sizes)), rng)
        return [[(number, position) for number in part for position in range(sizes[number])] for part in thirds]
    splits: list[list[Place]] = [[], [], []]
    for number, size in enumerate(sizes):
        half, gap = max(_HELD_OUT * size / 2, 0.5), max(_SLAB_GAP * size, 1)
        for position in range(size):
            distances = [abs(position - round(share * size)) for share in (0.3, 0.7)]
            if min(distances) <= half:
                splits[1 + int(np.argmin(distances))].append((number, position))
            elif min(distances) > half + gap:
                splits[0].append((number, position))
    return splits
