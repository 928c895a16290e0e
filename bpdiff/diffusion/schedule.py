"""The tangent noise schedule σ(t) on [0, 1], with the variance-preserving scale s(t) = 1/√(1 + σ²)."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

SIGMA_MAX = 100.0
_SIGMA_MIN = 1e-4
_SWEEP = 1.5
_SCALE = SIGMA_MAX / math.tan(_SWEEP)


def sigma_at(t: Array) -> Array:
    return _SCALE * jnp.tan(_SWEEP * t)


def time_at(sigma: Array | float) -> Array:
    return jnp.arctan(sigma / _SCALE) / _SWEEP


def sigma_rate(sigma: Array) -> Array:
    """dσ/dt where the schedule passes through σ."""
    return _SWEEP * (_SCALE + sigma**2 / _SCALE)


def training_levels(key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    """σ(t) with t uniform from σ⁻¹(1e-4) to 1, stratified over the batch."""
    start = time_at(_SIGMA_MIN)
    return sigma_at(start + (1 - start) * (jnp.arange(count) + jax.random.uniform(key)) / count)


def logarithmic_levels(key: PRNGKeyArray, count: int, skew: float = 1.3) -> Float[Array, " count"]:
    """Over the four decades that the few-step samplers visit, and denser at the top the more `skew` exceeds 1."""
    return SIGMA_MAX * 1e-4 ** (((jnp.arange(count) + jax.random.uniform(key)) / count) ** skew)


TRAINING_LEVELS: dict[str, Callable[[PRNGKeyArray, int], Array]] = {
    "tangent": training_levels,
    "logarithmic": logarithmic_levels,
    # From noisy data, the first steps of a sampler decide which shapes there are.
    "high": functools.partial(logarithmic_levels, skew=3),
}
