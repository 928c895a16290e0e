"""EquiNet: a learned back-scattering operator that commutes with rotations."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nets.initializers import Initializer, glorot_uniform, parameter, small_uniform
from bpdiff.nets.polar import PolarLatent
from bpdiff.physics.acquisition import Acquisition


class EquiNetLayer(nnx.Module):
    """polar[θ, ρ] = Σ_t Σ_a Σ_b post_t[a] left_t[a, ρ] X_t[a+θ, b+θ] pre_t[b] right_t[b, ρ].

    X_t is the real part of the data for t = 0, 1 and the imaginary part for t = 2, 3.
    """

    def __init__(self, n: int, rng: np.random.Generator, init: Initializer) -> None:
        self.pre, self.post = (parameter(np.concatenate([init(rng, (1, n)) for _ in range(4)])) for _ in range(2))
        self.left, self.right = (parameter(np.stack([init(rng, (n, n)) for _ in range(4)])) for _ in range(2))

    def __call__(self, data: Float[Array, "batch source receiver 2"]) -> Float[Array, "batch angle radius"]:
        # Along each diagonal b − a the sum is a circular correlation in θ, so transforms turn n⁴ operations into n³:
        # the angular mode m of the result collects the data's modes (k, m − k).
        n = data.shape[1]
        first = np.arange(n)
        second = (np.arange(n // 2 + 1)[:, None] - first) % n
        left = jnp.fft.ifft(self.post[...][..., None] * self.left[...], axis=1)
        right = jnp.fft.ifft(self.pre[...][..., None] * self.right[...], axis=1)
        terms = left[:, None] * right[:, second]
        kernel = jnp.concatenate([terms[0] + terms[1], terms[2] + terms[3]], axis=1)
        modes = jnp.fft.fft2(jnp.moveaxis(data, 3, 1))[:, :, first, second]
        modes = modes.transpose(2, 0, 1, 3).reshape(len(second), len(data), 2 * n)
        return n * jnp.fft.irfft((modes @ kernel).swapaxes(0, 1), n, axis=1)


class EquiNet(PolarLatent):
    def __init__(self, acquisition: Acquisition, rng: np.random.Generator, regression: bool) -> None:
        init = glorot_uniform if regression else small_uniform
        super().__init__(EquiNetLayer(acquisition.grid_size, rng, init) for _ in acquisition.frequencies)
