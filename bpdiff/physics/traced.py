"""The host's solver inside JAX's traces. No exception can leave a trace, so a medium that is not allowed gives NaN."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import Array

from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.full_wave import FullWave, linearised
from bpdiff.physics.inputs import is_allowed
from bpdiff.physics.products import single
from bpdiff.physics.scattering import Scattering


def refuse_derivative(*_: Any, **__: Any) -> NoReturn:
    raise BpdiffError(
        "The host's solver has first derivatives of forward_map in reverse mode alone, and none of a Born operator's "
        'background. For forward mode (jvp, jacfwd, linearize) or higher derivatives, use forward_map(solver="jax").'
    )


def on_host(function: Callable[..., Any], result: Any, *arguments: Any, vmap_method: str = "sequential") -> Any:
    """`jax.pure_callback`, with an error that names the remedy if it is differentiated."""

    @jax.custom_jvp
    def call(*values: Array) -> Any:
        return jax.pure_callback(function, result, *values, vmap_method=vmap_method)

    call.defjvp(refuse_derivative)
    return call(*arguments)


def linearised_on_host(
    acquisition: Acquisition, order: int, kind: type[Scattering], eta: Any, density: Any
) -> list[FullWave]:
    """`linearised` about one traced medium, by a callback to the host's solver. It leaves the potential out."""

    def fields_of(parts: list[FullWave]) -> list[dict[str, Any]]:
        return [
            {name: getattr(part, name) for name in ("receiver_fields", "source_fields", "predicted")} for part in parts
        ]

    def solve(*images: Array) -> list[dict[str, Any]]:
        medium = list(map(np.asarray, images))
        if not is_allowed(acquisition.grid, *medium):
            return jax.tree.map(lambda fields: np.full_like(fields, np.nan), fields_of(empty))
        return fields_of(linearised(acquisition, order, kind, *medium))

    empty = linearised(acquisition, order, kind)
    shapes = jax.tree.map(lambda fields: jax.ShapeDtypeStruct(fields.shape, fields.dtype), fields_of(empty))
    solved = on_host(solve, shapes, *(single(image) for image in (eta, density) if image is not None))
    return [dataclasses.replace(part, **fields) for part, fields in zip(empty, solved, strict=True)]
