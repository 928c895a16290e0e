"""SwitchNet (Khoo and Ying 2019): a low-rank link between every tile of the data and every tile of the image."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nn.initializers import Rngs, generator, parameter, small_uniform
from bpdiff.nn.interfaces import Parts, RingLatent, require_multiple
from bpdiff.physics.acquisition import Acquisition

_DATA_TILES, _IMAGE_TILES, _RANK = 4, 8, 3  # tiles a side


class BlockDense(nnx.Module):
    """A dense layer of its own for each block."""

    def __init__(self, blocks: int, inputs: int, outputs: int, rng: np.random.Generator) -> None:
        self.weights = parameter(small_uniform(rng, (blocks, inputs, outputs)))
        self.bias = parameter(small_uniform(rng, (blocks, 1, outputs)))

    def __call__(self, values: Float[Array, "block batch inputs"]) -> Float[Array, "block batch outputs"]:
        return values @ self.weights[...] + self.bias[...]


class SwitchNetLayer(nnx.Module):
    def __init__(self, n: int, rng: np.random.Generator) -> None:
        inputs, outputs = _DATA_TILES**2, _IMAGE_TILES**2
        self.compress = BlockDense(inputs, 2 * n * n // inputs, outputs * _RANK, rng)
        self.link = BlockDense(outputs * inputs, _RANK, _RANK, rng)
        self.expand = BlockDense(outputs, inputs * _RANK, 2 * n * n // outputs, rng)

    def __call__(self, data: Float[Array, "batch source receiver 2"]) -> Float[Array, "batch 2 y x"]:
        batch, n = data.shape[:2]
        inputs, outputs = _DATA_TILES**2, _IMAGE_TILES**2
        tiles = data.reshape(batch, _DATA_TILES, n // _DATA_TILES, _DATA_TILES, -1).transpose(1, 3, 0, 2, 4)
        values = self.compress(tiles.reshape(inputs, batch, -1))
        pairs = values.reshape(inputs, batch, outputs, _RANK).transpose(2, 0, 1, 3)
        pairs = self.link(pairs.reshape(-1, batch, _RANK)).reshape(outputs, inputs, batch, _RANK)
        tiles = self.expand(pairs.swapaxes(1, 2).reshape(outputs, batch, -1))
        tiles = tiles.reshape(_IMAGE_TILES, _IMAGE_TILES, batch, n // _IMAGE_TILES, -1, 2)
        return tiles.transpose(2, 5, 0, 3, 1, 4).reshape(batch, 2, n, n)


class SwitchNet(RingLatent):
    """SwitchNet (Khoo and Ying 2019), which has no symmetry built in. It has two channels a frequency.

    The back-projection has low rank between any small tile of the data and any small tile of the image. So each of 4×4
    data tiles is mapped linearly to three values for each of 8×8 image tiles, which then expand them to pixels.

    Args:
        acquisition: the paper's ring, at any frequencies and a grid size that 8 divides.
        rngs: for the initial weights.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=(0.5, 1, 2))
        >>> nn.SwitchNet(ring, rngs=nnx.Rngs(0))(jnp.ones((5, 3, 16, 16), complex)).shape
        (5, 16, 16, 6)
    """

    def __init__(self, acquisition: Acquisition, *, rngs: Rngs) -> None:
        super().__init__(acquisition)
        rng = generator(rngs)
        require_multiple("SwitchNet", acquisition.grid_size, _IMAGE_TILES)
        self.layers = nnx.List(SwitchNetLayer(acquisition.grid_size, rng) for _ in acquisition.frequencies)
        self.channels = 2 * len(self.layers)

    def back_project(self, parts: Parts) -> Float[Array, "batch channel y x"]:
        return jnp.concatenate([layer(parts[:, index]) for index, layer in enumerate(self.layers)], axis=1)
