"""The network for the `gauss_newton` latent, not in the paper. It denoises the change to the estimate.

Each stage first moves its guess to agree with the data and the noisy image, which is exact in Fourier space, and then
lets convolutions correct it. So the weights hold only the prior, and serve any noise level and acquisition.
"""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nets.initializers import lecun_normal, near_zero
from bpdiff.nets.interfaces import Network, NetworkSize
from bpdiff.nets.layers import Conv, Dense, Image, depth_to_space, per_channel, space_to_depth

Plane = Float[Array, "y x"]

_EMBEDDING = 32
_FEATURES = 8
_DOUBTS = (0.3, 10.0)  # the variances, before training, that a stage gives to its guess in two steps towards the data


class Block(nnx.Module):
    def __init__(self, width: int, rng: np.random.Generator) -> None:
        self.conv_in, self.conv_out = Conv(width, width, rng, True), Conv(width, width, rng, True)
        self.film = Dense(_EMBEDDING, 2 * width, rng, near_zero)

    def __call__(self, image: Image, embedding: Float[Array, " width"]) -> Image:
        scale, shift = jnp.split(per_channel(self.film(embedding)), 2)
        return image + self.conv_out(nnx.relu(self.conv_in(nnx.relu(image)) * (1 + scale) + shift))


class Stage(nnx.Module):
    def __init__(self, width: int, rng: np.random.Generator) -> None:
        coarse = 3 * width // 2
        self.doubt_gain = Dense(_EMBEDDING, len(_DOUBTS) + 1, rng, near_zero)
        self.stem, self.fine = Dense(4 * _FEATURES, width, rng), Block(width, rng)
        self.to_coarse, self.from_coarse = Dense(4 * width, coarse, rng), Dense(coarse, 4 * width, rng)
        self.coarse, self.merge = Block(coarse, rng), Conv(width, width, rng, True)
        self.head = Conv(width, 4, rng, True, near_zero)

    def __call__(self, hidden: Image | float, features: Image, embedding: Array) -> tuple[Image, Plane]:
        hidden = self.fine(hidden + self.stem(space_to_depth(features)), embedding)
        hidden += depth_to_space(self.from_coarse(self.coarse(self.to_coarse(space_to_depth(hidden)), embedding)))
        hidden += self.merge(nnx.relu(hidden))
        return hidden, depth_to_space(self.head(hidden))[0]


class Unrolled(Network):
    """Its latent has the channels of `bpdiff.inversion.evidence.Evidence`."""

    def __init__(self, size: NetworkSize, rng: np.random.Generator) -> None:
        self.hidden = Dense(6, 2 * _EMBEDDING, rng, lecun_normal)
        self.embedding = Dense(2 * _EMBEDDING, _EMBEDDING, rng, lecun_normal)
        self.stages = nnx.List(Stage(size.width or 32, rng) for _ in range(size.depth or 3))

    def condition(self, latent: Image) -> tuple[Array, ...]:
        estimate, descent, precision, unit, typical = latent[0], latent[1], latent[2], latent[3, 0, 0], latent[4, 0, 0]
        resolved = [jnp.mean(precision / (precision + level)) for level in (0.01, 1.0, 0.1 * typical)]
        summary = jnp.stack([jnp.log(100 * unit).clip(-4, 4) / 2, jnp.log(typical) / 3, *(8 * r - 1 for r in resolved)])
        return estimate / unit, jnp.fft.rfft2(descent), precision[:, : len(precision) // 2 + 1], unit, summary

    def __call__(self, condition: tuple[Array, ...], noisy: Plane, c_noise: Float[Array, ""]) -> Plane:
        estimate, descent, precision, unit, summary = condition
        sigma, n = jnp.exp(4 * c_noise), len(noisy)
        c_in = 1 / jnp.sqrt(1 + sigma**2)
        c_out, x = sigma * c_in, noisy / c_in
        embedding = nnx.swish(self.embedding(nnx.swish(self.hidden(jnp.append(summary, 2 * c_noise)))))
        hidden: Image | float = 0.0
        guess = c_in**2 * x
        descent, precision = descent + jnp.fft.rfft2(x) / sigma**2, precision + 1 / sigma**2
        for stage in self.stages:
            gains = jnp.exp(stage.doubt_gain(embedding))
            doubts = per_channel(gains[1:] * jnp.array(_DOUBTS)) * c_out**2
            steps = jnp.fft.irfft2((descent - precision * jnp.fft.rfft2(guess)) / (precision + 1 / doubts), (n, n))
            guess += steps[0]
            medium = estimate + guess
            # Each is of order 1: the medium beside its edges and in absolute terms, and its small values and slopes.
            features = jnp.stack(
                [
                    medium / 20,
                    _squash(2 * unit * medium) * 3,
                    _squash(medium / 2),
                    _squash((jnp.roll(medium, -1, 0) - medium) / 2),
                    _squash((jnp.roll(medium, -1, 1) - medium) / 2),
                    guess / 4,
                    *_squash(steps / (2 * c_out)) * 2,
                ]
            )
            hidden, change = stage(hidden, jnp.pad(features, ((0, 0), (0, -n % 4), (0, -n % 4))), embedding)
            guess += c_out * gains[0] * change[:n, :n]
        return (guess - c_in**2 * x) / c_out


def _squash(values: Array) -> Array:
    return values / jnp.sqrt(1 + values**2)
