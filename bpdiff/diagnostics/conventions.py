"""Whether data were conjugated or transposed on their way into the file, for a bounded amount of work."""

import contextlib
import copy

from bpdiff.calibration.rig import NOTHING
from bpdiff.diagnostics.verdict import words_for_reading
from bpdiff.inversion.optimisers.stopping import POOR_FIT
from bpdiff.inversion.request import Request
from bpdiff.inversion.selection.candidates import Candidate
from bpdiff.inversion.selection.hypotheses import NO_FAULTS, Hypothesis, Task, part_of
from bpdiff.inversion.selection.reduction import MOST_WAVELENGTHS, Budget, OutOfBudget, quick_selection
from bpdiff.inversion.selection.rivals import Reading, other_readings
from bpdiff.physics.acquisition import Acquisition, wavelengths_across
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Measurement

_GOOD_FIT = 0.08  # if the data as given leave a smaller relative residual, no other reading is tried
_STEPS = 60  # of Gauss–Newton, for each reading
_SECONDS = 14.0  # after which no further step is begun

_AS_GIVEN = Reading()
_OUT_OF_TIME = (
    "not checked: the quick fits did not finish in the time allowed. Compare the misfits that `bpdiff invert "
    "--method gauss_newton` leaves with each time_convention."
)


def check_conventions(data: Measurement, acquisition: Acquisition, seconds: float = _SECONDS) -> str:
    """Says whether the conjugated or the transposed data fit far better, or else why that could not be checked.

    Each reading gets a rough Gauss–Newton fit to a few low frequencies and antennas, on a small grid.
    """
    if (across := wavelengths_across(acquisition)[0]) > MOST_WAVELENGTHS:
        return (
            f"not checked: the square is {across:.3g} wavelengths across at the lowest frequency, and a quick fit "
            f"allows {MOST_WAVELENGTHS}. Include a lower frequency, or a smaller --width if the target fits in it."
        )
    if (selection := quick_selection(acquisition)) is None or not selection.of(data).any((1, 2)).all():
        return "not checked: the pairs of antennas chosen for a quick fit hold no data at one of its frequencies."
    task = part_of(Task(data, acquisition, Request(NOTHING, NOTHING)), NO_FAULTS, selection)
    budget = Budget(_STEPS, seconds)  # each reading takes a copy: its own steps, and the same deadline
    scores: dict[Reading, float] = {}
    fitted: dict[Reading, Candidate] = {}

    def fit(reading: Reading) -> None:
        own = copy.copy(budget)
        candidate = Candidate(reading.of(task), Hypothesis(NOTHING), lambda _: own.spend())
        with contextlib.suppress(OutOfBudget):
            scores[reading], fitted[reading] = candidate.score(candidate.rough, reading.assumptions), candidate

    in_parallel(fit, [_AS_GIVEN])
    if _AS_GIVEN not in scores:
        return _OUT_OF_TIME
    others = other_readings(acquisition) if _misfit(fitted[_AS_GIVEN]) >= _GOOD_FIT else []
    in_parallel(fit, others)
    best, is_complete = min(scores, key=scores.__getitem__), len(scores) == 1 + len(others)
    if best != _AS_GIVEN:
        name, remedy = words_for_reading(best)
        return (
            f"The {name} data fit far better: a misfit of {_misfit(fitted[best]):.0%}, against "
            f"{_misfit(fitted[_AS_GIVEN]):.0%} as they are. To mend that, {remedy}."
            + ("" if is_complete else " There was no time to try every other reading.")
        )
    return _nothing_found(fitted[_AS_GIVEN].rough.misfit.powers.unexplained_share) if is_complete else _OUT_OF_TIME


def _misfit(candidate: Candidate) -> float:
    return candidate.rough.misfit.residual_share


def _nothing_found(unexplained: float) -> str:
    verdict = "neither conjugating nor transposing fits far better"
    if unexplained <= POOR_FIT:
        return verdict
    return (
        f"{verdict}, but a quick fit leaves {unexplained:.0%} of the data unexplained, so this settles nothing. "
        "The target may absorb, be strong or reach outside the square, or the rig may be off. `bpdiff invert --method "
        "gauss_newton` tries each of those."
    )
