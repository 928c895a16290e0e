"""The noise that samples need near scatterers, beyond their own spread, for honest error bars.

A network draws the large errors well. It misses the small ones that its training pairs lack, such as a solver's.
"""

import dataclasses

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from bpdiff.inversion.evidence import Evidence

Samples = Float[np.ndarray, "medium sample y x"]

_FULL_STRENGTH = 20  # units: the height of a typical edge


@dataclasses.dataclass(frozen=True)
class Calibration:
    """Standard deviations in the evidence's unit: one for any data, and one that is reached as they get noisy."""

    exact: float
    noisy: float

    def widened(self, samples: Samples, inputs: np.ndarray, indices: range, seed: int) -> Samples:
        """A sample's noise depends on the seed and on its own and its medium's index alone."""
        result = np.empty_like(samples)
        for widened, drawn, channels, index in zip(result, samples, inputs, indices, strict=True):
            evidence = Evidence(*channels)
            nearby = scipy.ndimage.gaussian_filter(np.abs(drawn), 1.5, axes=(1, 2)) / (_FULL_STRENGTH * evidence.unit)
            variance = (self.exact**2 + self.noisy**2 / (1 + evidence.typical_precision) ** 2) * nearby
            noise = np.random.default_rng([seed, index]).standard_normal(drawn.shape, np.float32)
            widened[:] = drawn + evidence.unit * np.sqrt(variance) * noise
        return result
