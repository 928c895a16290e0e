"""What a latent and a network must provide."""

import abc
import dataclasses
from typing import Any, ClassVar

from flax import nnx
from jaxtyping import Array, Float

from bpdiff.errors import BpdiffError
from bpdiff.nets.layers import Image


class Latent(nnx.Module, abc.ABC):
    """From a batch of inputs to images. Built as `Latent(acquisition, rng, regression)`.

    `reads` names what the model prepares for it, in `bpdiff.models.inputs`. "data" are the real and imaginary parts
    of X = −conj(Λ)ᵀ, shaped (batch, frequency, source, receiver, 2).
    """

    reads: ClassVar[str] = "data"
    channels: int

    @abc.abstractmethod
    def __call__(self, inputs: Array) -> Float[Array, "batch channel y x"]: ...


@dataclasses.dataclass(frozen=True)
class NetworkSize:
    """`width` and `depth` are 0 for the network's own defaults.

    A `narrow_band` latent has fewer than three frequencies and channels. The paper's normalisation over each pixel's
    channels would leave only its sign, or nothing, so it is normalised over the whole image instead.
    """

    grid_size: int
    latent_channels: int
    narrow_band: bool
    width: int
    depth: int


class Network(nnx.Module, abc.ABC):
    """From one latent image to one medium. Built as `Network(size, rng)`."""

    denoises: ClassVar[bool] = True

    def condition(self, latent: Image) -> Any:
        """All the work that depends on the latent alone, which a sampler does once."""
        return latent

    @abc.abstractmethod
    def __call__(
        self, condition: Any, noisy: Float[Array, "y x"], c_noise: Float[Array, ""]
    ) -> Float[Array, "y x"]: ...


def require_multiple(name: str, grid_size: int, factor: int) -> None:
    if grid_size % factor:
        below = grid_size // factor * factor
        nearest = f"sizes that work are {below} and {below + factor}" if below else f"size that works is {factor}"
        raise BpdiffError(
            f"{name} needs a grid size that is a multiple of {factor}, and this one is {grid_size}. "
            f"The nearest {nearest}."
        )
