"""Whether an iteration that has stopped moving has converged, or is merely stuck."""

import enum

# Shares of the data's norm that neither the medium nor white noise explains. Empty space leaves 1.
POOR_FIT = 0.3  # more deserves a warning
NO_FIT = 0.9  # more is hardly better than empty space


class Outcome(enum.Enum):
    CONVERGED = enum.auto()
    STALLED = enum.auto()  # it can go no further, and has not found a solution
    UNFINISHED = enum.auto()  # it ran out of iterations
    STOPPED = enum.auto()  # by the user's callback


def outcome_at_rest(unexplained: float, stationary: bool) -> Outcome:
    """Judges an iteration that has stopped moving, by the share of the data that it leaves `unexplained`.

    `stationary` says that the method itself asked for no more change. That is convergence even to a poor fit, which
    may be the best there is, but not to no fit. Otherwise a line search cut the step short, which happens both at a
    minimum and far from one, and only a good fit tells the two apart. A share of NaN is never convergence.
    """
    return Outcome.CONVERGED if unexplained <= (NO_FIT if stationary else POOR_FIT) else Outcome.STALLED
