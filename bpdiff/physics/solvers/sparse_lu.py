"""The direct solver: one sparse factorisation for all sources."""

from typing import Any, Literal

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Complex

from bpdiff.physics.green.stencil import LAYER, inner_square, stretched_laplacian
from bpdiff.physics.scattering import Scattering
from bpdiff.resources import require_memory
from bpdiff.typing import Potential

_SOURCES_AT_ONCE = 32


def helmholtz_matrix(eta: Potential, omega: complex, order: int, sampling: Any = None) -> scipy.sparse.csc_array:
    """The Helmholtz operator L⊗I + I⊗L + ω²(1 + Eᵀ η E), on the grid with its absorbing layers.

    E is the `sampling`, which takes a field on that grid to the points of η.
    """
    n = eta.shape[-1]
    laplacian = scipy.sparse.csr_array(stretched_laplacian(n, omega.real, order))
    sampling = inner_square(n + 2 * LAYER, LAYER) if sampling is None else sampling
    medium = sampling.T @ scipy.sparse.diags_array(eta.astype(complex).ravel()) @ sampling
    matrix = scipy.sparse.kronsum(laplacian, laplacian) + omega**2 * (scipy.sparse.eye_array(medium.shape[0]) + medium)
    return scipy.sparse.csc_array(matrix)


def factor_bytes(grid_size: int, order: int) -> float:
    """An upper estimate of the memory of one factorisation, for each component of the field."""
    return 40.0 * order * (grid_size + 2 * LAYER) ** 2.85


def scattered_fields(
    problem: Scattering, eta: Potential, incident: Complex[np.ndarray, "source point"], transpose: bool = False
) -> Complex[np.ndarray, "source point"]:
    """The solutions u of (Δ + ω²(1 + η)) u = −ω² η u_inc, or of the transposed system."""
    n, omega, order, sampling = eta.shape[-1], problem.omega, problem.order, problem.from_extended_grid()
    needed = problem.components * factor_bytes(n, order)
    require_memory(f"Sparse LU on a {n}×{n} grid", needed, "Use a smaller grid or a lower order.")
    factors = scipy.sparse.linalg.splu(helmholtz_matrix(eta, omega, order, sampling))
    trans: Literal["T", "N"] = "T" if transpose else "N"
    fields = np.empty(incident.shape, np.complex64)
    for start in range(0, len(incident), _SOURCES_AT_ONCE):
        waves = incident[start : start + _SOURCES_AT_ONCE]
        forcing = sampling.T @ (-(omega**2) * (eta.ravel() * waves).T).astype(complex)
        fields[start : start + len(waves)] = (sampling @ factors.solve(forcing, trans)).T
    return fields
