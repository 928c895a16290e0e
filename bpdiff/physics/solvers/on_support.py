"""The Lippmann–Schwinger equation on the medium's support alone: directly where that is small, and else iteratively."""

import functools
import warnings

import numpy as np
import scipy.linalg

from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import is_volume
from bpdiff.physics.scattering import AnyGreen, Scattering
from bpdiff.physics.solvers import sparse_lu
from bpdiff.physics.solvers.krylov import solve_block
from bpdiff.typing import Potential

_DENSE_UP_TO = 700  # points of support; the iteration is faster beyond
_DENSE_UP_TO_GRID = 160  # points a side: the factors of the dense matrix take the fourth power of that to compute
_NEGLIGIBLE = 1e-7  # of the peak contrast: below single-precision rounding


def currents_on_support(
    problem: Scattering, eta: Potential, waves: np.ndarray, transpose: bool, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The medium's support, and η·u on it for each of the incident `waves`."""
    support = np.flatnonzero(np.abs(eta) > _NEGLIGIBLE * np.abs(eta).max())
    single = np.complex64 if np.iscomplexobj(eta) else np.float32
    contrast, rhs = eta.ravel()[support].astype(single), waves.take(support, axis=1)
    green = problem.green(transpose)
    if not support.size:
        return support, rhs
    if support.size <= _DENSE_UP_TO and problem.acquisition.grid_size <= _DENSE_UP_TO_GRID:
        fields = _solve_directly(green, support, contrast, rhs)
    elif (iterated := _solve_iteratively(green, support, contrast, rhs, tolerance)) is not None:
        fields = iterated
    elif is_volume(problem.acquisition):
        raise BpdiffError(
            "The iterative solve did not converge for this volume, which scatters too strongly or resonates. Give the "
            "medium some absorption, or take lower frequencies."
        )
    else:
        warnings.warn("The iterative solve did not converge, so the slower sparse LU takes over.", stacklevel=2)
        fields = rhs + sparse_lu.scattered_fields(problem, eta, waves, transpose)[:, support]
    return support, contrast * fields


def _solve_directly(green: AnyGreen, support: np.ndarray, contrast: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    system = green.matrix(support)
    system *= -contrast
    system[np.diag_indices_from(system)] += 1
    factors = scipy.linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.lu_solve(factors, rhs.T, trans=1, check_finite=False).T


def _solve_iteratively(
    green: AnyGreen, support: np.ndarray, contrast: np.ndarray, rhs: np.ndarray, tolerance: float
) -> np.ndarray | None:
    radiate = green.among(support)
    # The unknown is √|η|·u, so that the residual counts each point by how much it scatters.
    weight = np.sqrt(np.abs(contrast) / np.abs(contrast).max())

    def operator(fields: np.ndarray, precise: bool) -> np.ndarray:
        return fields - weight * radiate(fields * (contrast / weight), precise)

    scale = np.abs(rhs).max()
    rhs = rhs * (weight / scale)
    rounding = np.linalg.norm(operator(rhs[:1], False) - operator(rhs[:1], True)) / np.linalg.norm(rhs[0])
    # The solution can be rougher than the incident wave, and suffer more from single precision.
    for precise in dict.fromkeys([bool(rounding > tolerance / 4), True]):
        if (solution := solve_block(functools.partial(operator, precise=precise), rhs, tolerance)) is not None:
            return solution * (scale / weight)
    return None
