"""The forward map as a JAX function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Complex, Inexact

from bpdiff.errors import require_choice
from bpdiff.physics.acquisition import Acquisition, measured
from bpdiff.physics.born import Born
from bpdiff.physics.forward import simulate, warn_of_dispersion
from bpdiff.physics.green.stencil import ORDERS
from bpdiff.physics.inputs import is_allowed, require_grid
from bpdiff.physics.solvers.device.forward import device_map
from bpdiff.physics.traced import on_host, refuse_derivative


def forward_map(
    acquisition: Acquisition | None = None, *, order: int = 8, solver: str = "auto"
) -> Callable[[Inexact[Array, "*batch y x"]], Complex[Array, "*batch frequency receiver source"]]:
    """`simulate` as a function that works under `jit`, `vmap` and `grad`.

    The medium may be complex. As always in JAX, a real loss then rises fastest along the conjugate of its `grad`.

    Args:
        acquisition: the paper's by default.
        order: of the finite differences.
        solver: "auto" calls back to the host's processors, and has first derivatives in reverse mode alone. Under
            a transformation it gives NaN for a medium that is not finite or falls to −1. "jax" stays on JAX's device,
            has derivatives of any order in both modes, and works in double precision on a medium that has it.
            A frequency at which it does not converge comes back as NaN.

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

    def data(eta: Array) -> np.ndarray:
        media = np.asarray(eta)
        allowed = np.asarray(is_allowed(media))
        values = simulate(np.where(allowed[..., None, None], media, 0), setup, order=order)
        return np.where(allowed[..., None, None, None], values, np.nan)

    def gradient(eta: Array, cotangent: Array) -> np.ndarray:
        media, values = np.asarray(eta), np.asarray(cotangent)
        result = np.full_like(media, np.nan)
        for index in np.ndindex(media.shape[:-2]):
            if is_allowed(media[index]) and np.isfinite(values[index][measured(setup)]).all():
                # JAX asks for the transpose, which is the adjoint between two conjugations.
                born = Born(setup, background=media[index], order=order)
                result[index] = born.adjoint(values[index].conj(), absorption=np.iscomplexobj(media)).conj()
        return result

    def pull_back(eta: Array, cotangent: Array) -> Array:
        result = jax.ShapeDtypeStruct(eta.shape, eta.dtype)
        return on_host(gradient, result, eta, cotangent, vmap_method="broadcast_all")

    @jax.custom_jvp
    def solve(eta: Array) -> Array:
        result = jax.ShapeDtypeStruct((*eta.shape[:-2], *setup.data_shape), jnp.complex64)
        return on_host(data, result, eta, vmap_method="broadcast_all")

    solve.defjvps(lambda change, _, eta: _derivative.bind(eta, change, pull_back=pull_back, shape=setup.data_shape))

    def checked(eta: Array) -> Array:
        """Outside a trace, a medium that is not allowed gets the error that says why."""
        return solve(eta) if isinstance(eta, jax.core.Tracer) else jnp.asarray(simulate(eta, setup, order=order))

    return checked


# J(η) · change, as an operation that JAX can transpose and cannot evaluate. `custom_vjp` is the same thing, but its
# error for forward mode cannot name the remedy.
_derivative = Primitive("derivative_on_host")


def _shape_of_derivative(eta: Any, change: Any, *, pull_back: Callable, shape: tuple[int, ...]) -> Any:
    return eta.update(shape=(*eta.shape[:-2], *shape), dtype=np.dtype(np.complex64))


def _transposed_derivative(cotangent: Any, eta: Array, change: Any, *, pull_back: Callable, **_: Any) -> tuple:
    return None, pull_back(eta, ad.instantiate_zeros(cotangent))


def _batched_derivative(arguments: Sequence[Array], axes: Sequence[int | None], **parameters: Any) -> tuple[Array, int]:
    size = next(one.shape[axis] for one, axis in zip(arguments, axes, strict=True) if axis is not None)
    in_front = (batching.bdim_at_front(one, axis, size) for one, axis in zip(arguments, axes, strict=True))
    return _derivative.bind(*in_front, **parameters), 0


_derivative.def_abstract_eval(_shape_of_derivative)
_derivative.def_impl(refuse_derivative)
mlir.register_lowering(_derivative, refuse_derivative)
ad.primitive_jvps[_derivative] = refuse_derivative
ad.primitive_transposes[_derivative] = _transposed_derivative
batching.primitive_batchers[_derivative] = _batched_derivative
