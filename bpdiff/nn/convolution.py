"""Convolution of one image, with circular or zero padding.

Channels come first because a shift then copies whole rows, which vectorises however few the channels are.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bpdiff.nn import backend

_SMALL_KERNELS = ((2, 2), (3, 3))  # for these, one copy of the image for each tap still fits a CPU's cache


def convolve(
    image: Float[Array, "inputs y x"], kernel: Float[Array, "height width inputs outputs"], circular: bool
) -> Float[Array, "outputs y x"]:
    """Cross-correlation that keeps the image's size, as in Flax. Circular padding needs an odd kernel."""
    height, width, inputs, outputs = kernel.shape
    if backend.forms().convolve_by_matmul and (height, width) in _SMALL_KERNELS:
        # One matrix product, with the shifts applied on whichever side has fewer channels. An even kernel has no
        # centre to be flipped about, so its shifts always come first.
        if inputs <= outputs or height % 2 == 0:
            return mix_channels(kernel.reshape(-1, outputs), _stack_shifts(image, height, circular))
        flipped = kernel[::-1, ::-1].transpose(2, 0, 1, 3).reshape(inputs, -1)
        return _sum_shifts(mix_channels(flipped, image), height, circular)
    margins = ((0, 0), *(((size - 1) // 2, size // 2) for size in (height, width)))
    if backend.forms().convolve_by_matmul:
        return _by_rows(jnp.pad(image, margins, mode="wrap" if circular else "constant"), kernel)
    if circular:
        image = jnp.pad(image, margins, mode="wrap")
    padding = "VALID" if circular else "SAME"
    correlate = functools.partial(
        jax.lax.conv_general_dilated, window_strides=(1, 1), padding=padding, dimension_numbers=("NCHW", "HWIO", "NCHW")
    )
    return backend.product(correlate, image[None], kernel)[0]


def _by_rows(padded: Float[Array, "inputs y x"], kernel: Float[Array, "height width inputs outputs"]) -> Array:
    """One product applies every row of the kernel to copies that are shifted along x. Its results add up along y."""
    height, width, inputs, outputs = kernel.shape
    rows, columns = padded.shape[1] - height + 1, padded.shape[2] - width + 1
    shifted = jnp.concatenate([padded[:, :, j : j + columns] for j in range(width)])
    matrix = kernel.transpose(1, 2, 0, 3).reshape(width * inputs, height * outputs)
    of_each_row = jnp.split(mix_channels(matrix, shifted), height)
    return functools.reduce(jnp.add, (images[:, i : i + rows] for i, images in enumerate(of_each_row)))


def mix_channels(kernel: Float[Array, "inputs outputs"], values: Float[Array, "inputs ..."]) -> Array:
    return backend.product(jnp.matmul, kernel.T, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


# `_stack_shifts` and `_sum_shifts` are each other's transpose. Declaring that as a custom VJP keeps a slow chain of
# pads and sums out of the gradient.
@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _stack_shifts(image: Float[Array, "channel y x"], size: int, circular: bool) -> Float[Array, "stacked y x"]:
    (_, rows, columns), margins = image.shape, ((size - 1) // 2, size // 2)
    padded = jnp.pad(image, ((0, 0), margins, margins), mode="wrap" if circular else "constant")
    return jnp.concatenate([padded[:, i : i + rows, j : j + columns] for i, j in _taps(size)])


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _sum_shifts(stack: Float[Array, "stacked y x"], size: int, circular: bool) -> Float[Array, "channel y x"]:
    def shift(image: Array, down: int, right: int) -> Array:
        if circular:
            return jnp.roll(image, (down, right), (1, 2))
        return jax.lax.pad(image, 0.0, ((0, 0, 0), (down, -down, 0), (right, -right, 0)))

    images, centre = stack.reshape(size**2, -1, *stack.shape[1:]), (size - 1) // 2
    return functools.reduce(jnp.add, (shift(images[size * i + j], i - centre, j - centre) for i, j in _taps(size)))


def _taps(size: int) -> list[tuple[int, int]]:
    return list(itertools.product(range(size), range(size)))


_stack_shifts.defvjp(
    lambda image, size, circular: (_stack_shifts(image, size, circular), None),
    lambda size, circular, _, cotangent: (_sum_shifts(cotangent, size, circular),),
)
_sum_shifts.defvjp(
    lambda stack, size, circular: (_sum_shifts(stack, size, circular), None),
    lambda size, circular, _, cotangent: (_stack_shifts(cotangent, size, circular),),
)
