"""The noise that samples need near scatterers, beyond their own spread, for honest error bars.

A network draws the large errors well. It misses the small ones that its training pairs lack, such as a solver's.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from bpdiff.media.blur import blur
from bpdiff.methods.gauss_newton.evidence import Evidence, unstack
from bpdiff.metrics.pointwise import coverage
from bpdiff.typing import Media, Samples

_EDGE_HEIGHT = 20  # units: beside a scatterer of this height the noise has its stated size
_REACH = 1.5  # pixels: how far from a scatterer it extends
_LEVEL = 0.9  # of the error bars that are made to hold
_WIDEST, _BISECTIONS = 8.0, 12  # units; the search ends within 0.002 of one


class Drawn(NamedTuple):
    """Unblurred samples of the validation media, and the evidence that they were drawn from."""

    samples: Samples
    evidence: Evidence


@dataclasses.dataclass(frozen=True)
class Calibration:
    """Standard deviations in the evidence's unit: one for any data, and one that is reached as they get noisy.

    variance of a pixel = (exact² + noisy² / (1 + typical precision)²) · |sample| nearby / edge height
    """

    exact: float
    noisy: float

    def widened(self, samples: Samples, evidence: Evidence, indices: range, seed: int) -> Samples:
        """A sample's noise depends on the seed and on its own and its medium's index alone."""
        result = np.empty_like(samples)
        for widened, drawn, own, index in zip(result, samples, unstack(evidence), indices, strict=True):
            nearby = scipy.ndimage.gaussian_filter(np.abs(drawn), _REACH, axes=(1, 2)) / (_EDGE_HEIGHT * own.unit)
            variance = (self.exact**2 + self.noisy**2 / (1 + own.typical_precision) ** 2) * nearby
            noise = np.random.default_rng([seed, index]).standard_normal(drawn.shape, np.float32)
            widened[:] = drawn + own.unit * np.sqrt(variance) * noise
        return result

    @classmethod
    def fit(cls, exact: Drawn, noisy: Drawn, media: Media, pixels: float) -> "Calibration":
        """The least noise with which 90% intervals hold `media`, both blurred by `pixels`. `exact` is fitted first."""
        truth = blur(media, pixels)

        def least(drawn: Drawn, calibration: Callable[[float], Calibration]) -> Calibration:
            low, high = 0.0, _WIDEST
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                widened = calibration(middle).widened(drawn.samples, drawn.evidence, range(len(truth)), seed=0)
                # The median, so that one failed inversion cannot widen every error bar.
                too_narrow = np.median(coverage(blur(widened, pixels), truth, _LEVEL)) < _LEVEL
                low, high = (middle, high) if too_narrow else (low, middle)
            return calibration(low)

        first = least(exact, lambda size: cls(size, 0.0))
        return least(noisy, lambda size: cls(first.exact, size))
