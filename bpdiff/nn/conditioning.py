"""How the noise level enters a score network."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.errors import BpdiffError
from bpdiff.nn.convolution import mix_channels
from bpdiff.nn.initializers import Rngs, generator, glorot_uniform, lecun_normal, parameter
from bpdiff.nn.layers import Conv, Dense, Features, GroupNorm, merge

PAPERS_FREQUENCY = 20000.0  # the highest frequency of the paper's noise embedding
_FIRST_LOG_DEVIATION = -1.5  # an untrained gate expects an error of about a fifth of the media's deviation


class FourierEmbedding(nnx.Module):
    """The embedding of a noise level: Fourier features through two dense layers.

        φ_j = π f_j c_noise,    e = W₂ swish(W₁ [sin φ, cos φ] + b₁) + b₂

    Args:
        width: the length of the embedding, an even number. The hidden layer is twice as wide.
        highest_frequency: the f_j rise geometrically from 1 to this.
        rngs: for the initial weights.

    Examples:
        >>> nn.FourierEmbedding(16, rngs=nnx.Rngs(0))(jnp.zeros(5)).shape
        (5, 16)
    """

    def __init__(self, width: int, *, highest_frequency: float = PAPERS_FREQUENCY, rngs: Rngs) -> None:
        if width % 2:
            raise BpdiffError(f"The width is {width}, and sines and cosines come in pairs. Give an even number.")
        rng = generator(rngs)
        self.hidden = Dense(width, 2 * width, rng, lecun_normal)
        self.output = Dense(2 * width, width, rng, lecun_normal)
        self.width, self.highest_frequency = width, highest_frequency

    def __call__(self, c_noise: Float[Array, "*batch"]) -> Float[Array, "*batch width"]:
        """The embedding of each noise level."""
        frequencies = jnp.exp(jnp.linspace(0, jnp.log(self.highest_frequency), self.width // 2))
        phase = (jnp.pi * frequencies).reshape(-1, *[1] * jnp.ndim(c_noise)) * c_noise
        features = jnp.concatenate([jnp.sin(phase), jnp.cos(phase)])
        return jnp.moveaxis(self.output(nnx.swish(self.hidden(features))), 0, -1)


class FiLM(nnx.Module):
    """Feature-wise linear modulation (Perez et al. 2018): an embedding e scales and shifts each channel of an image h.

        [scale, shift] = W swish(e) + b,    FiLM(h, e) = h · (1 + scale) + shift

    Args:
        embedding_width: the length of e.
        channels: the number of the image's channels.
        rngs: for the initial weights.

    Examples:
        >>> nn.FiLM(16, 3, rngs=nnx.Rngs(0))(jnp.ones((5, 8, 8, 3)), jnp.ones((5, 16))).shape
        (5, 8, 8, 3)
    """

    def __init__(self, embedding_width: int, channels: int, *, rngs: Rngs) -> None:
        self.kernel = parameter(glorot_uniform(generator(rngs), (embedding_width, 2 * channels)))
        self.bias = parameter(np.zeros(2 * channels))

    def __call__(
        self, image: Float[Array, "*batch y x channel"], embedding: Float[Array, "*batch width"]
    ) -> Float[Array, "*batch y x channel"]:
        """Each image modulated by its own embedding."""
        scale, shift = self.scale_and_shift(embedding)
        return image * (1 + scale[..., None, None, :]) + shift[..., None, None, :]

    def scale_and_shift(self, embedding: Float[Array, "*batch width"]) -> list[Array]:
        modulation = mix_channels(self.kernel[...], jnp.moveaxis(nnx.swish(embedding), -1, 0))
        return jnp.split(jnp.moveaxis(modulation, 0, -1) + self.bias[...], 2, axis=-1)


def through_gate(output: Features, noisy: Features, c_noise: Float[Array, ""]) -> Features:
    """The network's output S, from a mean μ and a log deviation ln s for each pixel, which are the halves of `output`.

        D = μ + g (x − μ),    g = s² / (s² + σ²),    S = (D − c_skip x) / c_out

    D is the exact denoiser of a Gaussian pixel. Without the gate, a network that knows the medium well from the data
    must cancel the noise in c_skip x, to that same accuracy, at every σ.
    """
    mean, log_deviation = jnp.split(output, 2)
    log_sigma = 4 * c_noise
    sigma = jnp.exp(log_sigma)
    c_in = 1 / jnp.sqrt(1 + sigma**2)
    x, gate = noisy / c_in, nnx.sigmoid(2 * (_FIRST_LOG_DEVIATION + log_deviation - log_sigma))
    return (mean + gate * (x - mean) - c_in**2 * x) / (sigma * c_in)


class ResidualBlock(nnx.Module):
    """Two convolutions with FiLM on the noise embedding between them, merged with the projected input."""

    def __init__(
        self, inputs: int, middle: int, outputs: int, embedding: int, rng: np.random.Generator, circular: bool
    ) -> None:
        self.norm_in = GroupNorm(inputs)
        self.conv_in = Conv(inputs, middle, rng, circular)
        self.norm_middle = GroupNorm(middle)
        self.film = FiLM(embedding, middle, rngs=rng)
        self.conv_out = Conv(middle, outputs, rng, circular)
        self.skip = Dense(inputs, outputs, rng)

    def __call__(self, image: Features, embedding: Float[Array, " width"]) -> Features:
        branch = self.conv_in(nnx.swish(self.norm_in(image)))
        branch = self.norm_middle.modulated(branch, *self.film.scale_and_shift(embedding))
        return merge(self.skip(image), self.conv_out(nnx.swish(branch)))
