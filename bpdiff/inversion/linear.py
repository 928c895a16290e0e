"""Inversions in the Born approximation, which ignores multiple scattering."""

from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg
from jaxtyping import Complex

from bpdiff.inversion.reconstruction import Estimate
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.back_projection import wideband_back_projection
from bpdiff.physics.born import Born

Data = Complex[np.ndarray, "frequency receiver source"]

_DAMPING = 3e-3  # of the largest eigenvalue of the normal equations
_MAX_ITERATIONS = 300


def fbp(data: Data, acquisition: Acquisition, tick: Callable[[], None]) -> Estimate:
    return Estimate(wideband_back_projection(data, acquisition), True, "direct, no iteration")


def least_squares(data: Data, acquisition: Acquisition, tick: Callable[[], None]) -> Estimate:
    """min Σ_f w_f ‖F_f η − Λ_f‖² + ε‖η‖² by conjugate gradients. w_f gives each frequency's data equal weight."""
    born, n = Born(acquisition), acquisition.grid_size
    energies = np.linalg.norm(data, axis=(1, 2), keepdims=True) ** 2
    weights = 1 / np.where(energies > 0, energies, 1)

    def normal(eta: np.ndarray) -> np.ndarray:
        tick()
        return born.adjoint(weights * born(eta.reshape(n, n))).ravel()

    probe = np.ones(n * n) / n
    for _ in range(5):
        probe = normal(probe / np.linalg.norm(probe))
    damping, steps = _DAMPING * np.linalg.norm(probe), []
    system = scipy.sparse.linalg.LinearOperator((n * n, n * n), lambda eta: normal(eta) + damping * eta, dtype=float)
    rhs = born.adjoint(weights * data).ravel()
    eta, failed = scipy.sparse.linalg.cg(system, rhs, rtol=1e-4, maxiter=_MAX_ITERATIONS, callback=steps.append)
    outcome = "stopped at the limit of" if failed else "converged in"
    return Estimate(eta.reshape(n, n), not failed, f"{outcome} {len(steps)} conjugate-gradient iterations")
