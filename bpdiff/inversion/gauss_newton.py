"""Gauss–Newton with total variation, from low to high frequency. This method is ours and not the paper's.

Each step lowers `Misfit` + `Penalty`. It weighs every frequency by the variance of its own residual, and scales the
penalty to the medium, so the objective changes from one step to the next. Rough steps on the whole grid find the
scatterers. Exact steps, with the Hessian factorised on those alone, then sharpen them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float

from bpdiff.inversion.misfit import Misfit
from bpdiff.inversion.projection import Projected
from bpdiff.inversion.proximal import minimise_in_rounds
from bpdiff.inversion.quadratic import RecyclingSolver, factorised, filtered, kernel_spectrum
from bpdiff.inversion.request import NO_BOUNDS
from bpdiff.inversion.rig import Rig, Unknown
from bpdiff.inversion.stopping import Outcome, outcome_at_rest
from bpdiff.inversion.total_variation import Penalty, PenaltyParameters, peaks, rms
from bpdiff.physics.acquisition import time_sign
from bpdiff.physics.antennas import receivers_on_grid, sources_on_grid
from bpdiff.physics.free_space import is_large
from bpdiff.physics.materials import least_absorption
from bpdiff.typing import Contrast, Images, Measurement

Bounds = tuple[float, float]
Tick = Callable[[], None]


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
# Hardly any wave enters an opaque body, so the Hessian is far from a convolution and only exact steps make headway.
OPAQUE = FINE._replace(unexplained_weight=0.1, steps=8)

_STAGE_RATIO = 1.6  # a stage adds the frequencies up to this multiple of the highest so far, and at least one
_RETRY = ROUGH._replace(tolerance=0.05, steps=20)
_RETRY_ABOVE = 0.2  # the unexplained share, at the lowest frequency, that calls for a second start
_RETRY_GAIN = 0.6  # the second start is kept if it leaves less than this part of that share
_STEP_LENGTHS = (1.0, 0.4, 0.1)  # few, since each costs a solve
_PROBES = 3  # of the Hessian's spectrum, which only preconditions here
_DAMPING = 0.03  # of that spectrum's peak: keeps the wavenumbers that the data miss out of the residual's image
_OCCUPIED = 0.04  # of the peak: fainter pixels are background
_OUTLIER = 6  # median magnitudes, or four standard deviations of Gaussian noise
_OPAQUE_FROM = 3.0  # an absorption whose skin depth is a sixth of a wavelength
_SMALL_TURN = 0.02  # radians
_MAX_FACTORISED = 9000  # pixels, whose Hessian takes 324 MB
_DEAR_PRODUCT = 1e8  # multiplications: about as long as a round of ADMM takes


class Step(NamedTuple):
    """An accepted step, with the parameters of the objective that it lowered."""

    before: Images
    after: Images
    variances: Float[np.ndarray, " part"]
    penalty: PenaltyParameters


class Fit(NamedTuple):
    """`misfit` holds the medium and the rig that were found, and `outcome` says how the last phase ended."""

    misfit: Misfit
    penalty: Penalty
    outcome: Outcome
    steps: tuple[Step, ...]

    @property
    def converged(self) -> bool:
        return self.outcome is Outcome.CONVERGED


def starting_at(data: Measurement, rig: Rig, eta: Images | None = None, background: Contrast | None = None) -> Misfit:
    """With no frequency included yet. `eta` gains or loses a channel, to suit the rig's unknowns."""
    n, has_absorption = rig.stated.grid_size, Unknown.ABSORPTION in rig.free
    channels = np.zeros((2, n, n), np.float32)
    if eta is not None:
        channels[: eta.size // n**2] = eta
    start = channels if has_absorption else channels[0]
    return Misfit(start, (), data, rig, ROUGH.floor, background=background)


def rough_fit(
    start: Misfit, bounds: Bounds = NO_BOUNDS, tick: Tick = lambda: None, sign: int = 0, give_up: float = np.inf
) -> Fit:
    """Calls `tick` before each step. The other arguments are as in `limits` and `with_all_frequencies`."""
    penalty = Penalty(limits(start, bounds, sign))
    first = dataclasses.replace(start, eta=np.clip(start.eta, *penalty.bounds)).including(1)
    result = descend(Fit(first, penalty, Outcome.UNFINISHED, ()), ROUGH, tick)
    if result.misfit.unexplained > _RETRY_ABOVE and bounds[0] < 0 < bounds[1] and not sign and not start.eta.any():
        # A medium that delays the wave by half a period is first mistaken for a negative one. Forbid that for a while.
        retry = descend(Fit(first, Penalty(limits(start, bounds, 1)), Outcome.UNFINISHED, ()), _RETRY, tick)
        if retry.misfit.unexplained < _RETRY_GAIN * result.misfit.unexplained:
            result = retry._replace(penalty=dataclasses.replace(retry.penalty, bounds=penalty.bounds))
    return with_all_frequencies(result, tick, give_up)


def born_estimate(empty: Misfit, bounds: Bounds) -> Images | None:
    """One step from empty space at the lowest frequency, which is taken whether or not it fits."""
    misfit = dataclasses.replace(empty, unexplained_weight=ROUGH.unexplained_weight).including(1)
    target = _target(misfit, Penalty(limits(empty, bounds)), ROUGH)
    return target and target.eta


def with_all_frequencies(fit: Fit, tick: Tick, give_up: float = np.inf) -> Fit:
    """Adds them in stages. It stops at a stage that leaves more than `give_up`: wild media are slow to solve for."""
    for count in _stages(fit.misfit.rig.stated.frequencies):
        if count > len(fit.misfit.parts) and not fit.misfit.unexplained > give_up:
            fit = descend(fit._replace(misfit=fit.misfit.including(count)), ROUGH, tick)
    return fit


def limits(misfit: Misfit, bounds: Bounds, sign: int = 0) -> tuple[Any, Any]:
    """On the unknown images, so that the whole medium keeps within `bounds` and does not amplify.

    With a `sign` of 1 or −1, Re η may only rise above the background, or only fall below it.
    """
    known = 0.0 if misfit.background is None else misfit.background
    lowest = 0.0 if sign > 0 else bounds[0] - np.real(known)
    highest = 0.0 if sign < 0 else bounds[1] - np.real(known)
    if misfit.eta.ndim == 2:
        return lowest, highest
    zeros = np.zeros_like(misfit.eta[0])
    return _passive((np.stack([zeros + lowest] * 2), np.stack([zeros + highest, zeros + np.inf])), misfit)


def _passive(bounds: tuple[Any, Any], misfit: Misfit) -> tuple[Any, Any]:
    """With the least absorption of the present Re η. In a lossy background that moves from step to step."""
    if misfit.eta.ndim == 2:
        return bounds
    stated, known = misfit.rig.stated, 0.0 if misfit.background is None else misfit.background
    least = least_absorption(misfit.contrast.real, stated) - time_sign(stated) * np.imag(known)
    return np.stack([bounds[0][0], least]), bounds[1]


def is_opaque(eta: Images) -> bool:
    return eta.ndim == 3 and len(eta) == 2 and bool(eta[1].max() > _OPAQUE_FROM)


def _stages(frequencies: tuple[float, ...]) -> list[int]:
    """How many frequencies each uses."""
    counts = [1]
    while counts[-1] < len(frequencies):
        reach = _STAGE_RATIO * frequencies[counts[-1] - 1]
        counts.append(max(counts[-1] + 1, sum(frequency <= reach for frequency in frequencies)))
    return counts


def descend(start: Fit, phase: Phase, tick: Tick = lambda: None) -> Fit:
    """One phase, which adds its own to the steps taken so far."""
    phase = OPAQUE if is_opaque(start.misfit.eta) else phase
    misfit = start.misfit.with_antennas_moved() if phase.exact else start.misfit
    misfit = dataclasses.replace(misfit, floor=phase.floor, unexplained_weight=phase.unexplained_weight)
    penalty, steps = dataclasses.replace(start.penalty), start.steps

    def is_near(eta: Images, other: Images) -> bool:
        return rms(other - eta) <= phase.tolerance * rms(other)

    for _ in range(phase.steps):
        tick()
        penalty.bounds = _passive(penalty.bounds, misfit)
        before, target = misfit.eta, _target(misfit, penalty, phase)
        if target is not None and (better := _line_search(misfit, penalty, target)) is not None:
            steps = (*steps, Step(before, better.eta, misfit.variances, penalty.parameters))
            misfit = better
        if is_near(before, misfit.eta):
            stationary = target is not None and is_near(before, target.eta)
            return Fit(misfit, penalty, outcome_at_rest(misfit.unexplained_overall, stationary), steps)
    return Fit(misfit, penalty, Outcome.UNFINISHED, steps)


class _Target(NamedTuple):
    eta: Images
    projected: Projected | None  # which knows the rig that goes with it, if the rig is free


@np.errstate(all="ignore")  # data of an absurd scale overflow, which the result says
def _target(misfit: Misfit, penalty: Penalty, phase: Phase) -> _Target | None:
    """The minimum of the misfit's quadratic model plus the penalty, which is first scaled to the medium.

    It is None where the gradient vanishes, or where single precision cannot hold the problem.
    """
    eta, descent, spectrum = misfit.eta, misfit.descent(), misfit.spectrum(_PROBES)
    residual_image = filtered(descent, 1 / (spectrum + _DAMPING * spectrum.max()))
    if not 0 < rms(residual_image) < np.inf:
        return None
    region = _region(eta, residual_image)
    in_rounds = _suits_rounds(misfit)
    exact = phase.exact and not in_rounds and region.sum() * (eta.size // region.size) <= _MAX_FACTORISED
    # Scaled to η alone, the penalty would grow as it shrinks a faint medium, until nothing is left.
    penalty.scale_to(_larger(eta, residual_image), bool(exact or in_rounds))
    try:
        projected = Projected(misfit, _penalty_slope(misfit, penalty)) if misfit.rig.is_free else None
        model, descent = projected or misfit, projected.descent() if projected else descent
        solve = factorised(model.hessian_matrix(region), penalty.kernel, region) if exact else None
    except np.linalg.LinAlgError:
        return None
    if solve:
        start = np.where(region, eta, np.clip(0, *penalty.bounds)).astype(np.float32)
        target = penalty.adapt(start, descent + model.hessian(eta - start), solve, phase.iterations)
    elif in_rounds:
        target = minimise_in_rounds(model.hessian, spectrum, penalty, eta, descent, phase.iterations // 3)
    else:
        added = kernel_spectrum(penalty.kernel, eta.shape[-1])
        solve = RecyclingSolver(lambda x: model.hessian(x) + filtered(x, added), spectrum + added, phase.iterations)
        target = penalty.minimise(eta, descent, solve, phase.iterations)
    return _Target(target, projected) if np.isfinite(target).all() else None


def _suits_rounds(misfit: Misfit) -> bool:
    """Whether a product with the Hessian is dear, and neither an antenna on the grid nor metal spoils its likeness."""
    acquisition = misfit.rig.stated
    work = sum(part.predicted.size for part in misfit.parts) * acquisition.grid_size**2
    is_dear = is_large(acquisition) and work > _DEAR_PRODUCT and not is_opaque(misfit.eta)
    return is_dear and not (receivers_on_grid(acquisition).any() or sources_on_grid(acquisition).any())


def _larger(eta: Images, other: Images) -> Images:
    """Channel by channel."""
    return max(eta, other, key=rms) if eta.ndim == 2 else np.stack(list(map(_larger, eta, other)))


def _penalty_with_gain(misfit: Misfit, penalty: Penalty, log_gain: complex) -> float:
    """The penalty on gain · η. One on η alone would shrink it, or turn its absorption away, while the gain made up."""
    eta = misfit.eta
    if eta.ndim == 3 and log_gain.imag:
        turned = (eta[0] + 1j * eta[1]) * np.exp(1j * time_sign(misfit.rig.stated) * log_gain.imag)
        eta = np.stack([turned.real, turned.imag])
    return float(np.exp(log_gain.real)) * penalty(eta)


def _penalty_slope(misfit: Misfit, penalty: Penalty) -> complex:
    """Its derivatives in the real and the imaginary part of the log gain."""
    ahead, behind = (_penalty_with_gain(misfit, penalty, 1j * turn) for turn in (_SMALL_TURN, -_SMALL_TURN))
    return complex(penalty(misfit.eta), (ahead - behind) / (2 * _SMALL_TURN))


def _line_search(misfit: Misfit, penalty: Penalty, target: _Target) -> Misfit | None:
    """The first medium on the way back from `target` that lowers the objective, with the variances held fixed."""

    def objective(other: Misfit) -> float:
        growth = (other.rig.gains / misfit.rig.gains)[: len(misfit.parts)]  # 1 unless the gains are free
        data_term = np.sum(np.abs(growth) ** 2 * other.energies / misfit.variances)
        return float(data_term) + _penalty_with_gain(other, penalty, np.log(growth).mean())

    present, change = objective(misfit), target.eta - misfit.eta
    for length in _STEP_LENGTHS:
        rig = target.projected.rig_for(change, length) if target.projected else None
        trial = misfit.about(misfit.eta + length * change, rig)
        if objective(trial) < present:
            return trial
    return None


def _region(eta: Images, residual_image: Images) -> Bool[np.ndarray, "y x"]:
    """Where the medium is, or where the residual's image stands out from its noise, and a margin of one pixel."""
    level = _OCCUPIED * peaks(eta)
    occupied = np.abs(scipy.ndimage.gaussian_filter(eta, 1, axes=(-2, -1))) >= level
    wanted = np.abs(residual_image) > np.maximum(level / 4, _OUTLIER * np.median(np.abs(residual_image)))
    return scipy.ndimage.maximum_filter((wanted | occupied).reshape(-1, *eta.shape[-2:]).any(0), 3)
