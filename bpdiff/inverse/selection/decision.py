"""Letting the data decide the premises of a fit: the conventions, the polarisation, and the grid.

A selection among hypotheses is made under the premises as they were given. Where its fit points to others, a whole
selection is made under those too, and the better one is kept. A fit on a wider or a finer grid is then restated on the
user's, so that results and samples always have its shape.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bpdiff.errors import BpdiffError
from bpdiff.inverse.density import stands_in_for_te
from bpdiff.inverse.instrument import AXIS_OFFSET, RECEIVER_OFFSET
from bpdiff.inverse.optimisers.stopping import Outcome
from bpdiff.inverse.reading import Reading, other_readings
from bpdiff.inverse.selection.alternatives import (
    WIDENING,
    Cause,
    FinerGrid,
    Polarisation,
    Rival,
    WiderSquare,
    contradiction,
    evident_reading,
    is_poor,
    winning_rivals,
)
from bpdiff.inverse.selection.candidates import Candidate
from bpdiff.inverse.selection.grids import error_of_grid, reaches_the_edge, share_in_margin, wider_grid
from bpdiff.inverse.selection.hypotheses import Start, Task
from bpdiff.inverse.selection.loop import Selected, select
from bpdiff.inverse.selection.premises import AS_STATED, STATED_GRID, Grid, Premises
from bpdiff.inverse.selection.proposals import is_unconfirmed
from bpdiff.inverse.selection.score import cost_of_medium
from bpdiff.inverse.settings import InversionProgress
from bpdiff.typing import Progress

# What other premises add to the score's K, where the image itself points to them.
_GOES_ON = 0.0  # a medium that goes on beyond the edge is no less likely than one that ends exactly there
_SPECIAL_CASE = -1.0  # TE waves against a density of 1 + η, which fits closer by taking up the grid's error at edges
_EXACT_MODEL = -1.0  # a finer grid against one that is known to err, and whose error the image takes up
_DECISIVE = 1.0  # on top of their price, to contradict what the user has stated
_EDGE_WIDENING = 1.3  # a target that the square only just misses needs less room than one that lies outside it
_BEYOND_THE_EDGE = 5e-4  # of ∫|η|²: the blur of a medium that does end at the edge is less
_MOST_CHANGES = 4  # of the premises, each of which may cost several selections


class Attempt(NamedTuple):
    premises: Premises
    selected: Selected

    def score(self, assumptions: float = 0.0) -> float:
        """The score of its final fit, charged for further `assumptions`.

        An edge is as many times as many pixels long as the grid is finer, and no harder to describe.
        """
        best, fit, _ = self.selected
        return best.score(fit, assumptions) - (1 - 1 / self.premises.grid.factor) * cost_of_medium(fit.misfit)


class Decision(NamedTuple):
    """The best attempt, and the rival that beats it, if there is one that could not be adopted."""

    premises: Premises
    selected: Selected
    rival: Rival | None


class _Alternative(NamedTuple):
    cause: Cause
    premises: Premises
    assumptions: float


class _Misread(Exception):
    """Ends the selection on data that are evidently to be read in another way. Its argument is that `Reading`."""


def decide(task: Task, progress: Progress) -> Decision:
    """Raises `BpdiffError` if the data decisively contradict a convention that the user has stated."""
    fitter = _Fitter(task, progress)
    left_behind: set[Premises] = set()
    try:
        present = fitter.attempt(AS_STATED)
    except _Misread as misread:
        present = fitter.attempt(Premises(reading=misread.args[0]))
        left_behind.add(AS_STATED)
    while present.selected.fit.outcome is not Outcome.STOPPED:
        rivals = winning_rivals(present.selected, lambda _: progress("Looking for a cause"))
        rivals = [rival for rival in rivals if _premises_of(rival.cause, present.premises, task) not in left_behind]
        alternatives = _alternatives(present, rivals, task) if len(left_behind) < _MOST_CHANGES else ()
        not_adopted: list[Rival] = []
        for alternative in (one for one in alternatives if one.premises not in left_behind):
            other = fitter.alternative(alternative, present)
            if other and other.selected.fit.outcome is Outcome.STOPPED:
                return Decision(*other, None)
            if other and not _is_better(alternative, other, present):
                continue
            if other and _may_adopt(alternative, other, present, task):
                left_behind.add(present.premises)
                present = other
                break
            not_adopted.append(_as_rival(alternative, other or present, present))
        else:
            return Decision(*present, next(iter(not_adopted + rivals), None))
    return Decision(*present, None)


def _alternatives(present: Attempt, rivals: list[Rival], task: Task) -> Iterator[_Alternative]:
    """Yields the premises that the rivals stand for, and then those that the image itself points to."""
    premises, misfit, request = present.premises, present.selected.fit.misfit, present.selected.best.task.request
    acquisition, grid = misfit.rig.stated, present.premises.grid
    for rival in rivals:
        if (other := _premises_of(rival.cause, premises, task)) is not None:
            yield _Alternative(rival.cause, other, rival.assumptions)
    if stands_in_for_te(misfit.stack[0], misfit.density, acquisition, request):
        yield _Alternative(Polarisation("TE"), premises._replace(polarisation="TE"), _SPECIAL_CASE)
    if is_unconfirmed(present.selected.best.hypothesis, present.selected.fit):
        return  # a false medium is often strong and everywhere, and more unknowns would only fit it closer
    if reaches_the_edge(misfit.stack) and (wider := wider_grid(grid, task.acquisition, _EDGE_WIDENING)):
        yield _Alternative(WiderSquare(wider.width(task.acquisition)), premises._replace(grid=wider), _GOES_ON)
    taken = present.selected.best.hypothesis.taken(acquisition)
    error = 0.0 if misfit.equation.is_opaque(misfit.eta) else error_of_grid(misfit.contrast, misfit.density, taken)
    if error > max(2 * request.settings.solver_error, misfit.powers.noise_share):
        finer = grid._replace(factor=grid.factor + 1)
        cause = FinerGrid(finer.factor * (task.acquisition.grid_size - 1) + 1, error)
        yield _Alternative(cause, premises._replace(grid=finer), _EXACT_MODEL)


def _premises_of(cause: Cause, present: Premises, task: Task) -> Premises | None:
    """The premises that a rival stands for. An unknown that the user has ruled out stands for none."""
    if isinstance(cause, Reading):
        return present._replace(reading=present.reading.then(cause))
    if isinstance(cause, Polarisation):
        return present._replace(polarisation=None if cause.name == task.acquisition.polarisation else cause.name)
    if isinstance(cause, WiderSquare) and (wider := wider_grid(present.grid, task.acquisition, WIDENING)):
        return present._replace(grid=wider)
    return None


def _is_better(alternative: _Alternative, other: Attempt, present: Attempt) -> bool:
    """Whether the other premises score better. A wider square must also have put some of the medium in its margin."""
    added = other.premises.grid.factor * (other.premises.grid.margin - present.premises.grid.margin)
    is_used = not added or share_in_margin(other.selected.fit.misfit.stack, added) > _BEYOND_THE_EDGE
    return is_used and other.score(alternative.assumptions) < present.score()


def _may_adopt(alternative: _Alternative, other: Attempt, present: Attempt, task: Task) -> bool:
    """Whether premises that fit better may replace the present ones. If they decisively may not, it raises."""
    cause, request = alternative.cause, task.request
    if isinstance(cause, WiderSquare | FinerGrid):
        return not request.has_own_regulariser
    field = "time_convention" if isinstance(cause, Reading) and cause.conjugated else "polarisation"
    if field not in request.stated or cause == Reading(transposed=True):
        return True
    # Sound whose density is 1 + η obeys the equation of TE waves, so a fit with a density contradicts nothing.
    may_be_sound = isinstance(cause, Polarisation) and present.selected.fit.misfit.density is not None
    is_decisive = other.score(alternative.assumptions + _DECISIVE) < present.score()
    if is_decisive and not may_be_sound and not is_poor(other.selected.fit.misfit):
        raise contradiction(field, task.acquisition, request, _as_rival(alternative, other, present))
    return False


def _as_rival(alternative: _Alternative, other: Attempt, present: Attempt) -> Rival:
    lead = present.score() - other.score(alternative.assumptions)
    shares = (attempt.selected.fit.misfit.residual_share for attempt in (other, present))
    return Rival(alternative.cause, alternative.assumptions, lead, *shares)


@dataclasses.dataclass
class _Fitter:
    """Makes the selection under each set of premises once."""

    task: Task
    progress: Progress
    _attempts: dict[Premises, Attempt] = dataclasses.field(default_factory=dict)
    _steps: itertools.count = dataclasses.field(default_factory=itertools.count)

    def attempt(self, premises: Premises, start: Start | None = None) -> Attempt:
        if premises not in self._attempts:
            task, callback = premises.applied(self.task), self.task.request.callback

            def watched(seen: InversionProgress) -> bool | None:
                assert callback
                return callback(
                    dataclasses.replace(seen, step=next(self._steps), eta=premises.grid.to_stated(seen.eta))
                )

            request = dataclasses.replace(task.request, callback=callback and watched)
            if premises.grid != STATED_GRID and request.has_own_regulariser:
                request = dataclasses.replace(request, penalty=None)
            inspect = self._stop_if_misread if premises == AS_STATED else lambda _: None
            selected = select(task._replace(request=request), self.progress, start, inspect)
            self._attempts[premises] = Attempt(premises, selected)
        return self._attempts[premises]

    def _stop_if_misread(self, first: Candidate) -> None:
        """A stated convention is contradicted only once every other hypothesis has had its chance."""
        is_fixed = "time_convention" in self.task.request.stated
        readings = [one for one in other_readings(self.task.acquisition) if not (one.conjugated and is_fixed)]
        if reading := evident_reading(first, readings, lambda _: self.progress("Trying other conventions")):
            raise _Misread(reading)

    def alternative(self, alternative: _Alternative, present: Attempt) -> Attempt | None:
        """The attempt under other premises, or None if their grid is too large for this machine.

        A finer grid starts from the present medium, which may have taken a search to find.
        """
        start = Start(present.selected.fit.misfit.stack) if isinstance(alternative.cause, FinerGrid) else None
        try:
            return self.attempt(alternative.premises, start)
        except BpdiffError:
            if alternative.premises.grid == present.premises.grid:
                raise
            return None


def on_stated_grid(selected: Selected, grid: Grid, task: Task) -> Selected:
    """A fit on another `grid`, restated for the `task` on the user's.

    What that grid cannot give, such as the echo of the part beyond its edge, is taken off the data. The restated
    medium then leaves the same residual as the fit did, and its likelihood is centred where the fit's was.
    """
    fitted, shrinkage = selected.fit.misfit, selected.fit.misfit.rig.stated.width / task.acquisition.width
    in_widths = np.ones_like(fitted.rig.lengths)
    in_widths[RECEIVER_OFFSET] = in_widths[AXIS_OFFSET] = shrinkage
    lengths = {name: in_widths * getattr(fitted.rig, name) for name in ("lengths", "settled")}
    rig = dataclasses.replace(fitted.rig, stated=task.acquisition, **lengths)
    equation = dataclasses.replace(fitted.equation, acquisition=task.acquisition, background=task.request.background)
    restated = dataclasses.replace(fitted, rig=rig, equation=equation, eta=grid.to_stated(fitted.eta), parts=())
    restated = dataclasses.replace(restated.including(len(task.data)), rig=rig)  # solving has refitted any free gains
    beyond = (fitted.recorded != 0) * (fitted.prediction - restated.prediction)
    misfit = dataclasses.replace(restated, recorded=(fitted.recorded - beyond).astype(np.complex64))
    best = Candidate(task, selected.best.hypothesis, selected.best.watch)
    return Selected(best, selected.fit._replace(misfit=misfit), ())
