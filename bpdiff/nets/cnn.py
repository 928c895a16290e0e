"""The paper's score network: a CNN with circular padding, which commutes with shifts."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nets.initializers import lecun_normal
from bpdiff.nets.interfaces import Network, NetworkSize
from bpdiff.nets.layers import Conv, Image, LayerNorm, NoiseEmbedding, ResidualBlock, Stem

_GROWTH = 6  # channels that each stage adds to the condition


class CNN(Network):
    def __init__(self, size: NetworkSize, rng: np.random.Generator) -> None:
        width, depth = size.width or 96, size.depth or 8
        stages = depth + 2
        self.latent_norm = LayerNorm(size.latent_channels, size.narrow_band)
        self.latent_convs = nnx.List(
            Conv(inputs, _GROWTH, rng, True, lecun_normal)
            for stage in range(stages)
            for inputs in (size.latent_channels + _GROWTH * stage, _GROWTH)
        )
        self.embedding = NoiseEmbedding(width, rng)
        self.stem = Stem(1 + size.latent_channels + _GROWTH * stages, width, rng, True)
        self.blocks = nnx.List(ResidualBlock(width, max(width // 8, 8), width, width, rng, True) for _ in range(depth))
        self.head = Conv(width, 1, rng, True)

    def condition(self, latent: Image) -> Image:
        features = self.latent_norm(latent)
        for first, second in zip(self.latent_convs[::2], self.latent_convs[1::2], strict=True):
            features = jnp.concatenate([features, second(nnx.swish(first(features)))])
        return self.stem.condition_share(features)

    def __call__(self, condition: Image, noisy: Float[Array, "y x"], c_noise: Float[Array, ""]) -> Float[Array, "y x"]:
        embedding = self.embedding(c_noise)
        hidden = condition + self.stem.image_share(noisy[None])
        for block in self.blocks:
            hidden = block(hidden, embedding)
        return self.head(hidden)[0]
