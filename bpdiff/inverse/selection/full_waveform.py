"""The few hypotheses of the paper's full-waveform inversion. They differ in their equation alone."""

from typing import NamedTuple

import numpy as np

from bpdiff.inverse.baselines import fwi as lbfgs
from bpdiff.inverse.density import stands_in_for_te
from bpdiff.inverse.fit import judged_residual
from bpdiff.inverse.instrument import OF_MEDIUM, Unknown
from bpdiff.inverse.optimisers.stopping import NO_FIT
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.alternatives import Polarisation, Rival, contradiction, may_be_misstated
from bpdiff.inverse.selection.hints import FAINT_HINT, hint
from bpdiff.inverse.selection.hypotheses import Hypothesis, Start, Task
from bpdiff.inverse.selection.score import ASSUMPTIONS
from bpdiff.physics.acquisition import POLARISATIONS, Acquisition
from bpdiff.physics.equations.scalar import Scalar
from bpdiff.physics.forward import modelled_data
from bpdiff.typing import Measurement, Progress

_WORTH_ANOTHER_FIT = 0.1  # an unexplained share from which absorption and the other polarisation are tried


class Tried(NamedTuple):
    hypothesis: Hypothesis
    equation: Scalar
    result: lbfgs.Result
    unexplained: float


def best_of_lbfgs(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Tried:
    """Each possible polarisation is fitted. Absorption and density are then added where they pay their price.

    The other polarisation is tried last, if the fit points to it. To contradict a stated one raises `BpdiffError`.
    """
    task, settings = Task.of(data, acquisition, request), request.settings

    def fitted(hypothesis: Hypothesis) -> Tried:
        taken = hypothesis.taken(acquisition)
        equation = hypothesis.equation(taken, request.background)
        result = lbfgs.continuation(data, equation, progress)
        prediction = modelled_data(equation.contrast(result.eta), taken, equation.density(result.eta))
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
    if Unknown.ABSORPTION in request.optional and _WORTH_ANOTHER_FIT < best.unexplained < NO_FIT:
        best = with_more(best, Unknown.ABSORPTION, settings.price)
    if (
        Unknown.DENSITY in request.optional
        and settings.solver_error < best.unexplained < NO_FIT
        and hints_at_density(best)
    ):
        best = with_more(best, Unknown.DENSITY, settings.price ** ASSUMPTIONS[Unknown.DENSITY])
    eta, density = best.equation.stack(best.result.eta)[0], best.equation.density(best.result.eta)
    imitates_te = stands_in_for_te(eta, density, acquisition, request)
    if may_be_misstated(task) and (imitates_te or _WORTH_ANOTHER_FIT < best.unexplained < NO_FIT):
        other = fitted(Hypothesis(request.required & OF_MEDIUM).in_other_polarisation(task))
        ratio = (best.unexplained + settings.solver_error) / (other.unexplained + settings.solver_error)
        if "polarisation" not in request.stated and ratio > settings.price ** (-1 if imitates_te else 1):
            return other
        if density is None and ratio > settings.price**2:
            rival = Rival(Polarisation(other.hypothesis.polarisation), 0, 0, other.unexplained, best.unexplained)
            raise contradiction("polarisation", acquisition, request, rival)
    return best
