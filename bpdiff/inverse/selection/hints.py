"""Which further unknown a residual points to, judged without solving for any field. It is Rao's score test.

Each hint is the share of the unexplained energy that one linear step in that unknown alone would remove. It is too
low, since the medium has already taken up a part of the fault, but it ranks the unknowns and rules out most of them.
"""

import dataclasses

import numpy as np
import scipy.ndimage

from bpdiff.inverse.density import tells_density
from bpdiff.inverse.instrument import NOTHING, Unknown
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.projection import decrease_by_instrument
from bpdiff.physics.products import energy

FAINT_HINT, CLEAR_HINT = 0.1, 0.4  # the least hint that is worth a fit: as a rule, and where the present fit is lost
_RIM = 2.0  # pixels by which the rim of a body reaches beyond it


@np.errstate(all="ignore")
def hint(likelihood: Likelihood, unknown: Unknown, is_bounded: bool = False) -> float:
    """The share of the unexplained energy that one linear step in `unknown` would remove.

    `is_bounded` says whether the user has put bounds on Re η.
    """
    powers = likelihood.powers
    unexplained = np.sum(powers.modes * powers.unexplained / likelihood.variances)
    if unknown is Unknown.DENSITY:
        decrease = _by_density(likelihood, is_bounded)
    else:
        decrease = _by_absorption(likelihood) if unknown is Unknown.ABSORPTION else _by_instrument(likelihood, unknown)
    # Unequal antennas leak into the noise subspace, so they may remove more than seems to be unexplained.
    return float(np.nan_to_num(decrease / np.maximum(unexplained, np.sqrt(powers.modes.sum()))))


def _by_instrument(likelihood: Likelihood, unknown: Unknown) -> float:
    """The decrease of the misfit from freeing `unknown` of the instrument, beyond what the free ones would give."""
    present = likelihood.instrument.free | (Unknown.GAINS if unknown is Unknown.ANTENNAS else NOTHING)

    def decrease(free: Unknown) -> float:
        instrument = dataclasses.replace(likelihood.instrument, free=free)
        return (
            decrease_by_instrument(dataclasses.replace(likelihood, instrument=instrument))
            if instrument.is_free
            else 0.0
        )

    try:
        return decrease(present | unknown) - decrease(present)
    except np.linalg.LinAlgError:
        return 0.0


def _by_absorption(likelihood: Likelihood) -> float:
    """The decrease (d·g)² / 2 dᵀHd of the misfit from one step of steepest descent in the absorption.

    The direction d is the negative gradient g, weighted by |Re η| and confined to passive media.
    """
    equation = dataclasses.replace(likelihood.equation, absorbs=True)
    lossy = dataclasses.replace(likelihood, equation=equation, eta=equation.images(likelihood.stack))
    descent = lossy.descent()[1]
    lowest, _ = equation.limits(lossy.eta, (-np.inf, np.inf))
    may_fall = np.asarray(lowest)[1] < 0  # where the bath or the known background absorbs
    direction = np.where(may_fall, descent, descent.clip(0)) * np.abs(lossy.eta[0])
    direction /= np.abs(direction).max()
    curvature = np.vdot(direction, lossy.hessian(equation.images(np.stack([0 * direction, direction])))[1])
    return float(np.vdot(direction, descent)) ** 2 / (2 * curvature)


def _by_density(likelihood: Likelihood, is_bounded: bool) -> float:
    """The decrease of the misfit from one step of steepest descent in the density, without solving its equation.

    By Liouville's substitution u = √ρ w, a density acts as the contrast −√ρ Δ(1/√ρ) / k², a rim that falls as 1/k². The
    fitted η has taken up that rim's mean over the frequencies, unless bounds forbid it. So the step goes along each
    frequency's departure from the mean, near the medium.
    """
    if not tells_density(likelihood.recorded, likelihood.instrument.stated):
        return 0.0
    falling = np.abs(likelihood.instrument.omegas[: len(likelihood.parts)]) ** -2.0
    jacobian, residuals = likelihood.gaussian.operator, likelihood.gaussian.data
    descents = np.array([one.adjoint(own)[0] for one, own in zip(jacobian.frequencies, residuals, strict=True)])
    near = scipy.ndimage.gaussian_filter(np.abs(likelihood.stack[0]), _RIM)
    rim = near * np.tensordot(falling - (0 if is_bounded else falling.mean()), descents, 1)
    rim = (rim / np.abs(rim).max()).astype(np.float32)
    slopes = np.tensordot(descents, rim, 2)
    curvatures = np.array([energy(data) for data in jacobian(likelihood.equation.images(rim[None]))])
    departures = falling - (0 if is_bounded else falling @ curvatures / curvatures.sum())
    return float((departures @ slopes) ** 2 / (2 * departures**2 @ curvatures))
