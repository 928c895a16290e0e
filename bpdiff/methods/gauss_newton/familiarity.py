"""How far a Gauss–Newton estimate lies from those that a model was trained on.

The samples cannot tell, since they agree with the data whatever the medium. So a few statistics of the estimate are
compared with a Gaussian fitted to the training pairs. Its mean follows the noise level, so noise alone is familiar.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from bpdiff.methods.gauss_newton.evidence import Evidence

_DECADES = (-1, 4)  # of the signal-to-noise ratio: beyond them the estimate no longer changes
_LEAST_SPREAD = 0.05  # of each statistic
_TYPICAL_SHARE, _MARGIN = 0.95, 1.2  # a higher share lets the noisiest pairs, or a failed inversion, set the limit


@dataclasses.dataclass(frozen=True)
class Familiarity:
    trend: list[list[float]]  # from powers of the log signal-to-noise ratio to the statistics' means
    whitening: list[list[float]]

    @classmethod
    def fit(cls, training: Sequence[Evidence], validation: Sequence[Evidence]) -> "Familiarity":
        """Fits the Gaussian to the training evidence, and scales it so that nearly all of both sets lies within 1."""
        powers, statistics = _describe(training)
        trend = np.linalg.lstsq(powers, statistics, rcond=1e-4)[0]
        residuals = statistics - powers @ trend
        covariance = residuals.T @ residuals / len(training) + _LEAST_SPREAD**2 * np.eye(statistics.shape[1])
        whitening = np.linalg.cholesky(np.linalg.inv(covariance))
        distance = cls(trend.tolist(), whitening.tolist()).distance
        limit = _MARGIN * max(*(np.quantile(distance(some), _TYPICAL_SHARE) for some in (training, validation)), 1)
        return cls(trend.tolist(), (whitening / limit).tolist())

    def distance(self, inputs: Sequence[Evidence]) -> Float[np.ndarray, " medium"]:
        powers, statistics = _describe(inputs)
        return np.linalg.norm((statistics - powers @ np.array(self.trend)) @ np.array(self.whitening), axis=1)


def _describe(inputs: Sequence[Evidence]) -> tuple[np.ndarray, np.ndarray]:
    powers, statistics = [], []
    for evidence in inputs:
        eta = scipy.ndimage.gaussian_filter(evidence.estimate.astype(float), 1) + 1e-9
        (down, right), power, grid = np.gradient(eta), np.mean(eta**2), np.linspace(-1, 1, len(eta))
        slope = np.mean(down**2 + right**2) + 1e-9 * power
        signal_to_noise = power * float(evidence.typical_precision) / float(evidence.unit) ** 2
        powers.append(np.clip(np.log10(signal_to_noise), *_DECADES) ** np.arange(3))
        statistics.append(
            [
                np.log(np.abs(eta).max()),  # its peak
                np.log(power / np.abs(eta).max() ** 2) / 2,  # its root mean square beside that
                np.log(np.mean(np.abs(eta)) ** 2 / power),  # the area that it fills
                np.log(slope / power) / 2,  # how fine its detail is
                4 * np.mean(np.abs(down * right)) / slope,  # how many edges are oblique
                4 * np.mean(np.minimum(eta, 0) ** 2) / power,  # how much of it is negative
                2 * np.sqrt(np.mean(eta**2 * np.add.outer(grid**2, grid**2)) / power),  # how far out it lies
            ]
        )
    return np.array(powers), np.array(statistics)
