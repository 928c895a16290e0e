"""The paper's method."""

from typing import Any

from flax import nnx
from jaxtyping import Array, Float

from bpdiff.methods.method import BoundNetwork, Method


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

    Examples:
        >>> ring, rngs = bpdiff.Acquisition(), nnx.Rngs(0)
        >>> latent = nn.EquiNet(ring, rngs=rngs)
        >>> bpdiff.BackProjectionDiffusion(latent, nn.ScoreCNN(latent.channels, rngs=rngs))
        BackProjectionDiffusion(EquiNet, ScoreCNN)
    """

    source = "the paper's method, Back-Projection Diffusion"

    def __init__(
        self, latent: nnx.Module, network: nnx.Module, *, blur: float = 0.5, sharp: bool = False, weighted: bool = True
    ) -> None:
        super().__init__(latent, network, blur, sharp=sharp)
        self.weighted = weighted

    def losses(self, network: BoundNetwork, targets: Any) -> Float[Array, " batch"]:
        losses = super().losses(network, targets)
        return losses if self.weighted else losses / (1 + targets.sigma**-2)
