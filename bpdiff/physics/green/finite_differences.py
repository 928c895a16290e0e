"""The exact inverse of the discrete background operator.

The background L⊗I + I⊗L + ω² is a Kronecker sum, so L = V diag(λ) V⁻¹ diagonalises it. `Green` holds
K = −ω² (L⊗I + I⊗L + ω²)⁻¹ between points of the imaged square, which turns η·u into the scattered field.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Int

from bpdiff.physics.green.stencil import LAYER, stretched_laplacian

Radiation = Callable[[np.ndarray, bool], np.ndarray]  # (currents, whether to be precise) ↦ fields, as (field, point)

_FIELDS_AT_ONCE = 4  # keeps the intermediate spectra in cache
_RANK_TOLERANCE = 1e-7


class Green:
    """The Green's operator K of the finite differences, on the square and `margin` points of each absorbing layer."""

    def __init__(self, grid_size: int, omega: complex, order: int, transpose: bool = False, margin: int = 0) -> None:
        laplacian = stretched_laplacian(grid_size, omega.real, order)
        eigenvalues, modes = np.linalg.eig(laplacian.T if transpose else laplacian)
        self.grid_size, kept = grid_size + 2 * margin, slice(LAYER - margin, margin - LAYER)
        self._synthesis = modes[kept]
        self._analysis = np.linalg.inv(modes)[:, kept]
        self._gain = -(omega**2) / (eigenvalues[:, None] + eigenvalues + omega**2)
        self._single = [np.ascontiguousarray(a, np.complex64) for a in (self._synthesis, self._analysis, self._gain)]

    def apply(
        self,
        fields: Complex[np.ndarray, "field y x"],
        rows: slice = slice(None),
        columns: slice = slice(None),
        precise: bool = True,
    ) -> Complex[np.ndarray, "field y x"]:
        """K between the points of one rectangle of the grid, as K u = S (g ∘ (A u Aᵀ)) Sᵀ in the eigenmodes.

        Without `precise` they run in single precision, at twice the speed. The modes are far from orthogonal near
        the absorbing layers, so the error then grows from 1e-6 in the middle of the grid to 1e-3 in its corners.
        """
        synthesis, analysis, gain = (self._synthesis, self._analysis, self._gain) if precise else self._single
        result = np.empty(fields.shape, np.complex64)
        for start in range(0, len(fields), _FIELDS_AT_ONCE):
            chunk = slice(start, start + _FIELDS_AT_ONCE)
            spectrum = analysis[:, rows] @ fields[chunk] @ analysis[:, columns].T
            spectrum *= gain
            result[chunk] = synthesis[rows] @ spectrum @ synthesis[columns].T
        return result

    def among(self, pixels: Int[np.ndarray, " point"]) -> Radiation:
        """A function that applies K between the given pixels, by way of the smallest rectangle that holds them."""
        y, x = np.divmod(pixels, self.grid_size)
        rows, columns = slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1)
        box = (rows.stop - rows.start, columns.stop - columns.start)
        in_box = (y - rows.start) * box[1] + x - columns.start

        def radiate(currents: np.ndarray, precise: bool) -> np.ndarray:
            filled = np.zeros((len(currents), box[0] * box[1]), np.complex64)
            filled[:, in_box] = currents
            return self.apply(filled.reshape(-1, *box), rows, columns, precise).reshape(filled.shape).take(in_box, 1)

        return radiate

    def matrix(self, pixels: Int[np.ndarray, " point"]) -> Complex[np.ndarray, "point point"]:
        """The dense matrix of K between the given pixels, without forming K on the whole grid."""
        along_y, along_x = self.kronecker_factors
        y, x = np.divmod(pixels, self.grid_size)
        columns, column_of = np.unique(x, return_inverse=True)
        rows, row_starts, row_of = np.unique(y, return_index=True, return_inverse=True)
        along_x = along_x[np.ix_(columns, columns)]
        wanted = column_of * len(rows) + row_of
        result = np.empty((len(pixels), len(pixels)), np.complex64)
        for row, start, stop in zip(rows, row_starts, [*row_starts[1:], len(pixels)], strict=True):
            factors = along_x[column_of[start:stop]]
            table = factors.reshape(-1, factors.shape[-1]) @ along_y[row, rows].T
            result[start:stop] = table.reshape(stop - start, -1)[:, wanted]
        return result

    @functools.cached_property
    def kronecker_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """A and B with K[(y, x), (y′, x′)] = Σ_r A[y, y′, r] B[x, x′, r]. Far fewer terms than modes suffice."""
        n = self.grid_size
        basis, triangle = np.linalg.qr((self._synthesis[:, None] * self._analysis.T).reshape(n * n, -1))
        left, values, right = np.linalg.svd(triangle @ self._gain @ triangle.T)
        keep = values > _RANK_TOLERANCE * values[0]
        along_y, along_x = basis @ (left[:, keep] * values[keep]), basis @ right[keep].T
        return along_y.reshape(n, n, -1).astype(np.complex64), along_x.reshape(n, n, -1).astype(np.complex64)


@functools.lru_cache(maxsize=32)
def green_operator(grid_size: int, omega: complex, order: int, transpose: bool, margin: int = 0) -> Green:
    """A cached `Green`, which acquisitions that differ only in their antennas share."""
    return Green(grid_size, omega, order, transpose, margin)
