"""Full-waveform inversion: L-BFGS on the data misfit with adjoint-state gradients, from low to high frequency."""

import dataclasses
import enum
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from bpdiff.inversion.estimate import Estimate
from bpdiff.inversion.findings import Findings, absorption_of
from bpdiff.inversion.request import Request
from bpdiff.inversion.rig import Unknown
from bpdiff.inversion.stopping import NO_FIT, Outcome, outcome_at_rest, stall_report, unexplained_by
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, time_sign
from bpdiff.physics.materials import least_absorption
from bpdiff.physics.products import back_project
from bpdiff.physics.scattering import Scattering, scattering_problems
from bpdiff.physics.standing import solvable
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Contrast, Images, Measurement, Progress

_EARLY_ITERATIONS, _LAST_ITERATIONS, _BOUNDED_ITERATIONS = 12, 30, 25
_RINGING = 0.35  # the deepest dip, relative to the peak, that a band limit alone could cause
_BOUND_PRICE = 1.5  # how many times the misfit may grow under the bound
_SOLVER_TOLERANCE = 5e-4
_SMOOTHING = 0.02  # the jump in η below which total variation turns quadratic
_VARIATION_WEIGHT = 0.01  # in units of the misfit that the stage starts from, for the variation that it starts from
_LEAST_GAIN = 0.02  # a stage has levelled off when three iterations gain less than this share each
_MAY_ABSORB = 0.1  # an unexplained share from which absorption is tried
_ABSORPTION_GAIN = 0.6  # it is kept if it leaves less than this part of that share
_LEAST_NORM = 1e-15  # of the data: the squares of smaller ones underflow single precision
_OUT_OF_ITERATIONS = 1  # L-BFGS-B's status


class _Ending(enum.Enum):
    LEVELLED_OFF = enum.auto()
    NO_STEP = enum.auto()  # the gradient vanished, or the line search failed
    OUT_OF_ITERATIONS = enum.auto()


class _Stage(NamedTuple):
    eta: Images
    iterations: int
    ending: _Ending


@dataclasses.dataclass(frozen=True)
class _Fit:
    """The unknowns are the change from the `background`: one image, or two with the absorption."""

    problems: tuple[Scattering, ...]
    data: Measurement
    background: Contrast | float
    progress: Progress

    def first(self, count: int) -> "_Fit":
        return dataclasses.replace(self, problems=self.problems[:count], data=self.data[:count])

    @property
    def loss_sign(self) -> int:
        return time_sign(self.problems[0].acquisition)

    def contrast(self, eta: Images) -> Contrast:
        return self.background + (eta if eta.ndim == 2 else eta[0] + 1j * self.loss_sign * eta[1])

    def unexplained(self, eta: Images) -> float:
        return unexplained_by(self.contrast(eta), self.data, self.problems[0].acquisition)


def fwi(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Estimate:
    """Unless the absorption is required or ruled out, it is tried where a lossless medium fits poorly."""
    equivalent, n = solvable(acquisition), acquisition.grid_size
    request = request.in_background_of(acquisition)
    known = 0.0 if request.background is None else request.background
    fit = _Fit(scattering_problems(equivalent.acquisition, 8), equivalent.spread(data), known, progress)
    if 0 < np.linalg.norm(data.astype(complex)) < _LEAST_NORM:  # rounding would decide where the iteration ends
        start = np.zeros((n, n))
        return Estimate(fit.contrast(start).real, False, stall_report("no iteration", fit.unexplained(start)))
    eta, ending, work = _continuation(fit, np.zeros((2, n, n) if Unknown.ABSORPTION in request.required else (n, n)))
    unexplained = fit.unexplained(eta)
    if Unknown.ABSORPTION in request.optional and _MAY_ABSORB < unexplained < NO_FIT:
        lossy = _continuation(fit, np.zeros((2, n, n)))
        if (left := fit.unexplained(lossy[0])) < _ABSORPTION_GAIN * unexplained:
            (eta, ending, work), unexplained = lossy, left
    contrast, notes = fit.contrast(eta), ("found absorption",) * (eta.ndim == 3)
    findings = Findings(absorption_of(contrast, acquisition), notes=notes)
    if ending is _Ending.OUT_OF_ITERATIONS:
        return Estimate(contrast.real, False, f"still improving after {work}", findings)
    if outcome_at_rest(unexplained, stationary=ending is _Ending.LEVELLED_OFF) is Outcome.STALLED:
        return Estimate(contrast.real, False, stall_report(work, unexplained), findings)
    return Estimate(contrast.real, True, f"converged in {work}", findings)


def _continuation(fit: _Fit, eta: Images) -> tuple[Images, _Ending, str]:
    """Each stage adds the next frequency to those before, so that the last start lies within a cycle of the data."""
    counts, bound = [], ""
    for stage in range(1, len(fit.problems) + 1):
        limit = _LAST_ITERATIONS if stage == len(fit.problems) else _EARLY_ITERATIONS
        eta, iterations, ending = _stage(fit.first(stage), eta, LOWEST_CONTRAST - np.real(fit.background), limit)
        counts.append(str(iterations))
    if 0 < -eta.min() < _RINGING * eta.max():
        # The dips may be mere ringing. A bound at 0 sharpens the image, and is kept only if the data do not object.
        bounded, iterations, bounded_ending = _stage(fit, np.maximum(eta, 0), 0.0, _BOUNDED_ITERATIONS)
        counts.append(str(iterations))
        if _misfit_and_gradient(fit, bounded)[0] <= _BOUND_PRICE * _misfit_and_gradient(fit, eta)[0]:
            eta, ending, bound = bounded, bounded_ending, ", with η ≥ 0"
    return eta, ending, f"{' + '.join(counts)} L-BFGS iterations{bound}"


def _stage(fit: _Fit, start: Images, lowest_real: Any, limit: int) -> _Stage:
    lowest = np.zeros((2, *start.shape[-2:]))
    least = least_absorption(fit.contrast(start).real, fit.problems[0].acquisition)
    lowest[0], lowest[1] = lowest_real, least - fit.loss_sign * np.imag(fit.background)
    values: list[float] = []
    weight = None

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal weight
        fit.progress("")
        eta = flat.reshape(start.shape)
        misfit, gradient = _misfit_and_gradient(fit, eta)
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
        bounds=scipy.optimize.Bounds(lowest.ravel()[: start.size], np.inf),
        callback=watch,
        options={"maxiter": limit, "maxfun": limit + 8, "maxls": 6, "maxcor": 20, "ftol": 0, "gtol": 1e-12},
    )
    if levelled_off():
        ending = _Ending.LEVELLED_OFF
    else:
        ending = _Ending.OUT_OF_ITERATIONS if result.status == _OUT_OF_ITERATIONS else _Ending.NO_STEP
    return _Stage(result.x.reshape(start.shape), len(values), ending)


def _misfit_and_gradient(fit: _Fit, eta: Images) -> tuple[float, Images]:
    """½ Σ_f ‖simulate(η) − Λ‖² / ‖Λ‖²."""
    contrast = fit.contrast(eta)
    medium = contrast.astype(np.complex64 if np.iscomplexobj(contrast) else np.float32)
    solves = [(p, solve) for p in reversed(fit.problems) for solve in (p.source_fields, p.receiver_fields)]
    fields = in_parallel(lambda task: task[1](task[0].contrast(medium), _SOLVER_TOLERANCE), solves)[::-1]
    misfit, gradient = 0.0, np.zeros(medium.shape, complex)
    for problem, measured, receivers, sources in zip(fit.problems, fit.data, fields[::2], fields[1::2], strict=True):
        scale, currents = max(float(np.linalg.norm(measured)), _LEAST_NORM), problem.contrast(medium).ravel() * sources
        residual = (problem.at_antennas(problem.sensitivity @ currents.T) - problem.measured * measured) / scale
        misfit += float(np.linalg.norm(residual)) ** 2 / 2
        image = back_project(receivers, sources, problem.to_skeletons(residual))
        gradient += problem.contrast_adjoint(image).reshape(medium.shape) / scale
    return misfit, gradient.real if eta.ndim == 2 else np.stack([gradient.real, fit.loss_sign * gradient.imag])


def _total_variation(eta: Images) -> tuple[float, Images]:
    down, right = np.diff(eta, axis=-2, append=0), np.diff(eta, axis=-1, append=0)
    size = np.sqrt(down**2 + right**2 + _SMOOTHING**2)
    gradient = -np.diff(down / size, axis=-2, prepend=0) - np.diff(right / size, axis=-1, prepend=0)
    return float((size - _SMOOTHING).sum()), gradient
