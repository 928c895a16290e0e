"""What samples need, beyond the spread that the network gives them, for honest error bars.

A network draws the large errors well, but it has seen the likelihood only as a convolution, and it misses the errors
that its training pairs lack. So a sample first gets a `discrepancy`, which the exact likelihood constrains. Some of the
errors that are left move a whole object, which no noise from pixel to pixel can imitate. So the sample η then becomes

    η  +  w · white noise near the scatterers  +  g · η · smooth noise  +  q · patchy noise near the scatterers,

where w, g and q depend on the evidence. Each sample gets its own noise, so it does not depend on the others.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from bpdiff.media.blur import blur
from bpdiff.methods.gauss_newton.discrepancy import envelope_of
from bpdiff.methods.gauss_newton.evidence import Evidence, blind_share
from bpdiff.metrics.regions import interval_factor, near_scatterers, objects
from bpdiff.typing import Image, Samples

_SMOOTH_LENGTH = 0.08  # widths: the smooth noise moves each object as one, and distant ones apart
_PATCH_LENGTH = 0.03  # widths: patchy noise moves small or faint objects most, as a poor aperture does
_LARGEST_SPREAD, _LARGEST_GAIN = 3.0, 0.5  # of τ and g: beyond, a sample would no longer look like a medium
_LARGEST_PATCHES = 16.0  # of q, likewise: nearly the height of an edge
# A fault that leaves a residual puts about as much into the medium. Validation data have no faults to fit this to.
_MISFIT_GAIN = 0.5
_LEVEL = 0.9  # of the error bars that are made to hold
_FIRST_GUESS = {
    "exact": 0.05,
    "noisy": 0.1,
    "solver_gain": 0.005,
    "noise_gain": 2.0,
    "blind_gain": 100.0,
    "aperture_gain": 0.1,
    "patchy": 20.0,
    "knee": 0.05,
}
_PRIOR_WEIGHT = 0.004  # of the squared logarithm of a number over its first guess, beside one medium's loss
# Units. Where known contrasts make most pixels exact, smaller errors would narrow the bars of the uncertain ones too.
_LEAST_ERROR = 0.005
# Of the scatterers' area. On validation media, smooth textures had up to 0.08 and kept their coverage, and brain
# slices, of whose pixels only half are covered, had 0.18 or more.
_USUAL_TEXTURE = 0.12
_TINY = 1e-30


class Drawn(NamedTuple):
    """Unblurred samples of one validation medium, the evidence that they were drawn from, and the medium."""

    samples: Samples
    evidence: Evidence
    medium: Image


@dataclasses.dataclass(frozen=True)
class Calibration:
    """With p the typical precision, b the `blind_share`, and u and e the evidence's `unexplained` and `scale_error`:

    ν = 1 / (1 + p / knee), which rises to 1 with the noise
    w² = exact² + (noisy · ν)²
    g² = solver_gain² + (misfit_gain · u)² + (aperture_gain · b)² + (noise_gain + blind_gain · b)² e²
    q = patchy · b · ν

    `discrepancy` is the size of the first step, and 0 leaves it out. A `spread` (a, c, d), which `fit` never sets, also
    stretches the samples about their mean by τ = a (1 + c b)(1 + d ν), and then keeps that mean as it is.
    With `has_inclusions`, a second discrepancy widens the error bars of small things inside a body.
    `most_texture` is the largest `textured_share` of samples for which the error bars are trusted.
    """

    exact: float
    noisy: float
    knee: float
    solver_gain: float
    noise_gain: float
    blind_gain: float
    aperture_gain: float
    patchy: float
    misfit_gain: float = _MISFIT_GAIN
    discrepancy: float = 0.0
    spread: Sequence[float] | None = None
    has_inclusions: bool = False
    most_texture: float = _USUAL_TEXTURE

    def sizes(self, evidence: Evidence, blind: float) -> tuple[float, float, float]:
        """w, g and q for one medium, whose `blind_share` is `blind`. w and q are in the evidence's unit."""
        by_noise = (self.noise_gain + self.blind_gain * blind) * evidence.scale_error
        by_misfit, by_aperture = self.misfit_gain * evidence.unexplained, self.aperture_gain * blind
        gain = np.linalg.norm([self.solver_gain, by_misfit, by_aperture, by_noise])
        white = np.hypot(self.exact, self.noisy * self._noisiness(evidence))
        patches = self.patchy * blind * self._noisiness(evidence)
        return float(white), min(float(gain), _LARGEST_GAIN), min(patches, _LARGEST_PATCHES)

    def widened(self, samples: Samples, evidence: Evidence, seed: list[int]) -> Samples:
        """One medium's samples with the three noises added. They must have their discrepancy already."""
        blind = blind_share(evidence)
        change = np.tensordot(self.sizes(evidence, blind), _noises(samples, evidence, seed), 1)
        if self.spread:
            overall, by_aperture, by_noise = self.spread
            stretch = overall * (1 + by_aperture * blind) * (1 + by_noise * self._noisiness(evidence))
            change += (min(stretch, _LARGEST_SPREAD) - 1) * samples
            change -= change.mean(0)
        return (samples + change).astype(np.float32)

    @classmethod
    def fit(cls, drawn: Iterable[Drawn], pixels: float, discrepancy: float = 0.0) -> "Calibration":
        """The calibration whose 90% intervals cover both pixels and objects' means, under a blur of `pixels`.

        It minimises the quantile loss of log(error / half width), which is least where nine errors of ten are within
        their intervals. Each medium counts alike, so one failed inversion cannot widen every error bar. The samples
        that were `drawn` must have this `discrepancy` already and, unless it is 0, that of inclusions.
        """
        media, guess = [_Validated(*one, pixels) for one in drawn], np.log(list(_FIRST_GUESS.values()))

        def with_values(logarithms: np.ndarray) -> Calibration:
            sizes = dict(zip(_FIRST_GUESS, np.exp(logarithms).tolist(), strict=True))
            return cls(**sizes, discrepancy=discrepancy, has_inclusions=discrepancy > 0)

        def objective(logarithms: np.ndarray) -> float:
            calibration, prior = with_values(logarithms), _PRIOR_WEIGHT * np.sum((logarithms - guess) ** 2)
            return sum(medium.loss(calibration) for medium in media) + prior

        # The loss is flat in a term that is too small to matter. So in a second start, those of the noise are large.
        starts = guess, np.log(list((_FIRST_GUESS | {"noisy": 0.5, "knee": 0.5}).values()))
        options = {"eps": 1e-3, "maxiter": 60}
        fits = (scipy.optimize.minimize(objective, start, method="L-BFGS-B", options=options) for start in starts)
        return with_values(min(fits, key=lambda fit: fit.fun).x)

    def _noisiness(self, evidence: Evidence) -> float:
        return 1 / (1 + float(evidence.typical_precision) / self.knee)


def _noises(samples: Samples, evidence: Evidence, seed: list[int]) -> tuple[Samples, Samples, Samples]:
    """The three changes for w = 1, g = 1 and q = 1."""
    envelope = envelope_of(samples, evidence)
    white = np.random.default_rng(seed).standard_normal(samples.shape, np.float32)
    smooth, patchy = _bumps(samples.shape, _SMOOTH_LENGTH, [*seed, 1]), _bumps(samples.shape, _PATCH_LENGTH, [*seed, 2])
    return envelope * white, samples * smooth, envelope * patchy


def _bumps(shape: tuple[int, ...], length: float, seed: list[int]) -> Samples:
    """Gaussian bumps of that size with random heights, scaled to unit variance at each pixel."""
    centres = np.arange(-2 * length, 1 + 2 * length, length)
    bumps = np.exp(-((np.linspace(0, 1, shape[-1])[:, None] - centres) ** 2) / (2 * length**2))
    bumps /= np.linalg.norm(bumps, axis=1, keepdims=True)
    return bumps @ np.random.default_rng(seed).standard_normal((shape[0], len(centres), len(centres))) @ bumps.T


class _Validated:
    """One medium's errors, of pixels and of objects, each with the variance of the samples, and of w, g and q at 1."""

    def __init__(self, samples: Samples, evidence: Evidence, medium: Image, pixels: float) -> None:
        self._evidence, self._blind = evidence, blind_share(evidence)
        truth, parts = blur(medium, pixels), blur(np.stack([samples, *_noises(samples, evidence, [0])]), pixels)
        error, near, regions = parts[0].mean(0) - truth, near_scatterers(truth), objects(truth)
        readings = [(error[near], parts[..., near])]
        if len(regions):
            weights = regions / regions.sum((1, 2), keepdims=True)
            readings.append((np.tensordot(weights, error), np.tensordot(parts, weights, ((2, 3), (1, 2)))))
        factor = interval_factor(len(samples), _LEVEL)
        self._readings = [
            (
                np.log(np.abs(errors, dtype=float).clip(_LEAST_ERROR * evidence.unit) / factor + _TINY),
                values.var(1, ddof=1, dtype=float),
            )
            for errors, values in readings
        ]

    def loss(self, calibration: Calibration) -> float:
        squares = np.square([1, *calibration.sizes(self._evidence, self._blind)])
        excesses = (errors - np.log(squares @ variances + _TINY) / 2 for errors, variances in self._readings)
        return sum(float(np.mean(np.maximum(_LEVEL * excess, (_LEVEL - 1) * excess))) for excess in excesses)
