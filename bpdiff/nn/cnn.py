"""The paper's score network."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.errors import require_integer
from bpdiff.nn.conditioning import PAPERS_FREQUENCY, FourierEmbedding, ResidualBlock, through_gate
from bpdiff.nn.initializers import Rngs, generator, glorot_uniform, lecun_normal, near_zero
from bpdiff.nn.interfaces import Network, require_width
from bpdiff.nn.layers import Conv, Features, Stem, latent_norm_for
from bpdiff.nn.multiscale import CoarserGrids, PlainBlock, coarsened, refined

_GROWTH = 6  # channels that each stage adds to the condition, as published
_SQUEEZE = 8  # a residual block is this many times narrower inside
_MOST_GRIDS = 6  # the coarsest then has 1/64 of the points a side, and 11 times the width


class ScoreCNN(Network):
    """The score network S(x, α, σ) of the paper's Algorithm 1: a CNN with circular padding.

    It commutes with shifts of the image and the latent together (equation 67), as the true score does (equation 63).
    The latent α is normalised, and grows by six channels in each of `depth + 2` densely connected stages. That is
    stacked with the noisy image, and goes through `depth` residual blocks, which take the noise level by `FiLM`.

    The last four options are not the paper's. With them the network learns far sooner, and `fast` and `quick` use them.

    Args:
        latent_channels: the number of the latent's channels, which the built-in latents give as `latent.channels`.
        width: channels of the residual blocks, a multiple of 8.
        depth: the number of residual blocks.
        latent_norm: "pixel" normalises the latent over the channels of each pixel, as published, and "image" over all
            of it. "auto" takes "image" below three channels, of which "pixel" would leave only a sign. "none"
            leaves it as it is, which suits a latent that has the size of the medium.
        embedding_frequency: the `highest_frequency` of its `FourierEmbedding`. A low one makes the network vary
            smoothly with the noise level.
        medium_channels: the number of the noisy image's channels. Above 1, the image has a last axis for them.
        plain: blocks of the full width without normalisation, and no densely connected stages.
        coarser_grids: the number of coarser grids on which the latent is processed too, each with half the points a
            side. They give the wide receptive field that multiple scattering needs. Half of the `depth` blocks then
            come before them, and see the latent alone.
        patches: work on patches of 2×2 pixels, at a quarter of the cost. With this or `coarser_grids`, the network
            commutes only with shifts by a whole point of its coarsest grid.
        gated: for diffusion, give each pixel a mean and a deviation, from which its denoiser follows at any σ.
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
        embedding_frequency: float = PAPERS_FREQUENCY,
        medium_channels: int = 1,
        plain: bool = False,
        coarser_grids: int = 0,
        patches: bool = False,
        gated: bool = False,
        rngs: Rngs,
    ) -> None:
        require_width(width)
        require_integer("coarser_grids", coarser_grids, 0, _MOST_GRIDS)
        sizes = {"latent_channels": latent_channels, "width": width, "depth": depth}
        options = {"latent_norm": latent_norm, "embedding_frequency": embedding_frequency}
        variant = {"plain": plain, "coarser_grids": coarser_grids, "patches": patches, "gated": gated}
        super().__init__(**sizes, **options, medium_channels=medium_channels, **variant)
        rng, stages, middle = generator(rngs), 0 if plain else depth + 2, max(width // _SQUEEZE, 8)
        self.patches, self.gated = patches, gated
        pixels, before = 4 if patches else 1, depth // 2 if coarser_grids else 0
        self.latent_norm = latent_norm_for(latent_channels, latent_norm)
        self.latent_convs = nnx.List(
            Conv(inputs, _GROWTH, rng, True, lecun_normal)
            for stage in range(stages)
            for inputs in (latent_channels + _GROWTH * stage, _GROWTH)
        )
        self.embedding = FourierEmbedding(width, highest_frequency=embedding_frequency, rngs=rng)
        self.stem = Stem(pixels * (medium_channels + latent_channels + _GROWTH * stages), width, rng, True)
        self.latent_blocks = nnx.List(PlainBlock(width, 0, rng) for _ in range(before))
        self.context = CoarserGrids(width, coarser_grids, rng) if coarser_grids else None
        self.blocks = nnx.List(
            PlainBlock(width, width, rng) if plain else ResidualBlock(width, middle, width, width, rng, True)
            for _ in range(depth - before)
        )
        outputs = pixels * medium_channels * (2 if gated else 1)
        self.head = Conv(width, outputs, rng, True, near_zero if plain else glorot_uniform)

    def condition(self, latent: Float[Array, "y x channel"]) -> Features:
        features = self.latent_features(latent)
        if self.latent_norm is not None:
            features = self.latent_norm(features)
        for first, second in zip(self.latent_convs[::2], self.latent_convs[1::2], strict=True):
            features = jnp.concatenate([features, second(nnx.swish(first(features)))])
        features = self.stem.condition_share(coarsened(features) if self.patches else features)
        for block in self.latent_blocks:
            features = block(features)
        return features if self.context is None else self.context(features)

    def predict(self, condition: Features, noisy: Features, c_noise: Float[Array, ""]) -> Features:
        embedding = self.embedding(c_noise)
        hidden = condition + self.stem.image_share(coarsened(noisy) if self.patches else noisy)
        for block in self.blocks:
            hidden = block(hidden, embedding)
        output = refined(self.head(hidden), noisy.shape[1:]) if self.patches else self.head(hidden)
        return through_gate(output, noisy, c_noise) if self.gated else output
