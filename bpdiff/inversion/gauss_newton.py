"""Gauss–Newton with total variation, from low to high frequency. This method is ours and not the paper's.

Each step lowers `Misfit` + `Penalty`. It weighs every frequency by the variance of its own residual, and scales the
penalty to the medium, so the objective changes from one step to the next. Rough steps on the whole grid find the
scatterers. Exact steps, with the Hessian factorised on those alone, then sharpen them.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float

from bpdiff.inversion.estimate import Estimate
from bpdiff.inversion.misfit import Misfit
from bpdiff.inversion.quadratic import RecyclingSolver, factorised, filtered, kernel_spectrum
from bpdiff.inversion.stopping import Outcome, outcome_at_rest, stall_report
from bpdiff.inversion.total_variation import Penalty, PenaltyParameters, rms
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition
from bpdiff.physics.linearisation import about_empty_space
from bpdiff.physics.noise import noise_levels
from bpdiff.typing import Image, Measurement


class Phase(NamedTuple):
    """The settings of a run of steps on the same frequencies."""

    floor: float  # these two as in `Misfit`
    unexplained_weight: float
    iterations: int  # of ADMM in a step
    tolerance: float  # the relative change of the medium at which it ends
    exact: bool  # whether the Hessian is factorised
    steps: int = 10  # at most


ROUGH = Phase(floor=0.04, unexplained_weight=0.01, iterations=10, tolerance=0.25, exact=False)
FINE = Phase(floor=0.014, unexplained_weight=2.0, iterations=24, tolerance=0.04, exact=True)
NO_BOUNDS = (LOWEST_CONTRAST, np.inf)

_STAGE_RATIO = 1.6  # a stage adds the frequencies up to this multiple of the highest so far, and at least one
_RETRY = ROUGH._replace(tolerance=0.05, steps=20)
_RETRY_ABOVE = 0.2  # the unexplained share, at the lowest frequency, that calls for a second start
_RETRY_GAIN = 0.6  # the second start is kept if it leaves less than this part of that share
_STEP_LENGTHS = (1.0, 0.4, 0.1)  # few, since each costs a solve
_PROBES = 3  # of the Hessian's spectrum, which only preconditions here
_DAMPING = 0.03  # of that spectrum's peak: keeps the wavenumbers that the data miss out of the residual's image
_OCCUPIED = 0.04  # of the peak: fainter pixels are background
_OUTLIER = 6  # median magnitudes, or four standard deviations of Gaussian noise
_MAX_FACTORISED = 9000  # pixels, whose Hessian takes 324 MB


class Step(NamedTuple):
    """An accepted step, with the parameters of the objective that it lowered."""

    before: Image
    after: Image
    variances: Float[np.ndarray, " part"]
    penalty: PenaltyParameters


class Fit(NamedTuple):
    """`misfit.eta` is the medium found, and `outcome` says how the last phase ended."""

    misfit: Misfit
    outcome: Outcome
    steps: tuple[Step, ...]

    @property
    def converged(self) -> bool:
        return self.outcome is Outcome.CONVERGED


def gauss_newton(
    data: Measurement, acquisition: Acquisition, tick: Callable[[], None], bounds: tuple[float, float] = NO_BOUNDS
) -> Estimate:
    result = fit(data, acquisition, bounds, tick)
    work = f"{len(result.steps)} Gauss–Newton steps"
    if result.outcome is Outcome.STALLED:
        return Estimate(result.misfit.eta, False, stall_report(work, result.misfit.unexplained_overall))
    outcome = "converged in" if result.converged else "still changing after"
    noise = np.median(noise_levels(np.stack(result.misfit.residuals), data, acquisition))
    return Estimate(result.misfit.eta, result.converged, f"{outcome} {work}, with white noise of about {noise:.1%}")


def fit(
    data: Measurement,
    acquisition: Acquisition,
    bounds: tuple[float, float] = NO_BOUNDS,
    tick: Callable[[], None] = lambda: None,
    sharpen: bool = True,
) -> Fit:
    """Starts from empty space, and calls `tick` before each step. Without `sharpen` it takes the rough steps only."""
    n, parts = acquisition.grid_size, about_empty_space(acquisition)
    empty = Misfit(np.clip(np.zeros((n, n), np.float32), *bounds), (), data, ROUGH.floor).including(parts[:1])
    penalty, (lowest, highest) = Penalty(bounds), bounds
    result = _descend(empty, penalty, ROUGH, tick, ())
    if result.misfit.unexplained > _RETRY_ABOVE and lowest < 0 < highest:
        # A medium that delays the wave by half a period is first mistaken for a negative one. Forbid that for a while.
        positive = Penalty((0.0, highest))
        retry = _descend(empty, positive, _RETRY, tick, ())
        if retry.misfit.unexplained < _RETRY_GAIN * result.misfit.unexplained:
            result, penalty = retry, dataclasses.replace(positive, bounds=bounds)
    stages = [(count, ROUGH) for count in _stages(acquisition.frequencies)[1:]]
    for count, phase in [*stages, (len(parts), FINE)] if sharpen else stages:
        misfit = result.misfit.including(parts[len(result.misfit.parts) : count])
        result = _descend(misfit, penalty, phase, tick, result.steps)
    return result


def _stages(frequencies: tuple[float, ...]) -> list[int]:
    """How many frequencies each uses."""
    counts = [1]
    while counts[-1] < len(frequencies):
        reach = _STAGE_RATIO * frequencies[counts[-1] - 1]
        counts.append(max(counts[-1] + 1, sum(frequency <= reach for frequency in frequencies)))
    return counts


def _descend(misfit: Misfit, penalty: Penalty, phase: Phase, tick: Callable[[], None], steps: tuple[Step, ...]) -> Fit:
    """One phase, which adds its own to the `steps` taken so far."""
    misfit = dataclasses.replace(misfit, floor=phase.floor, unexplained_weight=phase.unexplained_weight)

    def is_near(eta: Image, other: Image) -> bool:
        return rms(other - eta) <= phase.tolerance * rms(other)

    for _ in range(phase.steps):
        tick()
        before, target = misfit.eta, _target(misfit, penalty, phase)
        if target is not None and (better := _line_search(misfit, penalty, target)) is not None:
            steps = (*steps, Step(before, better.eta, misfit.variances, penalty.parameters))
            misfit = better
        if is_near(before, misfit.eta):
            stationary = target is not None and is_near(before, target)
            return Fit(misfit, outcome_at_rest(misfit.unexplained_overall, stationary), steps)
    return Fit(misfit, Outcome.UNFINISHED, steps)


@np.errstate(all="ignore")  # data of an absurd scale overflow, which the result says
def _target(misfit: Misfit, penalty: Penalty, phase: Phase) -> Image | None:
    """The minimum of the misfit's quadratic model plus the penalty, which is first scaled to the medium.

    It is None where the gradient vanishes, or where single precision cannot hold the problem.
    """
    eta, descent, spectrum = misfit.eta, misfit.descent(), misfit.spectrum(_PROBES)
    residual_image = filtered(descent, 1 / (spectrum + _DAMPING * spectrum.max()))
    if not 0 < rms(residual_image) < np.inf:
        return None
    region = _region(eta, residual_image)
    exact = phase.exact and int(region.sum()) <= _MAX_FACTORISED
    # Scaled to η alone, the penalty would grow as it shrinks a faint medium, until nothing is left.
    penalty.scale_to(max(eta, residual_image, key=rms), exact)
    if exact:
        start = np.where(region, eta, np.clip(0, *penalty.bounds)).astype(np.float32)
        try:
            solve = factorised(misfit.hessian_matrix(region), penalty.kernel, region)
        except np.linalg.LinAlgError:
            return None
        target = penalty.adapt(start, descent + misfit.hessian(eta - start), solve, phase.iterations)
    else:
        added = kernel_spectrum(penalty.kernel, len(eta))
        solve = RecyclingSolver(lambda x: misfit.hessian(x) + filtered(x, added), spectrum + added, phase.iterations)
        target = penalty.minimise(eta, descent, solve, phase.iterations)
    return target if np.isfinite(target).all() else None


def _line_search(misfit: Misfit, penalty: Penalty, target: Image) -> Misfit | None:
    """The first medium on the way back from `target` that lowers the objective, with the variances held fixed."""

    def objective(other: Misfit) -> float:
        return float(np.sum(other.energies / misfit.variances)) + penalty(other.eta)

    present = objective(misfit)
    for length in _STEP_LENGTHS:
        trial = misfit.about(misfit.eta + length * (target - misfit.eta))
        if objective(trial) < present:
            return trial
    return None


def _region(eta: Image, residual_image: Image) -> Bool[np.ndarray, "y x"]:
    """Where the medium is, or where the residual's image stands out from its noise, and a margin of one pixel."""
    level = _OCCUPIED * np.abs(eta).max()
    occupied = np.abs(scipy.ndimage.gaussian_filter(eta, 1)) >= level
    wanted = np.abs(residual_image) > max(level / 4, _OUTLIER * np.median(np.abs(residual_image)))
    return scipy.ndimage.maximum_filter(wanted | occupied, 3)
