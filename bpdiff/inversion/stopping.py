"""Whether an iteration that has stopped moving has converged, or is merely stuck."""

import enum

import numpy as np

from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.forward import simulate
from bpdiff.physics.noise import unexplained_share
from bpdiff.typing import Contrast, Measurement

# Shares of the data's norm that neither the medium nor white noise explains. Empty space leaves 1.
SAME_FIT = 0.025  # differences far below this count for nothing
EXPLAINED = 0.05  # the exact data of a perfect rig leave 2 to 4%
POOR_FIT = 0.3  # more deserves a warning
NO_FIT = 0.9  # more is hardly better than empty space


class Outcome(enum.Enum):
    CONVERGED = enum.auto()
    STALLED = enum.auto()  # it can go no further, and has not found a solution
    UNFINISHED = enum.auto()  # it ran out of iterations


def outcome_at_rest(unexplained: float, stationary: bool) -> Outcome:
    """Judges an iteration that has stopped moving, by the share of the data that it leaves `unexplained`.

    `stationary` says that the method itself asked for no more change. That is convergence even to a poor fit, which
    may be the best there is, but not to no fit. Otherwise a line search cut the step short, which happens both at a
    minimum and far from one, and only a good fit tells them apart. A share of NaN is never convergence.
    """
    return Outcome.CONVERGED if unexplained <= (NO_FIT if stationary else POOR_FIT) else Outcome.STALLED


def stall_report(work: str, unexplained: float) -> str:
    """`work` is what was done until then, such as "3 steps"."""
    left = f"{unexplained:.0%} of the data unexplained" if np.isfinite(unexplained) else "a misfit that is not finite"
    return f"stalled after {work}, with {left} (check the data with `bpdiff info`)"


def unexplained_by(eta: Contrast, data: Measurement, acquisition: Acquisition) -> float:
    """`unexplained_share` of a medium."""
    return float(unexplained_share(simulate(eta, acquisition), data, acquisition))
