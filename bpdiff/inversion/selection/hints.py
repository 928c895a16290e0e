"""Which further unknown a residual points to, judged without solving for any field. It is Rao's score test.

Each hint is the share of the unexplained energy that one linear step in that unknown alone would remove. It is too
low, since the medium has already taken up a part of the fault, but it ranks the unknowns and rules out most of them.
"""

import dataclasses

import numpy as np

from bpdiff.calibration.rig import NOTHING, Unknown
from bpdiff.inversion.misfit import Misfit
from bpdiff.inversion.optimisers.projection import decrease_by_rig
from bpdiff.physics.materials import least_absorption

FAINT_HINT, CLEAR_HINT = 0.1, 0.4  # the least that is worth a fit, and the least where a fit is lost


@np.errstate(all="ignore")
def hint(misfit: Misfit, unknown: Unknown) -> float:
    powers = misfit.powers
    unexplained = np.sum(powers.modes * powers.unexplained / misfit.variances)
    decrease = _by_absorption(misfit) if unknown is Unknown.ABSORPTION else _by_rig(misfit, unknown)
    # Unequal antennas fill the silent modes, so they may remove more than seems to be unexplained.
    return float(np.nan_to_num(decrease / np.maximum(unexplained, np.sqrt(powers.modes.sum()))))


def _by_rig(misfit: Misfit, unknown: Unknown) -> float:
    """Beyond what the unknowns that are free already would remove."""
    present = misfit.rig.free | (Unknown.GAINS if unknown is Unknown.ANTENNAS else NOTHING)

    def decrease(free: Unknown) -> float:
        rig = dataclasses.replace(misfit.rig, free=free)
        return decrease_by_rig(dataclasses.replace(misfit, rig=rig)) if rig.is_free else 0.0

    try:
        return decrease(present | unknown) - decrease(present)
    except np.linalg.LinAlgError:
        return 0.0


def _by_absorption(misfit: Misfit) -> float:
    """One step of steepest descent, within the medium and among passive ones: (d·g)² / 2 dᵀHd."""
    equation = dataclasses.replace(misfit.equation, absorbs=True)
    lossy = dataclasses.replace(misfit, equation=equation, eta=equation.images(misfit.eta))
    descent = lossy.descent()[1]
    may_fall = least_absorption(misfit.contrast.real, misfit.rig.stated) < 0
    direction = np.where(may_fall, descent, descent.clip(0)) * np.abs(misfit.eta)
    direction /= np.abs(direction).max()
    curvature = np.vdot(direction, lossy.hessian(np.stack([0 * direction, direction]))[1])
    return float(np.vdot(direction, descent)) ** 2 / (2 * curvature)
