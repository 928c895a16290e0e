"""The one-dimensional finite-difference operator with its absorbing layers, on a square of width 1."""

import functools
import math

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float

ORDERS = (2, 4, 6, 8)
LAYER = 20  # points in each absorbing layer
_ABSORPTION = 80.0  # σ at the outer end of the layer, as the paper has it
# The layer thins out with the spacing, and returns exp(−2∫σ) of a wave: 3e-6 at 80 points, and 0.2% at 160. That is the
# finest of the paper's grids. On finer ones σ grows instead, so that each point absorbs as it does at 80.
_PAPERS_GRID, _PAPERS_FINEST_GRID = 80, 160


def difference_weights(offsets: np.ndarray, derivative: int) -> Float[np.ndarray, " point"]:
    """Weights at integer `offsets` for a derivative at 0: that derivative of each Lagrange polynomial."""
    weights = []
    for offset in offsets:
        others = offsets[offsets != offset].astype(float)
        weights.append(np.polynomial.polynomial.polyfromroots(others)[derivative] / np.prod(offset - others))
    return math.factorial(derivative) * np.array(weights)


@functools.lru_cache(maxsize=8)  # all frequencies share D₁ and D₂, whose weights take longer than the rest of L
def difference_matrix(size: int, order: int, derivative: int) -> Float[np.ndarray, "size size"]:
    """Differences at unit spacing on the points 1..size, with zero values at the points 0 and size + 1."""
    half = order // 2
    matrix = np.zeros((size + 2, size + 2))
    centred = difference_weights(np.arange(-half, half + 1), derivative)
    for row in range(half, size + 2 - half):
        matrix[row, row - half : row + half + 1] = centred
    for row in range(1, half):
        one_sided = difference_weights(np.arange(order + 3) - row, derivative)
        matrix[row, : order + 3] = one_sided
        matrix[-1 - row, -order - 3 :] = (-1) ** derivative * one_sided[::-1]
    matrix.flags.writeable = False
    return matrix[1:-1, 1:-1]


def inner_square(size: int, border: int) -> scipy.sparse.csr_array:
    """The matrix that restricts a field on a size × size grid to the points inside a `border` of that width."""
    along_axis = scipy.sparse.eye_array(size - 2 * border, size, k=border)
    return scipy.sparse.csr_array(scipy.sparse.kron(along_axis, along_axis, "csr"))


def phase_lag(grid_size: int, omega: float, order: int) -> float:
    """Radians by which the stencil's wave strays from the true one across the square, along an axis."""
    offsets, step = np.arange(-(order // 2), order // 2 + 1), abs(omega) / (grid_size - 1)
    return abs(omega) * (1 - np.sqrt(-difference_weights(offsets, 2) @ np.cos(step * offsets)) / step)


def stretched_laplacian(grid_size: int, omega: float, order: int) -> Complex[np.ndarray, "extended extended"]:
    """The second derivative along one axis, with a perfectly matched layer of `LAYER` points at each end.

    It is L = D₂/s² − s′D₁/s³, with the coordinate stretch s = 1 + iσ/ω and the difference matrices D₁ and D₂.
    """
    h = 1 / (grid_size - 1)
    ramp = np.linspace(0, 1, LAYER)
    depth = np.concatenate([-ramp[::-1], np.zeros(grid_size), ramp])[:, None]
    absorption = _ABSORPTION * ((grid_size - 1) / (_PAPERS_GRID - 1) if grid_size > _PAPERS_FINEST_GRID else 1)
    s = 1 + 1j * absorption * depth**2 / omega
    s_prime = 2j * absorption * depth / ((LAYER - 1) * h * omega)
    first, second = (difference_matrix(len(depth), order, derivative) / h**derivative for derivative in (1, 2))
    return second / s**2 - s_prime / s**3 * first
