"""Gauss–Newton with total variation, from low to high frequency. This method is ours and not the paper's.

Each step weighs every frequency by the variance of its own residual, and scales the penalty to the medium. Rough steps
on the whole grid find the scatterers. Exact steps, with the Hessian factorised on those alone, then sharpen them.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool

from bpdiff.inversion.estimate import Estimate
from bpdiff.inversion.misfit import Misfit
from bpdiff.inversion.quadratic import RecyclingSolver, factorised, filtered, kernel_spectrum
from bpdiff.inversion.total_variation import Penalty, rms
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition
from bpdiff.physics.linearisation import about_empty_space
from bpdiff.physics.noise import noise_levels
from bpdiff.typing import Image, Measurement


class Phase(NamedTuple):
    floor: float  # these two as in `Misfit`
    patience: float
    iterations: int  # of ADMM in a step
    tolerance: float  # the relative change of the medium at which it ends
    exact: bool
    steps: int = 10  # at most


ROUGH = Phase(0.04, 0.01, 10, 0.25, exact=False)
FINE = Phase(0.014, 2.0, 24, 0.04, exact=True)
NO_BOUNDS = (LOWEST_CONTRAST, np.inf)

_STAGE_RATIO = 1.6  # a stage adds the frequencies up to this multiple of the highest so far, and at least one
_RETRY = ROUGH._replace(tolerance=0.05, steps=20)
_STUCK, _BETTER = 0.2, 0.6  # the unexplained share that calls for a retry, and the part of it that the retry may leave
_STEP_LENGTHS = (1.0, 0.4, 0.1)
_OCCUPIED = 0.04  # of the peak
_MAX_FACTORISED = 9000  # pixels


class Fit(NamedTuple):
    """`objectives` holds, for each accepted step, its objective before and after."""

    misfit: Misfit
    converged: bool
    objectives: list[tuple[float, float]]


def gauss_newton(
    data: Measurement, acquisition: Acquisition, tick: Callable[[], None], bounds: tuple[float, float] = NO_BOUNDS
) -> Estimate:
    result = fit(data, acquisition, bounds, tick)
    outcome = "converged in" if result.converged else "still changing after"
    noise = np.median(noise_levels(np.stack(result.misfit.residuals), data, acquisition))
    report = f"{outcome} {len(result.objectives)} Gauss–Newton steps, with white noise of about {noise:.1%}"
    return Estimate(result.misfit.eta, result.converged, report)


def fit(
    data: Measurement,
    acquisition: Acquisition,
    bounds: tuple[float, float] = NO_BOUNDS,
    tick: Callable[[], None] = lambda: None,
    sharpen: bool = True,
) -> Fit:
    n, parts = acquisition.grid_size, about_empty_space(acquisition)
    empty = Misfit(np.clip(np.zeros((n, n), np.float32), *bounds), (), data, ROUGH.floor).including(parts[:1])
    penalty = Penalty(bounds)
    result = _descend(empty, penalty, ROUGH, tick, [])
    if result.misfit.unexplained > _STUCK and bounds[0] < 0 < bounds[1]:
        # A medium that delays the wave by half a period is first mistaken for a negative one. Forbid that for a while.
        positive = Penalty((0, bounds[1]))
        retry = _descend(empty, positive, _RETRY, tick, [])
        if retry.misfit.unexplained < _BETTER * result.misfit.unexplained:
            result, penalty = retry, dataclasses.replace(positive, bounds=bounds)
    stages = [(count, ROUGH) for count in _stages(acquisition.frequencies)[1:]]
    for count, phase in [*stages, (len(parts), FINE)] if sharpen else stages:
        misfit = result.misfit.including(parts[len(result.misfit.parts) : count])
        result = _descend(misfit, penalty, phase, tick, result.objectives)
    return result


def _descend(
    misfit: Misfit, penalty: Penalty, phase: Phase, tick: Callable[[], None], objectives: list[tuple[float, float]]
) -> Fit:
    misfit = dataclasses.replace(misfit, floor=phase.floor, patience=phase.patience)
    for _ in range(phase.steps):
        tick()
        better, values = _step(misfit, penalty, phase)
        converged = rms(better.eta - misfit.eta) <= phase.tolerance * rms(better.eta)
        misfit, objectives = better, objectives + values
        if converged:
            break
    return Fit(misfit, converged, objectives)


def _stages(frequencies: tuple[float, ...]) -> list[int]:
    """How many frequencies each uses."""
    counts = [1]
    while counts[-1] < len(frequencies):
        reach = _STAGE_RATIO * frequencies[counts[-1] - 1]
        counts.append(max(counts[-1] + 1, sum(frequency <= reach for frequency in frequencies)))
    return counts


def _step(misfit: Misfit, penalty: Penalty, phase: Phase) -> tuple[Misfit, list[tuple[float, float]]]:
    """A medium of lower objective with that objective before and after, or the same `misfit` where none is found."""
    eta, descent, spectrum = misfit.eta, misfit.descent(), misfit.spectrum(probes=3)
    if not descent.any():
        return misfit, []
    hint = filtered(descent, 1 / (spectrum + 0.03 * spectrum.max()))
    region = _region(eta, hint)
    exact = phase.exact and region.sum() <= _MAX_FACTORISED
    # Scaled to η alone, the penalty would grow as it shrinks a faint medium, until nothing is left.
    penalty.scale_to(max(eta, hint, key=rms), exact)
    if exact:
        start = np.where(region, eta, np.clip(0, *penalty.bounds)).astype(np.float32)
        descent = descent + misfit.hessian(eta - start)
        solve = factorised(misfit.hessian_matrix(region), penalty.kernel, region)
    else:
        start, added = eta, kernel_spectrum(penalty.kernel, len(eta))
        solve = RecyclingSolver(lambda x: misfit.hessian(x) + filtered(x, added), spectrum + added, phase.iterations)
    target = (penalty.adapt if exact else penalty.minimise)(start, descent, solve, phase.iterations)

    def objective(other: Misfit) -> float:
        return float(np.sum(other.energies / misfit.variances)) + penalty(other.eta)

    for length in _STEP_LENGTHS:
        trial = misfit.about(eta + length * (target - eta))
        if objective(trial) < objective(misfit):
            return trial, [(objective(misfit), objective(trial))]
    return misfit, []


def _region(eta: Image, hint: Image) -> Bool[np.ndarray, "y x"]:
    """Where the medium is, or where the residual's image `hint` stands out from its noise, and a margin."""
    level = _OCCUPIED * np.abs(eta).max()
    wanted = np.abs(hint) > max(level / 4, 6 * np.median(np.abs(hint)))
    return scipy.ndimage.maximum_filter(wanted | (np.abs(scipy.ndimage.gaussian_filter(eta, 1)) >= level), 3)
