"""The weights of the noise model that a residual calls for: small for a noisy antenna, and 0 for a wild value.

Complex Gaussian noise has an exponentially distributed power, so the median power of any group of data has a known
distribution, which a few wild values do not disturb. A group is singled out where its median is too high for chance.
"""

import numpy as np
import scipy.special

from bpdiff.inverse.noise import LEAST_POWER, PerDatum
from bpdiff.typing import Measurement

# The axes of (frequency, receiver, source) that a group spans: each receiver and each source over the whole band, and
# then at each frequency. The large groups go first, since they show a fault soonest.
_ANTENNAS = ((0, 2), (0, 1), (2,), (1,))
_FALSE_ALARMS = 0.01  # the chance, for each kind of group, that white noise gets any group singled out
_HARMLESS = 2  # times the usual power: so little more noise costs an image next to nothing


def weights_for(residual: Measurement, predicted: Measurement, measured: np.ndarray, error: float) -> PerDatum | None:
    """The noise weight of each datum, or None if all are 1.

    `error` is the share of the prediction by which the solver may be off.
    """
    power, signal = (np.ma.masked_array(np.abs(part).astype(float) ** 2, ~measured) for part in (residual, predicted))
    mean_signal = signal.mean((1, 2), keepdims=True) + LEAST_POWER
    # A model's errors are largest where the field is, so the usual power is taken to grow with it, by half.
    shape = (1 + signal / mean_signal) / 2
    levels = np.ones(residual.shape)

    def relative_power() -> np.ma.MaskedArray:
        usual = np.maximum(_level(power / (shape * levels), (1, 2)), error**2 * mean_signal)
        return power / (levels * usual * np.maximum(shape, 1))

    for axes in _ANTENNAS:
        relative = relative_power()
        level, count = _level(relative, axes), relative.count(axes, keepdims=True)
        levels *= np.where(np.ma.filled(level > _HARMLESS * _highest_level(count, level.size), False), level, 1)
    is_wild = np.ma.filled(relative_power() > _HARMLESS * _highest_level(1, power.count()) * np.log(2), False)
    weights = np.where(is_wild, 0, 1 / levels).astype(np.float32)
    return None if (weights == 1).all() else weights


def _level(powers: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """A robust estimate of the mean power over `axes`: an exponential distribution's mean is its median over ln 2."""
    return np.ma.median(powers, axes, keepdims=True) / np.log(2)


def _highest_level(count: np.ndarray | int, groups: int) -> np.ndarray:
    """The highest `_level` that white noise of unit power gives, by chance, in any of `groups` groups of `count` data.

    It is exceeded with the probability `_FALSE_ALARMS`, since the median of uniform numbers has a beta distribution.
    """
    middle = (np.asarray(count) + 1) / 2
    return -np.log(scipy.special.betaincinv(middle, middle, _FALSE_ALARMS / groups)) / np.log(2)
