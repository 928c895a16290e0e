"""Latents without parameters."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bpdiff.nets.interfaces import Latent
from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition


class RawData(Latent):
    """The data themselves, read as an image with two channels a frequency."""

    def __init__(self, acquisition: Acquisition, rng: np.random.Generator, regression: bool) -> None:
        self.channels = 2 * len(acquisition.frequencies)

    def __call__(self, inputs: Array) -> Float[Array, "batch channel y x"]:
        return jnp.moveaxis(inputs, 4, 2).reshape(len(inputs), -1, *inputs.shape[2:4])


class Analytical(Latent):
    """The real and imaginary parts of α(y) = Σ_{r,s} exp(iω(r − s)·y) Λ(r, s), over the number of sources."""

    def __init__(self, acquisition: Acquisition, rng: np.random.Generator, regression: bool) -> None:
        self.acquisition = acquisition
        self.channels = 2 * len(acquisition.frequencies)

    def __call__(self, inputs: Array) -> Float[Array, "batch channel y x"]:
        n, channels = self.acquisition.grid_size, []
        for index, frequency in enumerate(self.acquisition.frequencies):
            omega = antennas.angular_frequency(self.acquisition, frequency)
            waves = antennas.incident_fields(self.acquisition, omega).astype(np.complex64)
            transposed_data = -inputs[:, index, ..., 0] + 1j * inputs[:, index, ..., 1]
            alpha = ((transposed_data @ waves) * waves.conj()).mean(1).reshape(-1, n, n)
            channels += [alpha.real, alpha.imag]
        return jnp.stack(channels, axis=1)


class FilteredBackProjection(Latent):
    """The filtered back-projection of each frequency, not in the paper. It works on any acquisition."""

    reads = "fbp"

    def __init__(self, acquisition: Acquisition, rng: np.random.Generator, regression: bool) -> None:
        self.channels = 2 * len(acquisition.frequencies)

    def __call__(self, inputs: Array) -> Float[Array, "batch channel y x"]:
        return inputs


class GaussNewton(Latent):
    """A nonlinear back-projection, not in the paper: the channels of `bpdiff.inversion.evidence.Evidence`."""

    reads = "evidence"
    channels = 5

    def __init__(self, acquisition: Acquisition, rng: np.random.Generator, regression: bool) -> None:
        pass

    def __call__(self, inputs: Array) -> Float[Array, "batch channel y x"]:
        return inputs
