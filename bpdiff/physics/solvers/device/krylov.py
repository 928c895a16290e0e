"""The block minimal-residual method of `solvers.krylov`, with static shapes. Vectors are columns.

A block cannot shrink here when its columns become dependent. Instead it is orthonormalised with a little damping,
which fades those columns out. The relations that give the solution hold whatever the damping.

The loops run until every medium of the `batch` has finished. One that has finished is given directions of zero, so its
solution does not depend on the others. Methods with short recurrences, such as BiCGStab, would need less memory. But
they take as many operations on the paper's media, and stall in media that delay the wave by several periods.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from bpdiff.arrays import matmul
from bpdiff.physics.solvers.device.batch import largest

Block = Complex[Array, "point vector"]
Parts = Float[Array, "point part_and_vector"]  # [Re, Im] of a block: XLA multiplies real matrices several times faster
Square = Complex[Array, "vector vector"]

_SPACE_BYTES = 4e8  # the search space restarts at this size, or at this many vectors or blocks
_SPACE_VECTORS, _MOST_BLOCKS, _FEWEST_BLOCKS = 1400, 120, 4
_BLOCKS_OF_A_STEP = 16  # residual, solution, image and the Green's operator's intermediate modes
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
        cycles, *_, is_unsolved = state
        return (cycles < _MOST_CYCLES) & largest(is_unsolved)

    def restart(state: tuple) -> tuple:
        cycles, solution, before, is_unsolved = state
        solution += _cycle(apply, is_unsolved * before, target)
        residual = wanted - apply(solution)
        left = jnp.linalg.norm(residual)
        return cycles + 1, solution, residual, (left > 2 * target) & (left < _LEAST_PROGRESS * jnp.linalg.norm(before))

    _, solution, residual, _ = jax.lax.while_loop(goes_on, restart, (0, 0 * wanted, wanted, target > 0))
    return scale * _block(solution), jnp.linalg.norm(residual) <= 2 * target


def working_bytes(rhs: Block | jax.ShapeDtypeStruct) -> float:
    """The memory that one medium's solve takes: its search space, and the blocks of a step."""
    block_bytes = rhs.size * rhs.dtype.itemsize
    return (2 * _blocks(block_bytes, rhs.shape[1]) + _BLOCKS_OF_A_STEP) * block_bytes


def _blocks(block_bytes: int, vectors: int) -> int:
    return int(max(min(_SPACE_BYTES // (2 * block_bytes), _SPACE_VECTORS // vectors, _MOST_BLOCKS), _FEWEST_BLOCKS))


def _cycle(apply: Callable[[Parts], Parts], rhs: Parts, target: Array) -> Parts:
    count = rhs.shape[1] // 2
    blocks = _blocks(rhs.nbytes, count)
    squares = jnp.zeros((blocks, count, count), jnp.result_type(rhs, 1j))

    def extend(space: _Space) -> _Space:
        k, is_unsolved = space.used, jnp.linalg.norm(space.residual) > target
        direction = _times(
            space.residual, jnp.where(is_unsolved, _orthonormalising(space.residual, _RESIDUAL_DAMPING), 0)
        )

        def project_out(j: Array, state: tuple[Parts, Array]) -> tuple[Parts, Array]:
            image, overlaps = state
            overlap = _inner(space.images[j], image)
            return image - _times(space.images[j], overlap), overlaps.at[j].set(overlap)

        image, overlaps = jax.lax.fori_loop(0, k, project_out, (apply(direction), squares))
        mixing = jnp.where(is_unsolved, _orthonormalising(image, _IMAGE_DAMPING), 0)
        image = _times(image, mixing)
        weights = _inner(image, space.residual)
        new = zip(space[2:], (direction, image, mixing, overlaps, weights), strict=True)
        return _Space(k + 1, space.residual - _times(image, weights), *(kept.at[k].set(one) for kept, one in new))

    def goes_on(space: _Space) -> Array:
        return (space.used < blocks) & largest(jnp.linalg.norm(space.residual) > target)

    vectors = jax.lax.empty((blocks, *rhs.shape), rhs.dtype)
    empty = _Space(0, rhs, vectors, vectors, squares, jnp.zeros((blocks, *squares.shape), squares.dtype), squares)
    space = jax.lax.while_loop(goes_on, extend, empty)

    def substitute(done: Array, state: tuple[Parts, Array]) -> tuple[Parts, Array]:
        (solution, weights), k = state, space.used - 1 - done
        amounts = matmul(space.mixing[k], weights[k])
        return solution + _times(space.directions[k], amounts), weights - matmul(space.overlaps[k], amounts)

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
    (real_real, real_imag), (imag_real, imag_imag) = matmul(a.T, b).reshape(2, count, 2, count).swapaxes(1, 2)
    return jax.lax.complex(real_real + imag_imag, real_imag - imag_real)


def _times(block: Parts, square: Square) -> Parts:
    return matmul(block, jnp.block([[square.real, square.imag], [-square.imag, square.real]]))


def _parts(block: Block) -> Parts:
    return jnp.concatenate([block.real, block.imag], axis=1)


def _block(parts: Parts) -> Block:
    return jax.lax.complex(*jnp.split(parts, 2, axis=1))
