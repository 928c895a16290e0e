"""Single solves from NumPy's arrays, which are dealt to JAX's devices in turn."""

import jax
import numpy as np
from jaxtyping import Complex

from bpdiff.physics.scattering import Scattering
from bpdiff.physics.solvers.device.operators import Operators, operators_of
from bpdiff.physics.solvers.device.solve import TOLERANCES, skeleton_data, total_fields
from bpdiff.typing import Potential

_data = jax.jit(skeleton_data, static_argnames="tolerance")
_fields = jax.jit(total_fields, static_argnames="tolerance")


def solved_data(problem: Scattering, eta: Potential, turn: int) -> Complex[np.ndarray, "receiver source"]:
    """The data between the skeletons of the receivers and the sources, solved on the device whose `turn` it is."""
    operators, contrast = _placed(problem, eta, turn)
    return np.asarray(_data(operators, contrast, tolerance=TOLERANCES["complex64"]))


def solved_fields(problem: Scattering, eta: Potential, turn: int) -> Complex[np.ndarray, "source pixel"]:
    (green, transposed, incident, _), contrast = _placed(problem, eta, turn)
    return np.asarray(_fields(green, transposed, contrast, incident, tolerance=TOLERANCES["complex64"])).T


def _placed(problem: Scattering, eta: Potential, turn: int) -> tuple[Operators, jax.Array]:
    device = jax.local_devices()[turn % jax.local_device_count()]
    operators = problem.kept(device, lambda: jax.device_put(operators_of(problem, False), device))
    return operators, jax.device_put(eta.ravel().astype(np.complex64), device)
