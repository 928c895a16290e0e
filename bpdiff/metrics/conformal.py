"""Intervals with a guarantee, from examples: conformal risk control (Angelopoulos et al., 2024).

Each pixel's interval is mean ± λ · width, where the width comes from the samples. With R(λ) the share of the pixels
near scatterers that the intervals miss, averaged over n examples, λ is the least for which

    (n R(λ) + 1) / (n + 1) ≤ 1 − level.

For a new medium that is drawn and measured as the examples were, the expected share of such pixels that are covered is
then at least the level, however wrong the samples are.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bpdiff.errors import BpdiffError
from bpdiff.metrics.regions import near_scatterers, require_level
from bpdiff.typing import Image, Media, Samples

_QUANTILES = 1000  # that are kept: λ is rounded up to the next
_FLOOR = 0.1  # of the mean spread. Samples may agree exactly that a place is empty, and no λ could widen that


@dataclasses.dataclass(frozen=True)
class Conformal:
    """`factors[i]` is the least λ with R(λ) ≤ 1 − (i + 1) / len(factors). `sampling` is how samples were drawn."""

    factors: list[float]
    num_media: int
    sampling: dict[str, Any]

    @classmethod
    def fit(cls, examples: Iterable[tuple[Samples, Image]], sampling: dict[str, Any]) -> "Conformal":
        """Finds the factors from examples, each of which is the samples and the truth of one medium."""
        each = [(np.abs(drawn.mean(0) - truth) / _widths(drawn))[near_scatterers(truth)] for drawn, truth in examples]
        scores, weights = np.concatenate(each), np.concatenate([np.full(len(own), 1 / len(own)) for own in each])
        order = np.argsort(scores)
        covered = np.cumsum(weights[order]) / weights.sum()
        places = np.searchsorted(covered, np.arange(1, _QUANTILES + 1) / _QUANTILES).clip(max=len(covered) - 1)
        return cls(scores[order][places].tolist(), len(each), sampling)

    def interval(self, samples: Samples, level: float) -> tuple[Media, Media]:
        require_level(level)
        covered = level * (self.num_media + 1) / self.num_media  # 1 − R(λ), at least
        if covered > 1 + 1e-9:
            raise BpdiffError(
                f"{self.num_media} examples guarantee a level of {self.num_media / (self.num_media + 1):.3f} at most. "
                f"Ask for less, or give calibrated_on {math.ceil(level / (1 - level) - 1e-9)} media or more."
            )
        half_width = self.factors[min(math.ceil(covered * len(self.factors)), len(self.factors)) - 1] * _widths(samples)
        return samples.mean(-3) - half_width, samples.mean(-3) + half_width


def _widths(samples: Samples) -> Media:
    spread = samples.std(-3, ddof=1)
    return spread + _FLOOR * spread.mean((-2, -1), keepdims=True) + np.finfo(np.float32).tiny
