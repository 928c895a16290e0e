"""EquiNet: a learned back-scattering operator that commutes with rotations."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.errors import require_choice
from bpdiff.nn.initializers import Initializer, Rngs, generator, glorot_uniform, parameter, small_uniform
from bpdiff.nn.polar import PolarLatent
from bpdiff.physics.acquisition import Acquisition

_INITIALIZERS = {"uniform": small_uniform, "glorot": glorot_uniform}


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
    """The paper's latent: a trainable back-projection that commutes with rotations. It has one channel a frequency.

    In polar coordinates the back-projection applies one kernel to the data, shifted by the angle θ (equation 57):

        α(θ, ρ) = Σ_{r,s} K(r, ρ) Λ(r + θ, s + θ) conj(K(s, ρ)),    K(r, ρ) = exp(iωρ cos r)

    EquiNet (Zhang, Zepeda-Núñez and Li 2024) keeps that form and learns the kernels, in four real terms. A fixed
    spline then maps the polar image to the grid.

    Args:
        acquisition: the paper's ring, at any frequencies and grid size.
        init: "uniform" draws the weights from [0, 0.01), as in the paper's diffusion models, and "glorot" by Glorot's
            rule, as in its deterministic one.
        rngs: for the initial weights.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=(0.5, 1, 2))
        >>> nn.EquiNet(ring, rngs=nnx.Rngs(0))(jnp.ones((5, 3, 16, 16), complex)).shape
        (5, 16, 16, 3)
    """

    def __init__(self, acquisition: Acquisition, *, init: str = "uniform", rngs: Rngs) -> None:
        require_choice("init", init, _INITIALIZERS)
        rng, n = generator(rngs), acquisition.grid_size
        super().__init__(acquisition, (EquiNetLayer(n, rng, _INITIALIZERS[init]) for _ in acquisition.frequencies))
