"""Samplers of a posterior, from the denoiser D of a prior and a likelihood. As elsewhere, x = clean + σ·noise."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff.diffusion.annealing import MOST_STEPS, PosteriorSampler, Rung
from bpdiff.diffusion.denoising import Denoiser
from bpdiff.diffusion.moments import Plane, posterior_mean, tweedie_covariance
from bpdiff.errors import BpdiffError, require_integer, require_positive
from bpdiff.inverse.gaussian import GaussianLikelihood, Noises


@dataclasses.dataclass(frozen=True, kw_only=True)
class DPS(PosteriorSampler):
    """Diffusion posterior sampling (Chung et al., 2023, Algorithm 1): an ancestral step, and one down the misfit.

        x′ = D + ρ (x − D) + σ′ √(1 − ρ) z − ζ √N (1 + σ²) ∇ₓ ‖data − A D(x, σ)‖ / ‖A‖,    ρ = (σ′/σ)²

    The factor 1 + σ² comes from their variance-preserving variable. ‖A‖ frees ζ from the data's units, and √N from
    the number of pixels. The step's length ignores the noise's size, so its samples' spread is not the posterior's.

    Args:
        num_steps: each takes the denoiser and its gradient.
        weight: ζ.

    Examples:
        A unit Gaussian prior, and one look at 2 with unit noise, have the posterior mean 1. This fits the noise too:

        >>> look = diffusion.GaussianLikelihood.of(lambda x: x, jnp.full((64, 64), 2), (64, 64))
        >>> sample = diffusion.DPS()(lambda x, sigma: x / (1 + sigma**2), look, jax.random.key(0), (64, 64))
        >>> print(f"{sample.mean():.1f}")
        2.0
    """

    num_steps: int = 300
    weight: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("weight", self.weight)

    def step(self, denoise: Denoiser, likelihood: GaussianLikelihood, x: Plane, rung: Rung) -> tuple[Plane, Plane]:
        def misfit(noisy: Plane) -> tuple[Array, Plane]:
            denoised = denoise(noisy, rung.sigma)
            return jnp.linalg.norm(likelihood.residual(denoised).ravel()), denoised

        gradient, denoised = jax.grad(misfit, has_aux=True)(x)
        length = self.weight * (1 + rung.sigma**2) * jnp.sqrt(x.size / likelihood.spectrum.max())
        return _ancestral(x, denoised, rung.sigma, rung.following, rung.key) - length * gradient, denoised


@dataclasses.dataclass(frozen=True, kw_only=True)
class DAPS(PosteriorSampler):
    """Decoupled annealing posterior sampling (Zhang et al., 2025, Algorithm 1).

        x̂ = the end of the probability-flow ODE from x,    clean ~ p(data | ·) N(x̂, σ²),    x′ = clean + σ′ z

    They draw the second by Langevin steps. Here the likelihood is Gaussian, and it is drawn directly.

    Args:
        num_steps: of the annealing.
        prior_steps: Euler steps of the ODE in each, and so calls of the denoiser.

    Examples:
        A unit Gaussian prior, and one look at 2 with unit noise, have the posterior mean 1.
        Its wide Gaussian about x̂ heeds the data more:

        >>> look = diffusion.GaussianLikelihood.of(lambda x: x, jnp.full((64, 64), 2), (64, 64))
        >>> sample = diffusion.DAPS()(lambda x, sigma: x / (1 + sigma**2), look, jax.random.key(0), (64, 64))
        >>> print(f"{sample.mean():.1f}")
        1.3
    """

    num_steps: int = 50
    prior_steps: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("prior_steps", self.prior_steps, 1, MOST_STEPS)

    def step(self, denoise: Denoiser, likelihood: GaussianLikelihood, x: Plane, rung: Rung) -> tuple[Plane, Plane]:
        def euler(noisy: Plane, denoised: Plane, sigma: Array, following: Array, key: PRNGKeyArray) -> Plane:
            return denoised + following / sigma * (noisy - denoised)

        draw_key, noise_key = jax.random.split(rung.key)
        estimate = _descend(euler, denoise, x, rung.sigma, self.prior_steps, rung.key)
        likelihood = likelihood.with_noise_of(estimate, rung.noise_key)
        clean = likelihood.draw(estimate, rung.sigma**2, likelihood.noises(draw_key, x.shape), self.iterations)
        return clean + rung.following * jax.random.normal(noise_key, x.shape), clean


@dataclasses.dataclass(frozen=True, kw_only=True)
class DiffPIR(PosteriorSampler):
    """Plug-and-play restoration by diffusion (Zhu et al., 2023, Algorithm 1). Its samples are sharp, and too alike.

        clean = argmin ‖data − A ·‖² + λ ‖· − D(x, σ)‖² / σ²,    x′ = clean + σ′ (√(1 − ζ) (x − clean)/σ + √ζ z)

    Args:
        prior_weight: λ.
        fresh_noise: ζ, from 0 to 1.

    Examples:
        A unit Gaussian prior, and one look at 2 with unit noise, have the posterior mean 1:

        >>> look = diffusion.GaussianLikelihood.of(lambda x: x, jnp.full((64, 64), 2), (64, 64))
        >>> sampler = diffusion.DiffPIR(prior_weight=1.0)
        >>> sample = sampler(lambda x, sigma: x / (1 + sigma**2), look, jax.random.key(0), (64, 64))
        >>> print(f"{sample.mean():.1f}")
        1.0
    """

    prior_weight: float = 0.3
    fresh_noise: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("prior_weight", self.prior_weight)
        if not 0 <= self.fresh_noise <= 1:
            raise BpdiffError(f"fresh_noise is {self.fresh_noise}. Give a share from 0 to 1.")

    def step(self, denoise: Denoiser, likelihood: GaussianLikelihood, x: Plane, rung: Rung) -> tuple[Plane, Plane]:
        denoised = denoise(x, rung.sigma)
        likelihood = likelihood.with_noise_of(denoised, rung.noise_key)
        clean = likelihood.prox(denoised, rung.sigma**2 / self.prior_weight, self.iterations)
        kept, fresh = (x - clean) / rung.sigma, jax.random.normal(rung.key, x.shape)
        return clean + rung.following * ((1 - self.fresh_noise) ** 0.5 * kept + self.fresh_noise**0.5 * fresh), clean


@dataclasses.dataclass(frozen=True, kw_only=True)
class SplitGibbs(PosteriorSampler):
    """The split Gibbs sampler with a diffusion prior, PnP-DM (Wu et al., 2024, Algorithm 1).

        clean ~ p(·) N(x, σ²), by the reverse diffusion from σ,    x′ ~ p(data | ·) N(clean, σ′²)

    It tends to the posterior as both numbers of steps grow.

    Args:
        num_steps: of the annealing.
        prior_steps: of the reverse diffusion in each, and so calls of the denoiser.

    Examples:
        A unit Gaussian prior, and one look at 2 with unit noise, have the posterior mean 1. This comes near it:

        >>> look = diffusion.GaussianLikelihood.of(lambda x: x, jnp.full((64, 64), 2), (64, 64))
        >>> sample = diffusion.SplitGibbs()(lambda x, sigma: x / (1 + sigma**2), look, jax.random.key(0), (64, 64))
        >>> print(f"{sample.mean():.1f}")
        0.9
    """

    num_steps: int = 40
    prior_steps: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("prior_steps", self.prior_steps, 1, MOST_STEPS)

    def step(self, denoise: Denoiser, likelihood: GaussianLikelihood, x: Plane, rung: Rung) -> tuple[Plane, Plane]:
        prior_key, draw_key = jax.random.split(rung.key)
        clean = _descend(_ancestral, denoise, x, rung.sigma, self.prior_steps, prior_key)
        likelihood = likelihood.with_noise_of(x, rung.noise_key)
        return likelihood.draw(clean, rung.following**2, likelihood.noises(draw_key, x.shape), self.iterations), clean


@dataclasses.dataclass(frozen=True, kw_only=True)
class Langevin(PosteriorSampler):
    """Annealed Langevin dynamics for p(data | x) p(x; σ), preconditioned by M = (AᵀA + 1/σ²)⁻¹.

        x′ = x + M ∇ log [p(data | x) p(x; σ)] + √M (z + z′)/√2  =  M (Aᵀ data + D(x, σ)/σ²) + √M (z + z′)/√2

    That is `SplitGibbs` with one call of the denoiser for its prior step, which alone would halve the variance of what
    the data do not see. Each step shares its noise z′ with the next, as Leimkuhler and Matthews (2013) propose, and
    then a Gaussian keeps its variance exactly. The sample is the denoiser's last output.

    Examples:
        A unit Gaussian prior and one look with unit noise leave a standard deviation of √½:

        >>> one_look = diffusion.GaussianLikelihood.of(lambda x: x, jnp.zeros((64, 64)), (64, 64))
        >>> sample = diffusion.Langevin()(lambda x, sigma: x / (1 + sigma**2), one_look, jax.random.key(0), (64, 64))
        >>> print(f"{sample.std():.1f}")
        0.7
    """

    def step(self, denoise: Denoiser, likelihood: GaussianLikelihood, x: Plane, rung: Rung) -> tuple[Plane, Plane]:
        denoised, likelihood = denoise(x, rung.sigma), likelihood.with_noise_of(x, rung.noise_key)
        return likelihood.draw(denoised, rung.following**2, _shared(likelihood, x, rung), self.iterations), denoised


@dataclasses.dataclass(frozen=True, kw_only=True)
class GuidedLangevin(PosteriorSampler):
    """The default: `Langevin`, after a few steps in which the data choose among the posterior's modes.

    A sample settles on a mode while σ is large. There p(x; σ) is so wide that every mode can fit the data, and under
    `Langevin` they keep nearly the prior's weights. So the first steps follow the posterior itself, with noise added:

        x′ = E[clean | x, data] + σ′ (z + z′)/√2

    That mean comes from moment matching (Rozet et al., 2024), for one more call of the denoiser an iteration.

    Args:
        mode_level: the σ at which those first steps end. A lower one weighs the modes better, but leaves `Langevin`
            too little reach where the medium's contrast was underestimated.
        mode_share: of all the steps that they are.

    Examples:
        A prior of two modes, at ±1, and one look at 1 with unit noise leave the upper one 0.88. This comes near it:

        >>> def two_modes(x, sigma):
        ...     return jnp.tanh(x / sigma**2)
        >>> look = diffusion.GaussianLikelihood.of(lambda x: x, jnp.ones((64, 64)), (64, 64))
        >>> sample = diffusion.GuidedLangevin()(two_modes, look, jax.random.key(0), (64, 64))
        >>> print(f"{(sample > 0).mean():.1f}")
        0.8
    """

    mode_level: float = 0.75
    mode_share: float = 0.06

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.last_level < self.mode_level < self.first_level:
            raise BpdiffError(f"mode_level is {self.mode_level}. Give one between last_level and first_level.")
        if not 0 < self.mode_share < 1:
            raise BpdiffError(f"mode_share is {self.mode_share}. Give a share of the steps, between 0 and 1.")

    def levels(self) -> Float[np.ndarray, " step"]:
        count = math.ceil(self.mode_share * self.num_steps)
        of_modes = np.geomspace(self.first_level, self.mode_level, count, endpoint=False)
        return np.append(of_modes, np.geomspace(self.last_level, self.mode_level, self.num_steps - count)[::-1])

    def step(self, denoise: Denoiser, likelihood: GaussianLikelihood, x: Plane, rung: Rung) -> tuple[Plane, Plane]:
        denoised, likelihood = denoise(x, rung.sigma), likelihood.with_noise_of(x, rung.noise_key)
        noises = _shared(likelihood, x, rung)

        def among_modes() -> Plane:
            covariance = tweedie_covariance(denoise, x, rung.sigma, denoised)
            return posterior_mean(likelihood, denoised, covariance, self.iterations) + rung.following * noises[0]

        def within_mode() -> Plane:
            return likelihood.draw(denoised, rung.following**2, noises, self.iterations)

        return jax.lax.cond(rung.sigma > self.mode_level, among_modes, within_mode), denoised


def _shared(likelihood: GaussianLikelihood, x: Plane, rung: Rung) -> Noises:
    """(z + z′)/√2, of this step's noises and the next one's."""
    own, next_ones = (likelihood.noises(key, x.shape) for key in (rung.key, rung.next_key))
    return jax.tree.map(lambda z, z_next: (z + z_next) / np.sqrt(2), own, next_ones)


def _ancestral(x: Plane, denoised: Plane, sigma: Array, following: Array, key: PRNGKeyArray) -> Plane:
    """The step of `Ancestral`."""
    ratio = (following / sigma) ** 2
    return denoised + ratio * (x - denoised) + following * jnp.sqrt(1 - ratio) * jax.random.normal(key, x.shape)


def _descend(
    step: Callable[..., Plane], denoise: Denoiser, x: Plane, sigma: Array, count: int, key: PRNGKeyArray
) -> Plane:
    """A clean image, by `count` steps from x. Their levels fall evenly from σ, and the last one reaches 0."""

    def advance(at: Array, noisy: Plane) -> Plane:
        level, following = sigma * (1 - at / count), sigma * (1 - (at + 1) / count)
        return step(noisy, denoise(noisy, level), level, following, jax.random.fold_in(key, at))

    return jax.lax.fori_loop(0, count, advance, x)


POSTERIOR_SAMPLERS: dict[str, type[PosteriorSampler]] = {
    "guided_langevin": GuidedLangevin,
    "langevin": Langevin,
    "dps": DPS,
    "daps": DAPS,
    "diffpir": DiffPIR,
    "split_gibbs": SplitGibbs,
}
