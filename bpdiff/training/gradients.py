"""The loss of a batch and its gradient, on one device."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff.errors import BpdiffError
from bpdiff.methods.method import BoundNetwork, Conditions, Method, Networks
from bpdiff.nn import backend
from bpdiff.nn.interfaces import conditioned, has_two_parts, run_network
from bpdiff.nn.weights import Weights, named_buffers, with_random_streams, with_weights
from bpdiff.training.crops import Windows

_ROOT_FLOOR = 1e-6  # keeps the root's slope finite at a loss of 0
_LOG_FLOOR = 0.03  # of the loss of an untrained network, which is 1: images that are better than this count alike
# The last two keep the noisiest data, or the poorest apertures, from drowning the rest.
_LOSSES = {
    "squared": lambda losses: losses,
    "root": lambda losses: jnp.sqrt(losses + _ROOT_FLOOR),
    "log": lambda losses: jnp.log1p(losses / _LOG_FLOOR),
}


class Outcome(NamedTuple):
    loss: Float[Array, ""]
    gradient: Weights
    buffers: Weights  # as the batch has left them


def loss_and_gradient(
    method: Method,
    weights: Weights,
    conditions: Conditions,
    targets: Any,
    loss: str = "squared",
    buffers: Weights | None = None,
    key: PRNGKeyArray | None = None,
    windows: Windows | None = None,
) -> Outcome:
    """The batch's mean loss and its gradient. Layers such as Dropout draw from `key`.

    `loss` names what an image counts for, as a function of its squared error. With `windows`, the targets are those
    windows of the images, and the network gets the same windows of the latent.
    """

    def networks_with(own: Weights) -> Networks:
        networks = with_weights(method.networks, own | (buffers or {}))
        networks = networks if key is None else with_random_streams(networks, key)
        networks.train()
        return networks

    def latents_of(networks: Networks) -> Any:
        latents = networks.latent(conditions)
        return latents if windows is None else windows.of(latents)

    def share(network: BoundNetwork, examples: tuple[Any, Any]) -> Float[Array, ""]:
        """What these images, with their targets and fixed images, add to the mean."""
        some, fixed = examples
        losses = method.losses(dataclasses.replace(network, fixed=fixed), some)
        if jnp.shape(losses) != (_count(some),):
            raise BpdiffError(
                f"{type(method).__name__}.losses gave values of shape {jnp.shape(losses)} for a batch of "
                f"{_count(some)}. Return one loss for each image."
            )
        return _LOSSES[loss](losses).sum() / _count(targets)

    by_image = backend.forms().one_image_at_a_time and has_two_parts(method.network)
    fixed = method.fixed_images(conditions)
    examples = targets, fixed if windows is None or fixed is None else windows.of(fixed)
    outcome = (_image_by_image if by_image else _whole_batch)(networks_with, latents_of, share, weights, examples)
    # For a complex weight, JAX gives the conjugate of the direction of steepest ascent.
    return outcome._replace(gradient=jax.tree.map(jnp.conj, outcome.gradient))


def _count(batch: Any) -> int:
    return len(jax.tree.leaves(batch)[0])


def _whole_batch(networks_with: Any, latents_of: Any, share: Any, weights: Weights, examples: Any) -> Outcome:
    def batch_loss(own: Weights) -> tuple[Array, Weights]:
        networks = networks_with(own)
        latents = latents_of(networks)
        network = BoundNetwork(functools.partial(run_network, networks.network, latent=latents), latents)
        return share(network, examples), named_buffers(networks)

    (loss, buffers), gradient = jax.value_and_grad(batch_loss, has_aux=True)(weights)
    return Outcome(loss, gradient, buffers)


def _image_by_image(networks_with: Any, latents_of: Any, share: Any, weights: Weights, examples: Any) -> Outcome:
    """The loss and gradient, one image at a time. That is faster on a CPU, where its activations stay in the cache.

    The latent still takes the whole batch, since most of its work is on its weights.
    """
    latent_weights = {name: values for name, values in weights.items() if name.startswith("latent/")}
    network_weights = {name: values for name, values in weights.items() if name not in latent_weights}

    def latents_with(own: Weights) -> tuple[Any, Weights]:
        networks = networks_with(own)
        return latents_of(networks), named_buffers(networks)

    def image_loss(own: Weights, latent: Any, target: Any) -> Array:
        network = conditioned(networks_with(own).network, latent)
        latents, batch_of_one = jax.tree.map(lambda leaf: leaf[None], (latent, target))
        return share(BoundNetwork(lambda noisy, c_noise: network(noisy[0], c_noise[0])[None], latents), batch_of_one)

    def accumulate(total: Weights, example: tuple[Any, Any]) -> tuple[Weights, tuple[Array, Any]]:
        loss, (gradient, latent_cotangent) = jax.value_and_grad(image_loss, (0, 1))(network_weights, *example)
        return jax.tree.map(jnp.add, total, gradient), (loss, latent_cotangent)

    latents, pull_back, buffers = jax.vjp(latents_with, latent_weights, has_aux=True)
    zeros = jax.tree.map(jnp.zeros_like, network_weights)
    network_gradient, by_image = jax.lax.scan(accumulate, zeros, (latents, examples))
    losses, latent_cotangents = by_image
    return Outcome(losses.sum(), pull_back(latent_cotangents)[0] | network_gradient, buffers)
