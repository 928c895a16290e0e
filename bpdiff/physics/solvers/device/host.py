"""Solves for batches of NumPy's arrays, which are dealt to JAX's devices in turn."""

import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array, Complex

from bpdiff import devices
from bpdiff.physics.scattering import Scattering
from bpdiff.physics.solvers.device import solve
from bpdiff.physics.solvers.device.operators import Operators, operators_of
from bpdiff.typing import Potential


@functools.partial(jax.jit, static_argnames="tolerance")
def batch_data(operators: Operators, etas: Array, tolerance: float) -> Complex[Array, "medium receiver source"]:
    """The data between the skeletons of the receivers and the sources."""
    return jax.vmap(lambda eta: solve.skeleton_data(operators, eta, tolerance))(etas)


@functools.partial(jax.jit, static_argnames="tolerance")
def batch_fields(operators: Operators, etas: Array, tolerance: float) -> Complex[Array, "medium source pixel"]:
    green, transposed, incident, _ = operators
    return jax.vmap(lambda eta: solve.total_fields(green, transposed, eta, incident, tolerance).T)(etas)


def solved(
    program: Callable[..., Array], problem: Scattering, etas: Sequence[Potential], turn: int
) -> list[np.ndarray | None]:
    """What one of those programs gives for each medium, on the device whose `turn` it is.

    Where the device fails it gives None, with a warning, and the host must take over.
    """
    device = jax.local_devices()[turn % jax.local_device_count()]
    # Empty media fill the batch to a power of two, so that few sizes are compiled.
    batch = np.zeros((1 << (len(etas) - 1).bit_length(), etas[0].size), np.complex64)
    batch[: len(etas)] = np.reshape(etas, (len(etas), -1))
    try:
        operators = problem.kept(device, lambda: jax.device_put(operators_of(problem, False), device))
        results = np.asarray(program(operators, jax.device_put(batch, device), tolerance=solve.TOLERANCES["complex64"]))
    except jax.errors.JaxRuntimeError as error:
        if not devices.is_out_of_memory(error):
            raise
        warnings.warn('The device has no memory left, so the solver "host" takes over.', stacklevel=2)
        return [None] * len(etas)
    if np.isnan(results).any():
        warnings.warn('The solver "jax" did not converge, so the solver "host" takes over.', stacklevel=2)
    return [None if np.isnan(result).any() else result for result in results[: len(etas)]]
