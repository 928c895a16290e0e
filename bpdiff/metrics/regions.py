"""The parts of an image that error bars are judged on, and intervals of the mean over such a part."""

import functools
import operator
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bpdiff.arrays import namespace
from bpdiff.errors import BpdiffError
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


def mean_over(samples: Samples, region: ArrayLike, level: float) -> Interval:
    """`region` is True or False, or a weight of 0 or more, for each pixel (y, x) or for each medium's (..., y, x)."""
    weights, grid = np.asarray(region), samples.shape[-2:]
    if weights.shape not in (grid, (*samples.shape[:-3], *grid)) or weights.dtype.kind not in "biuf":
        raise BpdiffError(
            f"The region has shape {weights.shape} and type {weights.dtype}. Give True or False for each pixel of "
            f"(y, x) = {grid}, such as posterior.mean > 0.1."
        )
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any((-2, -1)).all()):
        raise BpdiffError("The region is empty, or has a weight that is negative or NaN. Mark at least one pixel.")
    means = np.einsum("...syx,...yx->...s", samples, weights / weights.sum((-2, -1), keepdims=True, dtype=float))
    half_width = interval_factor(means.shape[-1], level) * means.std(-1, ddof=1)
    return Interval(means.mean(-1), means.mean(-1) - half_width, means.mean(-1) + half_width)


def share_covered(low: Media, high: Media, truth: Media) -> Float[np.ndarray, "*batch"]:
    """The share of the pixels near scatterers at which the truth lies between `low` and `high`."""
    near = near_scatterers(truth)
    return ((low <= truth) & (truth <= high) & near).sum((-2, -1)) / near.sum((-2, -1))


def pixel_interval(samples: Samples, level: float) -> tuple[Media, Media]:
    """mean ± `interval_factor` · standard deviation."""
    half_width = interval_factor(samples.shape[-3], level) * samples.std(-3, ddof=1)
    return samples.mean(-3) - half_width, samples.mean(-3) + half_width


def near_scatterers(truth: Media) -> Bool[np.ndarray, "*batch y x"]:
    """The pixels within one of a value above 5% of the peak. An empty background is easy to cover, and is left out."""
    rows, columns = truth.shape[-2:]
    padded = namespace(truth).pad(scatterers(truth), [(0, 0)] * (truth.ndim - 2) + [(1, 1)] * 2)
    return functools.reduce(operator.or_, (padded[..., y : y + rows, x : x + columns] for y, x in np.ndindex(3, 3)))


def objects(truth: Image) -> Bool[np.ndarray, "object y x"]:
    """The connected scatterers, each without the pixels of its edge."""
    labels, count = scipy.ndimage.label(scipy.ndimage.binary_erosion(scatterers(truth), np.ones((3, 3))))
    regions = labels == np.arange(1, count + 1)[:, None, None]
    return regions[regions.sum((1, 2)) >= _SMALLEST_OBJECT]


def scatterers(truth: Media) -> Bool[np.ndarray, "*batch y x"]:
    """The pixels with a value above 5% of the peak."""
    return abs(truth) >= _SCATTERER * abs(truth).max((-2, -1), keepdims=True)
