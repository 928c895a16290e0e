"""Gauss–Newton from start to end: the fit, and what a user should know about it."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bpdiff.inversion.causes import likeliest_cause, target_outside
from bpdiff.inversion.estimate import Estimate
from bpdiff.inversion.explanation import explain
from bpdiff.inversion.findings import Findings, absorption_of, describe_rig
from bpdiff.inversion.gauss_newton import Fit
from bpdiff.inversion.misfit import Misfit, best_gain, energy
from bpdiff.inversion.request import Request
from bpdiff.inversion.rig import ANY_GAIN, Unknown
from bpdiff.inversion.stopping import POOR_FIT, Outcome, stall_report
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.antennas import receivers_on_grid
from bpdiff.physics.forward import dispersion
from bpdiff.physics.materials import unstated_bath
from bpdiff.physics.noise import noise_levels
from bpdiff.physics.products import born_data
from bpdiff.physics.standing import solvable
from bpdiff.typing import Measurement, Progress

# Shares of the data's norm beyond white noise. Careful measurements leave 5 to 10%, of errors that are not white.
_SUSPECT = 0.08  # with more, and more than the noise, causes are tested
_ALARMING, _TIMES_NOISE = 0.2, 3  # with more than both, it warns even if it finds no cause
_NEARLY_BORN = 0.1  # the share of the data that multiple scattering must make to tell a gain from a contrast
_NOISE_FITTED = (
    "A frequency with too few data to show its noise is fitted far more closely than the noise of the others. If it "
    "is as noisy, the image is mostly noise and its error bars are far too narrow. Leave out the highest frequency, "
    "or add antennas."
)


class Judged(NamedTuple):
    fit: Fit
    findings: Findings


def gauss_newton(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Estimate:
    fit, findings = fit_and_judge(data, acquisition, request, progress)
    misfit, work = fit.misfit, f"{len(fit.steps)} Gauss–Newton steps"
    if fit.outcome is Outcome.STALLED:
        return Estimate(misfit.contrast.real, False, stall_report(work, misfit.unexplained_overall), findings)
    noise = np.median(noise_levels(np.stack(misfit.residuals), misfit.data, misfit.rig.stated))
    report = (
        f"{'converged in' if fit.converged else 'still changing after'} {work}, with white noise of about {noise:.1%}"
    )
    return Estimate(misfit.contrast.real, fit.converged, report, findings)


def fit_and_judge(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Judged:
    equivalent, request = solvable(acquisition), request.in_background_of(acquisition)
    fit = explain(equivalent.spread(data), equivalent.acquisition, request, progress)
    misfit, rig = fit.misfit, fit.misfit.rig
    left, noise = misfit.systematic_overall, misfit.presumed_noise
    cause, is_poor, tick = None, _is_poor(left, noise), functools.partial(progress, "Looking for a cause")
    if is_poor or rig.free & request.optional:
        cause = likeliest_cause(misfit, request, is_poor, tick)
    if not (cause or is_poor) and _is_poor(misfit.unexplained_overall, misfit.noise_overall):
        cause = target_outside(misfit, tick)
        left, noise = (misfit.unexplained_overall, misfit.noise_overall) if cause else (left, noise)
    doubts = [*_inseparable(misfit), *unstated_bath(acquisition)]
    if receivers_on_grid(acquisition).any() and (lag := dispersion(acquisition)):  # the others need no stencil there
        doubts += [lag]
    if cause or POOR_FIT >= left > max(_ALARMING, _TIMES_NOISE * noise):
        sequel = cause or "No cause that could be tested fits far better: check the rig's geometry and its calibration."
        doubts += [f"The result leaves {left:.0%} of the data unexplained, beyond noise of {noise:.0%}. {sequel}"]
    elif fit.outcome is Outcome.STALLED and left <= POOR_FIT:
        doubts += ["The medium that fits the data is too ragged to sharpen, so it may be a false one. Do not trust it."]
    if misfit.fits_noise:
        doubts += [_NOISE_FITTED]
    found = ["absorption"] * (Unknown.ABSORPTION in rig.free) + describe_rig(rig)
    absorption = absorption_of(misfit.contrast, acquisition)
    notes = (f"found {'; '.join(found)}",) if found else ()
    return Judged(
        fit,
        Findings(
            absorption, rig if rig.is_free else None, notes, tuple(doubts), bool(cause), Unknown.ABSORPTION in rig.free
        ),
    )


def _is_poor(unexplained: float, noise: float) -> bool:
    return unexplained > min(max(_SUSPECT, noise), POOR_FIT)


def _inseparable(misfit: Misfit) -> Iterator[str]:
    free = misfit.rig.free
    stretch_is_a_phase = len(misfit.parts) == 1 and free & (Unknown.RADIUS | Unknown.SPEED)
    if not (free & ANY_GAIN or stretch_is_a_phase):
        return
    remedy = "Calibrate the rig on a known target, or by its incident field."
    if _multiple_scattering(misfit) < _NEARLY_BORN:
        scale = "the gain's modulus from the size of η, nor " if free & ANY_GAIN else ""
        yield (
            f"The medium scatters so weakly that the data cannot tell {scale}the rig's phase from absorption. The "
            f"image's shape holds, but not its values. {remedy}"
        )
    elif Unknown.ABSORPTION in free:
        yield (
            "The rig's gain and the absorption are both estimated, and the one can largely stand in for the other. "
            f"The absorption may be far off. {remedy}"
        )


def _multiple_scattering(misfit: Misfit) -> float:
    """The share of the predicted data that no multiple of their Born approximation gives, where it is largest."""
    shares = []
    for part in misfit.parts:
        eta = part.problem.contrast(misfit.contrast).ravel()
        born = born_data(part.receivers.fields, part.sources.fields, eta)
        shares += [
            np.sqrt(energy(part.predicted - best_gain(born, part.predicted) * born) / (energy(part.predicted) or 1))
        ]
    return float(max(shares))
