"""Plain residual blocks, and a U-shaped stack of them that sees the whole image at little cost."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nn.initializers import near_zero
from bpdiff.nn.layers import Conv, Dense, Features, depth_to_space, per_channel, space_to_depth

_WIDENING = 1.5  # of each coarser grid, which has a quarter of the points and so costs about half as much


class PlainBlock(nnx.Module):
    """h + conv(swish(conv(swish(h)) · (1 + scale) + shift)), where the noise embedding, if any, gives scale and shift.

    Nothing is normalised, so a pixel depends on its neighbours alone, and contrasts keep their size.
    """

    def __init__(self, width: int, embedding_width: int, rng: np.random.Generator, circular: bool = True) -> None:
        self.conv_in, self.conv_out = Conv(width, width, rng, circular), Conv(width, width, rng, circular)
        self.film = Dense(embedding_width, 2 * width, rng, near_zero) if embedding_width else None

    def __call__(self, image: Features, embedding: Float[Array, " width"] | None = None) -> Features:
        branch = self.conv_in(nnx.swish(image))
        if self.film is not None and embedding is not None:
            scale, shift = jnp.split(per_channel(self.film(embedding)), 2)
            branch = branch * (1 + scale) + shift
        return image + self.conv_out(nnx.swish(branch))


class CoarserGrids(nnx.Module):
    """Adds to an image what blocks find on `count` ever coarser grids, each with half the points a side."""

    def __init__(self, width: int, count: int, rng: np.random.Generator) -> None:
        wider = 8 * round(_WIDENING * width / 8)
        self.down, self.up = Dense(4 * width, wider, rng), Dense(wider, 4 * width, rng)
        self.before, self.after = PlainBlock(wider, 0, rng), PlainBlock(wider, 0, rng)
        self.coarser = CoarserGrids(wider, count - 1, rng) if count > 1 else None

    def __call__(self, image: Features) -> Features:
        coarse = self.before(self.down(coarsened(image)))
        coarse = self.after(coarse if self.coarser is None else self.coarser(coarse))
        return image + refined(self.up(coarse), image.shape[1:])


def coarsened(image: Features) -> Features:
    """Each 2×2 patch becomes one point with four times the channels. An odd side is first wrapped by one point."""
    _, rows, columns = image.shape
    return space_to_depth(jnp.pad(image, ((0, 0), (0, rows % 2), (0, columns % 2)), mode="wrap"))


def refined(image: Features, shape: tuple[int, ...]) -> Features:
    """The inverse of `coarsened`, for an image of that shape."""
    return depth_to_space(image)[:, : shape[0], : shape[1]]
