"""Images as people have them, made into what a prior learns from: one value a pixel, and 0 in the background."""

import collections
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bpdiff.errors import ONLY_REAL_MEDIA, BpdiffError, require_finite

AnyImage = Float[np.ndarray, "rows columns"]

SMALLEST_SIDE = 8  # pixels, as of a grid. An axis of four entries or fewer can therefore only count channels
_MOST_CHANNELS = 4  # red, green, blue and opacity
_MOST_COLOUR = 0.1  # of the variation of the channels: JPEG's rounding gives a tinted picture up to half as much
_DENSEST_SHARE = 1 / 8  # of an image's border, which the background must at least take


class Collection(NamedTuple):
    """Images of any sizes, each less its background, and a sentence that says how they were made so."""

    images: list[AnyImage]
    note: str

    @classmethod
    def of(cls, images: Sequence[AnyImage], background_value: float | None) -> "Collection":
        """Without a `background_value`, each image's is the commonest value on its border.

        Images of floating-point numbers with 0 for the background are η, and stay as they are. The values of others are
        in a unit that is not known. Their peak is made positive, and scaled down to 1 if it is higher.
        """
        if not images:
            raise BpdiffError("There is no image to train on. Give at least one.")
        levels = _backgrounds(images) if background_value is None else np.full(len(images), background_value)
        lowest, highest = np.array([(image.min(), image.max()) for image in images], float).T
        if (lowest == highest).all():
            raise BpdiffError(
                f"The {len(images):,} images are blank: each has a single value. Give images that show media, and "
                "check that saving them has not rounded their values away."
            )
        if background_value is not None and highest.max() <= 1 < background_value:
            raise BpdiffError(
                f"background_value is {background_value:g}, but no image exceeds 1. Give it on their scale: in a "
                "picture file white is 1, so a grey of 51 in 8 bits is 0.2."
            )
        peak = max((highest - levels).max(), (lowest - levels).min(), key=abs)
        is_eta = not levels.any() and all(image.dtype.kind == "f" for image in images)
        scale = 1.0 if is_eta else np.copysign(max(abs(peak), 1), peak)
        made = [((image - level) / scale).astype(np.float32) for image, level in zip(images, levels, strict=True)]
        return cls(made, _note(images, levels, background_value is not None))


def _note(images: Sequence[AnyImage], levels: np.ndarray, is_stated: bool) -> str:
    sizes = ["×".join(map(str, pick(images, key=np.size).shape)) for pick in (min, max)]
    values = [f"{value:.5g}" for value in (levels.min(), levels.max())]
    size, value = (" to ".join(dict.fromkeys(ends)) for ends in (sizes, values))
    how = "as stated" if is_stated else "the commonest value on each one's border. To state it, give background_value"
    return f"The {len(images):,} images have {size} pixels. Their background was taken to be {value}, {how}."


def _backgrounds(images: Sequence[AnyImage]) -> Float[np.ndarray, " image"]:
    """A value that most images have as their background is that of every image that holds it, however crowded.

    Where exact zeros take their share of most borders they are empty space, even if a flat object takes more.
    """
    borders = [np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]]) for image in images]
    if np.median([np.mean(border == 0) for border in borders]) >= _DENSEST_SHARE:
        return np.zeros(len(images))
    own = [_mode(border) for border in borders]
    ((usual, count),) = collections.Counter(own).most_common(1)
    is_shared = count > len(images) / 2
    return np.array([usual if is_shared and usual in image else mode for image, mode in zip(images, own, strict=True)])


def _mode(values: np.ndarray) -> float:
    """The median of the shortest range that holds an eighth of the values. Of several, the fullest or nearest to 0."""
    ordered, count = np.sort(values).astype(float), int(_DENSEST_SHARE * len(values))
    width = np.min(ordered[count:] - ordered[:-count])
    held = np.searchsorted(ordered, ordered + width, side="right") - np.arange(len(ordered))
    first = min(np.flatnonzero(held == held.max()), key=lambda index: abs(ordered[index]))
    return float(np.median(ordered[first : first + held.max()]))


def images_in(given: Any, name: str = "media") -> Iterator[AnyImage]:
    """The images in an array (..., y, x) with any channel axis, or in a list or a mapping of such arrays."""
    if isinstance(given, Mapping):
        for key, part in given.items():
            yield from images_in(part, f"{name}[{key!r}]")
    elif isinstance(given, list | tuple) and all(np.ndim(part) >= 2 for part in given):
        for index, part in enumerate(given):
            yield from _planes(np.asarray(part)[None], f"{name}[{index}]")
    else:
        yield from _planes(np.asarray(given), name)


def _planes(values: np.ndarray, name: str) -> Iterable[AnyImage]:
    if values.dtype.kind == "c":
        raise BpdiffError(f"{name}: {ONLY_REAL_MEDIA}")
    shape, has_channels = values.shape, values.ndim > 2 and 0 < values.shape[-1] <= _MOST_CHANNELS
    if not has_channels and values.ndim > 3 and shape[-3] == 3:
        values, has_channels = np.moveaxis(values, -3, -1), True
    sides = values.shape[-3:-1] if has_channels else shape[-2:]
    if values.dtype.kind not in "biuf" or len(sides) < 2 or min(sides) < SMALLEST_SIDE:
        raise BpdiffError(
            f"{name} has the shape {shape} and the type {values.dtype}. Give images of numbers, of {SMALLEST_SIDE} "
            "pixels a side or more: an array (count, y, x), which may have a channel axis, or a list of arrays."
        )
    if values.ndim == 3 and not has_channels and shape[0] == shape[1] != shape[2]:
        raise BpdiffError(
            f"{name} has the shape {shape}, so either end may count the images. Give them as a list of arrays, as "
            "one array each in a file, or, if MATLAB counted them last, as (count, y, x)."
        )
    require_finite(name, values)
    if not has_channels:
        return values.reshape(-1, *sides)
    return (_brightness(image, name) for image in values.reshape(-1, *values.shape[-3:]))


def _brightness(image: np.ndarray, name: str) -> AnyImage:
    """Of an array (y, x, channel). A second or a fourth channel that is the same everywhere is an opacity."""
    if image.shape[-1] in (2, 4) and (image[..., -1] == image[0, 0, -1]).all():
        image = image[..., :-1]
    if (image == image[..., :1]).all():
        return image[..., 0]
    require_one_colour(image, name)
    return image.mean(-1) if image.dtype.kind == "f" else image.mean(-1).round().astype(image.dtype)


def require_one_colour(image: np.ndarray, name: str) -> None:
    """Refuses an image (y, x, channel) unless its channels vary together, as those of a grey or tinted one do."""
    powers = np.linalg.eigvalsh(np.cov(image.reshape(-1, image.shape[-1]), rowvar=False))
    if powers[:-1].sum() > _MOST_COLOUR**2 * powers[-1]:
        raise BpdiffError(
            f"{name} is in colour, like a photograph or a plot with a colour map, so its brightness is no contrast. "
            "Give images of one value a pixel, such as one channel, as (count, y, x)."
        )


def on_grid(image: AnyImage, n: int) -> Float[np.ndarray, "n n"]:
    """The middle of the image, with background around it where it is smaller."""
    padded = at_least(image, n)
    row, column = ((side - n) // 2 for side in padded.shape)
    return padded[row : row + n, column : column + n]


def at_least(image: AnyImage, n: int) -> Float[np.ndarray, "_ _"]:
    """The image with background added on both sides of any axis that is shorter than n."""
    lacking = [max(n - side, 0) for side in image.shape]
    return np.pad(image, [(lack // 2, (lack + 1) // 2) for lack in lacking]) if any(lacking) else image


def typical_sides(images: Iterable[AnyImage]) -> tuple[int, int]:
    """The medians of the shorter and of the longer sides."""
    shorter, longer = np.median([sorted(image.shape) for image in images], axis=0).astype(int).tolist()
    return shorter, longer
