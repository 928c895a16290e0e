"""Full-waveform inversion: L-BFGS on the data misfit with adjoint-state gradients, from low to high frequency."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize

from bpdiff.physics.acquisition import wavelengths_across
from bpdiff.physics.equations.scalar import DENSITY, NO_BOUNDS, Channel, Scalar
from bpdiff.physics.linearisation import Linearisation
from bpdiff.physics.scattering import scattering_problems
from bpdiff.physics.solvers.interface import OnSupport
from bpdiff.physics.standing import solvable
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Images, Measurement, Progress

_EARLY_ITERATIONS, _LAST_ITERATIONS, _BOUNDED_ITERATIONS = 12, 30, 25
_RINGING = 0.35  # the deepest dip, relative to the peak, that a band limit alone could cause
_BOUND_PRICE = 1.5  # how many times the misfit may grow under the bound
_SOLVER = OnSupport(tolerance=5e-4)
_SMOOTHING = 0.02  # the jump in η below which total variation turns quadratic
_VARIATION_WEIGHT = 0.01  # total variation over the misfit, both as they are at the start of a stage
_LEAST_GAIN = 0.02  # a stage has levelled off when three iterations gain less than this share each
_RIMS_SHARE = 0.1  # of the data, and so of the gain that is worth waiting for where a channel shows by its rims
_INSIDE_BOOST = 4.0  # of such a channel's long waves: they scatter as q², so that is an octave's worth
_LEAST_NORM = 1e-15  # of the data: the squares of smaller ones underflow single precision
_OUT_OF_ITERATIONS = 1  # L-BFGS-B's status


class Result(NamedTuple):
    """The medium that L-BFGS ends with, the `work` that it took in words, and why it stopped.

    If it has neither `levelled_off` nor `ran_out` of iterations, the gradient vanished or the line search failed.
    """

    eta: Images
    work: str
    levelled_off: bool = False
    ran_out: bool = False


class _Stage(NamedTuple):
    eta: Images
    iterations: int
    levelled_off: bool
    ran_out: bool


@dataclasses.dataclass(frozen=True)
class _Fit:
    equation: Scalar
    parts: list[Linearisation]  # about empty space
    data: Measurement
    progress: Progress

    def first(self, count: int) -> "_Fit":
        return dataclasses.replace(self, parts=self.parts[:count], data=self.data[:count])


def continuation(data: Measurement, equation: Scalar, progress: Progress) -> Result:
    """Frequency continuation: each stage adds one frequency, so that it starts within a cycle of its data."""
    equivalent = solvable(equation.acquisition)
    problems = scattering_problems(equivalent.acquisition, 8, equation.scattering)
    parts = [Linearisation.of_all_antennas(problem, _SOLVER) for problem in problems]
    fit, eta = _Fit(equation, parts, equivalent.spread(data), progress), equation.images().astype(float)
    if 0 < np.linalg.norm(data.astype(complex)) < _LEAST_NORM:  # rounding would decide where the iteration ends
        return Result(eta, "no iteration")
    counts, bound = [], ""
    for count in range(1, len(parts) + 1):
        stage = _stage(fit.first(count), eta, 0, _LAST_ITERATIONS if count == len(parts) else _EARLY_ITERATIONS)
        eta = stage.eta
        counts.append(str(stage.iterations))
    contrast = equation.stack(eta)[: DENSITY.place]
    if 0 < -contrast.min() < _RINGING * contrast.max():
        # The dips may be mere ringing. A bound at 0 sharpens the image, and is kept only if the data do not object.
        bounded = _stage(fit, np.maximum(eta, equation.limits(eta, NO_BOUNDS, 1)[0]), 1, _BOUNDED_ITERATIONS)
        counts.append(str(bounded.iterations))
        if _misfit_and_gradient(fit, bounded.eta)[0] <= _BOUND_PRICE * _misfit_and_gradient(fit, eta)[0]:
            stage, bound = bounded, ", with η ≥ 0"
    work = f"{' + '.join(counts)} L-BFGS iterations{bound}"
    return Result(stage.eta, work, stage.levelled_off, stage.ran_out)


def _stage(fit: _Fit, start: Images, sign: int, limit: int) -> _Stage:
    lowest = np.broadcast_to(fit.equation.limits(start, NO_BOUNDS, sign)[0], start.shape)
    values: list[float] = []
    least_gain = _LEAST_GAIN * (_RIMS_SHARE if any(one.shows_by_rims for one in fit.equation.channels) else 1)
    weight = None

    def images(flat: np.ndarray) -> Images:
        variables = flat.reshape(start.shape)
        return variables + _interior_boost(variables - start, fit.equation)

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal weight
        fit.progress("")
        unbounded = images(flat)
        eta = np.maximum(unbounded, lowest)
        misfit, gradient = _misfit_and_gradient(fit, eta)
        variation, variation_gradient = _total_variation(eta, fit.equation.channels)
        if weight is None:
            weight = _VARIATION_WEIGHT * misfit / variation if variation > 0 else 0.0
        gradient = (gradient + weight * variation_gradient) * (unbounded >= lowest)
        return misfit + weight * variation, (gradient + _interior_boost(gradient, fit.equation)).ravel()

    def levelled_off() -> bool:
        return len(values) > 3 and values[-1] > (1 - least_gain) ** 3 * values[-4]

    def watch(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        values.append(intermediate_result.fun)
        if levelled_off():
            raise StopIteration

    result = scipy.optimize.minimize(
        objective,
        start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lowest.ravel(), np.inf),
        callback=watch,
        options={"maxiter": limit, "maxfun": limit + 8, "maxls": 6, "maxcor": 20, "ftol": 0, "gtol": 1e-12},
    )
    ran_out = not levelled_off() and result.status == _OUT_OF_ITERATIONS
    return _Stage(np.maximum(images(result.x), lowest), len(values), levelled_off(), ran_out)


def _interior_boost(change: Images, equation: Scalar) -> Images:
    """(P − I) `change`, for a symmetric preconditioner P that boosts the long waves of a density.

    The data see mostly the rim of a dense body, and P moves its inside along with that rim.
    """
    acquisition = equation.acquisition
    pixels = (acquisition.grid_size - 1) / (2 * np.pi * wavelengths_across(acquisition)[0])  # 1/k
    boosts = _INSIDE_BOOST * np.array([channel.shows_by_rims for channel in equation.channels])
    smooth = scipy.ndimage.gaussian_filter(change, pixels, mode="constant", axes=(-2, -1))
    return (boosts[:, None, None] * smooth).reshape(change.shape)


def _misfit_and_gradient(fit: _Fit, eta: Images) -> tuple[float, Images]:
    """The misfit ½ Σ_f ‖simulate(η)_f − Λ_f‖² / ‖Λ_f‖², and its gradient by the adjoint-state method."""

    def at(index: int) -> tuple[float, np.ndarray]:
        part, scale = (
            fit.equation.solved(fit.parts[index], eta),
            max(float(np.linalg.norm(fit.data[index])), _LEAST_NORM),
        )
        residual = part.residual(fit.data[index]) / scale
        gradient = -fit.equation.adjoint(part, eta, part.adjoint(residual)).astype(float) / scale
        return float(np.linalg.norm(residual)) ** 2 / 2, gradient

    misfits, gradients = zip(*in_parallel(at, reversed(range(len(fit.parts)))), strict=True)
    return sum(misfits), np.sum(gradients, axis=0).reshape(eta.shape)


def _total_variation(eta: Images, channels: tuple[Channel, ...]) -> tuple[float, Images]:
    """Smoothed isotropic total variation, and its gradient. Channels that share their edges get one joint term."""
    images = eta.reshape(len(channels), *eta.shape[-2:])
    down, right = np.diff(images, axis=-2, append=0), np.diff(images, axis=-1, append=0)
    squares, is_shared = down**2 + right**2, np.array([channel.shares_edges for channel in channels])
    squares[is_shared] = squares[is_shared].sum(0)
    size = np.sqrt(squares + _SMOOTHING**2)
    gradient = -np.diff(down / size, axis=-2, prepend=0) - np.diff(right / size, axis=-1, prepend=0)
    repeats = np.where(is_shared, is_shared.sum(), 1)[:, None, None]
    return float(((size - _SMOOTHING) / repeats).sum()), gradient.reshape(eta.shape)
