"""EquiNet: a learned back-scattering operator that commutes with rotations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.errors import choice, require_positive
from bpdiff.nn import filtered_equinet
from bpdiff.nn.initializers import Initializer, Rngs, generator, glorot_uniform, parameter, small_uniform
from bpdiff.nn.interfaces import Parts, noise_level
from bpdiff.nn.polar import PolarLatent
from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition

_INITIALIZERS = {"uniform": small_uniform, "glorot": glorot_uniform}
_SLIGHT_NOISE = 0.02  # of the data's deviation: about where noise begins to matter more than a network's own error


class Kernels(NamedTuple):
    """The initial weights of one layer. `left` and `post` act on the sources, `right` and `pre` on the receivers."""

    pre: Float[np.ndarray, "4 antenna"]
    post: Float[np.ndarray, "4 antenna"]
    left: Float[np.ndarray, "4 antenna radius"]
    right: Float[np.ndarray, "4 antenna radius"]


def random_kernels(n: int, rng: np.random.Generator, init: Initializer) -> Kernels:
    pre, post = (np.concatenate([init(rng, (1, n)) for _ in range(4)]) for _ in range(2))
    left, right = (np.stack([init(rng, (n, n)) for _ in range(4)]) for _ in range(2))
    return Kernels(pre, post, left, right)


def physical_kernels(acquisition: Acquisition, frequency: float) -> Kernels:
    """The back-projection Re Σ conj(u v) Λ onto the points (0, r), which is where the polar angle θ is 0.

    u is a source's plane wave, and v the Green's function of a receiver, scaled to a mean square of 1.
    """
    n, omega = acquisition.grid_size, antennas.angular_frequency(acquisition, frequency)
    points = 0.5j * np.arange(n) / (n - 1)  # x + iy: the radius advances by half a grid spacing
    directions = np.array(acquisition.sources) @ [1, 1j]
    receivers = np.array(acquisition.receivers) @ [1, 1j] / acquisition.width
    u = np.exp(1j * omega * np.outer(directions.conj(), points).real)
    v = antennas.line_source_field(np.abs(receivers[:, None] - points), n, omega)
    v /= np.sqrt(np.mean(np.abs(v) ** 2))
    left, right = np.stack([-u.real, u.imag, u.real, u.imag]), np.stack([v.real, v.imag, v.imag, v.real])
    return Kernels(np.ones((4, n)), np.ones((4, n)), left, right)


class EquiNetLayer(nnx.Module):
    """polar[θ, ρ] = Σ_t Σ_a Σ_b post_t[a] left_t[a, ρ] X_t[a+θ, b+θ] pre_t[b] right_t[b, ρ].

    X_t is the real part of the data for t = 0, 1 and the imaginary part for t = 2, 3.
    """

    def __init__(self, kernels: Kernels) -> None:
        self.pre, self.post = parameter(kernels.pre), parameter(kernels.post)
        self.left, self.right = parameter(kernels.left), parameter(kernels.right)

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
    """The paper's latent: a trainable back-projection that commutes with rotations.

    In polar coordinates the back-projection applies one kernel to the data, shifted by the angle θ (equation 57):

        α(θ, ρ) = Σ_{r,s} K(r, ρ) Λ(r + θ, s + θ) conj(K(s, ρ)),    K(r, ρ) = exp(iωρ cos r)

    EquiNet (Zhang, Zepeda-Núñez and Li 2024) keeps that form and learns the kernels, in four real terms. A fixed
    spline then maps the polar image to the grid. It has one channel a frequency.

    With `init="filtered"` it takes a form that is not the paper's, and learns far sooner. The kernels are complex,
    a learned filter weighs each pair by the angle between source and receiver, and the polar grid is finer. It starts
    as the filtered back-projection, and has two channels a frequency: the real and the imaginary part.

    Args:
        acquisition: the paper's ring, at any frequencies and grid size.
        init: "uniform" draws the weights from [0, 0.01), as in the paper's diffusion models, and "glorot" by Glorot's
            rule, as in its deterministic one. "back_projection" starts from the physical kernels.
            "filtered" is the form above.
        gain: a fixed factor on the images. With "back_projection" it multiplies the mean over all pairs of antennas.
        noise_channel: adds a last channel, which is constant and tells the network the noise level γ, as
            ¼ ln(1 + (γ/0.02)²). The level is read from the data's highest angular modes, which no medium reaches.
            It is not the paper's, and lets one network serve clean and noisy data.
        rngs: for the initial weights.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=(0.5, 1, 2))
        >>> nn.EquiNet(ring, rngs=nnx.Rngs(0))(jnp.ones((5, 3, 16, 16), complex)).shape
        (5, 16, 16, 3)
    """

    def __init__(
        self,
        acquisition: Acquisition,
        *,
        init: str = "uniform",
        gain: float = 1.0,
        noise_channel: bool = False,
        rngs: Rngs,
    ) -> None:
        init = choice("init", init, [*_INITIALIZERS, "back_projection", "filtered"])
        require_positive("gain", gain)
        rng, n, is_physical = generator(rngs), acquisition.grid_size, init == "back_projection"
        self.is_filtered = init == "filtered"

        def layer(frequency: float) -> nnx.Module:
            if self.is_filtered:
                return filtered_equinet.FilteredLayer(acquisition, frequency)
            return EquiNetLayer(
                physical_kernels(acquisition, frequency) if is_physical else random_kernels(n, rng, _INITIALIZERS[init])
            )

        super().__init__(acquisition, map(layer, acquisition.frequencies))
        self.noise_channel = noise_channel
        self.channels = self.channels * (2 if self.is_filtered else 1) + noise_channel
        # A factor of its own leaves the kernels of order 1, where the optimiser's steps suit them.
        self.factor = gain / n**2 if is_physical else gain
        # The arguments that a model file needs to rebuild this latent. How random weights were drawn is not among them.
        self.arguments: tuple[tuple[str, Any], ...] = (
            (("init", init), ("gain", gain)) if init not in _INITIALIZERS or gain != 1 else ()
        )
        self.arguments += (("noise_channel", True),) if noise_channel else ()

    def back_project(self, parts: Parts) -> Float[Array, "batch channel y x"]:
        if self.is_filtered:
            polar = jnp.stack([layer(parts[:, index]) for index, layer in enumerate(self.layers)], axis=-1)
            images = self.factor * filtered_equinet.to_grid(polar, self.acquisition.grid_size)
        else:
            images = self.factor * super().back_project(parts)
        if not self.noise_channel:
            return images
        told = jnp.log1p((noise_level(parts) / _SLIGHT_NOISE) ** 2) / 4
        return jnp.concatenate([images, jnp.broadcast_to(told[:, None, None, None], images[:, :1].shape)], axis=1)
