"""The tangent noise schedule σ(t) on [0, 1], with the variance-preserving scale s(t) = 1/√(1 + σ²)."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

SIGMA_MAX = 100.0
_SIGMA_MIN = 1e-4  # of the paper's training
_LOGARITHMIC_RANGE = 1e-4  # its lowest level over its highest
_SWEEP = 1.5  # radians: the tangent's argument at t = 1, just short of its pole
_SCALE = SIGMA_MAX / math.tan(_SWEEP)


def sigma_at(t: Array) -> Array:
    """The noise level σ(t) = 100 tan(1.5 t) / tan 1.5 at a time from 0 to 1: equation 39, as the authors scale it.

    Args:
        t: a number or an array.

    Examples:
        >>> print(f"{diffusion.sigma_at(1.0):.0f}")
        100
    """
    return _SCALE * jnp.tan(_SWEEP * t)


def time_at(sigma: Array | float) -> Array:
    """The inverse of `sigma_at`.

    Args:
        sigma: a number or an array, from 0 to 100.

    Examples:
        >>> print(f"{diffusion.time_at(diffusion.sigma_at(0.25)):.2f}")
        0.25
    """
    return jnp.arctan(sigma / _SCALE) / _SWEEP


def sigma_rate(sigma: Array) -> Array:
    """dσ/dt where the schedule passes through σ."""
    return _SWEEP * (_SCALE + sigma**2 / _SCALE)


def training_levels(key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    """The paper's noise levels for a batch of `count`: σ(t) with t uniform from σ⁻¹(1e-4) to 1, stratified.

    Args:
        key: of JAX's random numbers.
        count: the size of the batch.

    Examples:
        >>> diffusion.training_levels(jax.random.key(0), 16).shape
        (16,)
    """
    start = time_at(_SIGMA_MIN)
    return sigma_at(start + (1 - start) * (jnp.arange(count) + jax.random.uniform(key)) / count)


def logarithmic_levels(key: PRNGKeyArray, count: int, skew: float = 1.3) -> Float[Array, " count"]:
    """Noise levels over the four decades that few-step samplers visit. A `skew` over 1 favours the high ones."""
    return SIGMA_MAX * _LOGARITHMIC_RANGE ** (((jnp.arange(count) + jax.random.uniform(key)) / count) ** skew)


def lognormal_levels(key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    """ln σ ~ N(ln 0.5, 1.8²), stratified: most where a prior decides edges and texture, and some at either end."""
    deviations = jax.scipy.special.ndtri((jnp.arange(count) + jax.random.uniform(key)) / count)
    return jnp.clip(0.5 * jnp.exp(1.8 * deviations), SIGMA_MAX * _LOGARITHMIC_RANGE, SIGMA_MAX)


class NoiseLevels(NamedTuple):
    """A distribution of σ to train on. A network knows nothing of the levels below `lowest`."""

    draw: Callable[[PRNGKeyArray, int], Array]
    lowest: float


TRAINING_LEVELS = {
    "tangent": NoiseLevels(training_levels, _SIGMA_MIN),
    "logarithmic": NoiseLevels(logarithmic_levels, SIGMA_MAX * _LOGARITHMIC_RANGE),
    # From noisy data, the first steps of a sampler decide which shapes there are.
    "high": NoiseLevels(functools.partial(logarithmic_levels, skew=3), SIGMA_MAX * _LOGARITHMIC_RANGE),
    "lognormal": NoiseLevels(lognormal_levels, SIGMA_MAX * _LOGARITHMIC_RANGE),
}
