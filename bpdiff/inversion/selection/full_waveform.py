"""The few hypotheses of the paper's full-waveform inversion. They differ in their equation alone."""

import dataclasses
from typing import NamedTuple

import numpy as np

from bpdiff.calibration.rig import OF_MEDIUM, Unknown
from bpdiff.inversion.optimisers import lbfgs
from bpdiff.inversion.optimisers.stopping import NO_FIT
from bpdiff.inversion.request import Request
from bpdiff.inversion.result import judged_residual
from bpdiff.inversion.selection.hints import FAINT_HINT, hint
from bpdiff.inversion.selection.hypotheses import Hypothesis, Start, Task
from bpdiff.inversion.selection.score import ASSUMPTIONS
from bpdiff.physics.acquisition import POLARISATIONS, Acquisition
from bpdiff.physics.equations.scalar import Scalar
from bpdiff.physics.forward import simulate
from bpdiff.typing import Measurement, Progress

_MAY_ABSORB = 0.1  # an unexplained share from which absorption is tried


class Tried(NamedTuple):
    hypothesis: Hypothesis
    equation: Scalar
    result: lbfgs.Result
    unexplained: float


def best_of_lbfgs(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Tried:
    """Each possible polarisation is fitted. Absorption and density are then added where they pay their price."""
    task, settings = Task.of(data, acquisition, request), request.settings

    def fitted(hypothesis: Hypothesis) -> Tried:
        taken = dataclasses.replace(acquisition, polarisation=hypothesis.polarisation or acquisition.polarisation)
        equation = hypothesis.equation(taken, request.background)
        result = lbfgs.continuation(data, equation, progress)
        prediction = simulate(equation.contrast(result.eta), taken, density=equation.density(result.eta))
        return Tried(hypothesis, equation, result, judged_residual(prediction, data, acquisition).unexplained)

    def hints_at_density(tried: Tried) -> bool:
        there = tried.hypothesis._replace(start=Start(tried.equation.stack(tried.result.eta)))
        return hint(there.misfit(task).including(len(data)), Unknown.DENSITY) >= FAINT_HINT

    def with_more(tried: Tried, unknown: Unknown, price: float) -> Tried:
        other = fitted(tried.hypothesis._replace(free=tried.hypothesis.free | unknown))
        return other if price * other.unexplained < tried.unexplained else tried

    polarisations = [None] if acquisition.polarisation else POLARISATIONS
    each = [fitted(Hypothesis(request.required & OF_MEDIUM, polarisation=name)) for name in polarisations]
    best = min(each, key=lambda tried: np.nan_to_num(tried.unexplained, nan=np.inf))
    if Unknown.ABSORPTION in request.optional and _MAY_ABSORB < best.unexplained < NO_FIT:
        best = with_more(best, Unknown.ABSORPTION, settings.price)
    if (
        Unknown.DENSITY in request.optional
        and settings.solver_error < best.unexplained < NO_FIT
        and hints_at_density(best)
    ):
        best = with_more(best, Unknown.DENSITY, settings.price ** ASSUMPTIONS[Unknown.DENSITY])
    return best
