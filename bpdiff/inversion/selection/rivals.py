"""Hypotheses that contradict what the user has stated. They are scored like any other, and reported but not adopted.

Each is fitted to a small part of the data, beside the best hypothesis on that same part.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bpdiff.calibration.rig import ANY_GAIN, NOTHING, Unknown, identifiable
from bpdiff.inversion.misfit import Misfit
from bpdiff.inversion.optimisers.gauss_newton import Watch
from bpdiff.inversion.optimisers.stopping import POOR_FIT
from bpdiff.inversion.selection.candidates import Candidate, priced
from bpdiff.inversion.selection.hints import CLEAR_HINT, FAINT_HINT
from bpdiff.inversion.selection.hypotheses import NO_FAULTS, Hypothesis, Start, Task, part_of
from bpdiff.inversion.selection.reduction import quick_selection
from bpdiff.inversion.selection.score import ASSUMPTIONS
from bpdiff.inversion.selection.starts import searched_starts
from bpdiff.physics.acquisition import Acquisition, has_transceivers, measured, receivers_move
from bpdiff.physics.antennas import receivers_on_grid
from bpdiff.physics.quantities import seems_to_be_sound

# Shares of the score's K. A misreading is a little cheaper than a gain, since the conjugated data of a weak target are
# nearly its mirror image's times one. A wider square has far more unknowns than the stated one, and costs more.
_MISREADING, _POLARISATION, _WIDER = 0.9, 1.0, 1.5
_WIDENING = 1.6
_OUTSIDE = 0.02  # of ∫|η|²: a wider fit that only follows the noise has less of it outside the stated square


class Reading(NamedTuple):
    """One way to read the array in the file."""

    conjugated: bool = False
    transposed: bool = False

    def of(self, task: Task) -> Task:
        data, acquisition, _, noise = task
        if self.transposed:
            acquisition = dataclasses.replace(acquisition, mask=measured(acquisition).swapaxes(1, 2))  # type: ignore[arg-type]
            weights = None if noise.weights is None else noise.weights.swapaxes(1, 2)
            data, noise = data.swapaxes(1, 2), dataclasses.replace(noise, weights=weights)
        return Task(data.conj() if self.conjugated else data, acquisition, task.request, noise)

    @property
    def assumptions(self) -> float:
        return _MISREADING + (1 - _MISREADING) * all(self) if any(self) else 0.0


class WiderSquare(NamedTuple):
    width: float


class Polarisation(NamedTuple):
    name: str | None


Cause = Reading | WiderSquare | Polarisation | Unknown  # an unknown is one that the user has ruled out


class Rival(NamedTuple):
    """A rival's result on a part of the data.

    `lead` is the nats by which it beats the best hypothesis. `share` and `best_share` are the relative residuals of the
    two.
    """

    cause: Cause
    lead: float
    share: float
    best_share: float


def other_readings(acquisition: Acquisition) -> list[Reading]:
    """The ways in which the data may have been misread. Reciprocal data, of transceivers, equal their transpose."""
    is_square = len(acquisition.receivers) == len(acquisition.sources) and not receivers_move(acquisition)
    transposed = [Reading(False, True), Reading(True, True)] if is_square and not has_transceivers(acquisition) else []
    return [Reading(conjugated=True), *transposed]


def winning_rival(best: Candidate, misfit: Misfit, is_poor: bool, watch: Watch) -> Rival | None:
    """The rival that beats the `best` candidate by most, or None if none beats it.

    `misfit` is that candidate's final one. A wider square and ruled-out unknowns are tried only if the fit `is_poor`.
    """
    rivals = [*_rivals(best, misfit, watch, is_poor)]
    rivals += [*_wider_square(best, misfit, watch)] if is_poor else []
    return max((rival for rival in rivals if rival.lead > 0), key=lambda rival: rival.lead, default=None)


def hinted_unknown(best: Candidate) -> Unknown | None:
    """The ruled-out unknown that the score test clearly points to, if any. It needs no fit, so it serves large data."""
    hints = {unknown: best.hint(unknown, sharp=True) for unknown in _ruled_out(best.task)}
    return max((unknown for unknown in hints if hints[unknown] > CLEAR_HINT), key=hints.__getitem__, default=None)


class _Trial(NamedTuple):
    """The best hypothesis refitted to a small part of the data, as the reference against which rivals are scored."""

    reference: Candidate

    @classmethod
    def of(cls, best: Candidate, misfit: Misfit, watch: Watch, widening: float = 1.0) -> "_Trial | None":
        if (selection := quick_selection(best.task.acquisition, widening=widening)) is None:
            return None
        task = part_of(best.task, best.hypothesis.faults, selection)
        start = Start(misfit.stack, int(misfit.equation.is_opaque(misfit.eta)), misfit.rig.lengths, misfit.rig.gains[0])
        hypothesis = best.hypothesis._replace(start=start, faults=NO_FAULTS)
        return cls(Candidate(task, hypothesis, watch)) if task.data.any((1, 2)).all() else None

    def could_be_won(self, free: Unknown, assumptions: float) -> bool:
        task, rough = self.reference.task, self.reference.rough
        return priced(rough.misfit, Hypothesis(free), task, assumptions, unexplained=False) < self.reference.score(
            rough
        )

    def fitted(self, task: Task, hypothesis: Hypothesis) -> Candidate:
        hypothesis = hypothesis._replace(polarisation=hypothesis.polarisation or self.reference.hypothesis.polarisation)
        if Unknown.GAINS in hypothesis.free and hypothesis.start.eta is None:
            hypothesis = hypothesis._replace(start=searched_starts(task, hypothesis, self.reference.watch)[-1])
        return Candidate(task, hypothesis, self.reference.watch, give_up=2 * POOR_FIT)

    def against(self, other: Candidate, cause: Cause, assumptions: float) -> Rival:
        reference = self.reference.rough
        lead = self.reference.score(reference) - other.score(other.rough, assumptions)
        return Rival(cause, lead, *(fit.misfit.residual_share for fit in (other.rough, reference)))


def _rivals(best: Candidate, misfit: Misfit, watch: Watch, is_poor: bool) -> Iterator[Rival]:
    if (trial := _Trial.of(best, misfit, watch)) is None:
        return
    task, (free, start, *_) = trial.reference.task, trial.reference.hypothesis
    required = task.request.required
    for reading in other_readings(task.acquisition):
        for kept in dict.fromkeys([required, required | (free & Unknown.GAINS if is_poor else NOTHING)]):
            if trial.could_be_won(kept, reading.assumptions):
                yield trial.against(trial.fitted(reading.of(task), Hypothesis(kept)), reading, reading.assumptions)
    # TE waves are a special case of a density. So it is the density that must pay a whole assumption against them.
    price = ASSUMPTIONS[Unknown.DENSITY] - _POLARISATION if Unknown.DENSITY in free else _POLARISATION
    if _may_be_misstated(task) and trial.could_be_won(NOTHING, price):
        other = trial.reference.hypothesis.in_other_polarisation(task)
        kept = other.free & (required | ~(Unknown.ABSORPTION | Unknown.ANTENNAS))
        # Half of the medium lies within a cycle of the other equation's, and spares the search for a gain.
        other = other._replace(free=kept, start=Start(misfit.stack[0] / 2, 0, start.lengths, start.gain))
        yield trial.against(trial.fitted(task, other), Polarisation(other.polarisation), price)
    for unknown in _ruled_out(task) & _ruled_out(best.task) if is_poor else ():
        if trial.reference.hint(unknown, sharp=False) > FAINT_HINT:
            freed = Hypothesis(free | unknown | (Unknown.GAINS if unknown & ANY_GAIN else NOTHING), start)
            yield trial.against(trial.fitted(task, freed), unknown, 0)


def _may_be_misstated(task: Task) -> bool:
    """True if it is worth testing whether the stated polarisation is wrong.

    Sound has none, at one frequency TM and TE can imitate each other, and if none was stated both have been tried.
    """
    is_sound = seems_to_be_sound(task.acquisition) or Unknown.DENSITY in task.request.required
    return task.acquisition.polarisation is not None and not is_sound and len(task.data) > 1


def _wider_square(best: Candidate, misfit: Misfit, watch: Watch) -> Iterator[Rival]:
    """Yields a fit on a wider square as a rival, if it puts a clear share of the medium outside the stated one."""
    if best.task.request.background is not None or (trial := _Trial.of(best, misfit, watch, _WIDENING)) is None:
        return
    task = trial.reference.task
    wider = dataclasses.replace(task.acquisition, width=_WIDENING * task.acquisition.width)
    if receivers_move(wider) and receivers_on_grid(wider).any():
        return
    free = best.hypothesis.free & (Unknown.GAINS | Unknown.ABSORPTION)
    found = trial.fitted(task._replace(acquisition=wider), Hypothesis(free))
    inside, mass = np.abs(wider.coordinates) <= task.acquisition.width / 2, np.abs(found.rough.misfit.contrast) ** 2
    if mass[np.ix_(inside, inside)].sum() < (1 - _OUTSIDE) * mass.sum():
        yield trial.against(found, WiderSquare(wider.width), _WIDER)


def _ruled_out(task: Task) -> Unknown:
    request = task.request
    fixed = identifiable(task.acquisition) & ~(request.required | request.optional | Unknown.SPEED)
    if Unknown.SPEED in request.required:
        fixed &= ~Unknown.RADIUS
    # Beside optional gains, it is their number that rules out those of the antennas, and not the user.
    return fixed & ~Unknown.ANTENNAS if Unknown.GAINS in request.optional else fixed
