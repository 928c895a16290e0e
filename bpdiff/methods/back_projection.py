"""The paper's method."""

from collections.abc import Callable
from typing import Any

from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff.diffusion.denoising import Denoiser, Guidance
from bpdiff.diffusion.samplers import AnySampler
from bpdiff.errors import BpdiffError, require_positive
from bpdiff.methods.method import BoundNetwork, Method
from bpdiff.methods.views import in_four_views
from bpdiff.nn import RawData, SwitchNet, WideBNet


class BackProjectionDiffusion(Method):
    """The paper's method: a latent F brings the data Λ onto the grid, and a score network S denoises, given that.

        α = F(Λ)                                            (equation 56)
        D(x, Λ, σ) = c_skip x + c_out S(c_in x, c_noise, α)   (Algorithm 1)

    Both learn together, by the denoising loss of equation 65. The latent reads data that are normalised to zero mean
    and unit variance at each frequency. The diffused variable x is the blurred medium, less the training media's mean
    at each pixel, over their standard deviation.

    Args:
        latent: any `nnx.Module` from complex data (batch, frequency, receiver, source) to (batch, y, x, channel).
        network: any `nnx.Module` called as `(noisy (batch, y, x), c_noise (batch,), latent)`, giving (batch, y, x).
        blur: the standard deviation, from 0 to 1 pixels, of the Gaussian that smooths the media to be learned.
        sharp: diffuse the unblurred medium with no mean subtracted, as `Method` describes.
        weighted: the paper's loss weighs the squared error by λ = 1 + 1/σ². Without that weight the high noise levels
            count for more, and it is those that teach the network to read the data.
        random_turns: each call of the network in a sample sees image and latent turned by a random quarter turn. The
            spread of the samples then includes the network's own error. It is for media that have no up and down,
            and a latent whose images turn with the medium, as EquiNet's do.
        random_shifts: likewise, shifted by up to two pixels. It is for any media, and changes only a convolutional
            network that works on coarser grids.
        temperature: τ widens the samples by that factor, for a network whose intervals cover too little. The sampler
            is given D(x, σ/τ), which for a Gaussian posterior is the exact denoiser of one τ times as wide.

    Examples:
        >>> ring, rngs = bpdiff.Acquisition(), nnx.Rngs(0)
        >>> latent = nn.EquiNet(ring, rngs=rngs)
        >>> bpdiff.BackProjectionDiffusion(latent, nn.ScoreCNN(latent.channels, rngs=rngs))
        BackProjectionDiffusion(EquiNet, ScoreCNN)
    """

    source = "the paper's method, Back-Projection Diffusion"

    def __init__(
        self,
        latent: nnx.Module,
        network: nnx.Module,
        *,
        blur: float = 0.5,
        sharp: bool = False,
        weighted: bool = True,
        random_turns: bool = False,
        random_shifts: bool = False,
        temperature: float = 1.0,
    ) -> None:
        super().__init__(latent, network, blur, sharp=sharp)
        if (random_turns or random_shifts) and isinstance(latent, RawData | SwitchNet | WideBNet):
            raise BpdiffError(
                f"The images of {type(latent).__name__} do not move with the medium. Leave out random_turns and "
                "random_shifts, or use EquiNet."
            )
        self.weighted, self.random_turns, self.random_shifts = weighted, random_turns, random_shifts
        require_positive("temperature", temperature)
        self.temperature = temperature

    def losses(self, network: BoundNetwork, targets: Any) -> Float[Array, " batch"]:
        losses = super().losses(network, targets)
        return losses if self.weighted else losses / (1 + targets.sigma**-2)

    def sample(
        self, network: BoundNetwork, key: PRNGKeyArray, grid_size: int, sampler: AnySampler, guidance: Guidance | None
    ) -> Float[Array, "y x channel"]:
        def tempered(denoise: Denoiser) -> Denoiser:
            def wider(x: Array, sigma: Array) -> Array:
                return denoise(x, sigma / self.temperature)

            return guidance(wider) if guidance else wider

        return super().sample(network, key, grid_size, sampler, tempered)

    def networks_of_samples(self, network: Any, latent: Any) -> Callable[[PRNGKeyArray], BoundNetwork]:
        if self.random_turns or self.random_shifts:
            return in_four_views(network, latent, self.random_turns, self.random_shifts)
        return super().networks_of_samples(network, latent)
