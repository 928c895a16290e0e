"""The forward map as a JAX function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from bpdiff.errors import require_choice
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.born import Born
from bpdiff.physics.device.forward import device_map
from bpdiff.physics.forward import simulate, warn_of_dispersion
from bpdiff.physics.inputs import require_grid
from bpdiff.physics.stencil import ORDERS


def forward_map(
    acquisition: Acquisition | None = None, *, order: int = 8, solver: str = "auto"
) -> Callable[[Inexact[Array, "*batch y x"]], Complex[Array, "*batch frequency receiver source"]]:
    """`simulate` as a function that works under `jit`, `vmap` and `grad`.

    The medium may be complex. As always in JAX, a real loss then rises fastest along the conjugate of its `grad`.

    Args:
        acquisition: the paper's by default.
        order: of the finite differences.
        solver: "auto" calls back to the host's processors, and has first derivatives in reverse mode alone. "jax" stays
            on JAX's device, has derivatives of any order in both modes, and works in double precision on a medium that
            has it. A frequency at which it does not converge comes back as NaN.

    Examples:
        >>> forward = bpdiff.forward_map(bpdiff.Acquisition(grid_size=8, frequencies=[1], sources=2), solver="jax")
        >>> jax.jvp(forward, [jnp.zeros((8, 8))], [jnp.ones((8, 8))])[1].shape
        (1, 8, 2)
    """
    setup = acquisition or Acquisition()
    require_choice("stencil order", order, ORDERS)
    require_choice("solver", solver, ("auto", "jax"))
    warn_of_dispersion(setup, order)
    solve = device_map(setup, order) if solver == "jax" else _on_host(setup, order)

    def forward(eta: Array) -> Array:
        require_grid(jnp.shape(eta), setup)
        eta = jnp.asarray(eta)
        is_double = solver == "jax" and eta.dtype in (jnp.float64, jnp.complex128)
        return solve(eta if is_double else eta.astype(jnp.complex64 if jnp.iscomplexobj(eta) else jnp.float32))

    return forward


def _on_host(setup: Acquisition, order: int) -> Callable[[Array], Array]:
    """Differentiated by the adjoint method."""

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
    return solve
