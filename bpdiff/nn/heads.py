"""The filters of the paper's deterministic baselines. They read the latent alone, so they serve only `Regression`."""

import itertools

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nn.initializers import Rngs, generator, glorot_uniform, lecun_normal, parameter
from bpdiff.nn.interfaces import Network
from bpdiff.nn.layers import Conv, Features

_GROWTH = 6  # channels that each layer adds or has, as published


class _Head(Network):
    denoises = False

    def condition(self, latent: Float[Array, "y x channel"]) -> Features:
        return self.latent_features(latent)


class EquiNetHead(_Head):
    """The filter of the deterministic EquiNet: `depth` times y ← [y, relu(conv y)], and a last convolution.

    Args:
        latent_channels: the number of the latent's channels.
        depth: the number of layers. The paper has 16 after EquiNet, and 9 after B-EquiNet.
        rngs: for the initial weights.

    Examples:
        >>> network = nn.EquiNetHead(2, depth=2, rngs=nnx.Rngs(0))
        >>> network(jnp.zeros((1, 16, 16)), jnp.zeros(1), jnp.ones((1, 16, 16, 2))).shape
        (1, 16, 16)
    """

    def __init__(self, latent_channels: int, *, depth: int = 16, rngs: Rngs) -> None:
        super().__init__(latent_channels=latent_channels, depth=depth)
        rng = generator(rngs)
        *widths, last = (latent_channels + _GROWTH * layer for layer in range(depth + 1))
        self.convs = nnx.List(Conv(width, _GROWTH, rng, False, lecun_normal) for width in widths)
        self.head = Conv(last, 1, rng, False, lecun_normal)

    def predict(self, condition: Features, noisy: Features, c_noise: Float[Array, ""]) -> Features:
        for conv in self.convs:
            condition = jnp.concatenate([condition, nnx.relu(conv(condition))])
        return self.head(condition)


class _ConvChain(nnx.Module):
    def __init__(self, widths: tuple[int, ...], size: int, rng: np.random.Generator) -> None:
        self.convs = nnx.List(Conv(a, b, rng, False, lecun_normal, size) for a, b in itertools.pairwise(widths))

    def __call__(self, image: Features) -> Features:
        for conv in self.convs[:-1]:
            image = nnx.relu(conv(image))
        return self.convs[-1](image)


class WideBNetHead(_Head):
    """The filter of the deterministic WideBNet: three 2×2 convolutions of the latent's first channel.

    Args:
        latent_channels: the number of the latent's channels.
        rngs: for the initial weights.

    Examples:
        >>> network = nn.WideBNetHead(2, rngs=nnx.Rngs(0))
        >>> network(jnp.zeros((1, 16, 16)), jnp.zeros(1), jnp.ones((1, 16, 16, 2))).shape
        (1, 16, 16)
    """

    def __init__(self, latent_channels: int, *, rngs: Rngs) -> None:
        super().__init__(latent_channels=latent_channels)
        self.chain = _ConvChain((1, _GROWTH, _GROWTH, 1), 2, generator(rngs))

    def predict(self, condition: Features, noisy: Features, c_noise: Float[Array, ""]) -> Features:
        return self.chain(condition[:1])


class SwitchNetHead(_Head):
    """The filter of the deterministic SwitchNet: four convolutions an eighth of the grid wide, then weights by pixel.

    Args:
        latent_channels: the number of the latent's channels.
        grid_size: points a side of the images.
        width: channels of the hidden layers.
        rngs: for the initial weights.

    Examples:
        >>> network = nn.SwitchNetHead(2, grid_size=16, rngs=nnx.Rngs(0))
        >>> network(jnp.zeros((1, 16, 16)), jnp.zeros(1), jnp.ones((1, 16, 16, 2))).shape
        (1, 16, 16)
    """

    def __init__(self, latent_channels: int, *, grid_size: int = 80, width: int = 18, rngs: Rngs) -> None:
        super().__init__(latent_channels=latent_channels, grid_size=grid_size, width=width)
        n, rng = grid_size, generator(rngs)
        self.chain = _ConvChain((latent_channels, width, width, width, 2), max(n // 8, 3), rng)
        self.weights = parameter(glorot_uniform(rng, (2, n * n)).reshape(2, n, n))
        self.bias = parameter(np.zeros((n, n)))

    def predict(self, condition: Features, noisy: Features, c_noise: Float[Array, ""]) -> Features:
        return (self.chain(condition) * self.weights[...]).sum(0, keepdims=True) + self.bias[...]
