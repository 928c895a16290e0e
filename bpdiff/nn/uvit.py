"""The paper's U-ViT: a U-Net with self-attention at its coarsest level."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nn.conditioning import PAPERS_FREQUENCY, FourierEmbedding, ResidualBlock, through_gate
from bpdiff.nn.initializers import Rngs, generator, lecun_normal, near_zero, parameter
from bpdiff.nn.interfaces import Network, require_multiple, require_width
from bpdiff.nn.layers import (
    Conv,
    Dense,
    Features,
    GroupNorm,
    Stem,
    depth_to_space,
    latent_norm_for,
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

    def __call__(self, image: Features) -> Features:
        tokens = self.norm(image).reshape(len(image), -1)
        query, key, value = (dense(tokens).reshape(_HEADS, -1, tokens.shape[1]) for dense in self.query_key_value)
        weights = jax.nn.softmax(query.swapaxes(1, 2) @ key / query.shape[1] ** 0.5)
        image = merge(image, self.projection((value @ weights.swapaxes(1, 2)).reshape(image.shape)))
        return merge(image, self.output(nnx.swish(self.hidden(image))))


class PositionEmbedding(nnx.Module):
    def __init__(self, side: int, width: int, rng: np.random.Generator) -> None:
        self.rows, self.columns = (parameter(rng.normal(0, 0.02, (width // 2, side))) for _ in range(2))

    def __call__(self, image: Features) -> Features:
        shape = len(image) // 2, image.shape[1]
        rows, columns = (jax.image.resize(table[...], shape, "linear") for table in (self.rows, self.columns))
        return image + jnp.concatenate(jnp.broadcast_arrays(rows[:, :, None], columns[:, None]))


class UViT(Network):
    """The paper's other score network: a U-Net with self-attention at a quarter of the resolution.

    Unlike `ScoreCNN` it does not commute with shifts. It needs a grid size that 4 divides.

    Args:
        latent_channels: the number of the latent's channels, which the built-in latents give as `latent.channels`.
        grid_size: the grid for which the position embeddings are learned. On another grid they are interpolated.
        width: channels at a quarter of the resolution, a multiple of 8.
        depth: residual blocks at each level, on the way down and again on the way up.
        latent_norm: how the latent is normalised, as in `ScoreCNN`.
        embedding_frequency: the highest frequency of the noise level's `FourierEmbedding`.
        gated: for diffusion, predict a mean and a deviation for each pixel, as in `ScoreCNN`.
        rngs: for the initial weights.

    Examples:
        >>> network = nn.UViT(3, grid_size=16, width=16, depth=1, rngs=nnx.Rngs(0))
        >>> network(jnp.zeros((2, 16, 16)), jnp.zeros(2), jnp.zeros((2, 16, 16, 3))).shape
        (2, 16, 16)
    """

    def __init__(
        self,
        latent_channels: int,
        *,
        grid_size: int = 80,
        width: int = 128,
        depth: int = 4,
        latent_norm: str = "auto",
        embedding_frequency: float = PAPERS_FREQUENCY,
        gated: bool = False,
        rngs: Rngs,
    ) -> None:
        require_multiple("U-ViT", grid_size, 4)
        require_width(width)
        sizes = {"latent_channels": latent_channels, "grid_size": grid_size, "width": width, "depth": depth}
        super().__init__(**sizes, latent_norm=latent_norm, embedding_frequency=embedding_frequency, gated=gated)
        self.gated = gated
        rng, wide = generator(rngs), width
        thin = wide // 2

        def blocks(first_inputs: int, width: int) -> nnx.List:
            inputs = [first_inputs] + [width] * (depth - 1)
            return nnx.List(ResidualBlock(count, width, width, wide, rng, False) for count in inputs)

        self.latent_norm = latent_norm_for(latent_channels, latent_norm)
        self.latent_conv = Conv(latent_channels, wide, rng, False, lecun_normal)
        self.embedding = FourierEmbedding(wide, highest_frequency=embedding_frequency, rngs=rng)
        self.stem = Stem(1 + wide, wide, rng, False)
        # A dense layer after space-to-depth is a 2×2 convolution of stride 2.
        self.to_half, self.half_down = Dense(4 * wide, thin, rng), blocks(thin, thin)
        self.to_quarter, self.quarter_down = Dense(4 * thin, wide, rng), blocks(wide, wide)
        self.positions = nnx.List(PositionEmbedding(grid_size // 4, wide, rng) for _ in range(depth))
        self.attention_down = nnx.List(Transformer(wide, rng) for _ in range(depth))
        self.quarter_up = blocks(wide, wide)
        self.attention_up = nnx.List(Transformer(wide, rng) for _ in range(depth))
        self.from_quarter, self.half_skip = Conv(wide, 4 * wide, rng, False), Dense(thin, wide, rng)
        self.half_up = blocks(wide, thin)
        self.from_half, self.stem_skip = Conv(thin, 4 * thin, rng, False), Dense(wide, thin, rng)
        self.last_conv = Conv(thin, wide, rng, False)
        self.head_norm, self.head = GroupNorm(wide), Conv(wide, 2 if gated else 1, rng, False, near_zero)

    def condition(self, latent: Float[Array, "y x channel"]) -> Features:
        require_multiple("U-ViT", len(latent), 4)
        features = self.latent_features(latent)
        if self.latent_norm is not None:
            features = self.latent_norm(features)
        return self.stem.condition_share(self.latent_conv(nnx.swish(features)))

    def predict(self, condition: Features, noisy: Features, c_noise: Float[Array, ""]) -> Features:
        embedding = self.embedding(c_noise)
        skips = [condition + self.stem.image_share(noisy)]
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
        output = self.head(nnx.swish(self.head_norm(hidden)))
        return through_gate(output, noisy, c_noise) if self.gated else output
