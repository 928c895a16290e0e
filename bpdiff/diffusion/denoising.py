"""The denoiser, its score and its loss, with the preconditioning of Karras et al. (2022)."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bpdiff.errors import BpdiffError

Denoiser = Callable[[Array, Array], Array]
"""`D(x, sigma)`: the estimate of the clean image, in the shape of x."""

Guidance = Callable[[Denoiser], Denoiser]
"""A function that wraps a denoiser, to steer the samples."""


def precondition(network: Callable[[Array, Array], Array]) -> Denoiser:
    """The denoiser of a network S, whose input and target then have unit variance at every noise level (Algorithm 1).

        D(x, σ) = c_skip x + c_out S(c_in x, c_noise)

        c_in = 1/√(1 + σ²),    c_skip = c_in²,    c_out = σ c_in,    c_noise = ¼ ln σ

    Args:
        network: a function of the scaled image and c_noise. Where x is a batch, σ and c_noise have one value an image.

    Examples:
        >>> denoise = diffusion.precondition(lambda x, c_noise: 0 * x)
        >>> print(f"{denoise(jnp.ones(()), 1.0):.2f}")
        0.50
    """

    def denoise(noisy: Array, sigma: Array) -> Array:
        level = _against(noisy, sigma)
        c_in = 1 / jnp.sqrt(1 + level**2)
        return c_in**2 * noisy + level * c_in * network(c_in * noisy, jnp.log(sigma) / 4)

    return denoise


def score(denoise: Denoiser) -> Callable[[Array, Array], Array]:
    """The score of the noisy images' density, by Tweedie's formula (equations 42 and 49).

        ∇ log p(x; σ) = (D(x, σ) − x) / σ²

    Here x = clean + σ·noise, with σ > 0. The paper's η_t is s(t)·x, whose score is this one over s(t).

    Args:
        denoise: D.

    Examples:
        A unit Gaussian with noise of σ = 1 has variance 2, so its score is −x/2:

        >>> print(diffusion.score(lambda x, sigma: x / (1 + sigma**2))(3.0, 1.0))
        -1.5
    """
    if not callable(denoise):
        raise BpdiffError(f"score was given a {type(denoise).__name__}. Give a denoiser, such as model.denoiser(data).")
    return lambda noisy, sigma: (denoise(noisy, sigma) - noisy) / _against(noisy, sigma) ** 2


def denoising_loss(
    denoise: Denoiser, clean: Array, sigma: Float[Array, "*batch"], noise: Array
) -> Float[Array, "*batch"]:
    """The training loss of the paper's equation 65, as a mean over the pixels of each image.

        λ(σ) · mean((D(clean + σ·noise, σ) − clean)²),    λ = 1/c_out² = 1 + 1/σ²

    The weight λ makes the loss of an untrained network 1 at every noise level.

    Args:
        denoise: the denoiser to judge.
        clean: an image, or a batch of them.
        sigma: the noise level of each.
        noise: unit Gaussian noise in the shape of `clean`.

    Examples:
        >>> clean, noise = jax.random.normal(jax.random.key(0), (2, 64, 64))
        >>> print(f"{diffusion.denoising_loss(lambda x, sigma: x / (1 + sigma**2), clean, jnp.array(2.0), noise):.1f}")
        1.0
    """
    error = denoise(clean + _against(clean, sigma) * noise, sigma) - clean
    return (1 + sigma**-2) * jnp.mean(error**2, axis=range(jnp.ndim(sigma), error.ndim))


def _against(images: ArrayLike, sigma: ArrayLike) -> Array:
    """σ with trailing axes, so that each image meets its own."""
    return jnp.reshape(sigma, (*jnp.shape(sigma), *[1] * (jnp.ndim(images) - jnp.ndim(sigma))))
