"""The network for the `gauss_newton` latent, not in the paper. It denoises the change to the estimate.

Each stage first moves its guess to agree with the data and the noisy image, which is exact in Fourier space.
Convolutions then correct it, and say where the medium is empty or flat. Last, it settles between that and the data.
So the weights hold only the prior, and serve any noise level and acquisition.
"""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nets.initializers import lecun_normal, near_zero
from bpdiff.nets.interfaces import Network, NetworkSize
from bpdiff.nets.layers import Conv, Dense, Image, depth_to_space, per_channel, space_to_depth
from bpdiff.nets.springs import Plane, Springs, relax, stretches

_EMBEDDING = 32
_FEATURES = 11
_DOUBTS = (0.3, 10.0)  # the variances, before training, that a stage gives to its guess in two steps towards the data
_STIFFEST = 100.0  # of a spring and of the data, so that a few iterations settle them
_BREAKING = 3.0  # the stretch, over the guess's uncertainty, at which a spring gives way to an edge
_ITERATIONS = 5
# Of the typical precision. A lone speck without noise exceeds nearly all training pairs, and a network diverges there.
_SUREST = 8000.0
# Of the logarithms of a stage's gains: on its correction, its force, its breaking stretch and each doubt. Unbounded,
# training on nearly empty media drives them so low that they never recover.
_GAIN_LIMITS = np.array([2, 4, 2, 5, 5], np.float32)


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
        self.gain = Dense(_EMBEDDING, len(_GAIN_LIMITS), rng, near_zero)
        self.stem, self.fine = Dense(4 * _FEATURES, width, rng), Block(width, rng)
        self.to_coarse, self.from_coarse = Dense(4 * width, coarse, rng), Dense(coarse, 4 * width, rng)
        self.coarse, self.merge = Block(coarse, rng), Conv(width, width, rng, True)
        self.head, self.springs = Conv(width, 4, rng, True, near_zero), Dense(width, 4 * 3, rng, near_zero)

    def __call__(self, hidden: Image | float, features: Image, embedding: Array) -> tuple[Image, Plane, Springs]:
        hidden = self.fine(hidden + self.stem(space_to_depth(features)), embedding)
        hidden += depth_to_space(self.from_coarse(self.coarse(self.to_coarse(space_to_depth(hidden)), embedding)))
        hidden += self.merge(nnx.relu(hidden))
        return hidden, depth_to_space(self.head(hidden))[0], nnx.sigmoid(2 * depth_to_space(self.springs(hidden)) - 4)


class Unrolled(Network):
    """Its latent has the channels of `bpdiff.inversion.evidence.Evidence`."""

    def __init__(self, size: NetworkSize, rng: np.random.Generator) -> None:
        self.hidden = Dense(6, 2 * _EMBEDDING, rng, lecun_normal)
        self.embedding = Dense(2 * _EMBEDDING, _EMBEDDING, rng, lecun_normal)
        self.stages = nnx.List(Stage(size.width or 32, rng) for _ in range(size.depth or 3))

    def condition(self, latent: Image) -> tuple[Array, ...]:
        estimate, unit, surer = latent[0], latent[3, 0, 0], jnp.maximum(1, latent[4, 0, 0] / _SUREST)
        descent, precision, typical = latent[1] / surer, latent[2] / surer, latent[4, 0, 0] / surer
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
        firmness = precision * c_out**2
        yielding = 0.5 / (1 + firmness / _STIFFEST)
        for stage in self.stages:
            gains = jnp.exp(_GAIN_LIMITS * _squash(stage.gain(embedding) / _GAIN_LIMITS))
            doubts = per_channel(gains[3:] * jnp.array(_DOUBTS)) * c_out**2
            steps = jnp.fft.irfft2((descent - precision * jnp.fft.rfft2(guess)) / (precision + 1 / doubts), (n, n))
            guess += steps[0]
            features = jnp.pad(_features(estimate, guess, steps, unit, c_out), ((0, 0), (0, -n % 4), (0, -n % 4)))
            hidden, correction, ties = stage(hidden, features, embedding)
            guess += c_out * gains[0] * correction[:n, :n]

            medium = (estimate + guess) / c_out
            stiffness = _STIFFEST * ties[:, :n, :n] / (1 + (stretches(medium) / (_BREAKING * gains[2])) ** 2) ** 2
            force = jnp.fft.irfft2((descent - precision * jnp.fft.rfft2(guess)) * c_out * yielding, (n, n))
            force *= gains[1] / (3 + gains[1])
            guess += c_out * relax(medium, stiffness, force, (firmness + 0.3) * yielding, _ITERATIONS)
        return (guess - c_in**2 * x) / c_out


def _features(estimate: Plane, guess: Plane, steps: Image, unit: Array, c_out: Array) -> Image:
    """Each is of order 1: the medium beside its edges and in absolute terms, and its small values and slopes."""
    medium = estimate + guess
    stretched = stretches(medium)
    return jnp.stack(
        [
            medium / 20,
            _squash(2 * unit * medium) * 3,
            *_squash(stretched / 4) * 2,
            *_squash(stretched / (2 * c_out)),
            guess / 4,
            *_squash(steps / (2 * c_out)) * 2,
        ]
    )


def _squash(values: Array) -> Array:
    return values / jnp.sqrt(1 + values**2)
