"""The forward map as a JAX function, differentiated by the adjoint method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from bpdiff.errors import require_choice
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.born import Born
from bpdiff.physics.forward import simulate
from bpdiff.physics.inputs import require_grid
from bpdiff.physics.stencil import ORDERS


def forward_map(
    acquisition: Acquisition | None = None, *, order: int = 8
) -> Callable[[Inexact[Array, "*batch y x"]], Complex[Array, "*batch frequency receiver source"]]:
    """`simulate` as a function that works under `jit`, `vmap` and `grad`.

    The solves run on the host's processors, and only first derivatives in reverse mode are defined. The medium
    may be complex. As always in JAX, a real loss then rises fastest along the conjugate of its `grad`.
    """
    setup = acquisition or Acquisition()
    require_choice("stencil order", order, ORDERS)

    def adjoint(eta: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        eta, cotangent = np.asarray(eta), np.asarray(cotangent)
        gradient = np.empty_like(eta)
        for index in np.ndindex(eta.shape[:-2]):
            # JAX asks for the transpose, which is the adjoint between two conjugations.
            born = Born(setup, background=eta[index], order=order)
            gradient[index] = born.adjoint(cotangent[index].conj(), absorption=np.iscomplexobj(eta)).conj()
        return gradient

    @jax.custom_vjp
    def solve(eta: Array) -> Array:
        result = jax.ShapeDtypeStruct((*eta.shape[:-2], *setup.data_shape), jnp.complex64)
        return jax.pure_callback(lambda e: simulate(e, setup, order=order), result, eta, vmap_method="broadcast_all")

    def pull_back(eta: Array, cotangent: Array) -> tuple[Array]:
        result = jax.ShapeDtypeStruct(eta.shape, eta.dtype)
        return (jax.pure_callback(adjoint, result, eta, cotangent, vmap_method="broadcast_all"),)

    solve.defvjp(lambda eta: (solve(eta), eta), pull_back)

    def forward(eta: Array) -> Array:
        require_grid(jnp.shape(eta), setup)
        return solve(jnp.asarray(eta, jnp.complex64 if jnp.iscomplexobj(eta) else jnp.float32))

    return forward
