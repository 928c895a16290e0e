"""The baselines in the place of Gauss–Newton's selection, so that they share its decisions and its verdict."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from bpdiff.inverse.baselines import linear
from bpdiff.inverse.baselines.fwi import full_waveform_inversion
from bpdiff.inverse.baselines.solution import Solution
from bpdiff.inverse.instrument import NOTHING, OF_MEDIUM
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.gauss_newton import Iterate
from bpdiff.inverse.optimisers.stopping import Outcome, outcome_at_rest
from bpdiff.inverse.selection.candidates import Candidate
from bpdiff.inverse.selection.hypotheses import EMPTY_SPACE, Hypothesis, Start, Task
from bpdiff.physics.acquisition import POLARISATIONS
from bpdiff.physics.equations.scalar import NO_BOUNDS
from bpdiff.typing import Progress

Algorithm = Callable[[Likelihood, Progress], Solution]
Inspect = Callable[[Candidate], None]


def fwi(task: Task, progress: Progress, start: Start | None, inspect: Inspect) -> Candidate:
    """L-BFGS with the required unknowns, in each polarisation that the acquisition allows."""
    request, polarisations = task.request, [None] if task.acquisition.polarisation else POLARISATIONS
    hypotheses = [Hypothesis(request.required & OF_MEDIUM, start or EMPTY_SPACE, polarisation=p) for p in polarisations]
    inspect(Candidate(task, hypotheses[0], lambda _: progress("")))
    each = (_solved(full_waveform_inversion, task, hypothesis, progress) for hypothesis in hypotheses)
    best = min(each, key=lambda candidate: candidate.final_score)
    outcome = best.final.outcome
    if outcome is Outcome.CONVERGED:
        outcome = outcome_at_rest(best.final.likelihood.powers.unexplained_share, stationary=True)
    untried = request.optional & OF_MEDIUM & ~request.required
    return dataclasses.replace(best.ending_at(best.final._replace(outcome=outcome)), untried=untried)


def _linear(algorithm: Algorithm, task: Task, progress: Progress, start: Start | None, inspect: Inspect) -> Candidate:
    return _solved(algorithm, task, Hypothesis(NOTHING), progress)


fbp = functools.partial(_linear, linear.fbp)
least_squares = functools.partial(_linear, linear.least_squares)


def _solved(algorithm: Algorithm, task: Task, hypothesis: Hypothesis, progress: Progress) -> Candidate:
    """The algorithm's image as a candidate, with the likelihood of the full wave equation about it.

    A linear image may fall below −1, where no wave can be solved for. Its likelihood is that of the image raised to it.
    """
    start = hypothesis.likelihood(task)
    eta, outcome, work = algorithm(start, progress)
    solvable = np.maximum(eta, start.equation.limits(eta, NO_BOUNDS)[0]).astype(np.float32)
    likelihood = dataclasses.replace(start, eta=solvable, is_whole=True).including(len(task.data))
    ended = Iterate.at(likelihood, outcome)
    return dataclasses.replace(Candidate(task, hypothesis, lambda _: None).ending_at(ended), work=work, image=eta)
