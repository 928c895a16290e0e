"""Inversions in the Born approximation, which ignores multiple scattering."""

import math

import numpy as np
import scipy.sparse.linalg

from bpdiff.errors import BpdiffError
from bpdiff.inverse.baselines.solution import Solution
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.stopping import Outcome
from bpdiff.metrics.pointwise import relative_misfit
from bpdiff.physics.acquisition import LOWEST_CONTRAST, receivers_move, require_fields_at_antennas
from bpdiff.physics.antennas import pixel_positions, receiver_points
from bpdiff.physics.back_projection import wideband_back_projection
from bpdiff.physics.born import Born
from bpdiff.physics.forward import modelled_data
from bpdiff.typing import Measurement, Progress

_DAMPING = 1e-3  # of the largest eigenvalue of the normal equations
_MAX_ITERATIONS = 300
_TOLERANCE = 1e-4  # of the residual; at the size of the damping, rounding alone moves the image by several percent


def fbp(start: Likelihood, progress: Progress) -> Solution:
    data, acquisition = start.recorded, start.instrument.stated
    require_fields_at_antennas(acquisition, "The method fbp", "Use gauss_newton.")
    if acquisition.attenuation or receivers_move(acquisition) or acquisition.polarisation == "TE":
        raise BpdiffError(
            "The filter of fbp needs the scalar equation, a lossless background and receivers that stand still. "
            "Use least_squares or gauss_newton."
        )
    return Solution(wideband_back_projection(data, acquisition)[None], Outcome.CONVERGED, "one direct step")


def least_squares(start: Likelihood, progress: Progress) -> Solution:
    """Damped least squares on the lowest frequencies, as many of them as make the result explain the data best.

    The approximation fails first at high frequencies, and including one where it has failed ruins the image.
    """
    data, acquisition = start.recorded, start.instrument.stated
    if acquisition.camera:
        raise BpdiffError(
            "The method least_squares takes no sinogram. Use gauss_newton, which starts from Rytov's image."
        )
    # The normal equations hold the data's fourth power, which could overflow. A power of two scales without rounding.
    unit = 2.0 ** math.frexp(np.abs(data).max())[1]
    born, scaled_data = Born(acquisition), (data.astype(complex) / unit).astype(data.dtype)
    scaled = [_solve(born, scaled_data, count, progress) for count in range(1, len(data) + 1)]
    candidates = [estimate._replace(eta=unit * estimate.eta) for estimate in scaled]
    predicted = modelled_data(np.maximum([estimate.eta[0] for estimate in candidates], LOWEST_CONTRAST), acquisition)
    misfits = relative_misfit(predicted.astype(complex) / unit, scaled_data).sum(-1)
    return candidates[int(np.argmin(misfits))]


def _solve(born: Born, data: Measurement, count: int, progress: Progress) -> Solution:
    """Minimises Σ_f w_f ‖F_f η − Λ_f‖² + ε‖η‖² by conjugate gradients, where F is the Born operator.

    The weight w_f is 1/‖Λ_f‖² for the lowest `count` frequencies, and 0 for the others.
    """
    grid = born.acquisition.grid
    energies = np.linalg.norm(data, axis=(1, 2), keepdims=True) ** 2
    weights = 1 / np.where(energies > 0, energies, 1)
    weights[count:] = 0
    # Points beside a receiver would soak up whatever the approximation cannot explain.
    acquisition = born.acquisition
    nearest = np.linalg.norm(receiver_points(acquisition), axis=-1).min()
    radius = max(0.9 * nearest, 0.45) if acquisition.receiver_kind == "point" else np.inf
    free = np.linalg.norm(pixel_positions(acquisition.grid_size, dimensions=grid.dimensions), axis=0) <= radius

    def normal(eta: np.ndarray) -> np.ndarray:
        progress("")
        return free * born.adjoint(weights * born((free * eta).reshape(grid.shape))).ravel()

    probe = np.ones(grid.size)
    for _ in range(5):
        probe = normal(probe / np.linalg.norm(probe))
    damping = _DAMPING * np.linalg.norm(probe)
    system = scipy.sparse.linalg.LinearOperator(
        (grid.size, grid.size), lambda eta: normal(eta) + damping * eta, dtype=float
    )
    rhs = free * born.adjoint(weights * data).ravel()
    steps: list[np.ndarray] = []
    eta, failed = scipy.sparse.linalg.cg(system, rhs, rtol=_TOLERANCE, maxiter=_MAX_ITERATIONS, callback=steps.append)
    work = f"{len(steps)} conjugate-gradient iterations on {count} of {len(data)} frequencies"
    return Solution(
        eta.reshape(1, *grid.shape).astype(np.float32), Outcome.UNFINISHED if failed else Outcome.CONVERGED, work
    )
