"""Convolution of one image, with circular or zero padding.

Channels come first because a shift then copies whole rows, which vectorises however few the channels are.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bpdiff.nn import backend

_TAPS = tuple(itertools.product(range(3), repeat=2))


def convolve(
    image: Float[Array, "inputs y x"], kernel: Float[Array, "height width inputs outputs"], circular: bool
) -> Float[Array, "outputs y x"]:
    """Cross-correlation that keeps the image's size, as in Flax. Circular padding needs an odd kernel."""
    height, width, inputs, outputs = kernel.shape
    if backend.forms().convolve_by_matmul and (height, width) == (3, 3):
        # One matrix product, with the nine shifts applied on whichever side has fewer channels.
        if inputs <= outputs:
            return mix_channels(kernel.reshape(-1, outputs), _stack_shifts(image, circular))
        return _sum_shifts(mix_channels(kernel[::-1, ::-1].transpose(2, 0, 1, 3).reshape(inputs, -1), image), circular)
    if circular:
        image = jnp.pad(image, ((0, 0), (height // 2,) * 2, (width // 2,) * 2), mode="wrap")
    padding = "VALID" if circular else "SAME"
    axes = ("NCHW", "HWIO", "NCHW")
    return jax.lax.conv_general_dilated(image[None], kernel, (1, 1), padding, dimension_numbers=axes)[0]


def mix_channels(kernel: Float[Array, "inputs outputs"], values: Float[Array, "inputs ..."]) -> Array:
    return (kernel.T @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


# These two are each other's transpose. Saying so keeps a slow chain of pads and sums out of the gradient.
@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _stack_shifts(image: Float[Array, "channel y x"], circular: bool) -> Float[Array, "stacked y x"]:
    _, rows, columns = image.shape
    padded = jnp.pad(image, ((0, 0), (1, 1), (1, 1)), mode="wrap" if circular else "constant")
    return jnp.concatenate([padded[:, i : i + rows, j : j + columns] for i, j in _TAPS])


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _sum_shifts(stack: Float[Array, "stacked y x"], circular: bool) -> Float[Array, "channel y x"]:
    def shift(image: Array, down: int, right: int) -> Array:
        if circular:
            return jnp.roll(image, (down, right), (1, 2))
        return jax.lax.pad(image, 0.0, ((0, 0, 0), (down, -down, 0), (right, -right, 0)))

    images = stack.reshape(9, -1, *stack.shape[1:])
    return functools.reduce(jnp.add, (shift(images[3 * i + j], i - 1, j - 1) for i, j in _TAPS))


_stack_shifts.defvjp(
    lambda image, circular: (_stack_shifts(image, circular), None),
    lambda circular, _, cotangent: (_sum_shifts(cotangent, circular),),
)
_sum_shifts.defvjp(
    lambda stack, circular: (_sum_shifts(stack, circular), None),
    lambda circular, _, cotangent: (_stack_shifts(cotangent, circular),),
)
