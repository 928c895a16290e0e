"""Hypotheses that depart from what was given: another reading, polarisation or square, or a ruled-out unknown.

Each is fitted to a small part of the data, beside the best hypothesis on that same part, and scored like any other.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bpdiff.inverse.instrument import ANY_GAIN, NOTHING, Unknown, identifiable
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.gauss_newton import Iterate, Watch
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.inverse.reading import AS_GIVEN, Reading, other_readings
from bpdiff.inverse.selection.candidates import Candidate, penalised_score
from bpdiff.inverse.selection.grids import share_in_margin
from bpdiff.inverse.selection.hints import CLEAR_HINT, FAINT_HINT
from bpdiff.inverse.selection.hypotheses import NO_FAULTS, Hypothesis, Start, Task, part_of
from bpdiff.inverse.selection.proposals import has_few_data, is_lost
from bpdiff.inverse.selection.reduction import quick_selection
from bpdiff.inverse.selection.score import ASSUMPTIONS
from bpdiff.inverse.selection.starts import searched_starts
from bpdiff.physics.acquisition import Acquisition, is_volume
from bpdiff.physics.antennas import has_many_places, receivers_on_grid
from bpdiff.physics.quantities import seems_to_be_sound

# Of the data's norm, beyond white noise. Careful measurements leave 5 to 10%, of errors that are not white.
SUSPECT = 0.08
WIDENING = 1.6  # times the width: enough for a target that lies just outside the square
# Shares of the score's K. A wider square has far more unknowns than the stated one, and costs more.
_POLARISATION, _WIDER = 1.0, 1.5
_OUTSIDE = 0.02  # of ∫|η|²: a wider fit that only follows the noise has less of it outside the stated square
_RULED_OUT = {
    Unknown.RADIUS: ("a wrong wave speed, or a wrong radius of the antennas", "self_calibrate"),
    Unknown.GAINS: ("a wrong gain or wave speed", "self_calibrate"),
    Unknown.CENTRE: ("receivers whose circle is off centre", "self_calibrate"),
    Unknown.ABSORPTION: ("absorption", "absorption"),
    Unknown.DENSITY: ("a contrast of density", "density"),
    Unknown.ANTENNAS: ("antennas whose gains differ", "self_calibrate"),
}


class WiderSquare(NamedTuple):
    width: float


class FinerGrid(NamedTuple):
    grid_size: int
    error: float  # of the data, on the present grid


class Polarisation(NamedTuple):
    name: str | None


Cause = Reading | WiderSquare | FinerGrid | Polarisation | Unknown  # an unknown is one that the user has ruled out


class Alternative(NamedTuple):
    """An alternative's result.

    `lead` is the nats by which it beats the best hypothesis, once it has paid for its `assumptions`. `share` and
    `best_share` are the relative residuals of the two.
    """

    cause: Cause
    assumptions: float
    lead: float
    share: float
    best_share: float

    def words(self, acquisition: Acquisition) -> str:
        """The cause and its remedy, for a user."""
        cause, shares = self.cause, f"a residual of {self.share:.0%}, against {self.best_share:.0%}"
        if isinstance(cause, Unknown):
            return looks_like(cause)
        if isinstance(cause, Reading):
            return f"The {cause.name} data leave {shares} as they are. To mend that, {cause.remedy(acquisition)}."
        if isinstance(cause, WiderSquare):
            evidence = f"one of width {cause.width:.3g} leaves {shares}"
            if self.share == self.best_share:  # no fit was made
                evidence = "the image ends at its edge, and a wider grid would be too large"
            return f"The target seems to reach outside the imaged square: {evidence}. Change its width or centre."
        if isinstance(cause, FinerGrid):
            return _too_strong_for_grid(cause)
        field = "in the imaged plane" if cause.name == "TE" else "along the axis"
        otherwise = " or, for sound, density=True" * (cause.name == "TE")
        return (
            f"These seem to be {cause.name} data, with the electric field {field}: as such they leave {shares} as they "
            f'are stated. Set polarisation = "{cause.name}"{otherwise}.'
        )


def looks_like(unknown: Unknown) -> str:
    cause, argument = _RULED_OUT[unknown]
    return f"The residual looks like {cause}. Leave out {argument}, so that this is estimated where it helps."


def _too_strong_for_grid(finer: FinerGrid) -> str:
    return (
        f"The waves in this medium are too short for the grid, on which its data err by {finer.error:.0%}. Use a "
        f"grid_size of {finer.grid_size}, or lower frequencies."
    )


def is_poor(likelihood: Likelihood) -> bool:
    """Whether the residual is large enough to seek a cause: it has a pattern, or exceeds the noise.

    A target outside the square passes for noise, so the noise counts only where it is measured.
    """
    powers = likelihood.powers
    return likelihood.leaves_a_pattern(SUSPECT) or powers._replace(white=powers.white * powers.is_shown).is_poor(
        SUSPECT
    )


def winning_alternatives(best: Candidate, watch: Watch) -> list[Alternative]:
    """The alternatives that beat the selected fit, with the clearest first.

    They are tried if that fit is poor, or has freed an unknown unasked, which may stand in for a mistake. A wider
    square and ruled-out unknowns are tried only in the first case.
    """
    likelihood = best.final.likelihood
    poor = bool(likelihood.recorded.any()) and is_poor(likelihood)
    may_lack_one = best.untried and likelihood.powers.leaves_more_than(2 * best.task.request.settings.solver_error)
    if not (poor or may_lack_one or likelihood.instrument.free & best.task.request.optional):
        return []
    alternatives = [
        *_alternatives(best, likelihood, watch, poor),
        *(_wider_square(best, likelihood, watch) if poor else ()),
    ]
    return sorted(
        (alternative for alternative in alternatives if alternative.lead > 0), key=lambda alternative: -alternative.lead
    )


def evident_reading(first: Candidate, readings: Sequence[Reading], watch: Watch) -> Reading | None:
    """The first of the `readings` in which many data fit well with no further unknown, where the `first` fit is lost.

    To find it at once spares a search through all other hypotheses, which would take many times as long as the fit.
    """
    likelihood, required = first.coarse.likelihood, first.task.request.required
    if likelihood.powers.unexplained_share <= POOR_FIT or Unknown.GAINS in required:
        return None
    if not readings or (trial := Trial.of(first, likelihood, watch)) is None:
        return None

    def fitted(reading: Reading) -> Iterate:
        return trial.read_as(reading, required).coarse

    for reading in readings:
        # A faulty antenna can pass for noise in one reading, so the whole residual must be far smaller too.
        if not is_lost(fit := fitted(reading)) and not has_few_data(fit):
            return reading if 2 * fit.likelihood.residual_share < fitted(AS_GIVEN).likelihood.residual_share else None
    return None


def better_reading(trial: "Trial") -> Alternative | None:
    """The reading that scores best, if it beats the trial's own. Where that one fits well, no other is tried."""
    if trial.reference.coarse.likelihood.residual_share < SUSPECT:
        return None
    readings = other_readings(trial.reference.task.acquisition)
    each = (trial.against(trial.read_as(reading, NOTHING), reading, reading.assumptions) for reading in readings)
    return max((one for one in each if one.lead > 0), key=lambda one: one.lead, default=None)


def hinted_unknown(best: Candidate) -> Unknown | None:
    """The ruled-out unknown that the score test clearly points to, if any. It needs no fit, so it serves large data."""
    hints = {unknown: best.hint(unknown, final=True) for unknown in _ruled_out(best.task)}
    return max((unknown for unknown in hints if hints[unknown] > CLEAR_HINT), key=hints.__getitem__, default=None)


class Trial(NamedTuple):
    """The best hypothesis refitted to a small part of the data, against which alternatives are scored."""

    reference: Candidate

    @classmethod
    def of(cls, best: Candidate, likelihood: Likelihood, watch: Watch, widening: float = 1.0) -> "Trial | None":
        if (selection := quick_selection(best.task.acquisition, widening=widening)) is None:
            return None
        task = part_of(best.task, best.hypothesis.faults, selection)
        start = Start(
            likelihood.stack,
            int(likelihood.equation.is_opaque(likelihood.eta)),
            likelihood.instrument.lengths,
            likelihood.instrument.gains[0],
        )
        hypothesis = best.hypothesis._replace(start=start, faults=NO_FAULTS)
        return cls(Candidate(task, hypothesis, watch)) if task.data.any((1, 2)).all() else None

    @classmethod
    def from_empty_space(cls, task: Task, watch: Watch) -> "Trial | None":
        """The trial for data that have no fit yet. Its reference is the stated instrument and a lossless medium."""
        if (selection := quick_selection(task.acquisition)) is None or not selection.of(task.data).any((1, 2)).all():
            return None
        return cls(Candidate(part_of(task, NO_FAULTS, selection), Hypothesis(NOTHING), watch))

    def could_be_won(self, free: Unknown, assumptions: float) -> bool:
        task, coarse = self.reference.task, self.reference.coarse
        return penalised_score(
            coarse.likelihood, Hypothesis(free), task, assumptions, unexplained=False
        ) < self.reference.score(coarse)

    def fitted(self, task: Task, hypothesis: Hypothesis) -> Candidate:
        hypothesis = hypothesis._replace(polarisation=hypothesis.polarisation or self.reference.hypothesis.polarisation)
        if Unknown.GAINS in hypothesis.free and hypothesis.start.eta is None:
            hypothesis = hypothesis._replace(start=searched_starts(task, hypothesis, self.reference.watch)[-1])
        return Candidate(task, hypothesis, self.reference.watch, give_up=2 * POOR_FIT)

    def read_as(self, reading: Reading, free: Unknown) -> Candidate:
        """A fit from empty space, of the same part of the data in another reading."""
        return self.fitted(self.reference.task.read_as(reading), Hypothesis(free))

    def against(self, other: Candidate, cause: Cause, assumptions: float) -> Alternative:
        reference = self.reference.coarse
        lead = self.reference.score(reference) - other.score(other.coarse, assumptions)
        return Alternative(
            cause, assumptions, lead, *(fit.likelihood.residual_share for fit in (other.coarse, reference))
        )


def _alternatives(best: Candidate, likelihood: Likelihood, watch: Watch, poor: bool) -> Iterator[Alternative]:
    if (trial := Trial.of(best, likelihood, watch)) is None:
        return
    task, (free, start, *_) = trial.reference.task, trial.reference.hypothesis
    required = task.request.required
    for reading in other_readings(task.acquisition):
        for kept in dict.fromkeys([required, required | (free & Unknown.GAINS if poor else NOTHING)]):
            if trial.could_be_won(kept, reading.assumptions):
                yield trial.against(trial.read_as(reading, kept), reading, reading.assumptions)
    # TE waves are a special case of a density. So it is the density that must pay a whole assumption against them.
    assumptions = ASSUMPTIONS[Unknown.DENSITY] - _POLARISATION if Unknown.DENSITY in free else _POLARISATION
    if _may_be_misstated(task) and trial.could_be_won(NOTHING, assumptions):
        other = trial.reference.hypothesis.in_other_polarisation(task)
        kept = other.free & (required | ~(Unknown.ABSORPTION | Unknown.ANTENNAS))
        # Start from half the fitted contrast. That avoids cycle skipping in the other polarisation.
        other = other._replace(free=kept, start=Start(likelihood.stack[:1] / 2, 0, start.lengths, start.gain))
        yield trial.against(trial.fitted(task, other), Polarisation(other.polarisation), assumptions)
    for unknown in best.untried | (_ruled_out(task) & _ruled_out(best.task) if poor else NOTHING):
        if trial.reference.hint(unknown, final=False) > FAINT_HINT:
            freed = Hypothesis(free | unknown | (Unknown.GAINS if unknown & ANY_GAIN else NOTHING), start)
            yield trial.against(trial.fitted(task, freed), unknown, 0)


def _may_be_misstated(task: Task) -> bool:
    """True if it is worth testing whether the stated polarisation is wrong.

    Sound and volumes have none, at one frequency TM and TE can imitate each other, and if none was stated both have
    been tried.
    """
    asked_for = task.request.required & ~task.request.optional
    is_sound = seems_to_be_sound(task.acquisition) or Unknown.DENSITY in asked_for
    has_none = is_sound or is_volume(task.acquisition)
    return task.acquisition.polarisation is not None and not has_none and len(task.data) > 1


def _wider_square(best: Candidate, likelihood: Likelihood, watch: Watch) -> Iterator[Alternative]:
    """Yields a fit on a wider square as an alternative, if a clear share of its medium is outside the stated one."""
    if best.task.request.background is not None or (trial := Trial.of(best, likelihood, watch, WIDENING)) is None:
        return
    task = trial.reference.task
    wider = dataclasses.replace(task.acquisition, width=WIDENING * task.acquisition.width)
    if has_many_places(wider) and receivers_on_grid(wider).any():
        return
    free = best.hypothesis.free & (Unknown.GAINS | Unknown.ABSORPTION)
    found = trial.fitted(task._replace(acquisition=wider), Hypothesis(free))
    margin = int(np.sum(wider.coordinates > task.acquisition.width / 2))
    if share_in_margin(found.coarse.likelihood.stack, margin) > _OUTSIDE:
        yield trial.against(found, WiderSquare(wider.width), _WIDER)


def _ruled_out(task: Task) -> Unknown:
    request = task.request
    fixed = identifiable(task.acquisition) & ~(request.required | request.optional | Unknown.SPEED)
    if Unknown.SPEED in request.required:
        fixed &= ~Unknown.RADIUS
    # Beside optional gains, it is their number that rules out those of the antennas, and not the user.
    return fixed & ~Unknown.ANTENNAS if Unknown.GAINS in request.optional else fixed
