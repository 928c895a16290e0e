"""Drawing calibrated samples from a Gauss–Newton fit, and fitting that calibration to examples with known media."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bpdiff.inverse.fit import Fit
from bpdiff.media.blur import blur
from bpdiff.methods.gauss_newton.calibration import Calibration, Drawn
from bpdiff.methods.gauss_newton.discrepancy import with_discrepancy
from bpdiff.methods.gauss_newton.evidence import Evidence, for_sampling, gather, stack
from bpdiff.methods.gauss_newton.settings import GaussNewtonSettings
from bpdiff.methods.sampling import Sampling
from bpdiff.metrics.pointwise import crps
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Contrast, Samples

# The sizes among which a calibration chooses. The second was chosen on validation media that lie off the grid, where
# twice as much already makes the samples' mean worse in heavy noise. A network that knows its media well needs none.
DISCREPANCIES = (0.0, 0.15)
_DISCREPANCY_STREAM = 3  # of random numbers, apart from the three of a calibration
_ABSORPTION_STREAM = 2**30  # added to a medium's index, for other noise than its real part has


class Examined(NamedTuple):
    """A fit, with the evidence of its real part and, if it has one that a network can draw, of its absorption."""

    fit: Fit
    evidence: Evidence
    of_absorption: Evidence | None

    @classmethod
    def of(cls, fit: Fit, settings: GaussNewtonSettings) -> "Examined":
        assert fit.likelihood
        likelihood = for_sampling(fit.likelihood, settings)
        is_drawable = fit.is_lossy and not likelihood.equation.is_opaque(likelihood.eta)  # no network knows metal
        of_absorption = gather(likelihood, settings, 1) if is_drawable else None
        return cls(dataclasses.replace(fit, likelihood=likelihood), gather(likelihood, settings), of_absorption)

    def with_discrepancy(self, samples: Samples, size: float, sampling: Sampling) -> Samples:
        likelihood = self.fit.likelihood

        def one(index: int) -> np.ndarray:
            assert likelihood
            rng = np.random.default_rng([sampling.seed, sampling.first_index, _DISCREPANCY_STREAM, index])
            return with_discrepancy(samples[index], size, likelihood, self.evidence, rng)

        return np.stack(in_parallel(one, range(len(samples)))) if size else samples


def by_network(method: Any, each: Sequence[Evidence], sampling: Sampling) -> Samples:
    """The network's own samples (medium, sample, y, x) of the change from the background, unblurred."""
    conditions = stack(each)
    return method.normalisation(conditions).applied(sampling.engine.variables(method, conditions, sampling))


def of_absorption(sampling: Sampling) -> Sampling:
    """How the absorption of that medium is drawn: with noise of its own, and without the real part's guidance."""
    return dataclasses.replace(sampling, guidance=None).after(_ABSORPTION_STREAM)


class Validated(NamedTuple):
    """What one example teaches a calibration."""

    by_discrepancy: dict[float, Drawn]
    absorption: Drawn | None

    @classmethod
    def of(cls, method: Any, examined: Examined, medium: Contrast, sampling: Sampling) -> "Validated":
        """The imaginary part of the true `medium` is its absorption."""
        (samples,), evidence = by_network(method, [examined.evidence], sampling), examined.evidence
        each = {
            size: Drawn(examined.with_discrepancy(samples, size, sampling), evidence, medium.real)
            for size in DISCREPANCIES
        }
        if examined.of_absorption is None or not medium.imag.any():
            return cls(each, None)
        (absorption,) = by_network(method, [examined.of_absorption], of_absorption(sampling))
        return cls(each, Drawn(absorption.clip(0), examined.of_absorption, medium.imag))


def best_calibration(examples: Sequence[Validated], pixels: float) -> Calibration:
    """A calibration is fitted for each discrepancy, and the one whose samples have the lowest CRPS is kept.

    The CRPS is a proper score, so it rewards neither too narrow nor too wide a spread.
    """

    def log_score(calibration: Calibration) -> float:
        drawn = (example.by_discrepancy[calibration.discrepancy] for example in examples)
        each = (
            crps(blur(calibration.widened(samples, evidence, [0, index]), pixels), blur(medium, pixels), unbiased=True)
            for index, (samples, evidence, medium) in enumerate(drawn)
        )
        return float(np.log(np.maximum(list(each), np.finfo(np.float32).tiny)).sum())

    def drawn_with(size: float) -> Iterable[Drawn]:
        return (example.by_discrepancy[size] for example in examples)

    return min((Calibration.fit(drawn_with(size), pixels, size) for size in DISCREPANCIES), key=log_score)
