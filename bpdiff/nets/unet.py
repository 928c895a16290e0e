"""A small U-Net for laptops, not in the paper. It never works at full resolution, which is where the cost is."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nets.initializers import near_zero
from bpdiff.nets.interfaces import Network, NetworkSize, require_multiple
from bpdiff.nets.layers import Conv, Dense, Image, NoiseEmbedding, Stem, depth_to_space, per_channel, space_to_depth

_EMBEDDING = 32


class Block(nnx.Module):
    def __init__(self, width: int, rng: np.random.Generator) -> None:
        self.conv_in, self.conv_out = Conv(width, width, rng, False), Conv(width, width, rng, False)
        self.film = Dense(_EMBEDDING, 2 * width, rng, near_zero)

    def __call__(self, image: Image, embedding: Float[Array, " width"]) -> Image:
        scale, shift = jnp.split(per_channel(self.film(embedding)), 2)
        return image + self.conv_out(nnx.swish(self.conv_in(nnx.swish(image)) * (1 + scale) + shift))


class UNet(Network):
    def __init__(self, size: NetworkSize, rng: np.random.Generator) -> None:
        require_multiple("The U-Net", size.grid_size, 4)
        width, depth = size.width or 32, size.depth or 1
        self.embedding = NoiseEmbedding(_EMBEDDING, rng, highest_frequency=4.0)
        self.stem = Stem(4 + 4 * size.latent_channels, width, rng, False)
        self.stem_gain = Dense(_EMBEDDING, 2 * width, rng, near_zero)
        self.down, self.up = (nnx.List(Block(width, rng) for _ in range(depth)) for _ in range(2))
        self.to_coarse, self.from_coarse = Dense(4 * width, 3 * width // 2, rng), Dense(3 * width // 2, 4 * width, rng)
        self.coarse = nnx.List(Block(3 * width // 2, rng) for _ in range(2 * depth))
        self.head = Conv(width, 4, rng, False, near_zero)

    def condition(self, latent: Image) -> Image:
        return self.stem.condition_share(space_to_depth(latent))

    def __call__(self, condition: Image, noisy: Float[Array, "y x"], c_noise: Float[Array, ""]) -> Float[Array, "y x"]:
        embedding = nnx.swish(self.embedding(c_noise))
        # How far to trust the latent and the noisy image depends on the noise level.
        condition_gain, image_gain = jnp.split(per_channel(jnp.exp(self.stem_gain(embedding))), 2)
        hidden = condition_gain * condition + image_gain * self.stem.image_share(space_to_depth(noisy[None]))
        for block in self.down:
            hidden = block(hidden, embedding)
        coarse = self.to_coarse(space_to_depth(hidden))
        for block in self.coarse:
            coarse = block(coarse, embedding)
        hidden += depth_to_space(self.from_coarse(coarse))
        for block in self.up:
            hidden = block(hidden, embedding)
        return depth_to_space(self.head(hidden))[0]
