"""Latents without parameters."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.arrays import namespace
from bpdiff.errors import BpdiffError
from bpdiff.nn.initializers import Rngs
from bpdiff.nn.interfaces import Parts, RingLatent
from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.back_projection import back_projections
from bpdiff.typing import Data


class BlankLatent(nnx.Module):
    """One image of zeros, so that any network that takes a latent can be a prior's.

    It is called on a prior's conditions, whose `zeros` have the shape of the media.
    """

    channels = 1

    def __init__(self, acquisition: Acquisition | None = None, *, rngs: Any = None) -> None:
        pass

    def __call__(self, conditions: Any) -> Float[Array, "batch y x 1"]:
        return conditions.zeros[..., None]


class RawData(RingLatent):
    """The paper's ablation without a latent: the data themselves, read as an image with two channels a frequency.

    Args:
        acquisition: the paper's ring, at any grid size and frequencies.
        rngs: unused, since it has no weights.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> nn.RawData(ring)(jnp.ones((1, *ring.data_shape), jnp.complex64)).shape
        (1, 16, 16, 4)
    """

    def __init__(self, acquisition: Acquisition, *, rngs: Rngs | None = None) -> None:
        super().__init__(acquisition)
        self.channels = 2 * len(acquisition.frequencies)

    def back_project(self, parts: Parts) -> Float[Array, "batch channel y x"]:
        return jnp.moveaxis(parts, 4, 2).reshape(len(parts), -1, *parts.shape[2:4])


class Analytical(RingLatent):
    """The far-field back-projection of the paper's equation 16, divided by the number of sources.

        α(y) = Σ_{r,s} exp(iω(r − s)·y) Λ(r, s)

    Each frequency gives two channels, the real and the imaginary part.

    Args:
        acquisition: the paper's ring, at any grid size and frequencies.
        rngs: unused, since it has no weights.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> nn.Analytical(ring)(jnp.ones((1, *ring.data_shape), jnp.complex64)).shape
        (1, 16, 16, 4)
    """

    def __init__(self, acquisition: Acquisition, *, rngs: Rngs | None = None) -> None:
        super().__init__(acquisition)
        self.channels = 2 * len(acquisition.frequencies)

    def back_project(self, parts: Parts) -> Float[Array, "batch channel y x"]:
        n, channels = self.acquisition.grid_size, []
        for index, frequency in enumerate(self.acquisition.frequencies):
            omega = antennas.angular_frequency(self.acquisition, frequency)
            waves = antennas.incident_fields(self.acquisition, omega).astype(np.complex64)
            transposed_data = -parts[:, index, ..., 0] + 1j * parts[:, index, ..., 1]
            alpha = ((transposed_data @ waves) * waves.conj()).mean(1).reshape(-1, n, n)
            channels += [alpha.real, alpha.imag]
        return jnp.stack(channels, axis=1)


class FilteredBackProjection(nnx.Module):
    """The filtered back-projection of each frequency (equation 14), for any acquisition. It is not the paper's.

    It has no weights, so a method computes it once a measurement, by `images`, and the module passes those on.

    Args:
        acquisition: any arrangement of antennas, grid and frequencies.
        rngs: unused, since it has no weights.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> nn.FilteredBackProjection(ring).images(np.ones((1, *ring.data_shape), np.complex64)).shape
        (1, 16, 16, 4)
    """

    def __init__(self, acquisition: Acquisition, *, rngs: Rngs | None = None) -> None:
        self.acquisition = acquisition
        self.channels = 2 * len(acquisition.frequencies)

    def images(self, data: Data) -> Float[np.ndarray, "*batch y x channel"]:
        """The back-projections of `data` as channels: the real parts of all frequencies, then the imaginary parts."""
        xp = namespace(data)
        images = xp.moveaxis(back_projections(data, self.acquisition), -3, -1)
        return xp.concatenate([images.real, images.imag], axis=-1).astype(np.float32)

    def __call__(self, images: Array) -> Float[Array, "batch y x channel"]:
        if jnp.iscomplexobj(images):
            raise BpdiffError("FilteredBackProjection passes images on, and these are data. Call its `images(data)`.")
        return images
