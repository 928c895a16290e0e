"""SwitchNet (Khoo and Ying 2019): a low-rank link between every tile of the data and every tile of the image."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nets.initializers import parameter, small_uniform
from bpdiff.nets.interfaces import Latent, require_multiple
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


class SwitchNet(Latent):
    def __init__(self, acquisition: Acquisition, rng: np.random.Generator, regression: bool) -> None:
        require_multiple("SwitchNet", acquisition.grid_size, _IMAGE_TILES)
        self.layers = nnx.List(SwitchNetLayer(acquisition.grid_size, rng) for _ in acquisition.frequencies)
        self.channels = 2 * len(self.layers)

    def __call__(self, inputs: Array) -> Float[Array, "batch channel y x"]:
        return jnp.concatenate([layer(inputs[:, index]) for index, layer in enumerate(self.layers)], axis=1)
