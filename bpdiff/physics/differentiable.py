"""The forward map as a JAX function, differentiated by the adjoint method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from bpdiff.errors import BpdiffError, require_choice
from bpdiff.physics.acquisition import Acquisition, require_grid
from bpdiff.physics.born import Born
from bpdiff.physics.forward import simulate
from bpdiff.physics.stencil import ORDERS


def forward_map(
    acquisition: Acquisition | None = None, *, order: int = 8
) -> Callable[[Float[Array, "*batch y x"]], Complex[Array, "*batch frequency receiver source"]]:
    """`simulate` as a function that works under `jit`, `vmap` and `grad`.

    The solves run on the host's processors, and only first derivatives in reverse mode are defined.
    """
    setup = acquisition or Acquisition()
    require_choice("stencil order", order, ORDERS)

    def adjoint(eta: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        eta, cotangent = np.asarray(eta), np.asarray(cotangent)
        gradient = np.empty(eta.shape, np.float32)
        for index in np.ndindex(eta.shape[:-2]):
            # JAX pairs a cotangent with a change of the data without conjugating it.
            gradient[index] = Born(setup, background=eta[index], order=order).adjoint(cotangent[index].conj())
        return gradient

    @jax.custom_vjp
    def solve(eta: Array) -> Array:
        result = jax.ShapeDtypeStruct((*eta.shape[:-2], *setup.data_shape), jnp.complex64)
        return jax.pure_callback(lambda e: simulate(e, setup, order=order), result, eta, vmap_method="broadcast_all")

    def pull_back(eta: Array, cotangent: Array) -> tuple[Array]:
        result = jax.ShapeDtypeStruct(eta.shape, jnp.float32)
        return (jax.pure_callback(adjoint, result, eta, cotangent, vmap_method="broadcast_all"),)

    solve.defvjp(lambda eta: (solve(eta), eta), pull_back)

    def forward(eta: Array) -> Array:
        require_grid(jnp.shape(eta), setup)
        if jnp.iscomplexobj(eta):
            raise BpdiffError("The medium is complex, and absorption is outside the model. Give its real part.")
        return solve(jnp.asarray(eta, jnp.float32))

    return forward
