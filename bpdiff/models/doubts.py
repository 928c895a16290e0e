"""What the samples of a batch give cause to doubt, beyond the fits that they came from."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bpdiff.diagnostics.verdict import poor_fit
from bpdiff.inversion.optimisers.stopping import POOR_FIT
from bpdiff.inversion.result import Findings
from bpdiff.models.posterior import Posterior

# The truth's own χ² is 1 ± 1/√N for N data. On very precise data, the errors of a small network and of the grid
# alone bring that of the samples to 1.7.
_HIGHEST_CHI_SQUARE, _DEVIATIONS = 2, 5


def verdict_scores(posterior: Posterior) -> list[tuple[float, float]]:
    """For each medium: its distance from the training media, and the share that its mean leaves unexplained.

    The share counts as 0 where the fit behind the samples is doubted already.
    """
    doubted = [bool(found.doubts) for found in posterior.findings] or False
    return list(zip(np.ravel(posterior.distance), np.where(doubted, 0, posterior.unexplained.ravel()), strict=True))


def doubts_of_samples(origin: Mapping[str, Any], scores: Sequence[Sequence[float]]) -> Iterator[str]:
    """Warnings for a batch, from its `verdict_scores`. A model that does not fit the data fits strange media poorly."""
    distances, unexplained = np.transpose(scores)
    poor = unexplained > POOR_FIT
    strange = distances > 1 if distances.any() else poor
    for found, message in ((strange, _unfamiliar(origin)), (poor, poor_fit(unexplained.max()))):
        if found.any():
            which = ", ".join(map(str, np.flatnonzero(found)[:10]))
            yield message if len(found) == 1 else f"{found.sum()} of the media ({which}): {message}"


def _unfamiliar(origin: Mapping[str, Any]) -> str:
    remedy = "Use the shipped model 'general' (--model general), which knows many kinds of media."
    if origin.get("family") in ("general", "continuous", "textured"):
        remedy = "Compare them with what `bpdiff invert` finds, or train a model on media like yours."
    return f"These data are unlike those that the model was trained on, so its samples may be wrong. {remedy}"


def with_doubt_of_fit(found: Findings, chi_square: float) -> Findings:
    """The findings, with a doubt if samples that were drawn to fit the data have too large a mean χ²."""
    assert found.noise is not None
    if chi_square <= _HIGHEST_CHI_SQUARE + _DEVIATIONS / np.sqrt(np.isfinite(found.noise).sum()):
        return found
    doubt = (
        f"The samples do not fit the data: their χ² is {chi_square:.3g}, where noise alone gives 1. The medium may be "
        "unlike the prior's images, the noise larger than stated, or the sampler's steps too few. Try more steps, and "
        "compare with what `bpdiff invert` finds."
    )
    return dataclasses.replace(found, doubts=(*found.doubts, doubt))
