"""The one loop over hypotheses: fit a proposal, and keep it if it scores better than the best so far.

It runs twice, first among coarse fits and then among final ones. Most data never leave the first hypothesis. The work
is bounded by counts and not by a clock, so that every machine gives the same result.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from bpdiff.inverse.instrument import Unknown
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.gauss_newton import Iterate
from bpdiff.inverse.optimisers.stopping import POOR_FIT, Outcome
from bpdiff.inverse.selection.candidates import COARSE_RESIDUAL, Candidate
from bpdiff.inverse.selection.hypotheses import EMPTY_SPACE, Hypothesis, Start, Task
from bpdiff.inverse.selection.proposals import Proposals, is_lost
from bpdiff.inverse.selection.starts import rytov_start, searched_starts
from bpdiff.inverse.settings import InversionProgress
from bpdiff.typing import Progress

_WORTH_FINISHING = 0.25  # nats a datum, by which a coarse fit may trail the best one's and still win in the end
_GIVE_UP_SHARE = 0.4  # an unexplained share at which a fit adds no higher frequency
_GIVE_UP_RATIO = 2  # or sooner, at this multiple of (best's share + solver's error), but not below `COARSE_RESIDUAL`


class _Stopped(Exception):
    """Raised when the user's callback asks to stop. Its arguments are the present likelihood and hypothesis."""


def select(
    task: Task,
    progress: Progress = lambda _: None,
    start: Start | None = None,
    inspect: Callable[[Candidate], None] = lambda _: None,
) -> Candidate:
    """The best hypothesis about the task, with its final fit.

    A `start` is tried before empty space. `inspect` sees the first candidate before any other is tried, and may raise.
    """
    loop = _Loop(task, progress)
    try:
        inspect(first := loop.first(start))
        best = loop.improved(loop.improved(first, final=False), final=True)
        return best.ending_at(
            best.final, (one for one in loop.candidates.values() if one.is_finished and one is not best)
        )
    except _Stopped as stopped:
        likelihood, hypothesis = stopped.args
        return loop.candidates[hypothesis].ending_at(Iterate.at(likelihood.including(len(task.data)), Outcome.STOPPED))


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
        if (checkpoint := self.task.request.checkpoint) and (kept := checkpoint.load()) is not None:
            return self.candidate(plain._replace(start=Start(kept)))
        if Unknown.GAINS in plain.free:
            return self.candidate([plain, *self.search(plain)][-1])
        first = self.candidate(plain._replace(start=start or rytov_start(self.task) or EMPTY_SPACE))
        return (
            self.candidate(plain)
            if is_lost(first.coarse) and self._beats(self.candidate(plain), first, False)
            else first
        )

    def improved(self, best: Candidate, final: bool) -> Candidate:
        while True:
            left = best.coarse.likelihood.powers.unexplained_share + self.task.request.settings.solver_error
            self._give_up = float(np.clip(_GIVE_UP_RATIO * left, COARSE_RESIDUAL, _GIVE_UP_SHARE))
            proposed = map(
                self.candidate, filter(self._is_affordable, Proposals(best, final, self.candidate, self.search))
            )
            if (winner := next((one for one in proposed if self._beats(one, best, final)), None)) is None:
                return best
            best = winner

    def candidate(self, hypothesis: Hypothesis) -> Candidate:
        if hypothesis not in self.candidates:
            label = f"Trying {hypothesis}" if self.candidates else ""

            def watch(likelihood: Likelihood) -> None:
                self.progress(label)
                if self.task.request.checkpoint and not label and likelihood.eta.any():
                    self.task.request.checkpoint.save(likelihood.stack)
                if self.task.request.callback and self.task.request.callback(self._progress_at(likelihood, label)):
                    raise _Stopped(likelihood, hypothesis)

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

    def _beats(self, other: Candidate, best: Candidate, final: bool) -> bool:
        if other.repeats(best):
            return False
        lead = best.score(best.coarse) - other.score(other.coarse)
        if not final:
            return lead > 0
        is_close = lead > -_WORTH_FINISHING * best.coarse.likelihood.powers.pairs.sum()
        # Coarse steps take up a density's rims but hardly its inside, so they say little of how well it will fit.
        if Unknown.DENSITY in other.hypothesis.free:
            is_close |= other.coarse.likelihood.powers.unexplained_share <= POOR_FIT
        return is_close and other.final_score < best.final_score

    def _progress_at(self, likelihood: Likelihood, label: str) -> InversionProgress:
        frequencies, share = (
            likelihood.instrument.stated.frequencies[: len(likelihood.parts)],
            likelihood.residual_share,
        )
        eta = np.array(likelihood.contrast.real)
        return InversionProgress(next(self._steps), eta, share, frequencies, label.removeprefix("Trying "))
