"""What a method's modules compute from one fixed input.

A file holds the weights of a user's own modules, but not their code or their options. It keeps this output instead, so
that modules which are built differently are noticed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.methods.method import Method
from bpdiff.nn.interfaces import run_network
from bpdiff.physics.acquisition import Acquisition

_TOLERANCE = 0.01  # relative; a GPU's TF32 products differ from a CPU's by about a tenth of this
_C_NOISE = 0.1


def probe_output(method: Method, acquisition: Acquisition) -> Float[np.ndarray, "1 y x channel"]:
    n = acquisition.grid_size
    conditions = jax.tree.map(_fixed_values, method.blank(acquisition))
    noisy = _fixed_values(np.zeros((1, n, n, 1), np.float32)) - 1
    networks = nnx.clone(method.networks)
    networks.eval()
    return np.asarray(_output(networks, conditions, noisy), np.float32)


def agrees(output: np.ndarray, stored: np.ndarray) -> bool:
    """A stored output that is not finite, as from a module that needs real data, can contradict nothing."""
    if not np.isfinite(stored).all():
        return True
    return bool(np.linalg.norm(output - stored) <= _TOLERANCE * np.linalg.norm(stored))


@nnx.jit
def _output(networks: Any, conditions: Any, noisy: Array) -> Array:
    return run_network(networks.network, noisy, jnp.full(1, _C_NOISE), networks.latent(conditions))


def _fixed_values(like: np.ndarray) -> np.ndarray:
    """Irregular values, positive as a precision must be. They follow a formula, since random streams may change."""
    phase = np.arange(like.size, dtype=float).reshape(like.shape) ** 2
    values = 1 + 0.9 * np.exp(1j * phase)
    return (values if np.iscomplexobj(like) else values.real).astype(like.dtype)
