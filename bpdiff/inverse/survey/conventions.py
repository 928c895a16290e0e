"""Whether data were conjugated or transposed on their way into the file, for a bounded amount of work."""

from bpdiff.inverse.instrument import NOTHING
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.alternatives import Trial, better_reading
from bpdiff.inverse.selection.hypotheses import Task
from bpdiff.inverse.selection.reduction import QUICK_LIMITS, Budget, OutOfBudget
from bpdiff.physics.acquisition import Acquisition, is_relative, wavelengths_across
from bpdiff.physics.threads import on_one_thread
from bpdiff.typing import Measurement

_STEPS = 240  # of Gauss–Newton, for all four readings
_SECONDS = 14.0  # after which `info` begins no further step


def check_conventions(data: Measurement, acquisition: Acquisition, seconds: float = _SECONDS) -> str:
    """Says whether the conjugated or the transposed data fit far better, or else why that could not be checked."""
    if is_relative(acquisition):
        return "not checked: intensities have no time convention, and a camera's is that of `from_sinogram`."
    most = QUICK_LIMITS[acquisition.grid.dimensions].wavelengths
    if (across := wavelengths_across(acquisition)[0]) > most:
        return (
            f"not checked: the {acquisition.grid.name} is {across:.3g} wavelengths across at the lowest frequency, "
            f"and a quick fit allows {most}. Include a lower frequency, or a smaller --width if the target fits in it."
        )
    task, budget = Task(data, acquisition, Request(NOTHING, NOTHING)), Budget(_STEPS, seconds)
    if (trial := Trial.from_empty_space(task, lambda _: budget.spend())) is None:
        return "not checked: the pairs of antennas chosen for a quick fit hold no data at one of its frequencies."
    try:
        with on_one_thread():
            alternative = better_reading(trial)
    except OutOfBudget:
        return (
            "not checked: the quick fits did not finish in the time allowed. `bpdiff invert --method gauss_newton` "
            "tries each reading."
        )
    if alternative:
        return alternative.words(acquisition)
    return _nothing_found(trial.reference.coarse.likelihood.powers.unexplained_share)


def _nothing_found(unexplained: float) -> str:
    verdict = "neither conjugating nor transposing fits far better"
    if unexplained <= POOR_FIT:
        return verdict
    return (
        f"{verdict}, but a quick fit leaves {unexplained:.0%} of the data unexplained, so this settles nothing. "
        "The target may absorb, be strong or reach outside the square, or the rig may be off. `bpdiff invert --method "
        "gauss_newton` tries each of those."
    )
