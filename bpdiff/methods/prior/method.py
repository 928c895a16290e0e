"""A diffusion prior as one `Method`."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.diffusion.samplers import AnySampler
from bpdiff.inverse.fit import Findings
from bpdiff.inverse.optimisers.quadratic import level_in_band
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.loop import Selected
from bpdiff.methods.fits import fit_each
from bpdiff.methods.likelihood import Likelihood
from bpdiff.methods.method import Draw, Method, Normalisation
from bpdiff.methods.pairs import Batching, Pairs, TrainingSet
from bpdiff.methods.prior.pairs import ImageWindows
from bpdiff.methods.prior.scale import Scaled, unit_of_estimate
from bpdiff.methods.validation import Validation
from bpdiff.nn.unet import UNet
from bpdiff.physics.acquisition import Acquisition
from bpdiff.typing import Data, Progress

NETWORK_SIZES = {"width": 48, "depth": 2}  # of the default network, which takes 50 ms for 128 × 128 points on one core

_FEWEST_IMAGES = 100  # a rule of thumb: so many have about as many pixels as the default network has weights
_PROBES = 2  # of the noise, whose level is needed only roughly


class BlankLatent(nnx.Module):
    """One image of zeros, so that any network that takes a latent can be a prior's."""

    channels = 1

    def __init__(self, acquisition: Acquisition | None = None, *, rngs: Any = None) -> None:
        pass

    def __call__(self, conditions: Scaled) -> Float[Array, "batch y x 1"]:
        return jnp.zeros((*conditions.estimate.shape, 1))


class DiffusionPrior(Method):
    """A diffusion model of media alone. The physics is added when it samples, so it serves any rig, grid and noise.

    It is not the paper's method, but the baseline that the field calls plug-and-play diffusion. It trains on windows of
    images, with no data and no solve. It sees each medium in a unit of its own, η = unit · x, so the images may have
    any scale. It learns sizes in pixels.

    `Model.sample` first fits Gauss–Newton to the data, which gives the unit, the noise and the rig's errors. Then a
    `diffusion.PosteriorSampler` alternates between the denoiser and the linearised likelihood.

    Args:
        network: `nn.UNet(1, width=48, depth=2)` by default. Any network of `Method` serves if it takes every size of
            image. Its latent is one channel of zeros.
        blur: the standard deviation, from 0 to 1 pixels, of the Gaussian that smooths its samples.
        rngs: for the initial weights of the default network; `nnx.Rngs(0)` by default.

    Examples:
        >>> images, method = bpdiff.random_media("cells", 100, grid_size=16), bpdiff.DiffusionPrior()
        >>> prior = bpdiff.train(method, media=images, num_steps=2, show_progress=False)
        >>> prior.generate(3, grid_size=21).shape
        (3, 21, 21)
    """

    source = "a diffusion prior, which is not the paper's method, and solves the wave equation as it samples"
    needs_solved_pairs = False
    solves_the_equation = True
    is_prior = True
    any_acquisition = True
    num_images: int | None = None  # that it was trained on, unless they were endless
    recipe: ClassVar[Mapping[str, Any]] = {
        "num_steps": 6000,
        "batch_size": 8,
        "optimizer": "muon",
        "learning_rate": 4e-3,
        "weight_decay": 0.1,
        "warmup": 0.02,
        "ema_decay": 0.997,
        "noise_levels": "lognormal",
        "crop": 48,
        "checkpoint_every": 500,
    }
    data_recipe: ClassVar[Mapping[str, Any]] = {"num_train": 0, "num_validation": 0, "order": 6}

    def __init__(self, network: nnx.Module | None = None, *, blur: float = 0.0, rngs: nnx.Rngs | None = None) -> None:
        if network is None:
            network = UNet(BlankLatent.channels, **NETWORK_SIZES, rngs=nnx.Rngs(0) if rngs is None else rngs)
        super().__init__(BlankLatent(), network, blur, sharp=True)  # the likelihood is that of the medium itself

    def prepare(self, data: Data, acquisition: Acquisition) -> Scaled:
        return self.examine(data, acquisition, Request.of(acquisition), lambda _: None)[0]

    def examine(
        self, data: Data, acquisition: Acquisition, request: Request, progress: Progress
    ) -> tuple[Scaled, tuple[Findings, ...]]:
        def one(selected: Selected, findings: Findings) -> tuple[Likelihood, Findings]:
            misfit, n = selected.fit.misfit, acquisition.grid_size
            precision = float(level_in_band(misfit.spectrum(_PROBES).reshape(-1, n, n // 2 + 1)[0].astype(float)))
            unit, doubts = unit_of_estimate(misfit.stack[0], precision)
            return Likelihood.of(selected, unit), dataclasses.replace(findings, doubts=findings.doubts + doubts)

        likelihoods, findings = zip(*fit_each(data, acquisition, request, progress, one), strict=True)
        units = np.array([own.unit for own in likelihoods], np.float32)
        return Scaled(np.stack([own.unit * own.estimate for own in likelihoods]), units, likelihoods), findings

    def blank(self, acquisition: Acquisition) -> Scaled:
        return self.unconditioned(acquisition.grid_size)

    def unconditioned(self, grid_size: int) -> Scaled:
        unit = self.statistics.eta_std if self.statistics else 1
        return Scaled(np.zeros((1, grid_size, grid_size), np.float32), np.full(1, unit, np.float32))

    def normalised(self, conditions: Scaled) -> Scaled:
        return conditions._replace(likelihoods=None)

    def normalisation(self, conditions: Scaled) -> Normalisation:
        return Normalisation(np.zeros_like(conditions.estimate), conditions.unit[:, None, None])

    def pairs(self, training: TrainingSet, batching: Batching, cache: Path | None) -> Pairs:
        for caveat in _too_few(training.count):
            warnings.warn(caveat, stacklevel=2)
        return ImageWindows(training, batching)

    def finish(self, pairs: Pairs, validation: Validation | None, draw: Draw) -> Self:
        assert isinstance(pairs, ImageWindows)
        return self.replace(num_images=pairs.training.count)

    def fitted(self) -> dict[str, Any]:
        return {} if self.num_images is None else {"num_images": self.num_images}

    def with_fitted(self, records: Mapping[str, Any]) -> Self:
        return self.replace(num_images=records.get("num_images"))

    def caveats(self, sampler: AnySampler, blur: float | None = None) -> list[str]:
        return _too_few(self.num_images)


def _too_few(count: int | None) -> list[str]:
    caveat = (
        f"This prior has only {count} training images, and may learn them by heart. Its samples would then copy their "
        f"details, with error bars that are too narrow. Train on {_FEWEST_IMAGES} or more (a fifth of a folder is kept "
        "aside), and check it with `evaluate`."
    )
    return [caveat] if count is not None and count < _FEWEST_IMAGES else []
