"""What samples need, beyond the spread that the network gives them, for honest error bars.

A network draws the large errors well, but not at quite their size, and it misses those that its training pairs lack.
Some of those move a whole object, which no noise from pixel to pixel can imitate. So a sample η becomes

    mean + τ (η − mean)  +  w · white noise near the scatterers  +  g · η · smooth noise
         +  q · patchy noise near the scatterers,

where τ, w, g and q depend on the evidence. docs/method.md gives them.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from bpdiff.media.blur import blur
from bpdiff.methods.gauss_newton.discrepancy import envelope_of
from bpdiff.methods.gauss_newton.evidence import Evidence, blind_share, unstack
from bpdiff.metrics.regions import interval_factor, near_scatterers, objects
from bpdiff.typing import Image, Media, Samples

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
_FIRST_GUESS_OF_SPREAD = {"spread": 1.0, "blind_spread": 2.0, "noisy_spread": 0.5}
_PRIOR_WEIGHT = 0.004  # of the squared logarithm of a number over its first guess, beside one medium's loss
# Units. Where known contrasts make most pixels exact, smaller errors would narrow the bars of the doubtful ones too.
_LEAST_ERROR = 0.005
_TINY = 1e-30


class Drawn(NamedTuple):
    """Unblurred samples of validation media, the evidence that they were drawn from, and the media."""

    samples: Samples
    evidence: Evidence
    media: Media


class Sizes(NamedTuple):
    spread: float  # τ
    white: float  # w, in the evidence's unit
    gain: float  # g
    patches: float  # q, in the evidence's unit


@dataclasses.dataclass(frozen=True)
class Calibration:
    """With p the typical precision, b the `blind_share`, and u and e the evidence's `unexplained` and `scale_error`:

    ν = 1 / (1 + p / knee), which rises to 1 with the noise
    τ = spread · (1 + blind_spread · b) · (1 + noisy_spread · ν)
    w² = exact² + (noisy · ν)²
    g² = solver_gain² + (misfit_gain · u)² + (aperture_gain · b)² + (noise_gain + blind_gain · b)² e²
    q = patchy · b · ν

    The defaults are those of models up to format version 4, which had the white noise alone. An `independent`
    calibration has τ = 1 and lets its noise move the mean, so that a sample does not depend on the others.
    """

    exact: float
    noisy: float
    spread: float = 1.0
    blind_spread: float = 0.0
    solver_gain: float = 0.0
    misfit_gain: float = 0.0
    noise_gain: float = 0.0
    blind_gain: float = 0.0
    noisy_spread: float = 0.0
    patchy: float = 0.0
    knee: float = 1.0
    aperture_gain: float = 0.0
    independent: bool = False

    def record(self) -> dict[str, float]:
        """The fields for a model's file. Defaults are left out, so that a new field changes no fingerprint."""
        fields = dataclasses.fields(self)
        return {field.name: value for field in fields if (value := getattr(self, field.name)) != field.default}

    def sizes(self, evidence: Evidence, blind: float) -> Sizes:
        """The sizes of the changes for one medium, whose `blind_share` is `blind`."""
        by_noise = (self.noise_gain + self.blind_gain * blind) * evidence.scale_error
        by_misfit, by_aperture = self.misfit_gain * evidence.unexplained, self.aperture_gain * blind
        gain = np.linalg.norm([self.solver_gain, by_misfit, by_aperture, by_noise])
        noisiness = 1 / (1 + float(evidence.typical_precision) / self.knee)
        return Sizes(
            min(self.spread * (1 + self.blind_spread * blind) * (1 + self.noisy_spread * noisiness), _LARGEST_SPREAD),
            float(np.hypot(self.exact, self.noisy * noisiness)),
            min(float(gain), _LARGEST_GAIN),
            min(self.patchy * blind * noisiness, _LARGEST_PATCHES),
        )

    def applied(self, samples: Samples, evidence: Evidence, indices: range, seed: int) -> Samples:
        """The noise depends on the seed and on the indices of the sample and of its medium."""
        result = np.empty_like(samples)
        for widened, drawn, own, index in zip(result, samples, unstack(evidence), indices, strict=True):
            spread, *sizes = self.sizes(own, blind_share(own))
            change = (spread - 1) * drawn + np.tensordot(sizes, _noises(drawn, own, [seed, index]), 1)
            if self.solver_gain and not self.independent:  # the mean stays the network's, and so does a lone sample
                change -= change.mean(0)
            widened[:] = drawn + change
        return result

    @classmethod
    def fit(cls, batches: Iterable[Drawn], pixels: float, independent: bool = False) -> "Calibration":
        """The calibration whose 90% intervals hold both pixels and objects' means, under a blur of `pixels`.

        It minimises the quantile loss of log(error / half width), which is least where nine errors of ten are within
        their intervals. Each medium counts alike, so one failed inversion cannot widen every error bar.
        """
        each = [zip(batch.samples, unstack(batch.evidence), batch.media, strict=True) for batch in batches]
        media = [_Validated(*one, pixels) for batch in each for one in batch]
        first = _FIRST_GUESS if independent else _FIRST_GUESS | _FIRST_GUESS_OF_SPREAD
        guess = np.log(list(first.values()))

        def with_values(logarithms: np.ndarray) -> Calibration:
            values = dict(zip(first, np.exp(logarithms).tolist(), strict=True))
            return cls(**values, misfit_gain=_MISFIT_GAIN, independent=independent)

        def objective(logarithms: np.ndarray) -> float:
            calibration, prior = with_values(logarithms), _PRIOR_WEIGHT * np.sum((logarithms - guess) ** 2)
            return sum(medium.loss(calibration) for medium in media) + prior

        best = scipy.optimize.minimize(objective, guess, method="L-BFGS-B", options={"eps": 1e-3, "maxiter": 60})
        return with_values(best.x)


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
    """One medium's errors, of pixels and of objects, each with its variances for τ, w, g and q of 1."""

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
        squares = np.square(calibration.sizes(self._evidence, self._blind))
        excesses = (errors - np.log(squares @ variances + _TINY) / 2 for errors, variances in self._readings)
        return sum(float(np.mean(np.maximum(_LEVEL * excess, (_LEVEL - 1) * excess))) for excess in excesses)
