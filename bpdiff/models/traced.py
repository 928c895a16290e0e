"""Checks of a model's arguments while JAX traces them, when they have a shape and a type but no values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from bpdiff.errors import BpdiffError
from bpdiff.methods.architecture import METHODS_OF_LATENTS, Architecture
from bpdiff.physics.acquisition import Acquisition, measured


def require_traceable(architecture: Architecture, use: str) -> None:
    if architecture.latent in METHODS_OF_LATENTS:
        raise BpdiffError(
            f"{use} needs a model that is JAX from end to end, and this one solves the wave equation on the host. "
            "Use its `sample`, or a model such as 'squares_equinet_cnn'."
        )


def checked_data(data: Any, acquisition: Acquisition) -> Any:
    """The data in single precision, with 0 for the pairs that the acquisition does not measure."""
    if data.shape[-3:] != acquisition.data_shape or not jnp.iscomplexobj(data):
        raise BpdiffError(
            f"The data are {data.dtype} values of shape {data.shape}. Give complex data (frequency, receiver, source) "
            f"= {acquisition.data_shape}."
        )
    return jnp.where(measured(acquisition), data, 0).astype(jnp.complex64)


def one_key(key: Any) -> PRNGKeyArray:
    """A key of either of JAX's kinds, as the typed one."""
    if np.shape(key) == (2,) and getattr(key, "dtype", None) == np.uint32:
        return jax.random.wrap_key_data(key)
    if np.shape(key) or not jax.dtypes.issubdtype(getattr(key, "dtype", float), jax.dtypes.prng_key):
        raise BpdiffError("The first argument is not one random key. Call draw(jax.random.key(0), data).")
    return key
