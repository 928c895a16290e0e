"""The paper's score network."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nn.conditioning import FourierEmbedding, ResidualBlock
from bpdiff.nn.initializers import Rngs, generator, lecun_normal
from bpdiff.nn.interfaces import Network, require_width
from bpdiff.nn.layers import Conv, Features, LayerNorm, Stem, latent_norm_for

_GROWTH = 6  # channels that each stage adds to the condition, as published
_SQUEEZE = 8  # a residual block is this many times narrower inside


class ScoreCNN(Network):
    """The score network S(x, α, σ) of the paper's Algorithm 1: a CNN with circular padding.

    It commutes with shifts of the image and the latent together (equation 67), as the true score does (equation 63).
    The latent α is normalised, and grows by six channels in each of `depth + 2` densely connected stages. That is
    stacked with the noisy image, and goes through `depth` residual blocks, which take the noise level by `FiLM`.

    Args:
        latent_channels: of the latent, which is `latent.channels` for ours.
        width: channels of the residual blocks, a multiple of 8.
        depth: the number of residual blocks.
        latent_norm: "pixel" normalises the latent over the channels of each pixel, as published, and "image" over all
            of it. "auto" takes "image" below three channels, of which "pixel" would leave only a sign.
        embedding_frequency: the `highest_frequency` of its `FourierEmbedding`. A low one makes the network vary
            smoothly with the noise level.
        medium_channels: of the noisy image. Above 1 it has a last axis for them.
        rngs: for the initial weights.

    Examples:
        >>> network = nn.ScoreCNN(3, width=16, depth=1, rngs=nnx.Rngs(0))
        >>> network(jnp.zeros((2, 16, 16)), jnp.zeros(2), jnp.zeros((2, 16, 16, 3))).shape
        (2, 16, 16)
    """

    def __init__(
        self,
        latent_channels: int,
        *,
        width: int = 96,
        depth: int = 8,
        latent_norm: str = "auto",
        embedding_frequency: float = 20000.0,
        medium_channels: int = 1,
        rngs: Rngs,
    ) -> None:
        require_width(width)
        sizes = {"latent_channels": latent_channels, "width": width, "depth": depth}
        options = {"latent_norm": latent_norm, "embedding_frequency": embedding_frequency}
        super().__init__(**sizes, **options, medium_channels=medium_channels)
        rng, stages, middle = generator(rngs), depth + 2, max(width // _SQUEEZE, 8)
        self.latent_norm: LayerNorm = latent_norm_for(latent_channels, latent_norm)
        self.latent_convs = nnx.List(
            Conv(inputs, _GROWTH, rng, True, lecun_normal)
            for stage in range(stages)
            for inputs in (latent_channels + _GROWTH * stage, _GROWTH)
        )
        self.embedding = FourierEmbedding(width, highest_frequency=embedding_frequency, rngs=rng)
        self.stem = Stem(medium_channels + latent_channels + _GROWTH * stages, width, rng, True)
        self.blocks = nnx.List(ResidualBlock(width, middle, width, width, rng, True) for _ in range(depth))
        self.head = Conv(width, medium_channels, rng, True)

    def condition(self, latent: Float[Array, "y x channel"]) -> Features:
        features = self.latent_norm(self.latent_features(latent))
        for first, second in zip(self.latent_convs[::2], self.latent_convs[1::2], strict=True):
            features = jnp.concatenate([features, second(nnx.swish(first(features)))])
        return self.stem.condition_share(features)

    def predict(self, condition: Features, noisy: Features, c_noise: Float[Array, ""]) -> Features:
        embedding = self.embedding(c_noise)
        hidden = condition + self.stem.image_share(noisy)
        for block in self.blocks:
            hidden = block(hidden, embedding)
        return self.head(hidden)
