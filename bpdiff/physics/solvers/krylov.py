"""A block minimal-residual method (GCR) for many right-hand sides. Vectors are rows.

All sources share one search space, and each step adds only the independent directions of the residuals that are
still large. That takes several times fewer operator applications than GMRES on each source.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import Complex

Block = Complex[np.ndarray, "vector point"]

SPACE_BYTES = 6e8  # the search space restarts at this size
_MAX_RESTARTS = 6
_WEAKEST_DIRECTION = 0.02  # relative to the strongest; single precision cannot separate much weaker ones


def solve_block(operator: Callable[[Block], Block], rhs: Block, tolerance: float) -> Block | None:
    """X with ‖operator(X) − rhs‖ ≲ tolerance·‖rhs‖, or None if that is not reached."""
    target = tolerance * _norm(rhs)
    # The recurrence's own residual drifts from the true one, which two random mixtures of the rows measure cheaply.
    probes = (np.exp(2j * np.pi * np.random.default_rng(0).random((2, len(rhs)))) / np.sqrt(2)).astype(np.complex64)
    solution, residual = np.zeros_like(rhs), rhs
    for _ in range(_MAX_RESTARTS):
        solution += _cycle(operator, residual, target)[0]
        if _norm(operator(probes @ solution) - probes @ rhs) <= 2 * target:
            return solution
        previous, residual = residual, rhs - operator(solution)
        if not _norm(residual) < 0.7 * _norm(previous):
            break
    return None


def improve_block(
    operator: Callable[[Block], Block], rhs: Block, guess: Block, tolerance: float
) -> tuple[Block, Block]:
    """An approximate solution X, by one cycle of GCR from `guess`, and its residual rhs − operator(X)."""
    correction, residual = _cycle(operator, rhs - operator(guess), tolerance * _norm(rhs))
    return guess + correction, residual


def _cycle(operator: Callable[[Block], Block], rhs: Block, target: float) -> tuple[Block, Block]:
    count, size = rhs.shape
    capacity = int(min(size, max(count, SPACE_BYTES // (16 * size)), 4096))
    # Invariant: operator(directions) = triangle @ images, with orthonormal images.
    directions, images = np.empty((2, capacity, size), np.complex64)
    blocks, weights = [], []
    residual, used = rhs.copy(), 0
    while used < capacity and _norm(residual) > target:
        new, _ = _independent_rows(residual, _WEAKEST_DIRECTION, floor=target / np.sqrt(2 * count))
        step = new[: capacity - used]
        image = operator(step)
        overlap = _inner(image, images[:used])
        image -= overlap @ images[:used]
        image, mixing = _independent_rows(image, 1e-3, floor=1e-5)
        if not len(image):
            break
        directions[used : used + len(image)], images[used : used + len(image)] = mixing @ step, image
        blocks.append(mixing @ overlap)
        weights.append(_inner(residual, image))
        residual -= weights[-1] @ image
        used += len(image)
    if not used:
        return np.zeros_like(rhs), residual
    coefficients = np.concatenate(weights, axis=1)
    for block in reversed(blocks):  # back-substitution with the unit block triangle
        rows, earlier = block.shape
        coefficients[:, :earlier] -= coefficients[:, earlier : earlier + rows] @ block
    return coefficients @ directions[:used], residual


def _independent_rows(block: Block, ratio: float, floor: float) -> tuple[Block, np.ndarray]:
    """Orthonormal rows Q for the strong part of `block`, and M with Q = M @ block, by pivoted Cholesky."""
    gram = _inner(block, block)
    threshold = max(ratio**2 * gram.diagonal().real.max(), floor**2)
    factor, pivots, rank, _ = scipy.linalg.lapack.cpstrf(gram, tol=threshold, lower=1)
    chosen = pivots[:rank] - 1
    mixing = np.zeros((rank, len(block)), np.complex64)
    if rank:
        mixing[:, chosen] = np.tril(scipy.linalg.lapack.ctrtri(factor[:rank, :rank], lower=1)[0])
    return mixing[:, chosen] @ block[chosen], mixing


def _inner(a: Block, b: Complex[np.ndarray, "other point"]) -> Complex[np.ndarray, "vector other"]:
    """The inner products a bᴴ of two blocks. Only the smaller operand is conjugated, which saves a large copy."""
    return (a.conj() @ b.T).conj() if len(a) < len(b) else a @ b.conj().T


def _norm(block: Block) -> float:
    return float(np.sqrt(np.vdot(block, block).real))
