"""From a medium to its data at all frequencies, as a pure JAX function."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.equations.density import equation_for
from bpdiff.physics.scattering import Scattering, scattering_problems
from bpdiff.physics.solvers.device.operators import Operators, operators_of
from bpdiff.physics.solvers.device.solve import TOLERANCES, skeleton_data


def device_map(acquisition: Acquisition, order: int, tolerance: float | None = None) -> Callable[..., Array]:
    """The forward map in pure JAX, from a batch of media and any densities to data in the media's precision.

    The `tolerance` of the residual follows that precision by default.
    """

    @functools.cache
    def for_media(has_density: bool, double: bool) -> Callable[..., Array]:
        kind = equation_for(acquisition.polarisation, has_density).scattering
        problems = scattering_problems(acquisition, order, kind)
        with jax.ensure_compile_time_eval():
            each = [one.kept((Operators, double), functools.partial(operators_of, one, double)) for one in problems]
            return functools.partial(jax.jit(functools.partial(of_one, problems)), jax.device_put(_stacked(each)))

    def of_one(problems: tuple[Scattering, ...], operators: list[Operators], *medium: Array) -> Array:
        kind = operators[0].incident.dtype
        potentials = [problem.potential(*medium).ravel().astype(kind) for problem in problems]

        def solve(given: tuple[Operators, Array]) -> Array:
            return skeleton_data(*given, tolerance or TOLERANCES[kind.name])

        if len(operators) < len(problems):
            solved = list(jax.lax.map(solve, (operators[0], jnp.stack(potentials))))
        else:
            solved = list(map(solve, zip(operators, potentials, strict=True)))
        return jnp.stack([problem.at_antennas(values) for problem, values in zip(problems, solved, strict=True)])

    def forward(eta: Array, *density: Array) -> Array:
        if acquisition.grid.batch_of(eta.shape):
            return jax.vmap(forward)(eta, *density)
        return for_media(bool(density), jnp.finfo(eta.dtype).bits == 64)(eta, *density)

    return forward


def _stacked(each: list[Operators]) -> list[Operators]:
    """The frequencies' operators stacked into one entry if their shapes agree, so that the solver compiles once."""
    shapes = {tuple(leaf.shape for leaf in jax.tree.leaves(one)) for one in each}
    return [jax.tree.map(lambda *arrays: np.stack(arrays), *each)] if len(shapes) == 1 < len(each) else each
