"""The layers that the networks share. Each acts on one image with its channels first: see `convolution`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.errors import choice
from bpdiff.nn.convolution import convolve, mix_channels
from bpdiff.nn.initializers import Initializer, glorot_uniform, parameter

Features = Float[Array, "_channel _y _x"]  # a layer may change any of the three lengths

LATENT_NORMS = ("auto", "pixel", "image", "none")
_EPSILON = 1e-6  # Flax's, which the published weights were trained with


class Dense(nnx.Module):
    def __init__(self, inputs: int, outputs: int, rng: np.random.Generator, init: Initializer = glorot_uniform) -> None:
        self.kernel = parameter(init(rng, (inputs, outputs)))
        self.bias = parameter(np.zeros(outputs))

    def __call__(self, values: Float[Array, "inputs ..."]) -> Float[Array, "outputs ..."]:
        return mix_channels(self.kernel[...], values) + self.bias[...].reshape(-1, *[1] * (values.ndim - 1))


class Conv(nnx.Module):
    def __init__(
        self,
        inputs: int,
        outputs: int,
        rng: np.random.Generator,
        circular: bool,
        init: Initializer = glorot_uniform,
        size: int = 3,
    ) -> None:
        self.kernel = parameter(init(rng, (size, size, inputs, outputs)))
        self.bias = parameter(np.zeros(outputs))
        self.circular = circular

    def __call__(self, image: Features) -> Features:
        return convolve(image, self.kernel[...], self.circular) + per_channel(self.bias[...])


class Stem(Conv):
    """A convolution of concat(noisy image, condition) in two shares, so that the condition's is computed once."""

    def condition_share(self, condition: Features) -> Features:
        return convolve(condition, self.kernel[:, :, -len(condition) :], self.circular) + per_channel(self.bias[...])

    def image_share(self, image: Features) -> Features:
        return convolve(image, self.kernel[:, :, : len(image)], self.circular)


class _Norm(nnx.Module):
    def __init__(self, channels: int) -> None:
        self.scale = parameter(np.ones(channels))
        self.bias = parameter(np.zeros(channels))


class LayerNorm(_Norm):
    """Layer normalisation over the channels of each pixel, or over the whole image."""

    def __init__(self, channels: int, whole_image: bool) -> None:
        super().__init__(channels)
        self.axis = None if whole_image else 0

    def __call__(self, image: Features) -> Features:
        centred = image - image.mean(self.axis)
        normalised = centred * jax.lax.rsqrt((centred**2).mean(self.axis) + _EPSILON)
        return normalised * per_channel(self.scale[...]) + per_channel(self.bias[...])


def latent_norm_for(channels: int, kind: str) -> LayerNorm | None:
    """The latent's normalisation, if any. "auto" is over each pixel, or over the whole image below three channels.

    Normalised within each pixel, two channels would become ±1, which passes no gradient, and one would become 0.
    """
    kind = choice("latent_norm", kind, LATENT_NORMS)
    if kind == "none":
        return None
    return LayerNorm(channels, whole_image=kind == "image" or (kind == "auto" and channels < 3))


class GroupNorm(_Norm):
    """Group normalisation over the whole image, in groups of four adjacent channels, or in 32 larger groups."""

    def __call__(self, image: Features) -> Features:
        return self.modulated(image, 0.0, 0.0)

    def modulated(self, image: Features, scale: Array | float, shift: Array | float) -> Features:
        """norm(image)·(1 + scale) + shift, folded into one multiplication and one addition a value."""
        channels = len(image)
        groups = math.gcd(channels, min(max(channels // 4, 1), 32))
        pixels = image.reshape(channels, -1)

        def group_mean(sums: Float[Array, " channel"]) -> Float[Array, " channel"]:
            return jnp.repeat(sums.reshape(groups, -1).mean(1), channels // groups) / pixels.shape[1]

        mean = group_mean(pixels.sum(1))
        variance = jnp.maximum(group_mean(jnp.einsum("cp,cp->c", pixels, pixels)) - mean**2, 0)
        gain = self.scale[...] * jax.lax.rsqrt(variance + _EPSILON)
        offset = (self.bias[...] - mean * gain) * (1 + scale) + shift
        return (pixels * (gain * (1 + scale))[:, None] + offset[:, None]).reshape(image.shape)


def merge(a: Features, b: Features) -> Features:
    return (a + b) * math.sqrt(0.5)


def per_channel(values: Float[Array, " channel"]) -> Float[Array, "channel 1 1"]:
    return values[:, None, None]


def space_to_depth(image: Features) -> Features:
    _, rows, columns = image.shape
    return (
        image.reshape(-1, rows // 2, 2, columns // 2, 2).transpose(2, 4, 0, 1, 3).reshape(-1, rows // 2, columns // 2)
    )


def depth_to_space(image: Features) -> Features:
    _, rows, columns = image.shape
    return image.reshape(2, 2, -1, rows, columns).transpose(2, 3, 0, 4, 1).reshape(-1, 2 * rows, 2 * columns)
