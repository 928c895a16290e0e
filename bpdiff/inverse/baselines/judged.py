"""The paper's classical baselines, each joined to the verdict on what it finds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from bpdiff.inverse.baselines import linear
from bpdiff.inverse.fit import Estimate, Findings, absorption_of, judged_residual, predicted
from bpdiff.inverse.instrument import names_of
from bpdiff.inverse.optimisers.stopping import POOR_FIT, Outcome, outcome_at_rest
from bpdiff.inverse.reading import AS_GIVEN, Reading
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.alternatives import FinerGrid, contradiction, too_strong_for_grid
from bpdiff.inverse.selection.full_waveform import best_of_lbfgs
from bpdiff.inverse.selection.grids import error_of_grid, reaches_the_edge
from bpdiff.inverse.survey.conventions import better_reading
from bpdiff.inverse.verdict.density import with_word_on_density
from bpdiff.inverse.verdict.mirror import mirror_ambiguity
from bpdiff.inverse.verdict.reasons import poor_fit
from bpdiff.inverse.verdict.report import notes_on_polarisation, stall_report, with_word_on_data
from bpdiff.inverse.verdict.scale import implausible_scale
from bpdiff.physics.acquisition import Acquisition, is_conducting_bath
from bpdiff.physics.inputs import own_acquisition
from bpdiff.typing import Measurement, Progress

_NO_CONDUCTIVITY = (
    "This method estimates no absorption, so it gives every material the bath's loss tangent, and both the "
    "permittivity and the conductivity may be far off. Use gauss_newton."
)
_NO_POLARISATION = (
    "No polarisation is stated, and this method takes TM without trying TE. State it, or use gauss_newton."
)
_NOT_LINEAR = (
    "The image leaves {:.0%} of the data unexplained, so the linear model of this method, the Born approximation, does "
    "not hold: the medium scatters too strongly, or the antennas are too few for it. Use gauss_newton."
)
_WITHOUT_SCALE = (
    "The image shows where the medium scatters, and not its values. {} This method cannot check the time convention of "
    "such data either."
)
_UNFINISHED = "The iteration did not converge, so do not trust the image's values. Use gauss_newton."
_AT_THE_EDGE = (
    "The image ends at the edge of the square and leaves a residual, so the target seems to reach beyond it. Widen the "
    "square, or use gauss_newton."
)

Estimator = Callable[[Measurement, Acquisition, Request, Progress], Estimate]


def fbp(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Estimate:
    return _in_best_reading(functools.partial(_judged_linear, linear.fbp), data, acquisition, request, progress)


def least_squares(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Estimate:
    judged = functools.partial(_judged_linear, linear.least_squares)
    return _in_best_reading(judged, data, acquisition, request, progress)


def fwi(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Estimate:
    return _in_best_reading(_judged_fwi, data, acquisition, request, progress)


def _in_best_reading(
    estimator: Estimator, data: Measurement, acquisition: Acquisition, request: Request, progress: Progress
) -> Estimate:
    """A baseline's estimate from this medium's own pairs, and from another reading of them if that fits far better."""
    own = own_acquisition(data, acquisition)
    request, reading = request.for_acquisition(own), AS_GIVEN
    estimate = estimator(data, own, request, progress)
    if estimate.findings.doubts and estimate.findings.has_scale and (rival := better_reading(data, own)):
        reading = cast(Reading, rival.cause)
        if reading.conjugated and "time_convention" in request.stated:
            raise contradiction("time_convention", own, request, rival)
        estimate = estimator(reading.of(data), reading.with_its_pairs(own), request, progress)
    found = dataclasses.replace(estimate.findings, acquisition=reading.with_its_pairs(own), reading=reading)
    return estimate._replace(findings=with_word_on_data(found, data, own, acquisition, reading.notes(own)))


def _judged_linear(
    estimator: Estimator, data: Measurement, acquisition: Acquisition, request: Request, progress: Progress
) -> Estimate:
    """A linear estimator's result with its doubts. The full wave equation judges whether its image explains the data.

    A linear image of data in an instrument's own scale has the right shape, and values that mean nothing.
    """
    estimate = estimator(data, acquisition, request, progress)
    doubts = [_NO_CONDUCTIVITY] * is_conducting_bath(acquisition) + mirror_ambiguity(estimate.eta, acquisition)
    doubts += [_NO_POLARISATION] * (acquisition.polarisation is None) + [_UNFINISHED] * (not estimate.converged)
    if cause := data.any() and implausible_scale(data, acquisition):
        doubts += [_WITHOUT_SCALE.format(cause)]
    elif (
        not (left := judged_residual(predicted(estimate.eta, (), acquisition), data, acquisition).unexplained)
        <= POOR_FIT
    ):
        doubts += [_NOT_LINEAR.format(left)]
    return estimate._replace(findings=dataclasses.replace(estimate.findings, doubts=tuple(doubts), has_scale=not cause))


def _judged_fwi(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Estimate:
    hypothesis, equation, result, left = best_of_lbfgs(data, acquisition, request, progress)
    outcome = Outcome.UNFINISHED if result.ran_out else outcome_at_rest(left, result.levelled_off)
    reports = {
        Outcome.CONVERGED: f"converged in {result.work}",
        Outcome.UNFINISHED: f"still improving after {result.work}",
    }
    contrast, density, found = equation.contrast(result.eta), equation.density(result.eta), names_of(hypothesis.free)
    stack, by_solver = equation.stack(result.eta), 2 * request.settings.solver_error
    doubts = ([] if left <= POOR_FIT else [poor_fit(left)]) + mirror_ambiguity(np.abs(stack).sum(0), acquisition)
    findings = Findings(
        absorption=absorption_of(contrast, acquisition),
        report=reports.get(outcome) or stall_report(result.work, left),
        notes=(*notes_on_polarisation(hypothesis.polarisation), *[f"found {'; '.join(found)}"] * bool(found)),
        doubts=tuple(doubts),
        is_lossy=equation.absorbs,
        density=density,
        polarisation=hypothesis.polarisation,
    )
    findings = with_word_on_density(findings, stack[0], left, data, acquisition, request)
    if not findings.doubts:  # a cause that is named already would explain each of these
        if outcome is not Outcome.CONVERGED:
            doubts = [_UNFINISHED]
        elif left > by_solver and reaches_the_edge(stack):
            doubts = [_AT_THE_EDGE]
        elif (error := error_of_grid(contrast, density, equation.acquisition)) > by_solver:
            doubts = [too_strong_for_grid(FinerGrid(2 * acquisition.grid_size - 1, error))]
        findings = dataclasses.replace(findings, doubts=tuple(doubts))
    return Estimate(contrast.real, outcome is Outcome.CONVERGED, findings)
