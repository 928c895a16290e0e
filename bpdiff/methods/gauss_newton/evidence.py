"""What one measurement says about its medium: a Gaussian likelihood about the Gauss–Newton estimate.

For a medium η = estimate + unit · x, the negative log-likelihood is close to

    ½ xᵀ P x − descent · x,

where the precision P is taken to be a convolution. Its spectrum holds both the noise level and what the acquisition
resolves, so the network needs to know neither.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float

from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.projection import scale_error
from bpdiff.inverse.optimisers.quadratic import filtered_image
from bpdiff.methods.gauss_newton.settings import GaussNewtonSettings
from bpdiff.physics.symmetry import transform_image
from bpdiff.typing import Image, Media, PerMedium, Spectrum

_LEAKAGE = 0.05  # of the typical precision: pixels beside an antenna put this much noise at every wavenumber
_SEEN = 0.1  # of the typical precision
_NOISE_SHARE = 0.25  # of the noise's variance, added to the squared height of an edge so that the unit is never 0
_DENSITY_LEAK = 0.002  # of ρ − 1, which enters η where the grid cuts an edge, as on validation rods
_TINY = 1e-30


class Evidence(NamedTuple):
    """The likelihood of one measurement, or of a batch of them. Descent and precisions are in `unit`.

    Attributes:
        estimate: the medium that Gauss–Newton finds, (..., y, x).
        descent: the negative gradient of the negative log-likelihood there, (..., y, x).
        precision: the spectrum of P, (..., y, x), laid out as by `fft2`.
        unit: the size of a likely change to the estimate, (...).
        typical_precision: a mean of `precision` over the band that the data see, (...).
        unexplained: the share of the data that neither the estimate nor white noise explains, (...).
        scale_error: the standard deviation of a factor on the whole estimate, with the rig's unknowns free, (...).
    """

    estimate: Media
    descent: Media
    precision: Media
    unit: PerMedium
    typical_precision: PerMedium
    unexplained: PerMedium
    scale_error: PerMedium


def for_sampling(likelihood: Likelihood, settings: GaussNewtonSettings) -> Likelihood:
    """The likelihood, with the allowance for the solver's error that the networks were trained with."""
    weight = settings.unexplained_weight
    return dataclasses.replace(likelihood, floor=settings.solver_error, unexplained_weight=weight, is_whole=False)


def gather(result: Likelihood, settings: GaussNewtonSettings, channel: int = 0) -> Evidence:
    """The evidence of a fit, for its change from the background: the real part, or the absorption in `channel` 1.

    The other images count as known, and so does the rig, except in the `scale_error`.
    """
    likelihood = for_sampling(result, settings)
    estimate, descent, spectrum = (
        part[channel] for part in (likelihood.eta, likelihood.descent(), likelihood.spectrum(settings.probes))
    )
    direction = np.zeros_like(likelihood.eta)
    direction[channel] = estimate
    excess = 0.0 if likelihood.density is None else np.linalg.norm(likelihood.density - 1)
    leak = min(_DENSITY_LEAK * excess / (np.linalg.norm(estimate) + _TINY), 1.0)
    return in_own_unit(estimate, descent, spectrum, settings)._replace(
        unexplained=np.asarray(likelihood.powers.unexplained_share, np.float32),
        scale_error=np.asarray(np.hypot(scale_error(likelihood, direction), leak), np.float32),
    )


def in_own_unit(estimate: Image, descent: Image, precision: Spectrum, settings: GaussNewtonSettings) -> Evidence:
    """The evidence for x = (η − estimate) / unit, from the descent and precision of a change of η itself."""
    precision, n = np.maximum(precision.astype(float), _TINY), len(estimate)
    typical = typical_precision(precision)
    in_band = precision / (precision + _LEAKAGE * typical)
    unit = settings.unit_share * np.sqrt(_edge_height(estimate) ** 2 + _NOISE_SHARE / typical)
    all_wavenumbers = scipy.fft.fft2(scipy.fft.irfft2(in_band * precision, (n, n))).real.clip(0)
    fields = estimate, unit * filtered_image(descent, in_band), unit**2 * all_wavenumbers, unit, unit**2 * typical, 0, 0
    return Evidence(*(np.asarray(field, np.float32) for field in fields))


def typical_precision(precision: Spectrum) -> float:
    """A geometric mean, weighted so that it spans the band that the data see and not the silence outside."""
    return float(np.exp(np.average(np.log(np.maximum(precision, _TINY)), weights=np.sqrt(precision))))


def blind_share(evidence: Evidence) -> float:
    """Of the wavenumbers that shape an object, the share that one measurement hardly sees: 0 for a full ring.

    They are those within the mean radius of the band, each ring of them counting alike.
    """
    cycles = np.fft.fftfreq(len(evidence.precision), 1 / len(evidence.precision))
    radii, precision = np.hypot(cycles, cycles[:, None]), evidence.precision / evidence.typical_precision
    seen = precision / (precision + _SEEN)
    inner = radii <= np.average(radii, weights=seen + _TINY)
    return float(np.average((1 - seen[inner]) ** 2, weights=1 / (1 + radii[inner])))


def wanted_factor(evidence: Evidence, medium: Image) -> tuple[float, float]:
    """The factor on a medium that the likelihood prefers, and its standard deviation.

    1 + dᵀ(descent − Px) / dᵀPd  ±  1 / √(dᵀPd),    with d = medium / unit and x = (medium − estimate) / unit
    """
    precision = evidence.precision[:, : len(medium) // 2 + 1]
    direction, change = (image.astype(float) / evidence.unit for image in (medium, medium - evidence.estimate))
    curvature = max(np.vdot(direction, filtered_image(direction, precision)), _TINY)
    slope = np.vdot(direction, evidence.descent - filtered_image(change, precision))
    return float(1 + slope / curvature), float(curvature**-0.5)


def transformed(evidence: Evidence, turn: int) -> Evidence:
    """The evidence that results if a medium and its acquisition are both moved by that symmetry of the square."""
    n = len(evidence.estimate)
    # A mirror takes the wavenumber k to −k, which is at index n − k and not n − 1 − k.
    periodic = np.pad(evidence.precision, (0, 1), mode="wrap")
    return evidence._replace(
        estimate=transform_image(evidence.estimate, turn),
        descent=transform_image(evidence.descent, turn),
        precision=transform_image(periodic, turn)[:n, :n],
    )


def stack(each: Sequence[Evidence]) -> Evidence:
    return Evidence(*map(np.stack, zip(*each, strict=True)))


def _edge_height(eta: Float[np.ndarray, "y x"]) -> float:
    """√(Σ d⁴ / Σ d²) over the differences d of neighbours: the height of the edges, however few they are."""
    squares = np.concatenate([np.diff(eta, axis=0), np.diff(eta, axis=1).T]).astype(float) ** 2
    return float(np.sqrt(np.sum(squares**2) / max(np.sum(squares), _TINY**2)))
