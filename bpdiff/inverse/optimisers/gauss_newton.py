"""Gauss–Newton, or the distorted Born iterative method, from low to high frequency. It is not the paper's.

Each step lowers `Likelihood` + `Penalty`. It weighs every frequency by the variance of its own residual, and scales the
penalty to the medium, so the objective changes from one step to the next. Coarse steps on the whole grid find the
scatterers. Exact steps, with the Hessian factorised on those alone, then sharpen them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool

from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import SOLVER_ERROR, PerFrequency
from bpdiff.inverse.optimisers.admm import Admm
from bpdiff.inverse.optimisers.projection import Projected
from bpdiff.inverse.optimisers.proximal import minimise_in_rounds
from bpdiff.inverse.optimisers.quadratic import RecyclingSolver, factorised, filtered, kernel_spectrum
from bpdiff.inverse.optimisers.stopping import Outcome, outcome_at_rest
from bpdiff.inverse.regularisers.penalty import Penalty, peaks, rms
from bpdiff.inverse.regularisers.total_variation import VariationPenalty
from bpdiff.physics.acquisition import is_volume, time_sign, wavenumbers
from bpdiff.physics.antennas import receivers_on_grid, sources_on_grid
from bpdiff.physics.equations.scalar import NO_BOUNDS, Bounds
from bpdiff.physics.green.free_space import is_large
from bpdiff.typing import Images

Watch = Callable[[Likelihood], None]  # is called before each step


class Phase(NamedTuple):
    """The settings of a run of steps on the same frequencies."""

    floor: float  # as in `Likelihood`
    unexplained_weight: float | None  # as in `Likelihood`
    iterations: int  # of ADMM in a step
    tolerance: float  # the relative change of the medium at which the phase ends
    exact: bool  # whether the Hessian is factorised
    steps: int = 10  # at most


COARSE = Phase(floor=2 * SOLVER_ERROR, unexplained_weight=0.01, iterations=10, tolerance=0.25, exact=False)
FINAL = Phase(floor=0.7 * SOLVER_ERROR, unexplained_weight=2.0, iterations=24, tolerance=0.04, exact=True)
OPAQUE = FINAL._replace(unexplained_weight=0.1, iterations=48, tolerance=0.03)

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


class Iterate(NamedTuple):
    """An iteration's state. `likelihood` has the medium and the instrument. `outcome` is how the last phase ended.

    With a `sign` of 1 or −1, Re η may only rise above the background, or only fall below it.
    """

    likelihood: Likelihood
    admm: Admm
    bounds: Bounds
    sign: int = 0
    outcome: Outcome = Outcome.UNFINISHED
    steps: tuple[Step, ...] = ()

    @classmethod
    def starting(
        cls, start: Likelihood, penalty: Penalty | None = None, bounds: Bounds = NO_BOUNDS, sign: int = 0
    ) -> "Iterate":
        """A fit that begins at the lowest frequency, with `start` clipped to the bounds. The default penalty is TV."""
        limits = start.equation.limits(start.eta, bounds, sign)
        likelihood = dataclasses.replace(start, eta=np.clip(start.eta, *limits).astype(np.float32)).including(1)
        return cls(likelihood, Admm((penalty or VariationPenalty()).of(start.equation.channels), limits), bounds, sign)

    @classmethod
    def at(cls, likelihood: Likelihood, outcome: Outcome) -> "Iterate":
        """The state of an iteration that has ended at `likelihood` in some other way than by these steps."""
        return cls(likelihood, Admm(VariationPenalty(), NO_BOUNDS), NO_BOUNDS, outcome=outcome)

    @property
    def converged(self) -> bool:
        return self.outcome is Outcome.CONVERGED


def continuation(
    fit: Iterate, watch: Watch = lambda _: None, give_up: float = np.inf, most: int | None = None, phase: Phase = COARSE
) -> Iterate:
    """Frequency continuation: each stage adds higher frequencies, so that it starts within a cycle of its data.

    It goes up to the lowest `most` frequencies, or to all. It stops at a stage that leaves a greater share than
    `give_up` unexplained, since wild media are slow to solve for.
    """
    for count in stages(fit.likelihood.instrument.stated.frequencies[:most]):
        if count > len(fit.likelihood.parts) or not fit.steps:
            fit = descend(fit._replace(likelihood=fit.likelihood.including(count)), phase, watch)
            if not fit.likelihood.powers.unexplained_share <= give_up:
                break
    return fit


def born_estimate(empty: Likelihood, bounds: Bounds) -> Images | None:
    """The regularised Born estimate: one step from empty space at the lowest frequency, with no line search."""
    fit = Iterate.starting(_weighed_for(COARSE, empty), bounds=bounds)
    target = _target(fit.likelihood, fit.admm, COARSE)
    return target and target.eta


def stages(frequencies: tuple[float, ...]) -> list[int]:
    """The number of frequencies, counted from the lowest, that each stage of the continuation uses."""
    counts = [1]
    while counts[-1] < len(frequencies):
        reach = _STAGE_RATIO * frequencies[counts[-1] - 1]
        counts.append(max(counts[-1] + 1, sum(frequency <= reach for frequency in frequencies)))
    return counts


def _weighed_for(phase: Phase, likelihood: Likelihood) -> Likelihood:
    return dataclasses.replace(
        likelihood, floor=phase.floor, unexplained_weight=phase.unexplained_weight, is_whole=False
    )


def _exact_where_waves_decay(likelihood: Likelihood, phase: Phase) -> Phase:
    """The `phase`, switched to exact steps if the waves die out within the square.

    They do so in an opaque body, and in a background that damps even the lowest frequency by a neper across the square.
    The Hessian is then far from a convolution, and inexact steps make no headway.
    """
    if likelihood.equation.is_opaque(likelihood.eta):
        # A user's regulariser has its weight against the plain likelihood, so that one is kept.
        weight = None if phase.unexplained_weight is None else OPAQUE.unexplained_weight
        return OPAQUE._replace(steps=phase.steps, unexplained_weight=weight)
    acquisition = likelihood.instrument.stated
    is_damped = wavenumbers(acquisition)[0].imag * acquisition.width > 1
    return phase._replace(exact=True, iterations=FINAL.iterations) if is_damped else phase


def descend(start: Iterate, phase: Phase, watch: Watch = lambda _: None) -> Iterate:
    """Runs one phase of Gauss–Newton steps on the present frequencies, and appends them to the fit's `steps`."""
    phase = _exact_where_waves_decay(start.likelihood, phase)
    likelihood = _weighed_for(phase, start.likelihood.with_antennas_moved() if phase.exact else start.likelihood)
    admm, steps, outcome = start.admm, start.steps, Outcome.UNFINISHED

    def is_near(eta: Images, other: Images) -> bool:
        return rms(other - eta) <= phase.tolerance * rms(other)

    for index in range(phase.steps):
        watch(likelihood)
        admm = dataclasses.replace(admm, limits=likelihood.equation.limits(likelihood.eta, start.bounds, start.sign))
        before, target = likelihood.eta, _target(likelihood, admm, phase, index == 0)
        admm = target.admm if target else admm
        if target and (better := _line_search(likelihood, target)) is not None:
            steps = (*steps, Step(before, better.eta, likelihood.variances, admm.penalty))
            likelihood = better
        if is_near(before, likelihood.eta):
            stationary = target is not None and is_near(before, target.eta)
            outcome = outcome_at_rest(likelihood.powers.unexplained_share, stationary)
            break
    return start._replace(likelihood=likelihood, admm=admm, outcome=outcome, steps=steps)


class _Target(NamedTuple):
    eta: Images
    admm: Admm
    projected: Projected | None  # gives the instrument that goes with `eta`, and is None unless the instrument is free


@np.errstate(all="ignore")  # data of an absurd scale overflow, which the result says
def _target(likelihood: Likelihood, admm: Admm, phase: Phase, is_first: bool = True) -> _Target | None:
    """The minimum of the misfit's quadratic model plus the penalty, which is first scaled to the medium.

    Where each variant of the penalty costs a whole step, only the first step of a phase chooses among them. The result
    is None where the gradient vanishes, or where single precision cannot hold the problem.
    """
    eta, descent, spectrum = likelihood.eta, likelihood.descent(), likelihood.spectrum(_PROBES)
    residual_image = filtered(descent, 1 / (spectrum + _DAMPING * spectrum.max()))
    if not 0 < rms(residual_image) < np.inf:
        return None
    in_rounds = _prefers_quasi_newton(likelihood)
    may_factorise = phase.exact and not in_rounds and admm.penalty.empties_background
    region = _active_region(eta, residual_image) if may_factorise else np.zeros(eta.shape[1:], bool)
    exact = bool(0 < region.sum() * len(eta) <= _MAX_FACTORISED)
    # Scaled to η alone, the penalty would grow as it shrinks a faint medium, until nothing is left.
    admm = dataclasses.replace(admm, penalty=admm.penalty.scaled_to(_larger(eta, residual_image), exact or in_rounds))
    try:
        projected = Projected(likelihood, _penalty_slope(likelihood, admm)) if likelihood.instrument.is_free else None
        model, descent = projected or likelihood, projected.descent() if projected else descent
        solve = factorised(model.hessian_matrix(region), admm.kernel, region) if exact else None
    except np.linalg.LinAlgError:
        return None
    if solve:
        start = np.where(region, eta, np.clip(0, *admm.limits)).astype(np.float32)
        pull = descent + model.hessian(eta - start)
        target, admm = admm.adapt(lambda variant: variant.minimise(start, pull, solve, phase.iterations))
    elif in_rounds:
        minimise = functools.partial(minimise_in_rounds, model.hessian, spectrum, eta, descent, phase.iterations // 3)
        target, admm = admm.adapt(minimise) if is_first and _can_place_edges(likelihood, phase) else minimise(admm)
    else:
        added = kernel_spectrum(admm.kernel, eta.shape[-1])
        solve_inexactly = RecyclingSolver(
            lambda x: model.hessian(x) + filtered(x, added), spectrum + added, phase.iterations
        )
        target, admm = admm.minimise(eta, descent, solve_inexactly, phase.iterations)
    return _Target(target, admm, projected) if np.isfinite(target).all() else None


def _prefers_quasi_newton(likelihood: Likelihood) -> bool:
    """True if products with the Hessian are costly, and a convolution approximates it well.

    An antenna on the grid spoils that approximation, and so does metal. But where the Hessian cannot be formed as a
    matrix, there is no other way to an exact step.
    """
    if not all(part.has_normal_matrix for part in likelihood.parts):
        return True
    acquisition = likelihood.instrument.stated
    work = sum(part.products_a_pixel for part in likelihood.parts) * acquisition.grid.size
    is_costly = is_large(acquisition) and work > _COSTLY_PRODUCT and not likelihood.equation.is_opaque(likelihood.eta)
    return is_costly and not (receivers_on_grid(acquisition).any() or sources_on_grid(acquisition).any())


def _can_place_edges(likelihood: Likelihood, phase: Phase) -> bool:
    """True if the step may choose the sharp variant of the penalty: the phase is exact, and no model error shows.

    Over dozens of wavelengths, an error of the model displaces the edges, and a sharp edge in the wrong place errs more
    than a smooth one. In a volume the smooth variant errs more even then, as it blurs a far larger share of a body.
    """
    shows_error = likelihood.powers.is_shown.any() and likelihood.powers.leaves_more_than(phase.floor)
    return phase.exact and (is_volume(likelihood.instrument.stated) or not shows_error)


def _larger(eta: Images, other: Images) -> Images:
    """In each channel, whichever of the two images has the larger root mean square."""
    return np.stack([max(pair, key=rms) for pair in zip(eta, other, strict=True)])


def _penalty_with_gain(likelihood: Likelihood, admm: Admm, log_gain: complex) -> float:
    """The penalty on g·η, where g = exp(`log_gain`).

    A penalty on η alone would shrink η, or rotate its absorption away, while a free gain made up for the change.
    """
    eta = likelihood.eta
    if likelihood.equation.absorbs and log_gain.imag:
        turned = (eta[0] + 1j * eta[1]) * np.exp(1j * time_sign(likelihood.instrument.stated) * log_gain.imag)
        eta = np.stack([turned.real, turned.imag, *eta[2:]])
    return float(np.exp(log_gain.real)) * admm.value(eta)


def _penalty_slope(likelihood: Likelihood, admm: Admm) -> complex:
    """The derivatives of `_penalty_with_gain` in the real and the imaginary part of log g, as one complex number."""
    ahead, behind = (_penalty_with_gain(likelihood, admm, 1j * turn) for turn in (_SMALL_TURN, -_SMALL_TURN))
    return complex(admm.value(likelihood.eta), (ahead - behind) / (2 * _SMALL_TURN))


def _line_search(likelihood: Likelihood, target: _Target) -> Likelihood | None:
    """Backtracks from `target` to the first medium that lowers the objective at fixed variances, or gives None."""

    def objective(other: Likelihood) -> float:
        growth = (other.instrument.gains / likelihood.instrument.gains)[
            : len(likelihood.parts)
        ]  # 1 unless the gains are free
        data_term = np.sum(np.abs(growth) ** 2 * other.energies / likelihood.variances)
        return float(data_term) + _penalty_with_gain(other, target.admm, np.log(growth).mean())

    present, change = objective(likelihood), target.eta - likelihood.eta
    for length in _STEP_LENGTHS:
        instrument = target.projected.instrument_for(change, length) if target.projected else None
        trial = likelihood.about(likelihood.eta + length * change, instrument)
        if objective(trial) < present:
            return trial
    return None


def _active_region(eta: Images, residual_image: Images) -> Bool[np.ndarray, "*z y x"]:
    """The pixels that an exact step may change.

    They are those where the medium is, or where the residual's image stands out from its noise, with a margin of one.
    """
    level = _OCCUPIED * peaks(eta)
    occupied = np.abs(scipy.ndimage.gaussian_filter(eta, 1, axes=range(1, eta.ndim))) >= level
    wanted = np.abs(residual_image) > np.maximum(level / 4, _OUTLIER * np.median(np.abs(residual_image)))
    return scipy.ndimage.maximum_filter((wanted | occupied).any(0), 3)
