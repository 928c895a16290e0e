"""Solving for a batch of media together, in one program with static shapes.

A solver is written for one medium, and mapped over the batch. Wherever it loops or branches, it asks `largest` for the
batch's need. All media then take the same path, so that each step of it is one large product of matrices.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_AXIS = "media"


def largest(value: Array) -> Array:
    """The largest of an integer or truth value over the batch."""
    return jax.lax.pmax(value.astype(jnp.int32), _AXIS).astype(value.dtype)


def together(solve: Callable[..., Array], most: int) -> Callable[..., Array]:
    """`solve(operators, *arrays)` for one medium. Under `vmap` it advances up to `most` media at once.

    The operators are shared by the batch.
    """

    @jax.custom_batching.custom_vmap
    def of_batch(operators: Any, *stacks: Array) -> Array:
        count = len(stacks[0])
        groups = math.ceil(count / most)
        size = math.ceil(count / groups)
        of_group = jax.vmap(functools.partial(solve, operators), axis_name=_AXIS)
        if groups == 1:
            return of_group(*stacks)
        # The last group is filled with empty media, which need no iteration.
        padded = (jnp.pad(stack, [(0, groups * size - count)] + [(0, 0)] * (stack.ndim - 1)) for stack in stacks)
        solved = jax.lax.map(
            lambda group: of_group(*group), [one.reshape(groups, size, *one.shape[1:]) for one in padded]
        )
        return solved.reshape(-1, *solved.shape[2:])[:count]

    @of_batch.def_vmap
    def of_larger_batch(count: int, is_mapped: list[Any], operators: Any, *stacks: Array) -> tuple[Array, bool]:
        full = [
            one if mapped else jnp.broadcast_to(one, (count, *one.shape))
            for one, mapped in zip(stacks, is_mapped[1:], strict=True)
        ]
        solved = of_batch(operators, *(one.reshape(-1, *one.shape[2:]) for one in full))
        return solved.reshape(count, -1, *solved.shape[1:]), True

    return lambda operators, *arrays: of_batch(operators, *(array[None] for array in arrays))[0]
