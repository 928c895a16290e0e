"""The clean image's mean, given a noisy image and the data, by moment matching.

Given x = clean + σ·noise, the clean image is taken to be Gaussian, with Tweedie's mean D(x, σ) and covariance σ² ∇D.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bpdiff.diffusion.denoising import Denoiser
from bpdiff.inverse.gaussian import GaussianLikelihood

Plane = Float[Array, "y x"]

_DIFFERENCE = 0.1  # of σ, in any pixel: D is nearly linear over it, and a network's rounding is far smaller
_TINY = 1e-30


def tweedie_covariance(denoise: Denoiser, x: Plane, sigma: Array, denoised: Plane) -> Callable[[Plane], Plane]:
    """v ↦ σ² ∇D(x, σ) v. It is a finite difference, so that the denoiser and its guidance need no derivative."""

    def times(direction: Plane) -> Plane:
        scale = (jnp.abs(direction).max() + _TINY) / (_DIFFERENCE * sigma)
        return sigma**2 * scale * (denoise(x + direction / scale, sigma) - denoised)

    return times


def posterior_mean(
    likelihood: GaussianLikelihood, mean: Plane, covariance: Callable[[Plane], Plane], iterations: int
) -> Plane:
    """mean + Σ Aᵀ (A Σ Aᵀ + noise²)⁻¹ (data − A mean), for the prior N(mean, Σ).

    A network's Σ is neither quite symmetric nor positive, and conjugate gradients diverge on it. So this takes steps of
    the generalised conjugate residual method, whose residual can only fall.
    """

    def advance(at: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """`moves` are the earlier steps of the image, and `effects` their orthonormal changes of the residual."""
        image, residual, moves, effects = state
        move = covariance(likelihood.back_projected(residual, mean.shape))
        effect = likelihood.operator(move) + likelihood.noise**2 * residual
        overlaps = jnp.tensordot(effects, effect, effect.ndim)
        move, effect = move - jnp.tensordot(overlaps, moves, 1), effect - jnp.tensordot(overlaps, effects, 1)
        size = jnp.linalg.norm(effect.ravel()) + _TINY
        move, effect = move / size, effect / size
        length = jnp.vdot(effect, residual)
        return image + length * move, residual - length * effect, moves.at[at].set(move), effects.at[at].set(effect)

    residual = likelihood.residual(mean)
    moves, effects = (jnp.zeros((iterations, *one.shape), one.dtype) for one in (mean, residual))
    return jax.lax.fori_loop(0, iterations, advance, (mean, residual, moves, effects))[0]
