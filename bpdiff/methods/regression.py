"""The paper's deterministic baselines."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff.diffusion.denoising import Denoiser, Guidance
from bpdiff.diffusion.samplers import AnySampler
from bpdiff.diffusion.schedule import NoiseLevels
from bpdiff.errors import BpdiffError
from bpdiff.methods.method import BoundNetwork, Method, Targets
from bpdiff.methods.pairs import Batching, Pairs, TrainingSet
from bpdiff.methods.statistics import Statistics
from bpdiff.methods.supervised import SolvedPairs


class Regression(Method):
    """One estimate of the medium, trained by its mean squared error (equation 68). It gives no error bars.

        η ≈ S(0, 0, F(Λ))

    The network S is called as in `BackProjectionDiffusion`, with zeros for the noisy image and for c_noise, so any
    network serves both. As in the paper, neither the data nor the media are normalised.

    Args:
        latent: any `nnx.Module` from complex data (batch, frequency, receiver, source) to (batch, y, x, channel).
        network: such as `nn.EquiNetHead`.
        blur: the standard deviation, from 0 to 1 pixels, of the Gaussian that smooths the media to be learned.

    Examples:
        >>> ring, rngs = bpdiff.Acquisition(), nnx.Rngs(0)
        >>> latent = nn.EquiNet(ring, init="glorot", rngs=rngs)
        >>> bpdiff.Regression(latent, nn.EquiNetHead(latent.channels, rngs=rngs))
        Regression(EquiNet, EquiNetHead)
    """

    source = "a deterministic baseline of the paper"
    deterministic = True
    recipe: ClassVar[Mapping[str, Any]] = {"train.ema_decay": 0.0}

    def __init__(self, latent: nnx.Module, network: nnx.Module, *, blur: float = 0.5) -> None:
        super().__init__(latent, network, blur)

    def pairs(self, training: TrainingSet, batching: Batching, cache: Path | None) -> Pairs:
        assert training.solved
        unchanged, blank = Statistics.identity(training.acquisition.grid_size), self.blank(training.acquisition)
        return SolvedPairs(training.solved, batching, cache, self.prepare, blank, lambda _: unchanged)

    def targets(self, clean: Array, key: PRNGKeyArray, levels: NoiseLevels) -> Targets:
        return Targets(clean)

    def losses(self, network: BoundNetwork, targets: Targets) -> Float[Array, " batch"]:
        estimate = network(jnp.zeros_like(targets.clean), jnp.zeros(len(targets.clean)))
        return jnp.mean((estimate - targets.clean) ** 2, axis=(1, 2, 3))

    def denoiser(self, network: BoundNetwork) -> Denoiser:
        raise BpdiffError("A regression has no denoiser, so it has no score and takes no guidance. Use its `sample`.")

    def sample(
        self, network: BoundNetwork, key: PRNGKeyArray, grid_size: int, sampler: AnySampler, guidance: Guidance | None
    ) -> Float[Array, "y x channel"]:
        if guidance:
            guidance(self.denoiser(network))
        return network(jnp.zeros((grid_size, grid_size, 1)), jnp.zeros(()))
