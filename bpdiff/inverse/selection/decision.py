"""Letting the data decide the premises of a fit: the conventions, the polarisation, and the grid.

A selection among hypotheses is made under the premises as they were given. Where its fit points to others, a whole
selection is made under those too, and the better one is kept. A fit on a wider or a finer grid is then restated on the
user's, so that results and samples always have its shape.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from bpdiff.errors import BpdiffError
from bpdiff.inverse.density import stands_in_for_te
from bpdiff.inverse.instrument import AXIS_OFFSET, RECEIVER_OFFSET, Unknown
from bpdiff.inverse.optimisers.stopping import POOR_FIT, Outcome
from bpdiff.inverse.reading import Reading, other_readings
from bpdiff.inverse.selection.alternatives import (
    WIDENING,
    Alternative,
    Cause,
    FinerGrid,
    Polarisation,
    Trial,
    WiderSquare,
    better_reading,
    evident_reading,
    is_poor,
    winning_alternatives,
)
from bpdiff.inverse.selection.candidates import Candidate
from bpdiff.inverse.selection.grids import error_of_grid, reaches_the_edge, share_in_margin, wider_grid
from bpdiff.inverse.selection.hypotheses import Start, Task
from bpdiff.inverse.selection.premises import AS_STATED, STATED_GRID, FittingGrid, Premises
from bpdiff.inverse.selection.proposals import is_unconfirmed
from bpdiff.inverse.selection.score import ASSUMPTIONS, cost_of_medium
from bpdiff.inverse.settings import InversionProgress
from bpdiff.physics.acquisition import MIN_POINTS_PER_WAVELENGTH, wavelengths_across
from bpdiff.physics.optics.multislice import STRONGEST, strength
from bpdiff.typing import Progress

# What other premises add to the score's K, where the image itself points to them.
_GOES_ON = 0.0  # a medium that goes on beyond the edge is no less likely than one that ends exactly there
_SPECIAL_CASE = -1.0  # TE waves against a density of 1 + η, which fits closer by taking up the grid's error at edges
_EXACT_MODEL = -1.0  # a finer grid against one that is known to err, and whose error the image takes up
_DECISIVE = 1.0  # on top of their own penalty, to contradict what the user has stated
_EDGE_WIDENING = 1.3  # a target that the square only just misses needs less room than one that lies outside it
_BEYOND_THE_EDGE = 5e-4  # of ∫|η|²: the blur of a medium that does end at the edge is less
_WIDEST_FULL_SOLVE = {2: 60, 3: 6.5}  # wavelengths, for a camera, by the number of dimensions: minutes of two cores
_MOST_CHANGES = 4  # of the premises, each of which may cost several selections


class Selector(NamedTuple):
    """A way to fit a task under fixed premises. `select` has the arguments of `loop.select`.

    A linear method can follow the data in nothing but their reading.
    """

    select: Callable[[Task, Progress, Start | None, Callable[[Candidate], None]], Candidate]
    is_linear: bool = False


class Attempt(NamedTuple):
    premises: Premises
    best: Candidate

    def score(self, assumptions: float = 0.0) -> float:
        """The score of its final fit, charged for further `assumptions`.

        An edge is as many times as many pixels long as the grid is finer, and no harder to describe.
        """
        best, fit = self.best, self.best.final
        return best.score(fit, assumptions) - (1 - 1 / self.premises.grid.factor) * cost_of_medium(fit.likelihood)


class Decision(NamedTuple):
    """The best attempt, and the alternative that beats it, if there is one that could not be adopted."""

    premises: Premises
    best: Candidate
    alternative: Alternative | None


class _Change(NamedTuple):
    cause: Cause
    premises: Premises
    assumptions: float


class _Misread(Exception):
    """Ends the selection on data that are evidently to be read in another way. Its argument is that `Reading`."""


def decide(task: Task, progress: Progress, selector: Selector) -> Decision:
    """Raises `BpdiffError` if the data decisively contradict a convention that the user has stated."""
    fitter = _Fitter(task, progress, selector)
    if selector.is_linear:
        return _in_best_reading(fitter)
    left_behind: set[Premises] = set()
    try:
        present = fitter.attempt(AS_STATED)
    except _Misread as misread:
        present = fitter.attempt(Premises(reading=misread.args[0]))
        left_behind.add(AS_STATED)
    if (premises := _for_full_solve(present)) is not None:
        with contextlib.suppress(BpdiffError):  # without the memory for it, the verdict says that the medium is strong
            present = fitter.attempt(premises, Start(present.best.final.likelihood.stack))
    while present.best.final.outcome is not Outcome.STOPPED:
        alternatives = winning_alternatives(present.best, lambda _: progress("Looking for a cause"))
        alternatives = [
            alternative
            for alternative in alternatives
            if _premises_of(alternative.cause, present.premises, task) not in left_behind
        ]
        changes = _changes(present, alternatives, task) if len(left_behind) < _MOST_CHANGES else ()
        not_adopted: list[Alternative] = []
        for change in (one for one in changes if one.premises not in left_behind):
            other = fitter.change(change, present)
            if other and other.best.final.outcome is Outcome.STOPPED:
                return Decision(*other, None)
            if other and not _is_better(change, other, present):
                continue
            if other and isinstance(change.cause, WiderSquare) and (better := fitter.with_sign_of(other, present)):
                present = better
                break
            if other and _may_adopt(change, other, present, task):
                left_behind.add(present.premises)
                present = other
                break
            not_adopted.append(_as_alternative(change, other or present, present))
        else:
            return Decision(*present, next(iter(not_adopted + alternatives), None))
    return Decision(*present, None)


def _for_full_solve(present: Attempt) -> Premises | None:
    """The premises of the whole wave equation, if the medium is too strong for multi-slice propagation.

    It is None if the user has stated the propagation, or if the full solve would take far too long.
    """
    fit, acquisition = present.best.final, present.best.task.acquisition
    if not acquisition.camera or acquisition.camera.propagation or fit.outcome is Outcome.STOPPED:
        return None
    across = wavelengths_across(acquisition).max()
    if (
        across > _WIDEST_FULL_SOLVE[acquisition.grid.dimensions]
        or strength(fit.likelihood.contrast, acquisition) <= STRONGEST
    ):
        return None
    factor = math.ceil(MIN_POINTS_PER_WAVELENGTH * across / (acquisition.grid_size - 1))
    return present.premises._replace(propagation="full", grid=FittingGrid(factor=factor))


def _in_best_reading(fitter: "_Fitter") -> Decision:
    """A linear method's decision. Its own image cannot judge a reading, so a quick nonlinear fit does."""
    present, task = fitter.attempt(AS_STATED), fitter.task
    is_poor_image = not present.best.final.likelihood.powers.unexplained_share <= POOR_FIT
    trial = (
        Trial.from_empty_space(task, lambda _: fitter.progress("Trying other conventions")) if is_poor_image else None
    )
    if not trial or not (alternative := better_reading(trial)) or alternative.share > POOR_FIT:
        return Decision(*present, None)
    if _stated_field(alternative.cause, task):
        raise _contradiction(alternative, task)
    return Decision(*fitter.attempt(Premises(reading=cast(Reading, alternative.cause))), None)


def _changes(present: Attempt, alternatives: list[Alternative], task: Task) -> Iterator[_Change]:
    """Yields the premises that the alternatives stand for, and then those that the image itself points to."""
    premises, likelihood, request = present.premises, present.best.final.likelihood, present.best.task.request
    acquisition, grid = likelihood.instrument.stated, present.premises.grid
    for alternative in alternatives:
        if (other := _premises_of(alternative.cause, premises, task)) is not None:
            cause = alternative.cause
            yield _Change(cause, other, ASSUMPTIONS[cause] if isinstance(cause, Unknown) else alternative.assumptions)
    if stands_in_for_te(likelihood.stack[0], likelihood.density, acquisition, request):
        yield _Change(Polarisation("TE"), premises.in_polarisation("TE"), _SPECIAL_CASE)
    if is_unconfirmed(present.best.hypothesis, present.best.final):
        return  # a false medium is often strong and everywhere, and more unknowns would only fit it closer
    if reaches_the_edge(likelihood.stack) and (wider := wider_grid(grid, task.acquisition, _EDGE_WIDENING)):
        yield _Change(WiderSquare(wider.width(task.acquisition)), premises._replace(grid=wider), _GOES_ON)
    taken = present.best.hypothesis.taken(acquisition)
    error = (
        0.0
        if likelihood.equation.is_opaque(likelihood.eta)
        else error_of_grid(likelihood.contrast, likelihood.density, taken)
    )
    if error > max(2 * request.settings.solver_error, likelihood.powers.noise_share):
        finer = grid._replace(factor=grid.factor + 1)
        cause = FinerGrid(finer.factor * (task.acquisition.grid_size - 1) + 1, error)
        yield _Change(cause, premises._replace(grid=finer), _EXACT_MODEL)


def _premises_of(cause: Cause, present: Premises, task: Task) -> Premises | None:
    """The premises that an alternative stands for. An unknown that the user has ruled out stands for none."""
    if isinstance(cause, Reading):
        return present._replace(reading=present.reading.then(cause))
    if isinstance(cause, Polarisation):
        return present.in_polarisation(None if cause.name == task.acquisition.polarisation else cause.name)
    if isinstance(cause, WiderSquare) and (wider := wider_grid(present.grid, task.acquisition, WIDENING)):
        return present._replace(grid=wider)
    if isinstance(cause, Unknown) and cause in task.request.optional:
        return present._replace(unknowns=present.unknowns | cause)
    return None


def _is_better(change: _Change, other: Attempt, present: Attempt) -> bool:
    """Whether the other premises score better. A wider square must also have put some of the medium in its margin."""
    added = other.premises.grid.factor * (other.premises.grid.margin - present.premises.grid.margin)
    is_used = not added or share_in_margin(other.best.final.likelihood.stack, added) > _BEYOND_THE_EDGE
    return is_used and other.score(change.assumptions) < present.score()


def _may_adopt(change: _Change, other: Attempt, present: Attempt, task: Task) -> bool:
    """Whether premises that fit better may replace the present ones. If they decisively may not, it raises."""
    cause, request = change.cause, task.request
    if isinstance(cause, WiderSquare | FinerGrid | Unknown):
        return not request.has_own_regulariser
    if not _stated_field(cause, task):
        return True
    # Sound whose density is 1 + η obeys the equation of TE waves, so a fit with a density contradicts nothing.
    may_be_sound = isinstance(cause, Polarisation) and present.best.final.likelihood.density is not None
    is_decisive = other.score(change.assumptions + _DECISIVE) < present.score()
    if is_decisive and not may_be_sound and not is_poor(other.best.final.likelihood):
        raise _contradiction(_as_alternative(change, other, present), task)
    return False


def _stated_field(cause: Cause, task: Task) -> str | None:
    """The field of the acquisition that this cause would change, if the user has stated it."""
    field = "polarisation" if isinstance(cause, Polarisation) else None
    field = "time_convention" if isinstance(cause, Reading) and cause.conjugated else field
    return field if field in task.request.stated else None


def _contradiction(alternative: Alternative, task: Task) -> BpdiffError:
    """The error for data that decisively contradict what the user has stated."""
    field = str(_stated_field(alternative.cause, task))
    return BpdiffError(
        f"The data of medium {task.request.first_medium} contradict the stated {field} = "
        f'"{getattr(task.acquisition, field)}". {alternative.words(task.acquisition)} Or leave {field} out, and the '
        "data decide."
    )


def _as_alternative(change: _Change, other: Attempt, present: Attempt) -> Alternative:
    lead = present.score() - other.score(change.assumptions)
    shares = (attempt.best.final.likelihood.residual_share for attempt in (other, present))
    return Alternative(change.cause, change.assumptions, lead, *shares)


@dataclasses.dataclass
class _Fitter:
    """Makes the selection once for each set of premises and each sign of the start."""

    task: Task
    progress: Progress
    selector: Selector
    _attempts: dict[tuple[Premises, int], Attempt] = dataclasses.field(default_factory=dict)
    _steps: itertools.count = dataclasses.field(default_factory=itertools.count)

    def attempt(self, premises: Premises, start: Start | None = None) -> Attempt:
        if (key := (premises, start.sign if start else 0)) not in self._attempts:
            task, callback = premises.applied(self.task), self.task.request.callback

            def watched(seen: InversionProgress) -> bool | None:
                assert callback
                return callback(
                    dataclasses.replace(seen, step=next(self._steps), eta=premises.grid.to_stated(seen.eta[None])[0])
                )

            request = dataclasses.replace(task.request, callback=callback and watched)
            is_first_attempt = key == (AS_STATED, 0)
            if not is_first_attempt:
                request = dataclasses.replace(request, checkpoint=None)
            if premises.grid != STATED_GRID and request.has_own_regulariser:
                request = dataclasses.replace(request, penalty=None)
            inspect = self._stop_if_misread if is_first_attempt else lambda _: None
            best = self.selector.select(task._replace(request=request), self.progress, start, inspect)
            self._attempts[key] = Attempt(premises, best)
        return self._attempts[key]

    def with_sign_of(self, other: Attempt, present: Attempt) -> Attempt | None:
        """The present premises from a start of the sign that `other` had, if that fits better or was stopped.

        A wider square has more unknowns, so it is sooner given a start of one sign. It must not win by that alone.
        """
        if (sign := other.best.hypothesis.start.sign) in (0, present.best.hypothesis.start.sign):
            return None
        again = self.attempt(present.premises, Start(sign=sign))
        return again if again.best.final.outcome is Outcome.STOPPED or again.score() < present.score() else None

    def _stop_if_misread(self, first: Candidate) -> None:
        """A stated convention is contradicted only once every other hypothesis has had its chance."""
        is_fixed = "time_convention" in self.task.request.stated
        readings = [one for one in other_readings(self.task.acquisition) if not (one.conjugated and is_fixed)]
        if reading := evident_reading(first, readings, lambda _: self.progress("Trying other conventions")):
            raise _Misread(reading)

    def change(self, change: _Change, present: Attempt) -> Attempt | None:
        """The attempt under other premises, or None if their grid is too large for this machine.

        A finer grid starts from the present medium, which may have taken a search to find.
        """
        start = Start(present.best.final.likelihood.stack) if isinstance(change.cause, FinerGrid) else None
        try:
            return self.attempt(change.premises, start)
        except BpdiffError:
            if change.premises.grid == present.premises.grid:
                raise
            return None


def on_stated_grid(best: Candidate, grid: FittingGrid, task: Task) -> Candidate:
    """A fit on another `grid`, restated for the `task` on the user's.

    What that grid cannot give, such as the echo of the part beyond its edge, is taken off the data. The restated
    medium then leaves the same residual as the fit did, and its likelihood is centred where the fit's was.
    """
    fitted, shrinkage = best.final.likelihood, best.final.likelihood.instrument.stated.width / task.acquisition.width
    in_widths = np.ones_like(fitted.instrument.lengths)
    in_widths[RECEIVER_OFFSET] = in_widths[AXIS_OFFSET] = shrinkage
    lengths = {name: in_widths * getattr(fitted.instrument, name) for name in ("lengths", "settled")}
    instrument = dataclasses.replace(fitted.instrument, stated=task.acquisition, **lengths)
    equation = dataclasses.replace(fitted.equation, acquisition=task.acquisition, background=task.request.background)
    restated = dataclasses.replace(
        fitted, instrument=instrument, equation=equation, eta=grid.to_stated(fitted.eta), parts=()
    )
    # Solving refits any free gains, which must stay as the fit left them.
    restated = dataclasses.replace(restated.including(len(task.data)), instrument=instrument)
    beyond = (fitted.recorded != 0) * (fitted.prediction - restated.prediction)
    likelihood = dataclasses.replace(restated, recorded=(fitted.recorded - beyond).astype(np.complex64))
    return Candidate(task, best.hypothesis, best.watch).ending_at(best.final._replace(likelihood=likelihood))
