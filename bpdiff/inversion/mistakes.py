"""What a poor fit says about the data, such as that they were conjugated or transposed on their way into the file."""

import contextlib
import copy
from typing import NamedTuple

import numpy as np

from bpdiff.inversion.gauss_newton import rough_fit, starting_at
from bpdiff.inversion.misfit import energy
from bpdiff.inversion.reduction import (
    MOST_WAVELENGTHS,
    Budget,
    OutOfBudget,
    Selection,
    quick_selection,
    resolved_contrast,
)
from bpdiff.inversion.rig import Rig
from bpdiff.inversion.stopping import POOR_FIT
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, measured, receivers_move, wavelengths_across
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Measurement

_GOOD_FIT = 0.08  # a misfit that no other reading need be tried against
_FAR_BETTER = 0.6  # of the misfit of the data as they are
_STEPS = 60  # of Gauss–Newton, for each reading
_SECONDS = 14.0  # after which no further step is begun

_OUT_OF_TIME = (
    "not checked: the quick fits did not finish in the time allowed. Compare the misfits that `bpdiff invert "
    "--method gauss_newton` leaves with each time_convention."
)


class Reading(NamedTuple):
    """One way to read the array in the file."""

    conjugated: bool
    transposed: bool

    @property
    def name(self) -> str:
        return " and ".join(["conjugated"] * self.conjugated + ["transposed"] * self.transposed)

    @property
    def remedy(self) -> str:
        remedies = ['set time_convention to the other of "exp(-iwt)" and "exp(+iwt)"'] * self.conjugated
        remedies += ["swap sources and receivers: arrays are (frequency, receiver, source)"] * self.transposed
        return ", and ".join(remedies)

    def part(self, selection: Selection, data: Measurement, whole: Acquisition) -> tuple[Measurement, Acquisition]:
        """That part of the data, read in this way."""
        values, mask = selection.of(data), selection.of(measured(whole))
        if self.transposed:
            values, mask = values.swapaxes(1, 2), mask.swapaxes(1, 2)
        return values.conj() if self.conjugated else values, selection.acquisition(whole, mask)


class _Score(NamedTuple):
    """Shares of the data's norm."""

    misfit: float
    unexplained: float  # the misfit beyond white noise


AS_GIVEN = Reading(conjugated=False, transposed=False)


def poor_fit(share: float) -> str:
    return (
        f"The result leaves {share:.0%} of the data unexplained, beyond their noise, so do not trust it. Run `bpdiff "
        "info` on the data to look for a mistake. The target may also reach outside the imaged square, or be too "
        "strong for the lowest frequency."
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
    if (part := quick_selection(acquisition)) is None or not part.of(data).any((1, 2)).all():
        return "not checked: the pairs of antennas chosen for a quick fit hold no data at one of its frequencies."
    budget = Budget(_STEPS, seconds)  # each reading takes a copy: its own steps, and the same deadline
    scores: dict[Reading, _Score] = {}

    def score(reading: Reading) -> None:
        with contextlib.suppress(OutOfBudget):
            scores[reading] = _rough_fit(*reading.part(part, data, acquisition), copy.copy(budget))

    others = other_readings(acquisition)
    in_parallel(score, [AS_GIVEN])
    if AS_GIVEN not in scores:
        return _OUT_OF_TIME
    if scores[AS_GIVEN].misfit < _GOOD_FIT:
        return _verdict(scores, complete=True)
    in_parallel(score, others)
    return _verdict(scores, complete=len(scores) == 1 + len(others))


def other_readings(acquisition: Acquisition) -> list[Reading]:
    others = [Reading(conjugated=True, transposed=False)]
    if len(acquisition.receivers) == len(acquisition.sources) and not receivers_move(acquisition):
        others += [Reading(conjugated=False, transposed=True), Reading(conjugated=True, transposed=True)]
    return others


def _rough_fit(data: Measurement, acquisition: Acquisition, budget: Budget) -> _Score:
    bounds = LOWEST_CONTRAST, resolved_contrast(acquisition)
    misfit = rough_fit(starting_at(data, Rig.perfect(acquisition)), bounds, budget.spend).misfit
    return _Score(float(np.sqrt(misfit.energies.sum() / energy(data))), misfit.unexplained_overall)


def _verdict(scores: dict[Reading, _Score], complete: bool) -> str:
    """`complete` says that no fit ran out of its budget."""
    given, best = scores[AS_GIVEN], min(scores, key=lambda reading: scores[reading].misfit)
    if scores[best].misfit < _FAR_BETTER * given.misfit:
        return (
            f"The {best.name} data fit far better: a misfit of {scores[best].misfit:.0%}, against "
            f"{given.misfit:.0%} as they are. To mend that, {best.remedy}."
            + ("" if complete else " There was no time to try every other reading.")
        )
    if not complete:
        return _OUT_OF_TIME
    verdict = "neither conjugating nor transposing fits far better"
    if given.unexplained <= POOR_FIT:
        return verdict
    return (
        f"{verdict}, but a quick fit leaves {given.unexplained:.0%} of the data unexplained, so this settles nothing. "
        "The target may absorb, be strong or reach outside the square, or the rig may be off. `bpdiff invert --method "
        "gauss_newton` tries each of those."
    )
