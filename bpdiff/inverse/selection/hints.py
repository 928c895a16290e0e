"""Which further unknown a residual points to, judged without solving for any field. It is Rao's score test.

Each hint is the share of the unexplained energy that one linear step in that unknown alone would remove. It is too
low, since the medium has already taken up a part of the fault, but it ranks the unknowns and rules out most of them.
"""

import dataclasses

import numpy as np
import scipy.ndimage

from bpdiff.inverse.density import tells_density
from bpdiff.inverse.instrument import NOTHING, Unknown
from bpdiff.inverse.likelihood import Misfit
from bpdiff.inverse.optimisers.projection import decrease_by_rig
from bpdiff.physics.materials import least_absorption

FAINT_HINT, CLEAR_HINT = 0.1, 0.4  # the least hint that is worth a fit: as a rule, and where the present fit is lost
_RIM = 2.0  # pixels by which the rim of a body reaches beyond it


@np.errstate(all="ignore")
def hint(misfit: Misfit, unknown: Unknown, is_bounded: bool = False) -> float:
    """The share of the unexplained energy that one linear step in `unknown` would remove.

    `is_bounded` says whether the user has put bounds on Re η.
    """
    powers = misfit.powers
    unexplained = np.sum(powers.modes * powers.unexplained / misfit.variances)
    if unknown is Unknown.DENSITY:
        decrease = _by_density(misfit, is_bounded)
    else:
        decrease = _by_absorption(misfit) if unknown is Unknown.ABSORPTION else _by_rig(misfit, unknown)
    # Unequal antennas fill the silent modes, so they may remove more than seems to be unexplained.
    return float(np.nan_to_num(decrease / np.maximum(unexplained, np.sqrt(powers.modes.sum()))))


def _by_rig(misfit: Misfit, unknown: Unknown) -> float:
    """The decrease of the misfit from freeing `unknown` of the rig, beyond what those already free would give."""
    present = misfit.rig.free | (Unknown.GAINS if unknown is Unknown.ANTENNAS else NOTHING)

    def decrease(free: Unknown) -> float:
        rig = dataclasses.replace(misfit.rig, free=free)
        return decrease_by_rig(dataclasses.replace(misfit, rig=rig)) if rig.is_free else 0.0

    try:
        return decrease(present | unknown) - decrease(present)
    except np.linalg.LinAlgError:
        return 0.0


def _by_absorption(misfit: Misfit) -> float:
    """The decrease (d·g)² / 2 dᵀHd of the misfit from one step of steepest descent in the absorption.

    The direction d is the negative gradient g, weighted by |Re η| and confined to passive media.
    """
    equation = dataclasses.replace(misfit.equation, absorbs=True)
    lossy = dataclasses.replace(misfit, equation=equation, eta=equation.images(misfit.stack))
    descent = lossy.descent()[1]
    may_fall = least_absorption(misfit.contrast.real, misfit.rig.stated) < 0
    direction = np.where(may_fall, descent, descent.clip(0)) * np.abs(lossy.eta[0])
    direction /= np.abs(direction).max()
    curvature = np.vdot(direction, lossy.hessian(equation.images(np.stack([0 * direction, direction])))[1])
    return float(np.vdot(direction, descent)) ** 2 / (2 * curvature)


def _by_density(misfit: Misfit, is_bounded: bool) -> float:
    """The decrease of the misfit from one step of steepest descent in the density, without solving its equation.

    By Liouville's substitution u = √ρ w, a density acts as the contrast −√ρ Δ(1/√ρ) / k², a rim that falls as 1/k². The
    fitted η has taken up that rim's mean over the frequencies, unless bounds forbid it. So the step goes along each
    frequency's departure from the mean, near the medium.
    """
    if not tells_density(misfit.recorded, misfit.rig.stated):
        return 0.0
    falling = np.abs(misfit.rig.omegas[: len(misfit.parts)]) ** -2.0
    descents = np.array([misfit.equation.stack(descent)[0] for descent in misfit.descents()])
    near = scipy.ndimage.gaussian_filter(np.abs(misfit.stack[0]), _RIM)
    rim = near * np.tensordot(falling - (0 if is_bounded else falling.mean()), descents, 1)
    rim = (rim / np.abs(rim).max()).astype(np.float32)
    slopes, curvatures = np.tensordot(descents, rim, 2), misfit.curvatures(misfit.equation.images(rim))
    departures = falling - (0 if is_bounded else falling @ curvatures / curvatures.sum())
    return float((departures @ slopes) ** 2 / (2 * departures**2 @ curvatures))
