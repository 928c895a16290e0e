"""The direct solver: one sparse factorisation for all sources."""

from typing import Literal

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Complex

from bpdiff.physics.green.stencil import LAYER, stretched_laplacian
from bpdiff.resources import require_memory
from bpdiff.typing import Contrast

_SOURCES_AT_ONCE = 32


def helmholtz_matrix(eta: Contrast, omega: complex, order: int) -> scipy.sparse.csc_array:
    """L⊗I + I⊗L + ω²(1 + η) on the extended grid."""
    laplacian = scipy.sparse.csr_array(stretched_laplacian(len(eta), omega.real, order))
    diagonal = scipy.sparse.diags_array(omega**2 * (1 + np.pad(eta.astype(complex), LAYER).ravel()))
    return scipy.sparse.csc_array(scipy.sparse.kronsum(laplacian, laplacian) + diagonal)


def factor_bytes(grid_size: int, order: int) -> float:
    """An upper estimate of the memory of one factorisation."""
    return 40.0 * order * (grid_size + 2 * LAYER) ** 2.85


def scattered_fields(
    eta: Contrast,
    incident: Complex[np.ndarray, "source pixel"],
    omega: complex,
    order: int,
    transpose: bool = False,
) -> Complex[np.ndarray, "source pixel"]:
    """The solutions u of (Δ + ω²(1 + η)) u = −ω² η u_inc, or of the transposed system."""
    n = len(eta)
    require_memory(f"Sparse LU on a {n}×{n} grid", factor_bytes(n, order), "Use a smaller grid or a lower order.")
    factors = scipy.sparse.linalg.splu(helmholtz_matrix(eta, omega, order))
    interior = np.flatnonzero(np.pad(np.ones((n, n)), LAYER))
    trans: Literal["T", "N"] = "T" if transpose else "N"
    fields = np.empty(incident.shape, np.complex64)
    for start in range(0, len(incident), _SOURCES_AT_ONCE):
        waves = incident[start : start + _SOURCES_AT_ONCE]
        forcing = np.zeros((factors.shape[0], len(waves)), complex)
        forcing[interior] = -(omega**2) * (eta.ravel() * waves).T
        fields[start : start + len(waves)] = factors.solve(forcing, trans)[interior].T
    return fields
