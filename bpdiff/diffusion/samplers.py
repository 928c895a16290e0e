"""Samplers of the reverse diffusion. A run of k steps calls the denoiser k times and returns its last output."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff.diffusion.denoising import Denoiser, Image
from bpdiff.diffusion.schedule import SIGMA_MAX, sigma_rate, time_at

# (x, D(x, σ), σ, the next σ, unit noise) -> the next x. Here x is always the unscaled "clean + σ·noise".
Step = Callable[[Image, Image, Array, Array, Image], Image]


def euler_maruyama_step(x: Image, denoised: Image, sigma: Array, following: Array, noise: Image) -> Image:
    """The paper's dx = [(2σ̇/σ + ṡ/s) x − 2s(σ̇/σ) D] dt + s √(2σ̇σ) dW, which acts on the scaled variable s·x."""
    dt, rate = time_at(following) - time_at(sigma), sigma_rate(sigma)
    drift = 2 * rate / sigma * (x - denoised) - sigma * rate / (1 + sigma**2) * x
    rescale = jnp.sqrt((1 + following**2) / (1 + sigma**2))
    return rescale * (x + drift * dt + jnp.sqrt(-2 * rate * sigma * dt) * noise)


def ancestral_step(x: Image, denoised: Image, sigma: Array, following: Array, noise: Image) -> Image:
    """The exact step if the clean image were known to be D."""
    ratio = (following / sigma) ** 2
    return denoised + ratio * (x - denoised) + following * jnp.sqrt(1 - ratio) * noise


class Sampler(NamedTuple):
    step: Step
    last_level: float
    default_steps: int
    least_steps: int = 1
    extrapolation: float = 0.0

    def levels(self, count: int) -> Float[np.ndarray, " step"]:
        return np.geomspace(SIGMA_MAX, self.last_level, count)


# An ancestral step holds D fixed, and so 16 of them give a Gaussian only 0.76 of its standard deviation. "multistep"
# extrapolates D from its last two values, which restores the spread at no further cost. Half of D's last change would
# be the second-order SDE-DPM-Solver++(2M); on validation media that spread more than the paper's sampler does.
SAMPLERS = {
    "multistep": Sampler(ancestral_step, 1e-2, 12, extrapolation=0.4),
    "ancestral": Sampler(ancestral_step, 1e-2, 16),
    "euler_maruyama": Sampler(euler_maruyama_step, 1e-3, 256, least_steps=32),
}
DEFAULT_SAMPLER = "multistep"


def draw(denoise: Denoiser, sampler: Sampler, levels: Float[Array, " step"], key: PRNGKeyArray, shape: tuple) -> Image:
    """`levels` must fall geometrically."""

    def advance(state: tuple[Image, Image], inputs: tuple[Array, ...]) -> tuple[tuple[Image, Image], None]:
        (x, previous), (sigma, following, key) = state, inputs
        denoised = clean = denoise(x, sigma)
        if sampler.extrapolation:
            clean += jnp.where(sigma < levels[0], sampler.extrapolation, 0) * (denoised - previous)
        return (sampler.step(x, clean, sigma, following, jax.random.normal(key, shape)), denoised), None

    keys = jax.random.split(key, len(levels) + 1)
    start = levels[0] * jax.random.normal(keys[0], shape)
    (_, denoised), _ = jax.lax.scan(advance, (start, start), (levels, jnp.append(levels[1:], levels[-1]), keys[1:]))
    return denoised
