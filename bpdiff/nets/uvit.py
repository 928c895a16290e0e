"""The paper's U-ViT: a U-Net with self-attention at its coarsest level."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nets.initializers import lecun_normal, near_zero, parameter
from bpdiff.nets.interfaces import Network, NetworkSize, require_multiple
from bpdiff.nets.layers import (
    Conv,
    Dense,
    GroupNorm,
    Image,
    LayerNorm,
    NoiseEmbedding,
    ResidualBlock,
    Stem,
    depth_to_space,
    merge,
    space_to_depth,
)

_HEADS = 8


class Transformer(nnx.Module):
    def __init__(self, width: int, rng: np.random.Generator) -> None:
        self.norm = GroupNorm(width)
        self.query_key_value = nnx.List(Dense(width, width, rng) for _ in range(3))
        self.projection = Dense(width, width, rng)
        self.hidden = Dense(width, 2 * width, rng)
        self.output = Dense(2 * width, width, rng)

    def __call__(self, image: Image) -> Image:
        tokens = self.norm(image).reshape(len(image), -1)
        query, key, value = (dense(tokens).reshape(_HEADS, -1, tokens.shape[1]) for dense in self.query_key_value)
        weights = jax.nn.softmax(query.swapaxes(1, 2) @ key / query.shape[1] ** 0.5)
        image = merge(image, self.projection((value @ weights.swapaxes(1, 2)).reshape(image.shape)))
        return merge(image, self.output(nnx.swish(self.hidden(image))))


class PositionEmbedding(nnx.Module):
    def __init__(self, side: int, width: int, rng: np.random.Generator) -> None:
        self.rows, self.columns = (parameter(rng.normal(0, 0.02, (width // 2, side))) for _ in range(2))

    def __call__(self, image: Image) -> Image:
        return image + jnp.concatenate(jnp.broadcast_arrays(self.rows[...][:, :, None], self.columns[...][:, None]))


class UViT(Network):
    def __init__(self, size: NetworkSize, rng: np.random.Generator) -> None:
        require_multiple("U-ViT", size.grid_size, 4)
        wide, depth = size.width or 128, size.depth or 4
        thin = wide // 2

        def blocks(first_inputs: int, width: int) -> nnx.List:
            inputs = [first_inputs] + [width] * (depth - 1)
            return nnx.List(ResidualBlock(count, width, width, wide, rng, False) for count in inputs)

        self.latent_norm = LayerNorm(size.latent_channels, size.narrow_band)
        self.latent_conv = Conv(size.latent_channels, wide, rng, False, lecun_normal)
        self.embedding = NoiseEmbedding(wide, rng)
        self.stem = Stem(1 + wide, wide, rng, False)
        # A dense layer after space-to-depth is a 2×2 convolution of stride 2.
        self.to_half, self.half_down = Dense(4 * wide, thin, rng), blocks(thin, thin)
        self.to_quarter, self.quarter_down = Dense(4 * thin, wide, rng), blocks(wide, wide)
        self.positions = nnx.List(PositionEmbedding(size.grid_size // 4, wide, rng) for _ in range(depth))
        self.attention_down = nnx.List(Transformer(wide, rng) for _ in range(depth))
        self.quarter_up = blocks(wide, wide)
        self.attention_up = nnx.List(Transformer(wide, rng) for _ in range(depth))
        self.from_quarter, self.half_skip = Conv(wide, 4 * wide, rng, False), Dense(thin, wide, rng)
        self.half_up = blocks(wide, thin)
        self.from_half, self.stem_skip = Conv(thin, 4 * thin, rng, False), Dense(wide, thin, rng)
        self.last_conv = Conv(thin, wide, rng, False)
        self.head_norm, self.head = GroupNorm(wide), Conv(wide, 1, rng, False, near_zero)

    def condition(self, latent: Image) -> Image:
        return self.stem.condition_share(self.latent_conv(nnx.swish(self.latent_norm(latent))))

    def __call__(self, condition: Image, noisy: Float[Array, "y x"], c_noise: Float[Array, ""]) -> Float[Array, "y x"]:
        embedding = self.embedding(c_noise)
        skips = [condition + self.stem.image_share(noisy[None])]
        hidden = self.to_half(space_to_depth(skips[0]))
        for block in self.half_down:
            hidden = block(hidden, embedding)
            skips.append(hidden)
        skips[-1] = self.half_skip(hidden)
        hidden = self.to_quarter(space_to_depth(hidden))
        for block, position, attention in zip(self.quarter_down, self.positions, self.attention_down, strict=True):
            hidden = attention(position(block(hidden, embedding)))
            skips.append(hidden)
        for block, attention in zip(self.quarter_up, self.attention_up, strict=True):
            hidden = attention(block(merge(hidden, skips.pop()), embedding))
        hidden = depth_to_space(self.from_quarter(hidden))
        for block in self.half_up:
            hidden = block(merge(hidden, skips.pop()), embedding)
        hidden = self.last_conv(merge(depth_to_space(self.from_half(hidden)), self.stem_skip(skips.pop())))
        return self.head(nnx.swish(self.head_norm(hidden)))[0]
