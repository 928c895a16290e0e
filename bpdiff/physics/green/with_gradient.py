"""The Green's operator between fields and their gradients, which a contrast of density scatters.

T takes a field u to its three *components* on the square, (u, ∂u/∂y / |ω|, ∂u/∂x / |ω|), by centred differences. Those
reach beyond the square, so u lives on a grid with a `MARGIN`. If K is the Green's operator there, that of the
components is T K Tᵀ. It turns monopoles and dipoles into the field and the gradient that they radiate.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Int

from bpdiff.physics.green.finite_differences import Green, Radiation
from bpdiff.physics.green.stencil import ORDERS, difference_weights

MARGIN = max(ORDERS) // 2  # points on each side


def component_matrix(grid_size: int, omega: complex, order: int) -> scipy.sparse.csr_array:
    """The matrix T from u to (u, ∇u/|ω|), shaped (component × y × x, point of the grid with its margin)."""
    blocks = [scipy.sparse.kron(*pair, "csr") for pair in zip(*axis_factors(grid_size, omega, order), strict=True)]
    return scipy.sparse.csr_array(scipy.sparse.vstack(blocks), dtype=np.float32)


def axis_factors(grid_size: int, omega: complex, order: int) -> tuple[list[Any], list[Any]]:
    """For each component, the sparse matrices along y and along x whose Kronecker product gives it."""
    offsets, shape = np.arange(-(order // 2), order // 2 + 1), (grid_size, grid_size + 2 * MARGIN)
    weights = difference_weights(offsets, 1) * (grid_size - 1) / abs(omega)
    slope = scipy.sparse.diags_array(weights[offsets != 0], offsets=MARGIN + offsets[offsets != 0], shape=shape)
    value = scipy.sparse.eye_array(*shape, k=MARGIN)
    return [value, slope, value], [value, value, slope]


def rows_and_reach(
    matrix: scipy.sparse.csr_array, points: np.ndarray | slice
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The rows of T for `points`, cut down to their non-zero columns, and the indices of those columns."""
    rows = matrix[points]
    reached = np.unique(rows.indices)
    return rows[:, reached], reached


def applied(
    matrix: scipy.sparse.sparray, fields: Complex[np.ndarray, "field point"]
) -> Complex[np.ndarray, "field row"]:
    """A real sparse matrix times each complex field. Real and imaginary parts go as columns, which halves the work."""
    columns = np.ascontiguousarray(fields.T)
    return np.ascontiguousarray((matrix @ columns.view(columns.real.dtype)).view(columns.dtype).T)


def through_components(
    matrix: scipy.sparse.csr_array, apply: Callable[[np.ndarray], np.ndarray], currents: np.ndarray
) -> Complex[np.ndarray, "field component y x"]:
    """T K Tᵀ currents, where `apply` is K on (field, y, x)."""
    side = currents.shape[-1] + 2 * MARGIN
    radiated = apply(applied(matrix.T, currents.reshape(len(currents), -1)).reshape(-1, side, side))
    return applied(matrix, radiated.reshape(len(currents), -1)).reshape(currents.shape)


class GreenWithGradient:
    """T K Tᵀ for the finite differences' K, with the methods of `Green`."""

    def __init__(self, of_values: Green, matrix: scipy.sparse.csr_array) -> None:
        self.of_values, self._matrix = of_values, matrix

    def apply(
        self, fields: Complex[np.ndarray, "field component y x"], *, precise: bool = True
    ) -> Complex[np.ndarray, "field component y x"]:
        return through_components(self._matrix, lambda values: self.of_values.apply(values, precise=precise), fields)

    def among(self, points: Int[np.ndarray, " point"]) -> Radiation:
        rows, reached = rows_and_reach(self._matrix, points)
        radiate = self.of_values.among(reached)
        return lambda currents, precise: applied(rows, radiate(applied(rows.T, currents), precise))

    def matrix(self, points: Int[np.ndarray, " point"]) -> Complex[np.ndarray, "point point"]:
        rows, reached = rows_and_reach(self._matrix, points)
        return applied(rows, rows @ self.of_values.matrix(reached))
