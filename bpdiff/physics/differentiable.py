"""The forward map as a JAX function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Complex
from numpy.typing import ArrayLike

from bpdiff.arrays import is_traced
from bpdiff.errors import BpdiffError, choice, require_choice
from bpdiff.physics.acquisition import Acquisition, measured, require_fine_grid, with_propagation
from bpdiff.physics.born import Born
from bpdiff.physics.forward import simulate, warn_of_dispersion
from bpdiff.physics.green.stencil import ORDERS
from bpdiff.physics.inputs import (
    COMPLEX_DENSITY,
    checked_density,
    common_shape,
    is_allowed,
    require_density_suits,
    require_grid,
)
from bpdiff.physics.products import single
from bpdiff.physics.solvers.device.forward import device_map
from bpdiff.physics.traced import on_host, refuse_derivative


def forward_map(
    acquisition: Acquisition | None = None, *, density: ArrayLike | None = None, order: int = 8, solver: str = "auto"
) -> Callable[..., Complex[Array, "*batch frequency receiver source"]]:
    """`simulate` with `refinement=1`, as a function that works under `jit`, `vmap` and `grad`.

    A traced medium cannot choose its grid. So for strong media, check the acquisition's grid against `simulate`. It
    always solves the whole wave equation, also for a camera.

    The medium may be complex. As always in JAX, a real loss then rises fastest along the conjugate of its `grad`.

    Args:
        acquisition: the paper's by default.
        density: as in `simulate`. The function also takes one itself, as `forward(eta, density)`, and has derivatives
            in that too.
        order: of the finite differences.
        solver: "host", which "auto" stands for here, calls back to the CPU, and has first derivatives in reverse mode
            alone. Under a transformation it gives NaN for a medium that is not finite or falls to −1. "jax" stays on
            JAX's device, has derivatives of any order in both modes, and works in double precision on a medium that has
            it. A frequency at which it does not converge comes back as NaN.

    Examples:
        >>> forward = bpdiff.forward_map(bpdiff.Acquisition(grid_size=8, frequencies=[1], sources=2), solver="jax")
        >>> jax.jvp(forward, [jnp.zeros((8, 8))], [jnp.ones((8, 8))])[1].shape
        (1, 8, 2)
    """
    setup = with_propagation(acquisition or Acquisition(), "full")
    require_fine_grid(setup)
    require_choice("stencil order", order, ORDERS)
    solver = choice("solver", solver, ("auto", "host", "jax"))
    warn_of_dispersion(setup, order)
    solve = device_map(setup, order) if solver == "jax" else _on_host(setup, order)
    known = None if density is None else checked_density(density, setup)

    def forward(eta: Array, density: Any = known) -> Array:
        require_grid(jnp.shape(eta), setup)
        eta = jnp.asarray(eta)
        is_double = solver == "jax" and eta.dtype in (jnp.float64, jnp.complex128)
        eta = eta if is_double else single(eta)
        if density is None:
            return solve(eta)
        if not is_traced(density):
            checked_density(density, setup)
        require_density_suits(jnp.shape(density), setup)
        if jnp.iscomplexobj(density):
            raise BpdiffError(COMPLEX_DENSITY)
        shape = common_shape(eta.shape, jnp.shape(density))
        return solve(jnp.broadcast_to(eta, shape), jnp.broadcast_to(jnp.asarray(density, eta.real.dtype), shape))

    return forward


def _on_host(setup: Acquisition, order: int) -> Callable[..., Array]:
    """The forward map as a callback to the host's solver, with its gradient by the adjoint-state method.

    η and the density, if there is one, pass through the callback as one array (..., image, y, x).
    """
    grid, of_images = setup.grid, -1 - setup.grid.dimensions

    def apart(media: Any) -> list[np.ndarray]:
        eta, *density = np.moveaxis(np.asarray(media), of_images, 0)
        return [eta, *map(np.real, density)]

    def simulated(eta: Any, density: Any = None) -> np.ndarray:
        return simulate(eta, setup, density=density, solver="host", order=order, refinement=1)

    def data(media: Array) -> np.ndarray:
        allowed = np.asarray(is_allowed(grid, *apart(media)))
        each = enumerate(apart(media))  # in empty space, η is 0 and ρ is 1
        harmless = (np.where(np.expand_dims(allowed, grid.axes), image, np.float32(empty)) for empty, image in each)
        return np.where(allowed[..., None, None, None], simulated(*harmless), np.nan)

    def adjoint(values: np.ndarray, eta: np.ndarray, density: np.ndarray | None = None) -> list[np.ndarray]:
        born = Born(setup, background=eta, density=density, order=order)
        by_eta = born.adjoint(values, absorption=np.iscomplexobj(eta))
        return [by_eta] if density is None else [by_eta, born.density_adjoint(values)]

    def gradient(traced: Array, cotangent: Array) -> np.ndarray:
        media, values = np.asarray(traced), np.asarray(cotangent)
        result = np.full_like(media, np.nan)
        for index in np.ndindex(media.shape[:of_images]):
            if is_allowed(grid, *apart(media[index])) and np.isfinite(values[index][measured(setup)]).all():
                # JAX asks for the transpose, which is the adjoint between two conjugations.
                result[index] = np.conj(adjoint(values[index].conj(), *apart(media[index])))
        return result

    def pull_back(media: Array, cotangent: Array) -> Array:
        result = jax.ShapeDtypeStruct(media.shape, media.dtype)
        return on_host(gradient, result, media, cotangent, vmap_method="broadcast_all")

    @jax.custom_jvp
    def solve(media: Array) -> Array:
        result = jax.ShapeDtypeStruct((*media.shape[:of_images], *setup.data_shape), jnp.complex64)
        return on_host(data, result, media, vmap_method="broadcast_all")

    derivative = functools.partial(_derivative.bind, pull_back=pull_back, of_images=of_images, shape=setup.data_shape)
    solve.defjvps(lambda change, _, media: derivative(media, change))

    def checked(*images: Array) -> Array:
        """Outside a trace, a medium that is not allowed gets the error that says why."""
        return (
            solve(jnp.stack(images, axis=of_images)) if any(map(is_traced, images)) else jnp.asarray(simulated(*images))
        )

    return checked


# J(η) · change, as an operation that JAX can transpose and cannot evaluate. `custom_vjp` is the same thing, but its
# error for forward mode cannot name the remedy.
_derivative = Primitive("derivative_on_host")


def _shape_of_derivative(media: Any, change: Any, *, of_images: int, shape: tuple[int, ...], **_: Any) -> Any:
    return media.update(shape=(*media.shape[:of_images], *shape), dtype=np.dtype(np.complex64))


def _transposed_derivative(cotangent: Any, media: Array, change: Any, *, pull_back: Callable, **_: Any) -> tuple:
    return None, pull_back(media, ad.instantiate_zeros(cotangent))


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
