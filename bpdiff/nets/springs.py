"""An image whose pixels hang on springs: one to zero, and one to each neighbour on a periodic grid.

Stiff springs make a region empty or flat to a precision that convolutions alone learn very slowly.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

Plane = Float[Array, "y x"]
Springs = Float[Array, "3 y x"]  # to zero, to the next row and to the next column

_TINY = 1e-9


def stretches(image: Plane) -> Springs:
    return jnp.stack([-image, jnp.roll(image, -1, 0) - image, jnp.roll(image, -1, 1) - image])


def relax(image: Plane, stiffness: Springs, force: Plane, resistance: Float[Array, "y half"], iterations: int) -> Plane:
    """The δ that minimises ½ Σ stiffness · stretches(image + δ)² + ½ δᵀRδ − force·δ, by conjugate gradients.

    R is the convolution whose spectrum, in the layout of `rfft2`, is `resistance`.
    """

    def tension(values: Plane) -> Plane:
        empty, down, right = stiffness * stretches(values)
        return jnp.roll(down, 1, 0) - down + jnp.roll(right, 1, 1) - right - empty

    diagonal = resistance.mean() + stiffness.sum(0) + jnp.roll(stiffness[1], 1, 0) + jnp.roll(stiffness[2], 1, 1)
    residual, change = force - tension(image), jnp.zeros_like(image)
    direction, energy = residual / diagonal, jnp.sum(residual**2 / diagonal)
    # Written out, since the gradient of `jax.scipy.sparse.linalg.cg` holds only once it has converged.
    for _ in range(iterations):
        response = jnp.fft.irfft2(resistance * jnp.fft.rfft2(direction), image.shape) + tension(direction)
        length = energy / (jnp.sum(direction * response) + _TINY)
        change, residual = change + length * direction, residual - length * response
        previous, energy = energy, jnp.sum(residual**2 / diagonal)
        direction = residual / diagonal + energy / (previous + _TINY) * direction
    return change
