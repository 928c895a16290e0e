"""Tests of a posterior as a whole. Given the data, the truth should be indistinguishable from one more sample."""

import operator

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from bpdiff.arrays import as_array, namespace
from bpdiff.errors import BpdiffError
from bpdiff.metrics.pointwise import paired, several
from bpdiff.typing import PerMedium


def ranks(samples: ArrayLike, truth: ArrayLike, seed: int = 0) -> Int[np.ndarray, "*batch y x"]:
    """How many of the M samples lie below the truth at each pixel (simulation-based calibration, Talts et al., 2018).

    Over media that are drawn from the prior, an exact posterior gives each rank from 0 to M equally often. A histogram
    that rises at both ends shows samples that are too alike, and one that slopes shows a bias.

    Args:
        samples: (..., sample, y, x).
        truth: (..., y, x).
        seed: for ties, which are broken at random.

    Examples:
        >>> metrics.ranks(np.arange(4.0).reshape(4, 1, 1), [[2.5]])
        array([[3]])
    """
    drawn, true = paired(samples, truth)
    below, level = (compare(drawn, true[..., None, :, :]).sum(-3) for compare in (operator.lt, operator.eq))
    return below + np.random.default_rng(seed).integers(2**31, size=level.shape) % (level + 1)


def tarp(samples: ArrayLike, truth: ArrayLike, references: ArrayLike | None = None, seed: int = 0) -> PerMedium:
    """The share of the samples that are nearer to a reference image than the truth is (TARP, Lemos et al., 2023).

    It judges whole images, and so the correlations between pixels. Over media that are drawn from the prior, an exact
    posterior gives shares that are uniform from 0 to 1. Shares near 1 show samples that are too alike or biased, and
    shares near 0 ones that are too spread. Each gets a random part of one sample's weight, so that few samples serve.

    Args:
        samples: (..., sample, y, x), two or more.
        truth: (..., y, x).
        references: (..., y, x). They may depend on the data, and not otherwise on the truth or the samples. By default
            each medium's first sample is set apart as its reference. Samples that ignore the data pass with that one.
        seed: of the random part.

    Examples:
        >>> samples = np.random.default_rng(0).normal(size=(200, 9, 4, 4))
        >>> print(f"{metrics.tarp(samples[:, 1:], samples[:, 0]).mean():.1f}")
        0.5
    """
    drawn, true = paired(samples, truth)
    if references is None:
        centres, drawn = several(drawn)[..., 0, :, :], drawn[..., 1:, :, :]
    elif (centres := as_array(references)).shape != true.shape:
        raise BpdiffError(f"The references have shape {centres.shape}. Give one for each medium, as {true.shape}.")
    norm = namespace(drawn, true, centres).linalg.norm
    distances = norm(drawn - centres[..., None, :, :], axis=(-2, -1))
    of_truth = norm(true - centres, axis=(-2, -1))[..., None]
    nearer, level = (compare(distances, of_truth).sum(-1) for compare in (operator.lt, operator.eq))
    return (nearer + (level + 1) * np.random.default_rng(seed).random(nearer.shape)) / (distances.shape[-1] + 1)
