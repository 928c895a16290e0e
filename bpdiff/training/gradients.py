"""The loss of a batch and its gradient, on one device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bpdiff.diffusion.denoising import denoising_loss, precondition
from bpdiff.nets import backend
from bpdiff.nets.architecture import Net, named_weights, with_weights
from bpdiff.nets.interfaces import Network

Weights = dict[str, Any]


class Targets(NamedTuple):
    """Normalised media, with the noise level and unit noise of each. A regression has neither."""

    clean: Float[Array, "batch y x"]
    sigma: Float[Array, " batch"] | None
    noise: Float[Array, "batch y x"] | None


def loss_and_gradient(
    net: Net, weights: Weights, inputs: Array, targets: Targets, root: bool = False
) -> tuple[Array, Weights]:
    """The latent takes the whole batch, since most of its work is on its weights. The network takes single images.

    With `root`, an image counts by the root of its loss, so that the noisiest data do not drown the rest.
    """

    def image_loss(network: Network, latent: Array, target: Targets) -> Float[Array, ""]:
        loss = _image_loss(network, latent, target)
        return jnp.sqrt(loss + 1e-6) if root else loss

    net = with_weights(net, weights)
    latents, pull_back = jax.vjp(lambda latent: latent(inputs), net.latent)
    count = len(latents)
    if backend.forms().one_image_at_a_time:

        def accumulate(total: Any, example: Any) -> tuple[Any, Any]:
            loss, (gradient, latent_gradient) = jax.value_and_grad(image_loss, (0, 1))(net.network, *example)
            return jax.tree.map(jnp.add, total, gradient), (loss, latent_gradient)

        zeros = jax.tree.map(jnp.zeros_like, net.network)
        network_gradient, each = jax.lax.scan(accumulate, zeros, (latents, targets))
        loss, latent_gradients = each[0].sum(), each[1]
    else:

        def batch_loss(network: Network, latents: Array) -> Array:
            return jax.vmap(image_loss, (None, 0, 0))(network, latents, targets).sum()

        loss, (network_gradient, latent_gradients) = jax.value_and_grad(batch_loss, (0, 1))(net.network, latents)
    parts = {"latent": pull_back(latent_gradients)[0], "network": network_gradient}
    gradient = {f"{part}/{name}": sum_ / count for part in parts for name, sum_ in named_weights(parts[part]).items()}
    return loss / count, gradient


def _image_loss(network: Network, latent: Array, target: Targets) -> Float[Array, ""]:
    condition = network.condition(latent)
    if target.sigma is None or target.noise is None:
        return jnp.mean((network(condition, jnp.zeros_like(target.clean), jnp.zeros(())) - target.clean) ** 2)
    denoise = precondition(lambda noisy, c_noise: network(condition, noisy, c_noise))
    return denoising_loss(denoise, target.clean, target.sigma, target.noise)
