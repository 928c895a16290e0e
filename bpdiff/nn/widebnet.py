"""WideBNet (Li, Demanet and Zepeda-Núñez 2022): one butterfly that takes in each frequency at its own scale."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.errors import BpdiffError
from bpdiff.nn.initializers import Rngs, generator, glorot_uniform, parameter
from bpdiff.nn.interfaces import Parts, RingLatent, require_multiple
from bpdiff.physics.acquisition import Acquisition

_LEVELS, _RANK = 4, 3
_LEAVES = 4**_LEVELS

Leaves = Float[Array, "batch leaf value part"]


class Blockwise(nnx.Module):
    """A linear map of its own for each run of leaves, between real and imaginary parts in all four ways."""

    def __init__(self, blocks: int, inputs: int, outputs: int, rng: np.random.Generator) -> None:
        # Glorot's rule for one block, real and imaginary parts together, so that signals keep their size.
        matrices = [glorot_uniform(rng, (2 * inputs, 2 * outputs)) for _ in range(blocks)]
        self.weights = parameter(np.reshape(matrices, (blocks, inputs, 2, outputs, 2)))

    def __call__(self, leaves: Float[Array, "batch ... part"]) -> Float[Array, "batch block outputs part"]:
        blocks, inputs = self.weights.shape[:2]
        return jnp.einsum("nbip,bipoq->nboq", leaves.reshape(-1, blocks, inputs, 2), self.weights[...])


class WideBNet(RingLatent):
    """WideBNet (Li, Demanet and Zepeda-Núñez 2022): one butterfly for all frequencies. It has two channels.

    The data are cut into 256 leaves of a quadtree. The highest frequency enters at the leaves, and each lower one a
    level further up, where its blocks are as many wavelengths across.

    Args:
        acquisition: the paper's ring, with up to three frequencies and a grid size that 16 divides.
        rngs: for the initial weights.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=(0.5, 1, 2))
        >>> nn.WideBNet(ring, rngs=nnx.Rngs(0))(jnp.ones((5, 3, 16, 16), complex)).shape
        (5, 16, 16, 2)
    """

    def __init__(self, acquisition: Acquisition, *, rngs: Rngs) -> None:
        super().__init__(acquisition)
        rng = generator(rngs)
        require_multiple("WideBNet", acquisition.grid_size, 2**_LEVELS)
        count = len(acquisition.frequencies)
        if count > 3:
            raise BpdiffError(f"WideBNet takes up to 3 frequencies, not {count}. Use fewer, or another latent.")
        pixels, width, groups = acquisition.grid_size**2 // _LEAVES, count * _RANK, _LEAVES // 4
        self.entries = nnx.List(Blockwise(_LEAVES // 4**d, pixels * 4**d, _RANK, rng) for d in range(count))
        sides = [4 * _RANK * min(depth + 1, count) for depth in (1, 2)]
        self.down = nnx.List(Blockwise(groups, side, side, rng) for side in sides)
        self.middle = nnx.List(Blockwise(_LEAVES, width, width, rng) for _ in range(6))
        self.up = nnx.List(Blockwise(groups, 4 * width, 4 * outputs, rng) for outputs in (width, 2 * width // 3))
        self.exit = Blockwise(_LEAVES, 2 * width // 3, pixels, rng)
        self.channels = 2

    def back_project(self, parts: Parts) -> Float[Array, "batch channel y x"]:
        batch, count, n = parts.shape[:3]
        order = _morton_order(n)
        data = parts.reshape(batch, count, n * n, 2)[:, ::-1, order]
        leaves = self.entries[0](data[:, 0])
        for depth, layer in enumerate(self.down, start=1):
            if depth < count:
                entering = jnp.repeat(self.entries[depth](data[:, depth]), 4**depth, axis=1)
                leaves = jnp.concatenate([leaves, entering], axis=2)
            leaves = layer(_riffle(leaves, 4**depth, 4)).reshape(batch, _LEAVES, -1, 2)
        leaves = _riffle(leaves, _LEAVES, 2**_LEVELS)
        for unit, (first, second) in enumerate(zip(self.middle[::2], self.middle[1::2], strict=True)):
            leaves = nnx.relu(leaves) if unit else leaves
            leaves = 2 * leaves + second(nnx.relu(first(leaves)))
        for depth, layer in zip((2, 1), self.up, strict=True):
            leaves = _riffle(layer(leaves).reshape(batch, _LEAVES, -1, 2), 4**depth, 4)
        return self.exit(leaves).reshape(batch, n * n, 2)[:, np.argsort(order)].swapaxes(1, 2).reshape(batch, 2, n, n)


def _riffle(leaves: Leaves, run: int, ways: int) -> Leaves:
    """Inside each run, takes the leaves in the order 0, run/ways, 2·run/ways, …, 1, …"""
    return leaves.reshape(len(leaves), -1, ways, run // ways, *leaves.shape[2:]).swapaxes(2, 3).reshape(leaves.shape)


def _morton_order(n: int) -> np.ndarray:
    halves = (*[2] * _LEVELS, n // 2**_LEVELS)
    interleaved = [axis + offset for axis in range(_LEVELS + 1) for offset in (0, _LEVELS + 1)]
    return np.arange(n * n).reshape(*halves, *halves).transpose(interleaved).ravel()
