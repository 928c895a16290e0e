"""The inversions by name. Each joins a way to estimate the medium to the verdict on what it finds."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from bpdiff.calibration.rig import OF_MEDIUM, Unknown, names_of
from bpdiff.diagnostics.density import with_word_on_density
from bpdiff.diagnostics.faults import caution_of, describe_faults, named_faults
from bpdiff.diagnostics.mirror import mirror_ambiguity
from bpdiff.diagnostics.scale import implausible_scale
from bpdiff.diagnostics.verdict import doubts_of, poor_fit
from bpdiff.errors import require_choice
from bpdiff.inversion import linear
from bpdiff.inversion.optimisers.gauss_newton import Fit
from bpdiff.inversion.optimisers.stopping import POOR_FIT, Outcome, outcome_at_rest
from bpdiff.inversion.request import Request
from bpdiff.inversion.result import Estimate, Fault, Findings, absorption_of, describe_rig
from bpdiff.inversion.selection.full_waveform import best_of_lbfgs
from bpdiff.inversion.selection.hypotheses import Task
from bpdiff.inversion.selection.loop import Selected, select
from bpdiff.physics.acquisition import Acquisition, measured
from bpdiff.physics.antennas import receivers_on_grid
from bpdiff.physics.forward import dispersion
from bpdiff.physics.green.free_space import media_at_once
from bpdiff.physics.materials import unstated_bath
from bpdiff.physics.standing import solvable
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Data, Measurement, Progress

_NO_CONDUCTIVITY = (
    "This method estimates no absorption, so it gives every material the bath's loss tangent, and both the "
    "permittivity and the conductivity may be far off. Use gauss_newton."
)
_NO_POLARISATION = (
    "No polarisation is stated, and this method takes TM without trying TE. State it, or use gauss_newton."
)

Estimator = Callable[[Measurement, Acquisition, Request, Progress], Estimate]


def gauss_newton(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Estimate:
    selected, findings = fit_and_judge(data, acquisition, request, progress)
    fit = selected.fit
    return Estimate(fit.misfit.contrast.real, fit.converged, _report(fit, findings, request), findings)


def _report(fit: Fit, findings: Findings, request: Request) -> str:
    """One line on how the iteration ended, and on what is left in the residual.

    The residual is called white noise only if the fit is trusted, and the noise was given or measured in silent modes.
    """
    powers, work = fit.misfit.powers, f"{len(fit.steps)} Gauss–Newton steps"
    if fit.outcome is Outcome.STOPPED:
        return "stopped by the callback"
    if fit.outcome is Outcome.STALLED:
        return _stall_report(work, powers.unexplained_share)
    whole, by_solver = fit.misfit.residual_share, 2 * request.settings.solver_error
    if fit.misfit.leaves_a_pattern(by_solver):
        left = f"a residual of {whole:.1%}, which is not white noise"
    elif findings.doubts or not powers.is_shown.any():
        left = f"a residual, which may be noise or error, of about {whole:.1%}"
    elif powers.leaves_more_than(by_solver):
        left = f"{powers.unexplained_share:.1%} unexplained beyond white noise of about {powers.noise_level:.1%}"
    else:
        left = f"white noise of about {powers.noise_level:.1%}"
    return f"{'converged in' if fit.converged else 'still changing after'} {work}, with {left}"


def fit_and_judge(
    data: Measurement, acquisition: Acquisition, request: Request, progress: Progress
) -> tuple[Selected, Findings]:
    request = request.in_background_of(acquisition)
    if data.any() and implausible_scale(data, acquisition):
        request = request.requiring(Unknown.GAINS)
    selected = select(Task.of(data, acquisition, request), progress)
    misfit = selected.fit.misfit
    doubts = [*doubts_of(selected, progress), *unstated_bath(acquisition)]
    doubts += mirror_ambiguity(np.abs(misfit.stack).sum(0), acquisition)
    # Only receivers inside the square take their field from the finite differences, and so suffer their dispersion.
    if receivers_on_grid(acquisition).any() and (lag := dispersion(acquisition)):
        doubts += [lag]
    findings = dataclasses.replace(_findings(selected, acquisition), doubts=tuple(doubts))
    left = misfit.powers.unexplained_share
    return selected, with_word_on_density(findings, misfit.stack[0], left, data, acquisition, request)


def _findings(selected: Selected, acquisition: Acquisition) -> Findings:
    misfit, mended = selected.fit.misfit, selected.best.hypothesis.faults
    wiring, weights, polarisation = mended.wiring, mended.weights, selected.best.hypothesis.polarisation
    rig, gather = misfit.rig, solvable(acquisition).gather
    faults: tuple[Fault, ...] = ()
    outliers = 0
    if wiring or weights is not None:
        weights = None if weights is None else gather(weights)
        predicted = measured(misfit.rig.stated) * misfit.prediction
        faults = named_faults(gather(misfit.recorded), gather(predicted), weights, wiring, acquisition)
        outliers = 0 if weights is None else int(np.sum(weights == 0))
    found = names_of(rig.free & OF_MEDIUM) + describe_rig(rig)
    notes = _taken(polarisation) + [f"found {'; '.join(found)}"] * bool(found) + describe_faults(faults)
    notes += [f"set {outliers} wild value{'s' * (outliers > 1)} aside"] * bool(outliers)
    return Findings(
        absorption=absorption_of(misfit.contrast, acquisition),
        rig=rig if rig.is_free else None,
        notes=tuple(notes),
        cautions=(caution_of(faults),) if faults else (),
        is_lossy=misfit.equation.absorbs,
        wiring=wiring,
        faults=faults,
        noise=gather(selected.std),
        density=misfit.density,
        polarisation=polarisation,
    )


def _taken(polarisation: str | None) -> list[str]:
    return [f"took {polarisation} waves, since no polarisation was stated"] if polarisation else []


def fwi(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Estimate:
    request = request.in_background_of(acquisition)
    hypothesis, equation, result, left = best_of_lbfgs(data, acquisition, request, progress)
    outcome = Outcome.UNFINISHED if result.ran_out else outcome_at_rest(left, result.levelled_off)
    reports = {
        Outcome.CONVERGED: f"converged in {result.work}",
        Outcome.UNFINISHED: f"still improving after {result.work}",
    }
    contrast, found = equation.contrast(result.eta), names_of(hypothesis.free)
    stack = equation.stack(result.eta)
    doubts = ([] if left <= POOR_FIT else [poor_fit(left)]) + mirror_ambiguity(np.abs(stack).sum(0), acquisition)
    findings = Findings(
        absorption_of(contrast, acquisition),
        notes=(*_taken(hypothesis.polarisation), *[f"found {'; '.join(found)}"] * bool(found)),
        doubts=tuple(doubts),
        density=equation.density(result.eta),
        polarisation=hypothesis.polarisation,
    )
    findings = with_word_on_density(findings, stack[0], left, data, acquisition, request)
    report = reports.get(outcome) or _stall_report(result.work, left)
    return Estimate(contrast.real, outcome is Outcome.CONVERGED, report, findings)


def _stall_report(work: str, unexplained: float) -> str:
    left = f"{unexplained:.0%} of the data unexplained" if np.isfinite(unexplained) else "a misfit that is not finite"
    return f"stalled after {work}, with {left} (check the data with `bpdiff info`)"


def _judged_linear(estimator: Estimator) -> Estimator:
    """Adds doubts and cautions to a linear estimator's result.

    For example, a linear image of data in an instrument's own scale has the right shape, and values that mean nothing.
    """

    def judged(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Estimate:
        estimate = estimator(data, acquisition, request, progress)
        doubts = [_NO_CONDUCTIVITY] * bool(acquisition.conductivity) + mirror_ambiguity(estimate.eta, acquisition)
        if cause := data.any() and implausible_scale(data, acquisition):
            doubts += [f"The image shows where the medium scatters, and not its values. {cause}"]
        cautions = (_NO_POLARISATION,) * (acquisition.polarisation is None)
        findings = Findings(doubts=tuple(doubts), cautions=cautions, has_scale=not cause)
        return estimate._replace(findings=findings)

    return judged


@dataclasses.dataclass(frozen=True)
class Inversion:
    """A method of `invert`. `estimate` inverts one measurement, and calls its last argument once an iteration."""

    estimate: Estimator
    arguments: tuple[str, ...] = ()  # the optional arguments of `invert` that it supports
    one_medium_a_core: bool = False  # if False, the method itself spreads the work on one medium over the cores

    def estimate_each(
        self, data: Data, acquisition: Acquisition, requests: Sequence[Request], progress: Progress
    ) -> list[Estimate]:
        def estimate(index: int) -> Estimate:
            return self.estimate(data[index], acquisition, requests[index], progress)

        if not self.one_medium_a_core:
            return [*map(estimate, range(len(data)))]
        # A user's own functions need not be safe in threads.
        has_own_code = requests[0].callback or requests[0].penalty
        return in_parallel(estimate, range(len(data)), 1 if has_own_code else media_at_once(acquisition))


_OWN_PARTS = ("noise", "regulariser", "callback", "settings")
METHODS = {
    "fbp": Inversion(_judged_linear(linear.fbp)),
    "least_squares": Inversion(_judged_linear(linear.least_squares)),
    "fwi": Inversion(fwi, ("absorption", "density", "background")),
    "gauss_newton": Inversion(
        gauss_newton, ("bounds", "absorption", "density", "self_calibrate", "background", *_OWN_PARTS), True
    ),
}


def inversion_named(method: str, request: Request) -> Inversion:
    require_choice("method", method, METHODS)
    request.require_only(f"The method {method}", "gauss_newton", *METHODS[method].arguments)
    return METHODS[method]
