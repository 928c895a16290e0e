"""A small U-Net for laptops."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nn.conditioning import FourierEmbedding
from bpdiff.nn.initializers import Rngs, generator, near_zero
from bpdiff.nn.interfaces import Network, require_width
from bpdiff.nn.layers import Conv, Dense, Features, Stem, depth_to_space, per_channel, space_to_depth
from bpdiff.nn.multiscale import PlainBlock

_EMBEDDING = 32


class UNet(Network):
    """A small U-Net for laptops. It is not the paper's, and never works at full resolution, where the cost is.

    Args:
        latent_channels: the number of the latent's channels.
        width: channels at half resolution, a multiple of 8.
        depth: residual blocks on the way down, and again on the way up.
        rngs: for the initial weights.

    Examples:
        >>> network = nn.UNet(2, width=8, rngs=nnx.Rngs(0))
        >>> network(jnp.zeros((1, 16, 16)), jnp.zeros(1), jnp.ones((1, 16, 16, 2))).shape
        (1, 16, 16)
    """

    def __init__(self, latent_channels: int, *, width: int = 32, depth: int = 1, rngs: Rngs) -> None:
        require_width(width)
        super().__init__(latent_channels=latent_channels, width=width, depth=depth)
        rng = generator(rngs)
        self.embedding = FourierEmbedding(_EMBEDDING, highest_frequency=4.0, rngs=rng)
        self.stem = Stem(4 + 4 * latent_channels, width, rng, False)
        self.stem_gain = Dense(_EMBEDDING, 2 * width, rng, near_zero)
        self.down, self.up = (
            nnx.List(PlainBlock(width, _EMBEDDING, rng, False) for _ in range(depth)) for _ in range(2)
        )
        self.to_coarse, self.from_coarse = Dense(4 * width, 3 * width // 2, rng), Dense(3 * width // 2, 4 * width, rng)
        self.coarse = nnx.List(PlainBlock(3 * width // 2, _EMBEDDING, rng, False) for _ in range(2 * depth))
        self.head = Conv(width, 4, rng, False, near_zero)

    def condition(self, latent: Float[Array, "y x channel"]) -> Features:
        return self.stem.condition_share(_halved(self.latent_features(latent)))

    def predict(self, condition: Features, noisy: Features, c_noise: Float[Array, ""]) -> Features:
        embedding = nnx.swish(self.embedding(c_noise))
        # How far to trust the latent and the noisy image depends on the noise level.
        condition_gain, image_gain = jnp.split(per_channel(jnp.exp(self.stem_gain(embedding))), 2)
        hidden = condition_gain * condition + image_gain * self.stem.image_share(_halved(noisy))
        for block in self.down:
            hidden = block(hidden, embedding)
        coarse = self.to_coarse(space_to_depth(hidden))
        for block in self.coarse:
            coarse = block(coarse, embedding)
        hidden += depth_to_space(self.from_coarse(coarse))
        for block in self.up:
            hidden = block(hidden, embedding)
        return depth_to_space(self.head(hidden))[:, : noisy.shape[1], : noisy.shape[2]]


def _halved(image: Features) -> Features:
    """The image at half the resolution, by space-to-depth. Zeros pad each side to a multiple of 4, to halve again."""
    _, rows, columns = image.shape
    return space_to_depth(jnp.pad(image, ((0, 0), (0, -rows % 4), (0, -columns % 4))))
