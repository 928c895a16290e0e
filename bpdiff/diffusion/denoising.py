"""The preconditioning and loss of Karras et al. (2022)."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

Image = Float[Array, "y x"]
Denoiser = Callable[[Image, Float[Array, ""]], Image]


def precondition(network: Callable[[Image, Float[Array, ""]], Image]) -> Denoiser:
    """D(x, σ) = c_skip x + c_out F(c_in x, ¼ ln σ)."""

    def denoise(noisy: Image, sigma: Float[Array, ""]) -> Image:
        c_in = 1 / jnp.sqrt(1 + sigma**2)
        return c_in**2 * noisy + sigma * c_in * network(c_in * noisy, jnp.log(sigma) / 4)

    return denoise


def denoising_loss(denoise: Denoiser, clean: Image, sigma: Float[Array, ""], noise: Image) -> Float[Array, ""]:
    """Mean squared denoising error, weighted so that every noise level starts near 1."""
    return (1 + sigma**-2) * jnp.mean((denoise(clean + sigma * noise, sigma) - clean) ** 2)
