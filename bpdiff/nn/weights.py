"""A module's arrays by name, which is how they are optimised, averaged and stored."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from flax import nnx

Weights = dict[str, Any]
Module = TypeVar("Module", bound=nnx.Module)


def named_weights(module: nnx.Module) -> Weights:
    """The parameters by their path, such as "network/blocks/0/skip/kernel"."""
    return _named(nnx.state(module, nnx.Param))


def named_buffers(module: nnx.Module) -> Weights:
    """The arrays that are not trained, such as BatchNorm's running statistics. Random streams are left out."""
    return _named(nnx.state(module, nnx.Not((nnx.Param, nnx.RngState))))


def with_weights(module: Module, weights: Weights) -> Module:
    """A copy of `module` with the given parameters or buffers, which may be tracers, in place of its own."""
    graph, state = nnx.split(module)
    values = [_like(own, weights[name]) if name in weights else own for name, own in _named(state).items()]
    return nnx.merge(graph, jax.tree.unflatten(jax.tree.structure(state), values))


def with_random_streams(module: Module, key: jax.Array) -> Module:
    """A copy of `module` whose layers, such as Dropout, draw their noise from `key`."""
    streams = _named(nnx.state(module, nnx.RngKey)).items()
    keys = {name: jax.random.split(jax.random.fold_in(key, at), old.shape) for at, (name, old) in enumerate(streams)}
    return with_weights(module, keys)


def parameter_count(module: nnx.Module) -> int:
    return sum(values.size for values in named_weights(module).values())


def _like(own: Any, values: Any) -> Any:
    """`values` as a JAX array if `own` is one.

    A layer such as BatchNorm assigns to its arrays. With a NumPy array, that would write into the caller's original.
    """
    return jnp.asarray(values) if isinstance(own, jax.Array) else values


def _named(state: Any) -> Weights:
    return {
        "/".join(map(str, path)): leaf.get_value() if isinstance(leaf, nnx.Variable) else leaf
        for path, leaf in nnx.to_flat_state(state)
    }
