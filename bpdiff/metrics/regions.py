"""The parts of an image that error bars are judged on, and intervals of the mean over such a part."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bpdiff.arrays import namespace
from bpdiff.errors import BpdiffError, require_choice
from bpdiff.typing import Image, Media, Samples

_SCATTERER = 0.05  # of the peak contrast
_SMALLEST_OBJECT = 4  # pixels inside its edge


class Interval(NamedTuple):
    """An estimate, and the ends of the interval that holds the truth with the stated probability. Each is (...).

    Attributes:
        mean: the estimate.
        low: the interval's lower end.
        high: its upper end.

    Examples:
        >>> mean, low, high = bpdiff.Interval(mean=0.30, low=0.28, high=0.32)
        >>> low < mean < high
        True
    """

    mean: Float[np.ndarray, "*batch"]
    low: Float[np.ndarray, "*batch"]
    high: Float[np.ndarray, "*batch"]


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise BpdiffError(f"The level is {level}. Give a share between 0 and 1, such as 0.9.")


def interval_factor(count: int, level: float) -> float:
    """t √(1 + 1/M): the half width over the standard deviation of M samples, where t is Student's quantile."""
    require_level(level)
    if count < 2:
        raise BpdiffError("One sample gives no interval. Draw two or more with a diffusion model: 16 are usual.")
    return float(scipy.special.stdtrit(count - 1, (1 + level) / 2) * np.sqrt(1 + 1 / count))


def mean_over(samples: Samples, region: ArrayLike, level: float, dimensions: int = 2) -> Interval:
    """`region` is True or False, or a weight of 0 or more, for each pixel of one medium or of each of a batch."""
    weights, grid, axes = np.asarray(region), samples.shape[-dimensions:], tuple(range(-dimensions, 0))
    if weights.shape not in (grid, (*samples.shape[: -dimensions - 1], *grid)) or weights.dtype.kind not in "biuf":
        raise BpdiffError(
            f"The region has shape {weights.shape} and type {weights.dtype}. Give True or False for each pixel of "
            f"({', '.join('zyx'[-dimensions:])}) = {grid}, such as posterior.mean > 0.1."
        )
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any(axes).all()):
        raise BpdiffError("The region is empty, or has a weight that is negative or NaN. Mark at least one pixel.")
    shares = weights / weights.sum(axes, keepdims=True, dtype=float)
    means = np.einsum("...syx,...yx->...s", as_images(samples, dimensions), as_images(shares, dimensions))
    half_width = interval_factor(means.shape[-1], level) * means.std(-1, ddof=1)
    return Interval(means.mean(-1), means.mean(-1) - half_width, means.mean(-1) + half_width)


def as_images(media: Any, dimensions: int) -> Any:
    """Volumes (..., z, y, x) as tall images (..., z × y, x), for whatever treats all their points alike."""
    require_choice("number of dimensions", dimensions, (2, 3))
    return media if dimensions == 2 or media.ndim < 3 else media.reshape(*media.shape[:-3], -1, media.shape[-1])


def share_covered(low: Media, high: Media, truth: Media, dimensions: int = 2) -> np.ndarray:
    """The share of the pixels near scatterers at which the truth lies between `low` and `high`."""
    near, axes = near_scatterers(truth, dimensions), tuple(range(-dimensions, 0))
    return ((low <= truth) & (truth <= high) & near).sum(axes) / near.sum(axes)


def pixel_interval(samples: Samples, level: float, dimensions: int = 2) -> tuple[Media, Media]:
    """mean ± `interval_factor` · standard deviation."""
    axis = -dimensions - 1
    half_width = interval_factor(samples.shape[axis], level) * samples.std(axis, ddof=1)
    return samples.mean(axis) - half_width, samples.mean(axis) + half_width


def near_scatterers(truth: Media, dimensions: int = 2) -> Bool[np.ndarray, "*batch y x"]:
    """The pixels within one of a value above 5% of the peak. An empty background is easy to cover, and is left out."""
    grid, marked = truth.shape[-dimensions:], scatterers(as_images(truth, dimensions)).reshape(truth.shape)
    padded = namespace(truth).pad(marked, [(0, 0)] * (truth.ndim - dimensions) + [(1, 1)] * dimensions)
    shifted = (padded[..., *map(slice, first, np.add(first, grid))] for first in np.ndindex(dimensions * (3,)))
    return functools.reduce(operator.or_, shifted)


def objects(truth: Image) -> Bool[np.ndarray, "object y x"]:
    """The connected scatterers, each without the pixels of its edge."""
    labels, count = scipy.ndimage.label(scipy.ndimage.binary_erosion(scatterers(truth), np.ones((3, 3))))
    regions = labels == np.arange(1, count + 1)[:, None, None]
    return regions[regions.sum((1, 2)) >= _SMALLEST_OBJECT]


def scatterers(truth: Media) -> Bool[np.ndarray, "*batch y x"]:
    """The pixels with a value above 5% of the peak."""
    return abs(truth) >= _SCATTERER * abs(truth).max((-2, -1), keepdims=True)
