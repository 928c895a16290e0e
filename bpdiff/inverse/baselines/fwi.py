"""The paper's full-waveform inversion: L-BFGS on the data misfit of its equation 7, with no regulariser.

    ½ Σ_f ‖Λ_f − waves_f(η)‖² / ‖Λ_f‖²

Frequencies are added one at a time from the lowest, so that each stage starts within a cycle of its data.
"""

import dataclasses

import numpy as np
import scipy.ndimage
import scipy.optimize

from bpdiff.inverse.baselines.solution import Solution
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import LEAST_POWER
from bpdiff.inverse.optimisers.stopping import Outcome
from bpdiff.physics.acquisition import wavelengths_across
from bpdiff.physics.equations.scalar import DENSITY, NO_BOUNDS, Scalar
from bpdiff.physics.products import energy
from bpdiff.typing import Images, Progress

_EARLY_ITERATIONS, _LAST_ITERATIONS = 12, 60  # at most: an early stage only has to give the next one its start
_LEAST_DECREASE = 0.02  # a stage has levelled off when three iterations each lower the misfit by less than this share
_LONG_WAVE_BOOST = 4.0  # makes up for one octave of the factor q²
_OUT_OF_ITERATIONS = 1  # L-BFGS-B's status


def full_waveform_inversion(start: Likelihood, progress: Progress) -> Solution:
    energies = np.array([energy(values) for values in start.recorded])
    likelihood = dataclasses.replace(start, is_whole=True, given_variances=2 * np.maximum(energies, LEAST_POWER))
    counts, outcome = [], Outcome.UNFINISHED
    for count in range(1, len(energies) + 1):
        limit = _LAST_ITERATIONS if count == len(energies) else _EARLY_ITERATIONS
        eta, iterations, outcome = _stage(likelihood.including(count), limit, progress)
        likelihood = dataclasses.replace(likelihood, eta=eta)
        counts.append(str(iterations))
    return Solution(likelihood.eta, outcome, f"{' + '.join(counts)} L-BFGS iterations")


def _stage(likelihood: Likelihood, limit: int, progress: Progress) -> tuple[Images, int, Outcome]:
    """The medium after at most `limit` iterations on the included frequencies, their number, and how they ended."""
    start, equation = likelihood.eta, likelihood.equation
    lowest = np.broadcast_to(equation.limits(start, NO_BOUNDS)[0], start.shape)
    values: list[float] = []

    def medium(flat: np.ndarray) -> Images:
        change = _preconditioned(flat.reshape(start.shape) - start, equation)
        return np.maximum(start + change, lowest).astype(np.float32)

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal likelihood  # each solve starts from the fields of the one before
        progress("")
        likelihood = likelihood.about(medium(flat))
        gradient = _preconditioned(-likelihood.descent().astype(float), equation)
        return float(np.sum(likelihood.energies / likelihood.variances)), gradient.ravel()

    def levelled_off() -> bool:
        return len(values) > 3 and values[-1] > (1 - _LEAST_DECREASE) ** 3 * values[-4]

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
    return medium(result.x), len(values), Outcome.UNFINISHED if ran_out else Outcome.CONVERGED


def _preconditioned(images: Images, equation: Scalar) -> Images:
    """P `images`, for a symmetric P that boosts the density's long waves and leaves other channels alone.

    A density's wavenumber q scatters as q², so the data see mostly a dense body's rim. P moves its inside along too.
    """
    acquisition = equation.acquisition
    pixels = (acquisition.grid_size - 1) / (2 * np.pi * wavelengths_across(acquisition)[0])  # 1/k
    if DENSITY not in equation.channels:
        return images
    boosts = np.array([_LONG_WAVE_BOOST * (channel == DENSITY) for channel in equation.channels])[:, None, None]
    return images + boosts * scipy.ndimage.gaussian_filter(images, pixels, mode="constant", axes=(-2, -1))
