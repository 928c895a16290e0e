"""The Lippmann–Schwinger equation (I − K η) u = waves in JAX, with derivatives of any order. A failed solve gives NaN.

As on the host, the unknowns lie on the medium's support. Its size is not known when the program is traced, so there is
one branch for each of a few sizes, and the support is padded to the next that holds every medium of the `batch`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Int

from bpdiff import devices
from bpdiff.arrays import matmul
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.products import born_data
from bpdiff.physics.solvers.device.batch import largest, together
from bpdiff.physics.solvers.device.krylov import solve_block, working_bytes
from bpdiff.physics.solvers.device.operators import (
    AnyMatrices,
    Fields,
    GreenMatrices,
    Operators,
    operator_bytes,
)

Pixels = Complex[Array, " pixel"]
OnSupport = Callable[[Int[Array, " point"], Complex[Array, "point field"]], Array]

TOLERANCES = {"complex64": 1e-4, "complex128": 1e-11}  # of the residual
_DIRECT_SIZES = (128, 256, 512)  # points of support
_ITERATED_SHARES = (0.27, 0.55)  # of the grid, and then all of it
_MOST_MEDIA = 32  # that advance together
_MEMORY_SHARE = 0.125  # of an accelerator's memory, for one batch. A second may be queued behind it


def skeleton_data(operators: Operators, eta: Pixels, tolerance: float) -> Complex[Array, "receiver source"]:
    """The data sensitivityᵀ (η u) between the skeletons, at one frequency.

    Their derivative is the distorted Born sum vᵀ δη u, with the total fields v of the receivers and u of the sources.
    """

    @jax.custom_jvp
    def data(operators: Operators, eta: Pixels) -> Array:
        solve = functools.partial(_data_on_support, tolerance=tolerance)
        return together(solve, _at_once(operators.incident))(operators, eta)

    @data.defjvp
    def derivative(primals: tuple[Operators, Pixels], tangents: tuple[Operators, Pixels]) -> tuple[Array, Array]:
        (own, eta), (_, change) = primals, tangents
        sources = total_fields(own.green, own.transposed, eta, own.incident, tolerance)
        receivers = total_fields(own.transposed, own.green, eta, own.sensitivity, tolerance)
        return born_data(own.sensitivity.T, sources.T, eta), born_data(receivers.T, sources.T, change)

    return data(operators, eta)


def total_fields(green: AnyMatrices, transposed: AnyMatrices, eta: Pixels, waves: Fields, tolerance: float) -> Fields:
    @functools.partial(together, most=_at_once(waves))
    def radiated(matrices: AnyMatrices, eta: Pixels, lighting: Fields) -> Fields:
        """The scattered field K η (I − K η)⁻¹ lighting, for the incident fields `lighting`."""

        def on_grid(support: Array, currents: Array) -> Fields:
            return jnp.zeros_like(lighting).at[support].set(currents, unique_indices=True)

        return matrices.apply(_with_currents(on_grid, matrices, eta, lighting, tolerance))

    def solve(_: object, rhs: Fields) -> Fields:
        return rhs + radiated(green, eta, rhs)

    def transpose_solve(_: object, rhs: Fields) -> Fields:
        """Solves the transposed system, by (I − η Kᵀ)⁻¹ = I + η (I − Kᵀ η)⁻¹ Kᵀ."""
        lighting = transposed.apply(rhs)
        return rhs + eta[:, None] * (lighting + radiated(transposed, eta, lighting))

    return jax.lax.custom_linear_solve(lambda u: u - green.apply(eta[:, None] * u), waves, solve, transpose_solve)


def fits_on_device(acquisition: Acquisition) -> bool:
    """Whether the operators and one medium's solve, with a density's three components, fit in a batch's memory."""
    waves = jax.ShapeDtypeStruct((3 * acquisition.grid.size, len(acquisition.sources)), jnp.complex64)
    return operator_bytes(acquisition, double=False) + working_bytes(waves) <= _batch_memory()


def _batch_memory() -> float:
    return _MEMORY_SHARE * (devices.accelerator_memory() or 0)


def _at_once(waves: Fields) -> int:
    """How many media advance together. On a CPU it is one, which is faster since its fields then stay in the cache."""
    return int(max(1, min(_batch_memory() // working_bytes(waves), _MOST_MEDIA)))


def _data_on_support(operators: Operators, eta: Pixels, tolerance: float) -> Array:
    def heard(support: Array, currents: Array) -> Array:
        return matmul(operators.sensitivity[support].T, currents)

    return _with_currents(heard, operators.green, eta, operators.incident, tolerance)


def _with_currents(use: OnSupport, green: AnyMatrices, eta: Pixels, waves: Fields, tolerance: float) -> Array:
    """Solves for the currents η·u on the medium's padded support, and returns use(support, currents)."""
    eta = jnp.where(jnp.abs(eta) <= jnp.finfo(eta.dtype).eps * jnp.abs(eta).max(), 0, eta)  # as faint as rounding
    occupied_first, pixels = jnp.argsort(eta == 0, stable=True), len(eta)
    direct = [size for size in _DIRECT_SIZES if green.factors and size < pixels]
    iterated = [size for share in _ITERATED_SHARES if (size := int(share * pixels)) > 2 * _DIRECT_SIZES[-1]]
    sizes = [*direct, *iterated, pixels]

    def branch(size: int) -> Array:
        support = occupied_first[:size]
        contrast, lighting = eta[support], waves[support]
        if size in direct and isinstance(green, GreenMatrices):
            system = jnp.eye(size) - green.between(support) * contrast
            return use(support, contrast[:, None] * jnp.linalg.solve(system.astype(eta.dtype), lighting))
        return use(support, _iterated_currents(green, pixels, support, contrast, lighting, tolerance))

    chosen = jnp.searchsorted(jnp.array(sizes), largest(jnp.count_nonzero(eta)))
    return jax.lax.switch(chosen, [functools.partial(branch, size) for size in sizes])


def _iterated_currents(
    green: AnyMatrices, pixels: int, support: Array, contrast: Array, lighting: Array, tolerance: float
) -> Array:
    # The unknown is √|η|·u, so that the residual counts each point by how much it scatters, and the padding not at all.
    weight = jnp.sqrt(jnp.abs(contrast))[:, None]
    strength = contrast[:, None] / jnp.where(weight > 0, weight, 1)
    place = jnp.full(pixels, len(support)).at[support].set(jnp.arange(len(support)))  # past the end, off the support

    def operator(fields: Array) -> Array:
        currents = (strength * fields).at[place].get(mode="fill", fill_value=0)
        return fields - weight * green.apply(currents)[support]

    solution, converged = solve_block(operator, weight * lighting, tolerance)
    return jnp.where(converged, strength * solution, jnp.nan)
