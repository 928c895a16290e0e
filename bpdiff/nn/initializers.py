"""Initial weights, drawn with NumPy: JAX would compile a sampler for every shape, which takes many seconds."""

import math
from collections.abc import Callable

import jax
import numpy as np
from flax import nnx

Rngs = nnx.Rngs | np.random.Generator
Shape = tuple[int, ...]
Initializer = Callable[[np.random.Generator, Shape], np.ndarray]

_TRUNCATED_STD = 0.87962566  # of a unit normal cut at ±2


def generator(rngs: Rngs) -> np.random.Generator:
    """A NumPy generator seeded by the next key of the stream "params", or `rngs` itself if it is one already.

    A module hands its own generator on to its parts.
    """
    if isinstance(rngs, np.random.Generator):
        return rngs
    return np.random.default_rng(np.asarray(jax.random.key_data(rngs.params())))


def parameter(values: np.ndarray) -> nnx.Param:
    return nnx.Param(np.asarray(values, np.float32))


def glorot_uniform(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """Variance scaling (1, fan-average, uniform). As in Flax, leading axes count as a receptive field."""
    limit = math.sqrt(6 / (math.prod(shape[:-2]) * (shape[-2] + shape[-1])))
    return rng.uniform(-limit, limit, shape)


def lecun_normal(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """Flax's default: a normal of variance 1/fan-in, cut at two standard deviations."""
    values = rng.standard_normal(shape)
    while (outside := np.abs(values) > 2).any():
        values[outside] = rng.standard_normal(outside.sum())
    return values / (_TRUNCATED_STD * math.sqrt(math.prod(shape[:-1])))


def small_uniform(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    return rng.uniform(0, 0.01, shape)


def near_zero(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    return 1e-5 * glorot_uniform(rng, shape)
