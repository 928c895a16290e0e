"""Drawing calibrated samples from a Gauss–Newton fit, and fitting that calibration to examples with known media."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bpdiff.inverse.fit import Fit
from bpdiff.media.blur import blur
from bpdiff.methods.gauss_newton.calibration import Calibration, Drawn
from bpdiff.methods.gauss_newton.density import of_density
from bpdiff.methods.gauss_newton.detail import of_inclusions, textured_share
from bpdiff.methods.gauss_newton.discrepancy import with_discrepancy
from bpdiff.methods.gauss_newton.evidence import Evidence, for_sampling, gather, stack
from bpdiff.methods.gauss_newton.settings import GaussNewtonSettings
from bpdiff.methods.sampling import Sampling
from bpdiff.metrics.pointwise import crps
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.equations.scalar import LOWEST_DENSITY
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Contrast, Image, Samples

# The sizes among which a calibration chooses. The second was chosen on validation media that lie off the grid, where
# twice as much already makes the samples' mean worse in heavy noise. A network that knows its media well needs none.
DISCREPANCIES = (0.0, 0.15)
# Of random numbers, apart from the three of a calibration.
_DISCREPANCY_STREAM, _INCLUSION_STREAM, _DENSITY_STREAM = 3, 4, 5
_TEXTURE_MARGIN = 1.2  # over the most textured example, which new media of the same kind often exceed a little
_ABSORPTION_STREAM = 2**30  # added to a medium's index, for other noise than its real part has


class Examined(NamedTuple):
    """A fit, with the evidence of its real part and, if it has one that a network can draw, of its absorption."""

    fit: Fit
    evidence: Evidence
    of_absorption: Evidence | None
    rival: "Examined | None" = None

    @classmethod
    def of(cls, fit: Fit, settings: GaussNewtonSettings) -> "Examined":
        assert fit.likelihood
        likelihood = for_sampling(fit.likelihood, settings)
        is_drawable = fit.is_lossy and not likelihood.equation.is_opaque(likelihood.eta)  # no network knows metal
        of_absorption = gather(likelihood, settings, 1) if is_drawable else None
        rival = cls.of(fit.rival, settings) if fit.rival else None
        return cls(dataclasses.replace(fit, likelihood=likelihood), gather(likelihood, settings), of_absorption, rival)

    def with_discrepancy(self, samples: Samples, size: float, has_inclusions: bool, sampling: Sampling) -> Samples:
        """The samples with a discrepancy of that `size` near the scatterers and, if asked for, that of inclusions."""
        likelihood, seed = self.fit.likelihood, [sampling.seed, sampling.first_index]
        assert likelihood

        def near_scatterers(index: int) -> np.ndarray:
            rng = np.random.default_rng([*seed, _DISCREPANCY_STREAM, index])
            return with_discrepancy(samples[index], size, likelihood, self.evidence, rng)

        changed = np.stack(in_parallel(near_scatterers, range(len(samples)))) if size else samples
        if not has_inclusions:
            return changed
        inclusions = of_inclusions(self.evidence.estimate, self.fit.acquisition)
        return changed + inclusions.drawn_in_pairs(likelihood, len(samples), [*seed, _INCLUSION_STREAM])[:, 0]

    def with_density(self, samples: Samples, sampling: Sampling) -> tuple[Samples, Samples | None]:
        """The samples of η with what an estimated density adds to them, and samples of that density, if any."""
        likelihood, seed = self.fit.likelihood, [sampling.seed, sampling.first_index, _DENSITY_STREAM]
        assert likelihood
        if self.fit.density is None:
            return samples, None
        joint = of_density(likelihood)
        of_eta, of_excess = joint.drawn_in_pairs(likelihood, len(samples), seed).swapaxes(0, 1)[list(joint.channels)]
        return samples + of_eta, np.maximum(self.fit.density + of_excess, LOWEST_DENSITY)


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
    acquisition: Acquisition

    @classmethod
    def of(cls, method: Any, examined: Examined, medium: Contrast, sampling: Sampling) -> "Validated":
        """The imaginary part of the true `medium` is its absorption."""
        (samples,), evidence = by_network(method, [examined.evidence], sampling), examined.evidence
        each = {
            size: Drawn(examined.with_discrepancy(samples, size, size > 0, sampling), evidence, medium.real)
            for size in DISCREPANCIES
        }
        if examined.of_absorption is None or not medium.imag.any():
            return cls(each, None, examined.fit.acquisition)
        (absorption,) = by_network(method, [examined.of_absorption], of_absorption(sampling))
        return cls(each, Drawn(absorption.clip(0), examined.of_absorption, medium.imag), examined.fit.acquisition)


def best_calibration(examples: Sequence[Validated], pixels: float) -> Calibration:
    """A calibration is fitted for each discrepancy, and the one whose samples have the lowest CRPS is kept.

    The CRPS is a proper score, so it rewards neither too narrow nor too wide a spread. The calibration also vouches for
    as much texture as the examples have.
    """

    def final_samples(calibration: Calibration) -> Iterable[tuple[Validated, Samples, Image]]:
        for index, example in enumerate(examples):
            samples, evidence, medium = example.by_discrepancy[calibration.discrepancy]
            yield example, blur(calibration.widened(samples, evidence, [0, index]), pixels), blur(medium, pixels)

    def log_score(calibration: Calibration) -> float:
        each = [crps(samples, truth, unbiased=True) for _, samples, truth in final_samples(calibration)]
        return float(np.log(np.maximum(each, np.finfo(np.float32).tiny)).sum())

    def drawn_with(size: float) -> Iterable[Drawn]:
        return (example.by_discrepancy[size] for example in examples)

    best = min((Calibration.fit(drawn_with(size), pixels, size) for size in DISCREPANCIES), key=log_score)
    textures = [textured_share(samples, example.acquisition) for example, samples, _ in final_samples(best)]
    return dataclasses.replace(best, most_texture=max(best.most_texture, _TEXTURE_MARGIN * max(textures)))
