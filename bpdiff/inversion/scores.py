"""Which further unknown a residual points to, judged without solving for any field.

Each score is the share of the unexplained energy that one linear step in that unknown alone would remove. It is too
low, since the medium has already taken up a part of the fault, but it ranks the unknowns and rules out most of them.
"""

import dataclasses

import numpy as np

from bpdiff.inversion.misfit import Misfit, unexplained_energy
from bpdiff.inversion.projection import decrease_by_rig
from bpdiff.inversion.rig import Unknown
from bpdiff.physics.materials import least_absorption

# In the order of preference: what fits as well with fewer numbers comes first.
CANDIDATES = (Unknown.RADIUS, Unknown.GAINS, Unknown.CENTRE, Unknown.ABSORPTION, Unknown.ANTENNAS)
LEAST_SCORE = 0.1  # that is worth a fit
CLEAR_SCORE = 0.4
_NEARLY_AS_GOOD = 0.85  # of the best score


def most_promising(misfit: Misfit, among: Unknown, least: float) -> Unknown | None:
    scores = {unknown: score(misfit, unknown) for unknown in CANDIDATES if unknown in among}
    least = max(least, _NEARLY_AS_GOOD * max(scores.values(), default=0))
    return next((unknown for unknown, value in scores.items() if value >= least), None)


@np.errstate(all="ignore")
def score(misfit: Misfit, unknown: Unknown) -> float:
    unexplained = np.sum(list(map(unexplained_energy, misfit.parts, misfit.residuals)) / misfit.variances)
    decrease = _by_absorption(misfit) if unknown is Unknown.ABSORPTION else _by_rig(misfit, unknown)
    return float(np.nan_to_num(decrease / unexplained, posinf=0))


def _by_rig(misfit: Misfit, unknown: Unknown) -> float:
    """Beyond what the unknowns that are free already would remove."""
    rig = misfit.rig
    freed = dataclasses.replace(misfit, rig=dataclasses.replace(rig, free=rig.free | unknown))
    try:
        return decrease_by_rig(freed) - (decrease_by_rig(misfit) if rig.is_free else 0)
    except np.linalg.LinAlgError:
        return 0.0


def _by_absorption(misfit: Misfit) -> float:
    """One step of steepest descent, within the medium and among passive ones: (d·g)² / 2 dᵀHd."""
    real = misfit.of_real_part()
    lossy = dataclasses.replace(real, eta=np.stack([real.eta, 0 * real.eta]))
    descent = lossy.descent()[1]
    may_fall = least_absorption(real.contrast.real, real.rig.stated) < 0
    direction = np.where(may_fall, descent, descent.clip(0)) * np.abs(real.eta)
    direction /= np.abs(direction).max()
    curvature = np.vdot(direction, lossy.hessian(np.stack([0 * direction, direction]))[1])
    return float(np.vdot(direction, descent)) ** 2 / (2 * curvature)
