"""The one loop over hypotheses: fit a proposal, and keep it if it scores better than the best so far.

It runs twice, first among rough fits and then among sharp ones. Most data never leave the first hypothesis. The work is
bounded by counts and not by a clock, so that every machine gives the same result.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bpdiff.inverse.instrument import Unknown
from bpdiff.inverse.likelihood import Misfit
from bpdiff.inverse.noise import Noise, PerDatum
from bpdiff.inverse.optimisers.gauss_newton import Fit
from bpdiff.inverse.optimisers.stopping import POOR_FIT, Outcome
from bpdiff.inverse.selection.candidates import ROUGHNESS, Candidate
from bpdiff.inverse.selection.hypotheses import EMPTY_SPACE, Hypothesis, Start, Task
from bpdiff.inverse.selection.proposals import Proposals, is_astray
from bpdiff.inverse.selection.starts import rytov_start, searched_starts
from bpdiff.inverse.settings import InversionProgress
from bpdiff.physics.acquisition import measured
from bpdiff.typing import Progress

_WORTH_SHARPENING = 0.25  # nats a datum, by which a rough fit may trail the best one's and still win when it is sharp
_GIVE_UP_SHARE = 0.4  # an unexplained share at which a fit adds no higher frequency
_GIVE_UP_RATIO = 2  # or sooner, at this multiple of (best's share + solver's error), but not below `ROUGHNESS`


class Selected(NamedTuple):
    best: Candidate
    fit: Fit
    others: tuple[Candidate, ...]  # the losing candidates that were sharpened too

    @property
    def std(self) -> PerDatum:
        """The standard deviation of each recorded datum, as given or estimated, and raised where faults were found."""
        task, misfit, faults = self.best.task, self.fit.misfit, self.best.hypothesis.faults
        wiring, weights, heard = faults.wiring, faults.weights, measured(task.acquisition)
        if (given := task.request.noise) is None:
            variances = misfit.powers.variances(task.request.settings.solver_error) * np.abs(misfit.rig.gains) ** 2
            std = misfit.noise.std(variances, heard)
        else:
            std = (wiring.by_antenna(given) if wiring else given) * Noise(weights).std(np.ones(len(given)), heard)
        return wiring.by_port(std) if wiring else std


class _Stopped(Exception):
    """Raised when the user's callback asks to stop. Its arguments are the present misfit and hypothesis."""


def select(
    task: Task,
    progress: Progress = lambda _: None,
    start: Start | None = None,
    inspect: Callable[[Candidate], None] = lambda _: None,
) -> Selected:
    """The best hypothesis about the task, with its final fit.

    A `start` is tried before empty space. `inspect` sees the first candidate before any other is tried, and may raise.
    """
    loop = _Loop(task, progress)
    try:
        inspect(first := loop.first(start))
        best = loop.improved(loop.improved(first, sharp=False), sharp=True)
        return Selected(
            best, best.sharp, tuple(one for one in loop.candidates.values() if one.is_sharpened and one is not best)
        )
    except _Stopped as stopped:
        misfit, hypothesis = stopped.args
        fit = Fit.starting(misfit)._replace(misfit=misfit.including(len(task.data)), outcome=Outcome.STOPPED)
        return Selected(loop.candidates[hypothesis], fit, ())


@dataclasses.dataclass
class _Loop:
    task: Task
    progress: Progress
    candidates: dict[Hypothesis, Candidate] = dataclasses.field(default_factory=dict)
    _searches: dict[tuple[Unknown, str | None], list[Hypothesis]] = dataclasses.field(default_factory=dict)
    _give_up: float = _GIVE_UP_SHARE
    _steps: itertools.count = dataclasses.field(default_factory=itertools.count)

    def first(self, start: Start | None) -> Candidate:
        """The first candidate, with the required unknowns alone.

        Without a `start`, it starts from empty space, or from a search if the gains are free, or from Rytov's
        approximation if the square is too wide for a first step from empty space.
        """
        plain = Hypothesis(
            self.task.request.required, polarisation=None if self.task.acquisition.polarisation else "TM"
        )
        if Unknown.GAINS in plain.free:
            return self.candidate([plain, *self.search(plain)][-1])
        first = self.candidate(plain._replace(start=start or rytov_start(self.task) or EMPTY_SPACE))
        return (
            self.candidate(plain)
            if is_astray(first.rough) and self._beats(self.candidate(plain), first, False)
            else first
        )

    def improved(self, best: Candidate, sharp: bool) -> Candidate:
        while True:
            left = best.rough.misfit.powers.unexplained_share + self.task.request.settings.solver_error
            self._give_up = float(np.clip(_GIVE_UP_RATIO * left, ROUGHNESS, _GIVE_UP_SHARE))
            proposed = map(
                self.candidate, filter(self._is_affordable, Proposals(best, sharp, self.candidate, self.search))
            )
            if (winner := next((one for one in proposed if self._beats(one, best, sharp)), None)) is None:
                return best
            best = winner

    def candidate(self, hypothesis: Hypothesis) -> Candidate:
        if hypothesis not in self.candidates:
            label = f"Trying {hypothesis}" if self.candidates else ""

            def watch(misfit: Misfit) -> None:
                self.progress(label)
                if self.task.request.callback and self.task.request.callback(self._progress_at(misfit, label)):
                    raise _Stopped(misfit, hypothesis)

            self.candidates[hypothesis] = Candidate(self.task, hypothesis, watch, self._give_up, bool(label))
        return self.candidates[hypothesis]

    def search(self, hypothesis: Hypothesis) -> list[Hypothesis]:
        """Copies of `hypothesis` with searched starts. One search is made for each polarisation and set of unknowns."""
        key = hypothesis.free, hypothesis.polarisation
        if key not in self._searches and len(self.candidates) < self.task.request.settings.max_hypotheses:
            starts = searched_starts(self.task, hypothesis, lambda _: self.progress("Trying other starts"))
            self._searches[key] = [hypothesis._replace(start=start) for start in starts]
        return self._searches.get(key, [])

    def _is_affordable(self, hypothesis: Hypothesis) -> bool:
        """True if `hypothesis` is already fitted or within the budget. Each polarisation gets one fit regardless."""
        is_owed = all(hypothesis.polarisation != tried.polarisation for tried in self.candidates)
        has_room = len(self.candidates) < self.task.request.settings.max_hypotheses
        return hypothesis in self.candidates or is_owed or has_room

    def _beats(self, other: Candidate, best: Candidate, sharp: bool) -> bool:
        if other.repeats(best):
            return False
        lead = best.score(best.rough) - other.score(other.rough)
        if not sharp:
            return lead > 0
        is_close = lead > -_WORTH_SHARPENING * best.rough.misfit.powers.pairs.sum()
        # Rough steps take up a density's rims but hardly its inside, so they say little of how well it will fit.
        if Unknown.DENSITY in other.hypothesis.free:
            is_close |= other.rough.misfit.powers.unexplained_share <= POOR_FIT
        return is_close and other.final_score < best.final_score

    def _progress_at(self, misfit: Misfit, label: str) -> InversionProgress:
        frequencies, share = misfit.rig.stated.frequencies[: len(misfit.parts)], misfit.residual_share
        eta = np.array(misfit.contrast.real)
        return InversionProgress(next(self._steps), eta, share, frequencies, label.removeprefix("Trying "))
