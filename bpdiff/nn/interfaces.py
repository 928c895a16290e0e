"""What the latents and networks share, and how any module, built in or a user's, is run as one."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Complex, Float

from bpdiff.errors import BpdiffError
from bpdiff.nn import backend
from bpdiff.nn.layers import Features
from bpdiff.physics.acquisition import Acquisition, is_paper_ring
from bpdiff.physics.antennas import angular_frequency

Parts = Float[Array, "batch frequency source receiver 2"]

SPARE_MODES = 4  # J_m(ωρ) has died out once m exceeds ωρ by so many
_ANTENNAS_PER_NOISE_MODE = 32  # on each side of the highest: five modes of 80, which give the level to 2%


class RingLatent(nnx.Module, abc.ABC):
    """A latent of the paper, which is tied to its ring of as many sources and receivers as grid points a side."""

    channels: int

    def __init__(self, acquisition: Acquisition) -> None:
        if not is_paper_ring(acquisition):
            raise BpdiffError(
                f"{type(self).__name__} is tied to the paper's ring, with as many plane waves and receivers as grid "
                f"points a side, and this is {acquisition}. Use the latent 'gauss_newton' or 'fbp', which take any, "
                "or the shipped model 'general'."
            )
        self.acquisition = acquisition

    def __call__(self, data: Complex[Array, "batch frequency receiver source"]) -> Float[Array, "batch y x channel"]:
        """The latent images of a batch of data."""
        if data.shape[1:] != self.acquisition.data_shape or not jnp.iscomplexobj(data):
            raise BpdiffError(
                f"{type(self).__name__} was given {data.dtype} values of shape {data.shape}. Give complex data "
                f"(batch, frequency, receiver, source) = (batch, {str(self.acquisition.data_shape)[1:]}."
            )
        return jnp.moveaxis(self.back_project(authors_layout(data)), 1, 3)

    @abc.abstractmethod
    def back_project(self, parts: Parts) -> Float[Array, "batch channel y x"]:
        """The latent images with channels first, from data in the `authors_layout`."""


def noise_level(parts: Parts) -> Float[Array, " batch"]:
    """The standard deviation of white noise in each part of a ring's data, pooled over the frequencies.

    A plane wave's angular mode m reaches the radius ρ as J_m(ωρ), which vanishes quickly once m exceeds ωρ. So the
    highest modes of the sources hold noise alone, if there are more than ω of them around a ring of radius ½.
    """
    n = parts.shape[2]
    highest = n // 2 + np.arange(-(n // _ANTENNAS_PER_NOISE_MODE), n // _ANTENNAS_PER_NOISE_MODE + 1)
    waves = np.exp(2j * np.pi * np.outer(highest, np.arange(n)) / n) / np.sqrt(n)
    basis = np.concatenate([waves.real, waves.imag]).astype(np.float32)
    modes = jnp.einsum("ms,bfsrp->bfmrp", basis, parts, precision="highest")
    return jnp.sqrt(2 * jnp.mean(modes**2, axis=(1, 2, 3, 4)) + jnp.finfo(jnp.float32).tiny)  # a finite slope at 0


def shows_noise(acquisition: Acquisition, frequency: int) -> bool:
    """Whether no medium reaches the modes of `noise_level`, at the frequency of that number."""
    n, omega = acquisition.grid_size, abs(angular_frequency(acquisition, acquisition.frequencies[frequency]))
    return is_paper_ring(acquisition) and omega / 2 + SPARE_MODES <= n // 2 - n // _ANTENNAS_PER_NOISE_MODE


def authors_layout(data: Complex[Array, "batch frequency receiver source"]) -> Parts:
    """The real and imaginary parts of X = −conj(Λ)ᵀ, which is what the published weights read."""
    return jnp.stack([-data.real, data.imag], axis=-1).swapaxes(2, 3)


class Network(nnx.Module, abc.ABC):
    """A network in two parts, so that a sampler does the work on the latent once. Each part takes one image.

    `arguments` are those that it was built with, from which a model file builds it again.
    """

    denoises: ClassVar[bool] = True
    weightless_arguments: ClassVar[tuple[str, ...]] = ()  # a run may change these from those of its initial model

    def __init__(self, **arguments: Any) -> None:
        self.arguments = tuple(arguments.items())

    def __call__(
        self, noisy: Float[Array, "batch y x *channel"], c_noise: Float[Array, " batch"], latent: Any
    ) -> Float[Array, "batch y x *channel"]:
        """The network's output for a batch of noisy images, their noise levels and their latents."""
        if noisy.ndim < 3 or jnp.shape(c_noise) != noisy.shape[:1]:
            raise BpdiffError(
                f"{type(self).__name__} was given images of shape {noisy.shape} and noise levels of shape "
                f"{jnp.shape(c_noise)}. Give (batch, y, x) and (batch,)."
            )

        def one_image(example: tuple[Array, Array, Any]) -> Array:
            image, level, own_latent = example
            features = jnp.moveaxis(jnp.atleast_3d(image), 2, 0)
            return jnp.moveaxis(self.predict(self.condition(own_latent), features, level), 0, 2).reshape(image.shape)

        return backend.map_images(one_image, (noisy, c_noise, latent))

    @abc.abstractmethod
    def condition(self, latent: Any) -> Any:
        """All the work that depends on one latent (y, x, channel) alone."""

    @abc.abstractmethod
    def predict(self, condition: Any, noisy: Features, c_noise: Float[Array, ""]) -> Features:
        """The output for one noisy image, given the `condition` of its latent. Both images have channels first."""

    def latent_features(self, latent: Float[Array, "y x channel"]) -> Features:
        """The latent with its channels first, after a check that they are as many as the network was built for."""
        expected = dict(self.arguments)["latent_channels"]
        if latent.shape[2] != expected:
            raise BpdiffError(
                f"{type(self).__name__} was built for a latent of {expected} channels, and this one has "
                f"{latent.shape[2]}. Build it with latent_channels={latent.shape[2]}."
            )
        return jnp.moveaxis(latent, 2, 0)


def has_two_parts(network: nnx.Module) -> bool:
    """True if `condition` and `predict` make up the whole network. A subclass may add a call, or state, of its own."""
    stateless = not nnx.to_flat_state(nnx.state(network, nnx.Not(nnx.Param)))
    return type(network).__call__ is Network.__call__ and stateless


def run_network(
    network: Any, noisy: Float[Array, "batch y x channel"], c_noise: Float[Array, " batch"], latent: Any
) -> Float[Array, "batch y x channel"]:
    """Calls any network. Where the medium has one channel, the network sees no axis for it."""
    images = noisy[..., 0] if noisy.shape[3] == 1 else noisy
    output = network(images, c_noise, latent)
    if jnp.shape(output) != images.shape or jnp.iscomplexobj(output):
        raise BpdiffError(
            f"{type(network).__name__} gave {output.dtype} values of shape {output.shape} for noisy images of shape "
            f"{images.shape}. Return real values of that same shape."
        )
    return output.reshape(noisy.shape)


def conditioned(network: Any, latent: Any) -> Callable[[Array, Array], Array]:
    """Any network with one latent bound to it: a function of one noisy image (y, x, channel) and its c_noise."""
    return given_condition(network, condition_on(network, latent))


def condition_on(network: Any, latent: Any) -> Any:
    """As much of any network's work as can be done on the latent alone."""
    return network.condition(latent) if has_two_parts(network) else latent


def given_condition(network: Any, condition: Any) -> Callable[[Array, Array], Array]:
    """The network as a function of one noisy image (y, x, channel) and its c_noise, given what `condition_on` gave."""
    if has_two_parts(network):
        predict = functools.partial(network.predict, condition)
        return lambda noisy, c_noise: jnp.moveaxis(predict(jnp.moveaxis(noisy, 2, 0), c_noise), 0, 2)
    batch_of_one = jax.tree.map(lambda leaf: leaf[None], condition)
    # A copy for each call, since Flax forbids a change of state, such as a draw of noise, from inside a sampler's loop.
    return lambda noisy, c_noise: run_network(nnx.clone(network), noisy[None], c_noise[None], batch_of_one)[0]


def require_multiple(name: str, grid_size: int, factor: int) -> None:
    if grid_size % factor:
        below = grid_size // factor * factor
        nearest = f"sizes that work are {below} and {below + factor}" if below else f"size that works is {factor}"
        raise BpdiffError(
            f"{name} needs a grid size that is a multiple of {factor}, and this one is {grid_size}. "
            f"The nearest {nearest}."
        )


def require_width(width: int) -> None:
    """Refuses a width that 8 does not divide, as group norms, attention heads and the blocks' squeeze all need that."""
    if width <= 0 or width % 8:
        raise BpdiffError(f"The width is {width}. Give a positive multiple of 8.")
