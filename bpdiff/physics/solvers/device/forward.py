"""From a medium to its data at all frequencies, as a pure JAX function."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.materials import contrast_at
from bpdiff.physics.scattering import scattering_problems
from bpdiff.physics.skeleton import expanded
from bpdiff.physics.solvers.device.operators import Operators, operators_of
from bpdiff.physics.solvers.device.solve import TOLERANCES, skeleton_data
from bpdiff.physics.standing import solvable


def device_map(acquisition: Acquisition, order: int, tolerance: float | None = None) -> Callable[[Array], Array]:
    """Of media (..., y, x), in their precision. The `tolerance` of the residual follows that by default."""
    equivalent = solvable(acquisition)
    problems = scattering_problems(equivalent.acquisition, order)

    all_weights = [(problem.receivers.weights, problem.sources.weights) for problem in problems]

    @jax.jit
    def of_one(eta: Array, operators: list[Operators]) -> Array:
        eta = eta.ravel().astype(operators[0].incident.dtype)
        contrasts = [contrast_at(eta, problem.loss_factor) for problem in problems]

        def solve(given: tuple[Operators, Array]) -> Array:
            return skeleton_data(*given, tolerance or TOLERANCES[eta.dtype.name])

        if len(operators) < len(problems):
            solved = list(jax.lax.map(solve, (operators[0], jnp.stack(contrasts))))
        else:
            solved = list(map(solve, zip(operators, contrasts, strict=True)))
        with jax.default_matmul_precision("highest"):
            data = [
                problem.measured * expanded(*weights, values)
                for problem, weights, values in zip(problems, all_weights, solved, strict=True)
            ]
        return equivalent.gather(jnp.stack(data))  # type: ignore[arg-type, return-value]

    kept: dict[bool, list[Operators]] = {}

    def forward(eta: Array) -> Array:
        double = jnp.finfo(eta.dtype).bits == 64
        if double not in kept:
            with jax.ensure_compile_time_eval():
                each = [one.kept((Operators, double), functools.partial(operators_of, one, double)) for one in problems]
                kept[double] = jax.device_put(_stacked(each))
        if eta.ndim == 2:
            return of_one(eta, kept[double])
        return jax.vmap(forward)(eta)

    return forward


def _stacked(each: list[Operators]) -> list[Operators]:
    """One entry with an axis for the frequencies if their shapes allow it, so that the solver is compiled once."""
    shapes = {tuple(leaf.shape for leaf in jax.tree.leaves(one)) for one in each}
    return [jax.tree.map(lambda *arrays: np.stack(arrays), *each)] if len(shapes) == 1 < len(each) else each
