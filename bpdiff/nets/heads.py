"""The filters of the paper's deterministic baselines. They read the latent alone."""

import itertools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nets.initializers import glorot_uniform, lecun_normal, parameter
from bpdiff.nets.interfaces import Network, NetworkSize
from bpdiff.nets.layers import Conv, Image


class EquiNetHead(Network):
    denoises = False
    default_depth: ClassVar[int] = 16

    def __init__(self, size: NetworkSize, rng: np.random.Generator) -> None:
        *widths, last = (size.latent_channels + 6 * layer for layer in range((size.depth or self.default_depth) + 1))
        self.convs = nnx.List(Conv(width, 6, rng, False, lecun_normal) for width in widths)
        self.head = Conv(last, 1, rng, False, lecun_normal)

    def __call__(self, condition: Image, noisy: Array, c_noise: Array) -> Float[Array, "y x"]:
        for conv in self.convs:
            condition = jnp.concatenate([condition, nnx.relu(conv(condition))])
        return self.head(condition)[0]


class BEquiNetHead(EquiNetHead):
    default_depth = 9


class _ConvChain(nnx.Module):
    def __init__(self, widths: tuple[int, ...], size: int, rng: np.random.Generator) -> None:
        self.convs = nnx.List(Conv(a, b, rng, False, lecun_normal, size) for a, b in itertools.pairwise(widths))

    def __call__(self, image: Image) -> Image:
        for conv in self.convs[:-1]:
            image = nnx.relu(conv(image))
        return self.convs[-1](image)


class WideBNetHead(Network):
    denoises = False

    def __init__(self, size: NetworkSize, rng: np.random.Generator) -> None:
        self.chain = _ConvChain((1, 6, 6, 1), 2, rng)

    def __call__(self, condition: Image, noisy: Array, c_noise: Array) -> Float[Array, "y x"]:
        return self.chain(condition[:1])[0]


class SwitchNetHead(Network):
    denoises = False

    def __init__(self, size: NetworkSize, rng: np.random.Generator) -> None:
        n, width = size.grid_size, size.width or 18
        self.chain = _ConvChain((size.latent_channels, width, width, width, 2), max(n // 8, 3), rng)
        self.weights = parameter(glorot_uniform(rng, (2, n * n)).reshape(2, n, n))
        self.bias = parameter(np.zeros((n, n)))

    def __call__(self, condition: Image, noisy: Array, c_noise: Array) -> Float[Array, "y x"]:
        return (self.chain(condition) * self.weights[...]).sum(0) + self.bias[...]
