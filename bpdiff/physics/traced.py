"""The host's solver inside JAX's traces. No exception can leave a trace, so a medium that is not allowed gives NaN."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.inputs import is_allowed, require_data_shape
from bpdiff.physics.linearisation import Linearisation, linearised
from bpdiff.physics.scattering import Scattering, Slopes
from bpdiff.physics.skeleton import expanded
from bpdiff.physics.standing import solvable

Fields = Sequence[tuple[Any, Any]]  # the total fields of the receivers and of the sources, at each frequency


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


def in_single(image: Any) -> Array:
    return jnp.asarray(image, jnp.complex64 if jnp.iscomplexobj(image) else jnp.float32)


def fields_about(eta: Any, density: Any, acquisition: Acquisition, order: int, kind: type[Scattering]) -> Fields:
    """The receivers' and the sources' total fields in one traced medium, by a callback to the host's solver.

    The acquisition must be one that `solvable` gives.
    """
    empty = [(part.receiver_fields, part.source_fields) for part in linearised(acquisition, order, kind)]

    def solve(*images: Array) -> Fields:
        medium = list(map(np.asarray, images))
        if not is_allowed(*medium):
            return jax.tree.map(lambda fields: np.full_like(fields, np.nan), empty)
        return [(part.receiver_fields, part.source_fields) for part in linearised(acquisition, order, kind, *medium)]

    shapes = jax.tree.map(lambda fields: jax.ShapeDtypeStruct(fields.shape, fields.dtype), empty)
    return on_host(solve, shapes, *(in_single(image) for image in (eta, density) if image is not None))


@dataclasses.dataclass(frozen=True, eq=False)
class TracedBorn:
    """`Born` in JAX's own operations. Its `fields` are those of the `parts`, unless they are given."""

    acquisition: Acquisition
    parts: Sequence[Linearisation]
    slopes: Sequence[tuple[Slopes, Slopes]]
    fields: Fields | None

    def __call__(self, *changes: Any) -> Array:
        """The change of the data for a change of η and, if a second image is given, of the density."""
        signature = ",".join(["(y,x)"] * len(changes)) + "->(f,r,s)"
        return jnp.vectorize(self._data, signature=signature)(*map(jnp.asarray, changes))

    def adjoint(self, data: Any, image: int, absorption: bool) -> Array:
        """The adjoint applied to `data`: with respect to η if `image` is 0, and to the density if it is 1."""
        require_data_shape(jnp.shape(data), self.acquisition)
        medium = jnp.zeros(2 * (self.acquisition.grid_size,), jnp.complex64 if absorption else jnp.float32)
        transposed = jax.linear_transpose(self._data, *[medium] * (1 + image))

        def gradient(values: Array) -> Array:  # the adjoint is the transpose between two conjugations
            return transposed(jnp.where(jnp.isnan(values), 0, values).conj())[image].conj()

        return jnp.vectorize(gradient, signature="(f,r,s)->(y,x)")(jnp.asarray(data, jnp.complex64))

    def _data(self, eta: Array, *rest: Array) -> Array:
        fields, data = self.fields or [(part.receiver_fields, part.source_fields) for part in self.parts], []
        with jax.default_matmul_precision("highest"):
            for part, slopes, (receivers, sources) in zip(self.parts, self.slopes, fields, strict=True):
                changes = [part.problem.contrast(eta), *rest]
                potential = part.problem.along(slopes[: len(changes)], changes).astype(jnp.complex64)
                between_modes = receivers @ (potential * sources).T
                data += [part.problem.measured * expanded(part.receivers.basis, part.sources.basis, between_modes)]
        gathered: Any = solvable(self.acquisition).gather(jnp.stack(data))  # type: ignore[arg-type]
        return gathered.astype(jnp.complex64)
