"""The block minimal-residual method of `solvers.krylov`, with static shapes. Vectors are columns.

A block cannot shrink here when its columns become dependent. Instead it is orthonormalised with a little damping,
which fades those columns out. The relations that give the solution hold whatever the damping.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from bpdiff.physics.solvers.device.operators import product

Block = Complex[Array, "point vector"]
Parts = Float[Array, "point part_and_vector"]  # [Re, Im] of a block: XLA multiplies real matrices several times faster
Square = Complex[Array, "vector vector"]

_SPACE_BYTES = 4e8  # the search space restarts at this size, or at this many vectors or blocks
_SPACE_VECTORS, _MOST_BLOCKS, _FEWEST_BLOCKS = 1400, 120, 4
_MOST_CYCLES = 30
_LEAST_PROGRESS = 0.9  # a cycle that leaves more of the residual than this is the last
_RESIDUAL_DAMPING, _IMAGE_DAMPING = 1e-4, 1e-6  # of a Gram matrix's trace; rounding errs by less than the second


class _Space(NamedTuple):
    """The search space of one cycle: blocks of directions, and their orthonormalised images under the operator.

    operator(directions[k]) mixing[k] = images[k] + Σ_j images[j] overlaps[k, j] mixing[k], over j < k.
    """

    used: Any
    residual: Parts
    directions: Array
    images: Array
    mixing: Array
    overlaps: Array
    weights: Array  # of each block of images in the right-hand side


def solve_block(operator: Callable[[Block], Block], rhs: Block, tolerance: float) -> tuple[Block, Bool[Array, ""]]:
    """The solution X of operator(X) = rhs, and whether ‖operator(X) − rhs‖ ≤ 2 · tolerance · ‖rhs‖."""
    scale = jnp.maximum(jnp.abs(rhs).max(), jnp.finfo(rhs.dtype).tiny)
    wanted = _parts(rhs / scale)
    target = tolerance * jnp.linalg.norm(wanted)

    def apply(parts: Parts) -> Parts:
        return _parts(operator(_block(parts)))

    def goes_on(state: tuple) -> Array:
        cycles, _, residual, before = state
        left = jnp.linalg.norm(residual)
        return (cycles < _MOST_CYCLES) & (left > 2 * target) & (left < _LEAST_PROGRESS * before)

    def restart(state: tuple) -> tuple:
        cycles, solution, residual, _ = state
        solution += _cycle(apply, residual, target)
        return cycles + 1, solution, wanted - apply(solution), jnp.linalg.norm(residual)

    _, solution, residual, _ = jax.lax.while_loop(goes_on, restart, (0, 0 * wanted, wanted, target + jnp.inf))
    return scale * _block(solution), jnp.linalg.norm(residual) <= 2 * target


def _cycle(apply: Callable[[Parts], Parts], rhs: Parts, target: Array) -> Parts:
    count = rhs.shape[1] // 2
    blocks = min(_SPACE_BYTES // (2 * rhs.nbytes), _SPACE_VECTORS // count, _MOST_BLOCKS)
    blocks = int(max(blocks, _FEWEST_BLOCKS))
    squares = jnp.zeros((blocks, count, count), jnp.result_type(rhs, 1j))

    def extend(space: _Space) -> _Space:
        k = space.used
        direction = _times(space.residual, _orthonormalising(space.residual, _RESIDUAL_DAMPING))

        def project_out(j: Array, state: tuple[Parts, Array]) -> tuple[Parts, Array]:
            image, overlaps = state
            overlap = _inner(space.images[j], image)
            return image - _times(space.images[j], overlap), overlaps.at[j].set(overlap)

        image, overlaps = jax.lax.fori_loop(0, k, project_out, (apply(direction), squares))
        mixing = _orthonormalising(image, _IMAGE_DAMPING)
        image = _times(image, mixing)
        weights = _inner(image, space.residual)
        new = zip(space[2:], (direction, image, mixing, overlaps, weights), strict=True)
        return _Space(k + 1, space.residual - _times(image, weights), *(kept.at[k].set(one) for kept, one in new))

    def goes_on(space: _Space) -> Array:
        return (space.used < blocks) & (jnp.linalg.norm(space.residual) > target)

    vectors = jax.lax.empty((blocks, *rhs.shape), rhs.dtype)
    empty = _Space(0, rhs, vectors, vectors, squares, jnp.zeros((blocks, *squares.shape), squares.dtype), squares)
    space = jax.lax.while_loop(goes_on, extend, empty)

    def substitute(done: Array, state: tuple[Parts, Array]) -> tuple[Parts, Array]:
        (solution, weights), k = state, space.used - 1 - done
        amounts = product(space.mixing[k], weights[k])
        return solution + _times(space.directions[k], amounts), weights - product(space.overlaps[k], amounts)

    return jax.lax.fori_loop(0, space.used, substitute, (0 * rhs, space.weights))[0]


def _orthonormalising(block: Parts, damping: float) -> Square:
    """M such that the columns of block · M are orthonormal, or shorter where the block is weak."""
    gram = _inner(block, block)
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    added = damping * jnp.trace(gram).real / jnp.sqrt(len(gram)) + jnp.finfo(gram.dtype).tiny
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(gram + added * identity, upper=True), identity)


def _inner(a: Parts, b: Parts) -> Square:
    """The complex inner products aᴴ b of two blocks that are stored as [Re, Im]."""
    count = a.shape[1] // 2
    (real_real, real_imag), (imag_real, imag_imag) = product(a.T, b).reshape(2, count, 2, count).swapaxes(1, 2)
    return jax.lax.complex(real_real + imag_imag, real_imag - imag_real)


def _times(block: Parts, square: Square) -> Parts:
    return product(block, jnp.block([[square.real, square.imag], [-square.imag, square.real]]))


def _parts(block: Block) -> Parts:
    return jnp.concatenate([block.real, block.imag], axis=1)


def _block(parts: Parts) -> Block:
    return jax.lax.complex(*jnp.split(parts, 2, axis=1))
