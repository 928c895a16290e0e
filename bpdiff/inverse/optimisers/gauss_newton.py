"""Gauss–Newton, or the distorted Born iterative method, from low to high frequency. It is ours and not the paper's.

Each step lowers `Misfit` + `Penalty`. It weighs every frequency by the variance of its own residual, and scales the
penalty to the medium, so the objective changes from one step to the next. Rough steps on the whole grid find the
scatterers. Exact steps, with the Hessian factorised on those alone, then sharpen them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool

from bpdiff.inverse.likelihood import Misfit
from bpdiff.inverse.noise import PerFrequency
from bpdiff.inverse.optimisers.admm import Admm
from bpdiff.inverse.optimisers.projection import Projected
from bpdiff.inverse.optimisers.proximal import minimise_in_rounds
from bpdiff.inverse.optimisers.quadratic import RecyclingSolver, factorised, filtered, kernel_spectrum
from bpdiff.inverse.optimisers.stopping import Outcome, outcome_at_rest
from bpdiff.inverse.regularisers.penalty import Penalty, peaks, rms
from bpdiff.inverse.regularisers.total_variation import VariationPenalty
from bpdiff.physics.acquisition import time_sign, wavenumbers
from bpdiff.physics.antennas import receivers_on_grid, sources_on_grid
from bpdiff.physics.equations.scalar import NO_BOUNDS, Bounds
from bpdiff.physics.green.free_space import is_large
from bpdiff.typing import Images

Watch = Callable[[Misfit], None]  # is called before each step


class Phase(NamedTuple):
    """The settings of a run of steps on the same frequencies."""

    floor: float  # as in `Misfit`
    unexplained_weight: float | None  # as in `Misfit`
    iterations: int  # of ADMM in a step
    tolerance: float  # the relative change of the medium at which the phase ends
    exact: bool  # whether the Hessian is factorised
    steps: int = 10  # at most


ROUGH = Phase(floor=0.04, unexplained_weight=0.01, iterations=10, tolerance=0.25, exact=False)
FINE = Phase(floor=0.014, unexplained_weight=2.0, iterations=24, tolerance=0.04, exact=True)
OPAQUE = FINE._replace(unexplained_weight=0.1, iterations=48, tolerance=0.03)

_STAGE_RATIO = 1.6  # a stage adds the frequencies up to this multiple of the highest so far, and at least one
_STEP_LENGTHS = (1.0, 0.4, 0.1)  # few, since each costs a solve
_PROBES = 3  # of the Hessian's spectrum, which only preconditions here
_DAMPING = 0.03  # of that spectrum's peak: keeps the wavenumbers that the data miss out of the residual's image
_OCCUPIED = 0.04  # of the peak: fainter pixels are background
_OUTLIER = 6  # median magnitudes, or four standard deviations of Gaussian noise
_SMALL_TURN = 0.02  # radians: the step of a central difference in the gain's phase
_MAX_FACTORISED = 9000  # pixels, whose Hessian takes 324 MB
_COSTLY_PRODUCT = 1e8  # multiplications: about as long as a round of ADMM takes


class Step(NamedTuple):
    """An accepted step, with the parameters of the objective that it lowered."""

    before: Images
    after: Images
    variances: PerFrequency
    penalty: Penalty


class Fit(NamedTuple):
    """An iteration's state. `misfit` holds the medium and the rig, and `outcome` says how the last phase ended.

    With a `sign` of 1 or −1, Re η may only rise above the background, or only fall below it.
    """

    misfit: Misfit
    admm: Admm
    bounds: Bounds
    sign: int = 0
    outcome: Outcome = Outcome.UNFINISHED
    steps: tuple[Step, ...] = ()

    @classmethod
    def starting(
        cls, start: Misfit, penalty: Penalty | None = None, bounds: Bounds = NO_BOUNDS, sign: int = 0
    ) -> "Fit":
        """A fit that begins at the lowest frequency, with `start` clipped to the bounds. The default penalty is TV."""
        limits = start.equation.limits(start.eta, bounds, sign)
        misfit = dataclasses.replace(start, eta=np.clip(start.eta, *limits).astype(np.float32)).including(1)
        return cls(misfit, Admm((penalty or VariationPenalty()).of(start.equation.channels), limits), bounds, sign)

    @property
    def converged(self) -> bool:
        return self.outcome is Outcome.CONVERGED


def continuation(
    fit: Fit, watch: Watch = lambda _: None, give_up: float = np.inf, most: int | None = None, phase: Phase = ROUGH
) -> Fit:
    """Frequency continuation: each stage adds higher frequencies, so that it starts within a cycle of its data.

    It goes up to the lowest `most` frequencies, or to all. It stops at a stage that leaves a greater share than
    `give_up` unexplained, since wild media are slow to solve for.
    """
    for count in stages(fit.misfit.rig.stated.frequencies[:most]):
        if count > len(fit.misfit.parts) or not fit.steps:
            fit = descend(fit._replace(misfit=fit.misfit.including(count)), phase, watch)
            if not fit.misfit.powers.unexplained_share <= give_up:
                break
    return fit


def born_estimate(empty: Misfit, bounds: Bounds) -> Images | None:
    """The regularised Born estimate: one step from empty space at the lowest frequency, with no line search."""
    fit = Fit.starting(_weighed_for(ROUGH, empty), bounds=bounds)
    target = _target(fit.misfit, fit.admm, ROUGH)
    return target and target.eta


def stages(frequencies: tuple[float, ...]) -> list[int]:
    """The number of frequencies, counted from the lowest, that each stage of the continuation uses."""
    counts = [1]
    while counts[-1] < len(frequencies):
        reach = _STAGE_RATIO * frequencies[counts[-1] - 1]
        counts.append(max(counts[-1] + 1, sum(frequency <= reach for frequency in frequencies)))
    return counts


def _weighed_for(phase: Phase, misfit: Misfit) -> Misfit:
    return dataclasses.replace(misfit, floor=phase.floor, unexplained_weight=phase.unexplained_weight, is_whole=False)


def _suited_to(misfit: Misfit, phase: Phase) -> Phase:
    """The `phase`, switched to exact steps if the waves die out within the square.

    They do so in an opaque body, and in a background that damps even the lowest frequency by a neper across the square.
    The Hessian is then far from a convolution, and inexact steps make no headway.
    """
    if misfit.equation.is_opaque(misfit.eta):
        # A user's regulariser has its weight against the plain likelihood, so that one is kept.
        weight = None if phase.unexplained_weight is None else OPAQUE.unexplained_weight
        return OPAQUE._replace(steps=phase.steps, unexplained_weight=weight)
    acquisition = misfit.rig.stated
    is_damped = wavenumbers(acquisition)[0].imag * acquisition.width > 1
    return phase._replace(exact=True, iterations=FINE.iterations) if is_damped else phase


def descend(start: Fit, phase: Phase, watch: Watch = lambda _: None) -> Fit:
    """Runs one phase of Gauss–Newton steps on the present frequencies, and appends them to the fit's `steps`."""
    phase = _suited_to(start.misfit, phase)
    misfit = _weighed_for(phase, start.misfit.with_antennas_moved() if phase.exact else start.misfit)
    admm, steps, outcome = start.admm, start.steps, Outcome.UNFINISHED

    def is_near(eta: Images, other: Images) -> bool:
        return rms(other - eta) <= phase.tolerance * rms(other)

    for index in range(phase.steps):
        watch(misfit)
        admm = dataclasses.replace(admm, limits=misfit.equation.limits(misfit.eta, start.bounds, start.sign))
        before, target = misfit.eta, _target(misfit, admm, phase, index == 0)
        admm = target.admm if target else admm
        if target and (better := _line_search(misfit, target)) is not None:
            steps = (*steps, Step(before, better.eta, misfit.variances, admm.penalty))
            misfit = better
        if is_near(before, misfit.eta):
            stationary = target is not None and is_near(before, target.eta)
            outcome = outcome_at_rest(misfit.powers.unexplained_share, stationary)
            break
    return start._replace(misfit=misfit, admm=admm, outcome=outcome, steps=steps)


class _Target(NamedTuple):
    eta: Images
    admm: Admm
    projected: Projected | None  # gives the rig that goes with `eta`, and is None unless the rig is free


@np.errstate(all="ignore")  # data of an absurd scale overflow, which the result says
def _target(misfit: Misfit, admm: Admm, phase: Phase, is_first: bool = True) -> _Target | None:
    """The minimum of the misfit's quadratic model plus the penalty, which is first scaled to the medium.

    Where each variant of the penalty costs a whole step, only the first step of a phase chooses among them. The result
    is None where the gradient vanishes, or where single precision cannot hold the problem.
    """
    eta, descent, spectrum = misfit.eta, misfit.descent(), misfit.spectrum(_PROBES)
    residual_image = filtered(descent, 1 / (spectrum + _DAMPING * spectrum.max()))
    if not 0 < rms(residual_image) < np.inf:
        return None
    region, in_rounds = _active_region(eta, residual_image), _prefers_quasi_newton(misfit)
    is_small = admm.penalty.empties_background and 0 < region.sum() * (eta.size // region.size) <= _MAX_FACTORISED
    exact = bool(phase.exact and not in_rounds and is_small)
    # Scaled to η alone, the penalty would grow as it shrinks a faint medium, until nothing is left.
    admm = dataclasses.replace(admm, penalty=admm.penalty.scaled_to(_larger(eta, residual_image), exact or in_rounds))
    try:
        projected = Projected(misfit, _penalty_slope(misfit, admm)) if misfit.rig.is_free else None
        model, descent = projected or misfit, projected.descent() if projected else descent
        solve = factorised(model.hessian_matrix(region), admm.kernel, region) if exact else None
    except np.linalg.LinAlgError:
        return None
    if solve:
        start = np.where(region, eta, np.clip(0, *admm.limits)).astype(np.float32)
        pull = descent + model.hessian(eta - start)
        target, admm = admm.adapt(lambda variant: variant.minimise(start, pull, solve, phase.iterations))
    elif in_rounds:
        minimise = functools.partial(minimise_in_rounds, model.hessian, spectrum, eta, descent, phase.iterations // 3)
        target, admm = admm.adapt(minimise) if is_first and _can_place_edges(misfit, phase) else minimise(admm)
    else:
        added = kernel_spectrum(admm.kernel, eta.shape[-1])
        roughly = RecyclingSolver(lambda x: model.hessian(x) + filtered(x, added), spectrum + added, phase.iterations)
        target, admm = admm.minimise(eta, descent, roughly, phase.iterations)
    return _Target(target, admm, projected) if np.isfinite(target).all() else None


def _prefers_quasi_newton(misfit: Misfit) -> bool:
    """True if products with the Hessian are costly, and a convolution approximates it well.

    An antenna on the grid spoils that approximation, and so does metal.
    """
    acquisition = misfit.rig.stated
    work = sum(part.predicted.size for part in misfit.parts) * acquisition.grid_size**2
    is_costly = is_large(acquisition) and work > _COSTLY_PRODUCT and not misfit.equation.is_opaque(misfit.eta)
    return is_costly and not (receivers_on_grid(acquisition).any() or sources_on_grid(acquisition).any())


def _can_place_edges(misfit: Misfit, phase: Phase) -> bool:
    """True if the step may choose the sharp variant of the penalty: the phase is exact, and no model error shows.

    Over dozens of wavelengths, an error of the model displaces the edges, and a sharp edge in the wrong place errs more
    than a smooth one.
    """
    return phase.exact and not (misfit.powers.is_shown.any() and misfit.powers.leaves_more_than(phase.floor))


def _larger(eta: Images, other: Images) -> Images:
    """In each channel, whichever of the two images has the larger root mean square."""
    return max(eta, other, key=rms) if eta.ndim == 2 else np.stack(list(map(_larger, eta, other)))


def _penalty_with_gain(misfit: Misfit, admm: Admm, log_gain: complex) -> float:
    """The penalty on g·η, where g = exp(`log_gain`).

    A penalty on η alone would shrink η, or rotate its absorption away, while a free gain made up for the change.
    """
    eta = misfit.eta
    if misfit.equation.absorbs and log_gain.imag:
        turned = (eta[0] + 1j * eta[1]) * np.exp(1j * time_sign(misfit.rig.stated) * log_gain.imag)
        eta = np.stack([turned.real, turned.imag, *eta[2:]])
    return float(np.exp(log_gain.real)) * admm.value(eta)


def _penalty_slope(misfit: Misfit, admm: Admm) -> complex:
    """The derivatives of `_penalty_with_gain` in the real and the imaginary part of log g, as one complex number."""
    ahead, behind = (_penalty_with_gain(misfit, admm, 1j * turn) for turn in (_SMALL_TURN, -_SMALL_TURN))
    return complex(admm.value(misfit.eta), (ahead - behind) / (2 * _SMALL_TURN))


def _line_search(misfit: Misfit, target: _Target) -> Misfit | None:
    """Backtracks from `target` to the first medium that lowers the objective at fixed variances, or gives None."""

    def objective(other: Misfit) -> float:
        growth = (other.rig.gains / misfit.rig.gains)[: len(misfit.parts)]  # 1 unless the gains are free
        data_term = np.sum(np.abs(growth) ** 2 * other.energies / misfit.variances)
        return float(data_term) + _penalty_with_gain(other, target.admm, np.log(growth).mean())

    present, change = objective(misfit), target.eta - misfit.eta
    for length in _STEP_LENGTHS:
        rig = target.projected.rig_for(change, length) if target.projected else None
        trial = misfit.about(misfit.eta + length * change, rig)
        if objective(trial) < present:
            return trial
    return None


def _active_region(eta: Images, residual_image: Images) -> Bool[np.ndarray, "y x"]:
    """The pixels that an exact step may change.

    They are those where the medium is, or where the residual's image stands out from its noise, with a margin of one.
    """
    level = _OCCUPIED * peaks(eta)
    occupied = np.abs(scipy.ndimage.gaussian_filter(eta, 1, axes=(-2, -1))) >= level
    wanted = np.abs(residual_image) > np.maximum(level / 4, _OUTLIER * np.median(np.abs(residual_image)))
    return scipy.ndimage.maximum_filter((wanted | occupied).reshape(-1, *eta.shape[-2:]).any(0), 3)
