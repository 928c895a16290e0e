"""A Gaussian Markov random field on a periodic grid, with the energy ½ Σ weights · differences(η)².

Each pixel has three differences: to its anchor, which is zero or a known contrast, and to its next neighbour along each
axis. Large weights make a region empty or flat, to a precision that convolutions alone learn very slowly.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

Plane = Float[Array, "y x"]
Anchor = Plane | float
Differences = Float[Array, "3 y x"]

_TINY = 1e-9  # keeps a converged iteration from dividing by zero


def differences(image: Plane, anchor: Anchor = 0.0) -> Differences:
    return jnp.stack([anchor - image, jnp.roll(image, -1, 0) - image, jnp.roll(image, -1, 1) - image])


def prior_gradient(image: Plane, weights: Differences, anchor: Anchor = 0.0) -> Plane:
    """The gradient of the field's energy: the transpose of `differences`, applied to the weighted differences."""
    to_anchor, down, right = weights * differences(image, anchor)
    return jnp.roll(down, 1, 0) - down + jnp.roll(right, 1, 1) - right - to_anchor


def most_probable_change(
    image: Plane,
    weights: Differences,
    descent: Plane,
    precision: Float[Array, "y half"],
    iterations: int,
    anchor: Anchor = 0.0,
) -> Plane:
    """The δ that minimises ½ Σ weights · differences(image + δ)² + ½ δᵀPδ − descent·δ.

    P is the convolution whose spectrum, in the layout of `rfft2`, is `precision`. The method is conjugate gradients,
    preconditioned by the diagonal. It is written out, since the gradient of `jax.scipy.sparse.linalg.cg` holds only
    once that has converged.
    """
    _, down, right = weights
    diagonal = precision.mean() + weights.sum(0) + jnp.roll(down, 1, 0) + jnp.roll(right, 1, 1)
    residual, change = descent - prior_gradient(image, weights, anchor), jnp.zeros_like(image)
    direction, energy = residual / diagonal, jnp.sum(residual**2 / diagonal)
    for _ in range(iterations):
        response = jnp.fft.irfft2(precision * jnp.fft.rfft2(direction), image.shape) + prior_gradient(
            direction, weights
        )
        length = energy / (jnp.sum(direction * response) + _TINY)
        change, residual = change + length * direction, residual - length * response
        previous, energy = energy, jnp.sum(residual**2 / diagonal)
        direction = residual / diagonal + energy / (previous + _TINY) * direction
    return change
