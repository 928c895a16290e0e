"""Whether data were conjugated or transposed on their way into the file, for a bounded amount of work."""

import contextlib
import copy
from typing import NamedTuple

from bpdiff.inverse.instrument import NOTHING
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.inverse.reading import AS_GIVEN, Reading, other_readings
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.alternatives import SUSPECT, Rival
from bpdiff.inverse.selection.candidates import Candidate
from bpdiff.inverse.selection.hypotheses import NO_FAULTS, Hypothesis, Task, part_of
from bpdiff.inverse.selection.reduction import MOST_WAVELENGTHS, Budget, OutOfBudget, quick_selection
from bpdiff.physics.acquisition import Acquisition, wavelengths_across
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Measurement

_STEPS = 60  # of Gauss–Newton, for each reading
_SECONDS = 14.0  # after which `info` begins no further step

_OUT_OF_TIME = (
    "not checked: the quick fits did not finish in the time allowed. `bpdiff invert --method gauss_newton` tries each "
    "reading."
)


class _QuickFits(NamedTuple):
    """The readings whose quick fits finished. The first is that of the data as given."""

    fitted: dict[Reading, Candidate]
    is_complete: bool

    def winner(self) -> Rival | None:
        """The other reading that scores best, if it beats the data as given."""
        scores = {reading: one.score(one.rough, reading.assumptions) for reading, one in self.fitted.items()}
        if (best := min(scores, key=scores.__getitem__)) == AS_GIVEN:
            return None
        shares = (self.fitted[reading].rough.misfit.residual_share for reading in (best, AS_GIVEN))
        return Rival(best, best.assumptions, scores[AS_GIVEN] - scores[best], *shares)


def better_reading(data: Measurement, acquisition: Acquisition) -> Rival | None:
    """The other reading of the data that fits them well, where they fit poorly as given. No clock bounds this work."""
    fits = _quick_fits(data, acquisition, float("inf"))
    rival = fits.winner() if fits and fits.fitted else None
    return rival if rival and rival.share <= POOR_FIT else None


def check_conventions(data: Measurement, acquisition: Acquisition, seconds: float = _SECONDS) -> str:
    """Says whether the conjugated or the transposed data fit far better, or else why that could not be checked."""
    if (across := wavelengths_across(acquisition)[0]) > MOST_WAVELENGTHS:
        return (
            f"not checked: the square is {across:.3g} wavelengths across at the lowest frequency, and a quick fit "
            f"allows {MOST_WAVELENGTHS}. Include a lower frequency, or a smaller --width if the target fits in it."
        )
    if (fits := _quick_fits(data, acquisition, seconds)) is None:
        return "not checked: the pairs of antennas chosen for a quick fit hold no data at one of its frequencies."
    if fits.fitted and (rival := fits.winner()):
        return rival.words(acquisition) + ("" if fits.is_complete else " There was no time to try every other reading.")
    if not fits.is_complete:
        return _OUT_OF_TIME
    return _nothing_found(fits.fitted[AS_GIVEN].rough.misfit.powers.unexplained_share)


def _quick_fits(data: Measurement, acquisition: Acquisition, seconds: float) -> _QuickFits | None:
    """Gives each reading a rough Gauss–Newton fit to a few low frequencies and antennas, on a small grid.

    If the data fit well as they are, no other reading is tried. It is None where there is no such part of the data.
    """
    if (selection := quick_selection(acquisition)) is None or not selection.of(data).any((1, 2)).all():
        return None
    task = part_of(Task(data, acquisition, Request(NOTHING, NOTHING)), NO_FAULTS, selection)
    budget = Budget(_STEPS, seconds)  # each reading takes a copy: its own steps, and the same deadline
    fitted: dict[Reading, Candidate] = {}

    def fit(reading: Reading) -> None:
        own = copy.copy(budget)
        candidate = Candidate(task.read_as(reading), Hypothesis(NOTHING), lambda _: own.spend())
        with contextlib.suppress(OutOfBudget):
            candidate.fit(sharp=False)
            fitted[reading] = candidate

    in_parallel(fit, [AS_GIVEN])
    if not fitted:
        return _QuickFits(fitted, False)
    others = other_readings(acquisition) if fitted[AS_GIVEN].rough.misfit.residual_share >= SUSPECT else []
    in_parallel(fit, others)
    return _QuickFits(fitted, len(fitted) == 1 + len(others))


def _nothing_found(unexplained: float) -> str:
    verdict = "neither conjugating nor transposing fits far better"
    if unexplained <= POOR_FIT:
        return verdict
    return (
        f"{verdict}, but a quick fit leaves {unexplained:.0%} of the data unexplained, so this settles nothing. "
        "The target may absorb, be strong or reach outside the square, or the rig may be off. `bpdiff invert --method "
        "gauss_newton` tries each of those."
    )
