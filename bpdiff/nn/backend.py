"""The one place that chooses between forms of a computation that give the same result at different speeds."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp


@dataclasses.dataclass(frozen=True)
class Forms:
    # XLA's CPU convolution is several times slower than its matrix product when one side has few channels.
    convolve_by_matmul: bool
    # One image's activations stay in a CPU's cache, where a batch's do not. An accelerator needs the batch to fill it.
    one_image_at_a_time: bool


CPU = Forms(convolve_by_matmul=True, one_image_at_a_time=True)
ACCELERATOR = Forms(convolve_by_matmul=False, one_image_at_a_time=False)
ACCELERATOR_BATCH = 64  # images that an accelerator samples at once


_CHOSEN: contextvars.ContextVar[Forms | None] = contextvars.ContextVar("forms", default=None)
_PRECISION: contextvars.ContextVar[str] = contextvars.ContextVar("precision", default="float32")


def forms() -> Forms:
    return _CHOSEN.get() or (CPU if jax.default_backend() == "cpu" else ACCELERATOR)


def using(chosen: Forms) -> contextlib.AbstractContextManager[None]:
    """Forces the `chosen` forms on all that is traced inside this context, whatever the device."""
    return _setting(_CHOSEN, chosen)


def multiplying_in(precision: str) -> contextlib.AbstractContextManager[None]:
    """Sets the type, "float32" or "bfloat16", of each `product` that is traced inside this context."""
    return _setting(_PRECISION, precision)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def product(multiply: Callable[[jax.Array, jax.Array], jax.Array], a: jax.Array, b: jax.Array) -> jax.Array:
    """A network's matrix product or convolution. Its result has the type of the factors as they were given."""
    if _PRECISION.get() == "float32":
        return multiply(a, b)
    return multiply(a.astype(jnp.bfloat16), b.astype(jnp.bfloat16)).astype(jnp.result_type(a, b))


def map_images(function: Callable[[Any], Any], batch: Any) -> Any:
    return jax.lax.map(function, batch, batch_size=None if forms().one_image_at_a_time else ACCELERATOR_BATCH)
