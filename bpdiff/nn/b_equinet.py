"""B-EquiNet: EquiNet with its kernels compressed into a butterfly factorisation.

For each angle θ the matrix X[a+θ, b+θ] passes through layers of the form Σ blockdiag(q)ᵀ Y blockdiag(p), and the
diagonal of the result is polar[θ, :]. Rows and columns come in 16 groups, so the matrix is 16×16 *tiles*. A layer
maps each block of 1×1 or 2×2 tiles linearly on its own, which is one matrix product for all angles, and only the
blocks that reach the diagonal are computed.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nn import backend
from bpdiff.nn.initializers import Rngs, generator, glorot_uniform, parameter
from bpdiff.nn.interfaces import require_multiple
from bpdiff.nn.polar import PolarLatent
from bpdiff.physics.acquisition import Acquisition

_GROUPS, _RANK = 16, 3
STACKS = ("r1", "r2", "r3", "r4", "i1", "i2", "i3", "i4")

# The (p, q) stacks of each term, by [output part][input part], with 0 real and 1 imaginary.
_TERMS = (("r1 r1, i1 i1", "i2 r2, r2 i2"), ("i4 r4, r4 i4", "r3 r3, i3 i3"))
_LAST_TERMS = (("r1 r1, i2 i2", "i3 r3, r4 i4"),)

_SAME = np.arange(_GROUPS)
_RIFFLE = _SAME.reshape(4, 2, 2).swapaxes(1, 2).ravel()  # riffle(2); riffle(3) moves nothing
_SWITCH = _SAME.reshape(4, 4).T.ravel()

# Name, groups a side of a block, and the order in which the stage takes the groups.
STAGES = (
    ("V", 1, _SAME),
    ("Hs_0", 2, _SAME),
    ("Hs_1", 2, _RIFFLE),
    ("Ms_0", 1, _SWITCH),
    *((f"Ms_{index}", 1, _SAME) for index in range(1, 6)),
    ("Gs_0", 2, _SAME),
    ("Gs_1", 2, _RIFFLE),
    ("U", 1, _SAME),
)
_RESIDUAL = {f"Ms_{index}" for index in range(5)}


class _Step(NamedTuple):
    blocks: np.ndarray  # (row, column) of each block that is needed
    tiles: np.ndarray  # where its tiles stand in the output of the stage before


@functools.cache
def _plan() -> tuple[_Step, ...]:
    """Walks back from the diagonal to find the blocks that matter."""
    steps: list[_Step] = []
    wanted = [(group, group) for group in range(_GROUPS)]
    for _, span, order in reversed(STAGES):
        blocks = sorted({(row // span, column // span) for row, column in wanted})
        within = list(itertools.product(range(span), repeat=2))
        made = [(row * span + i, column * span + j) for row, column in blocks for i, j in within]
        if steps:
            steps[0] = steps[0]._replace(tiles=np.array([made.index(tile) for tile in wanted], np.int32))
        wanted = [(int(order[row]), int(order[column])) for row, column in made]
        steps.insert(0, _Step(np.array(blocks), np.array(wanted, np.int32) @ np.array([_GROUPS, 1], np.int32)))
    return tuple(steps)


def _block_matrices(
    stacks: Float[Array, "stack group rows columns"], span: int, blocks: np.ndarray, terms: tuple
) -> Float[Array, "block outputs inputs"]:
    """A stage's action on each block, whose values run over (tile row, tile column, part, row, column)."""
    pairs = [[[term.split() for term in cell.split(",")] for cell in row] for row in terms]
    p, q = np.moveaxis(np.vectorize(STACKS.index)(pairs), -1, 0)
    tiled = stacks.reshape(*stacks.shape[:2], span, stacks.shape[2] // span, span, -1)
    matrices = jnp.einsum("oitbAaCc,oitbDdEe->bCEoceADiad", tiled[:, blocks[:, 0]][q], tiled[:, blocks[:, 1]][p])
    return matrices.reshape(len(blocks), -1, 2 * stacks.shape[2] ** 2)


class BEquiNetLayer(nnx.Module):
    def __init__(self, n: int, rng: np.random.Generator) -> None:
        ends = {"V": (n // _GROUPS, _RANK), "U": (_RANK, n // _GROUPS)}
        shapes = {name: (_GROUPS // span, *ends.get(name, (span * _RANK,) * 2)) for name, span, _ in STAGES}
        self.stages = nnx.Dict(
            {name: parameter(np.stack([glorot_uniform(rng, shape) for _ in STACKS])) for name, shape in shapes.items()}
        )

    def __call__(self, data: Float[Array, "batch source receiver 2"]) -> Float[Array, "batch angle radius"]:
        n = data.shape[1]
        leaf = n // _GROUPS
        matrices = [
            _block_matrices(self.stages[name][...], span, step.blocks, _LAST_TERMS if name == "U" else _TERMS)
            for (name, span, _), step in zip(STAGES, _plan(), strict=True)
        ]

        @jax.checkpoint
        def one_medium(parts: Float[Array, "source receiver 2"]) -> Float[Array, "angle radius"]:
            values = _rotations(parts)
            for (name, _, _), step, matrix in zip(STAGES, _plan(), matrices, strict=True):
                if not np.array_equal(step.tiles, np.arange(len(values))):
                    values = values[step.tiles]
                values = values.reshape(len(matrix), -1, n)
                values = values + nnx.relu(matrix @ values) if name in _RESIDUAL else matrix @ values
                values = values.reshape(len(step.tiles), -1, n)
            return values[:, :: leaf + 1].reshape(n, n).T

        return backend.map_images(one_medium, data)


def _rotations(parts: Float[Array, "source receiver 2"]) -> Float[Array, "tile value angle"]:
    """X[a+θ, b+θ] in tiles. With the diagonals laid out twice over, each (a, b) is one contiguous slice."""
    n = len(parts)
    a = np.arange(2 * n) % n
    diagonals = jnp.moveaxis(parts, 2, 0)[:, a, (a + np.arange(n)[:, None]) % n].ravel()
    tile_row, tile_column, part, row, column = np.indices((_GROUPS, _GROUPS, 2, n // _GROUPS, n // _GROUPS))
    a, b = tile_row * (n // _GROUPS) + row, tile_column * (n // _GROUPS) + column
    starts = ((part * n + (b - a) % n) * 2 * n + a).reshape(_GROUPS**2, -1, 1).astype(np.int32)
    return jax.lax.gather(
        diagonals, starts, jax.lax.GatherDimensionNumbers((2,), (), (0,)), (n,), mode="promise_in_bounds"
    )


class BEquiNet(PolarLatent):
    """`EquiNet` with its kernel K compressed into a butterfly factorisation. It has one channel a frequency.

        α(θ, ·) = diag(Kᵀ Λ_θ K),    K = V H₀ H₁ M G₀ G₁ U

    Λ_θ is the data shifted by the angle θ, and each factor is block diagonal after a permutation. The switch M is a
    small residual network (Zhang, Zepeda-Núñez and Li 2024).

    Args:
        acquisition: the paper's ring, at any frequencies and a grid size that 16 divides.
        rngs: for the initial weights.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=(0.5, 1, 2))
        >>> nn.BEquiNet(ring, rngs=nnx.Rngs(0))(jnp.ones((5, 3, 16, 16), complex)).shape
        (5, 16, 16, 3)
    """

    def __init__(self, acquisition: Acquisition, *, rngs: Rngs) -> None:
        require_multiple("B-EquiNet", acquisition.grid_size, _GROUPS)
        rng = generator(rngs)
        super().__init__(acquisition, (BEquiNetLayer(acquisition.grid_size, rng) for _ in acquisition.frequencies))
