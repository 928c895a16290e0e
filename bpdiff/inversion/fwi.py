"""Full-waveform inversion: L-BFGS on the data misfit with adjoint-state gradients, from low to high frequency."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Complex, Float

from bpdiff.inversion.estimate import Estimate
from bpdiff.inversion.stopping import Outcome, outcome_at_rest, stall_report, unexplained_by
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition
from bpdiff.physics.born import back_project
from bpdiff.physics.scattering import Scattering, scattering_problems
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Image

_EARLY_ITERATIONS, _LAST_ITERATIONS, _BOUNDED_ITERATIONS = 12, 30, 25
_RINGING = 0.35  # the deepest dip, relative to the peak, that a band limit alone could cause
_BOUND_PRICE = 1.5  # how many times the misfit may grow under the bound
_SOLVER_TOLERANCE = 5e-4
_SMOOTHING = 0.02  # the jump in η below which total variation turns quadratic
_VARIATION_WEIGHT = 0.01  # in units of the misfit that the stage starts from, for the variation that it starts from
_LEAST_GAIN = 0.02  # a stage has levelled off when three iterations gain less than this share each
_OUT_OF_ITERATIONS = 1  # L-BFGS-B's status


class _Ending(enum.Enum):
    LEVELLED_OFF = enum.auto()
    NO_STEP = enum.auto()  # the gradient vanished, or the line search failed
    OUT_OF_ITERATIONS = enum.auto()


class _Stage(NamedTuple):
    eta: Image
    iterations: int
    ending: _Ending


def fwi(
    data: Complex[np.ndarray, "frequency receiver source"], acquisition: Acquisition, tick: Callable[[], None]
) -> Estimate:
    """Each stage adds the next frequency to those before, so that the last start lies within a cycle of the data."""
    problems, n = scattering_problems(acquisition, 8), acquisition.grid_size
    eta, counts = np.zeros((n, n)), []
    for stage in range(1, len(problems) + 1):
        limit = _LAST_ITERATIONS if stage == len(problems) else _EARLY_ITERATIONS
        eta, iterations, ending = _stage(eta, problems[:stage], data[:stage], LOWEST_CONTRAST, limit, tick)
        counts.append(str(iterations))
    bound = ""
    if 0 < -eta.min() < _RINGING * eta.max():
        # The dips may be mere ringing. A bound at 0 sharpens the image, and is kept only if the data do not object.
        bounded, iterations, bounded_ending = _stage(np.maximum(eta, 0), problems, data, 0.0, _BOUNDED_ITERATIONS, tick)
        counts.append(str(iterations))
        if (
            _misfit_and_gradient(bounded, problems, data)[0]
            <= _BOUND_PRICE * _misfit_and_gradient(eta, problems, data)[0]
        ):
            eta, ending, bound = bounded, bounded_ending, ", with η ≥ 0"
    work = f"{' + '.join(counts)} L-BFGS iterations{bound}"
    if ending is _Ending.OUT_OF_ITERATIONS:
        return Estimate(eta, False, f"still improving after {work}")
    unexplained = unexplained_by(eta, data, acquisition)
    if outcome_at_rest(unexplained, stationary=ending is _Ending.LEVELLED_OFF) is Outcome.STALLED:
        return Estimate(eta, False, stall_report(work, unexplained))
    return Estimate(eta, True, f"converged in {work}")


def _stage(
    start: np.ndarray,
    problems: tuple[Scattering, ...],
    data: np.ndarray,
    lowest: float,
    limit: int,
    tick: Callable[[], None],
) -> _Stage:
    values: list[float] = []
    weight = None

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal weight
        tick()
        eta = flat.reshape(start.shape)
        misfit, gradient = _misfit_and_gradient(eta, problems, data)
        variation, variation_gradient = _total_variation(eta)
        if weight is None:
            weight = _VARIATION_WEIGHT * misfit / variation if variation > 0 else 0.0
        return misfit + weight * variation, (gradient + weight * variation_gradient).ravel()

    def levelled_off() -> bool:
        return len(values) > 3 and values[-1] > (1 - _LEAST_GAIN) ** 3 * values[-4]

    def watch(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        values.append(intermediate_result.fun)
        if levelled_off():
            raise StopIteration

    result = scipy.optimize.minimize(
        objective,
        start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lowest, np.inf),
        callback=watch,
        options={"maxiter": limit, "maxfun": limit + 8, "maxls": 6, "maxcor": 20, "ftol": 0, "gtol": 1e-12},
    )
    if levelled_off():
        ending = _Ending.LEVELLED_OFF
    else:
        ending = _Ending.OUT_OF_ITERATIONS if result.status == _OUT_OF_ITERATIONS else _Ending.NO_STEP
    return _Stage(result.x.reshape(start.shape), len(values), ending)


def _misfit_and_gradient(
    eta: Float[np.ndarray, "y x"], problems: tuple[Scattering, ...], data: np.ndarray
) -> tuple[float, Float[np.ndarray, "y x"]]:
    """½ Σ_f ‖simulate(η) − Λ‖² / ‖Λ‖²."""
    medium = eta.astype(np.float32)
    solves = [solve for problem in reversed(problems) for solve in (problem.source_fields, problem.receiver_fields)]
    fields = in_parallel(lambda solve: solve(medium, _SOLVER_TOLERANCE), solves)[::-1]
    misfit, gradient = 0.0, np.zeros(eta.size)
    for problem, measured, receivers, sources in zip(problems, data, fields[::2], fields[1::2], strict=True):
        scale = max(float(np.linalg.norm(measured)), 1e-15)
        residual = problem.measured * (problem.sensitivity @ (medium.ravel() * sources).T - measured) / scale
        misfit += float(np.linalg.norm(residual)) ** 2 / 2
        gradient += back_project(receivers, sources, residual).real / scale
    return misfit, gradient.reshape(eta.shape)


def _total_variation(eta: np.ndarray) -> tuple[float, np.ndarray]:
    down, right = np.diff(eta, axis=0, append=0), np.diff(eta, axis=1, append=0)
    size = np.sqrt(down**2 + right**2 + _SMOOTHING**2)
    gradient = -np.diff(down / size, axis=0, prepend=0) - np.diff(right / size, axis=1, prepend=0)
    return float((size - _SMOOTHING).sum()), gradient
