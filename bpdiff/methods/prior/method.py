"""A diffusion prior as one `Method`."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from flax import nnx

from bpdiff.diffusion.posterior_samplers import POSTERIOR_SAMPLERS
from bpdiff.errors import BpdiffError
from bpdiff.inverse.invert import fit_each
from bpdiff.inverse.request import Request
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import Measurements
from bpdiff.methods.method import Method, Normalisation
from bpdiff.methods.pairs import Batching, Pairs, TrainingSet
from bpdiff.methods.prior.drawing import Estimator, Fitted
from bpdiff.methods.prior.pairs import ImageWindows
from bpdiff.methods.prior.scale import Scaled
from bpdiff.methods.sampling import Draw, Engine, Sampling
from bpdiff.methods.supervised import require_unchanged
from bpdiff.nn.fixed_latents import BlankLatent
from bpdiff.nn.unet import UNet
from bpdiff.physics.acquisition import Acquisition, require_fine_grid
from bpdiff.progress import search_progress
from bpdiff.typing import Data, Media

NETWORK_SIZES = {"width": 48, "depth": 2}  # of the default network, which takes 50 ms for 128 × 128 points on one core

_FEWEST_IMAGES = 100  # a rule of thumb: so many have about as many pixels as the default network has weights


class DiffusionPrior(Method):
    """A diffusion model of media alone. The physics is added when it samples, so it serves any rig, grid and noise.

    It is not the paper's method, but the baseline that the field calls plug-and-play diffusion. It trains on windows of
    images, with no data and no solve. It sees each medium in a unit of its own, η = unit · x, so the images may have
    any size, offset and range. It learns sizes in pixels.

    `Model.sample` first fits Gauss–Newton to the data, which gives the unit, the noise and the rig's errors. Then a
    `diffusion.PosteriorSampler` alternates between the denoiser and the linearised likelihood. Where the fit leaves the
    noise, a gain or a faint object uncertain, each sample has its own.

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
    samplers = POSTERIOR_SAMPLERS
    any_acquisition = takes_any_images = True
    num_images: int | None = None  # that it was trained on, unless they were endless
    recipe: ClassVar[Mapping[str, Any]] = {
        "train.num_steps": 6000,
        "train.batch_size": 8,
        "train.optimizer": "muon",
        "train.learning_rate": 4e-3,
        "train.weight_decay": 0.1,
        "train.warmup": 0.02,
        "train.ema_decay": 0.997,
        "train.noise_levels": "lognormal",
        "train.crop": 48,
        "train.checkpoint_every": 500,
        "data.num_train": 0,
        "data.num_validation": 0,
        "data.order": 6,
    }

    def __init__(self, network: nnx.Module | None = None, *, blur: float = 0.0, rngs: nnx.Rngs | None = None) -> None:
        if network is None:
            network = UNet(BlankLatent.channels, **NETWORK_SIZES, rngs=nnx.Rngs(0) if rngs is None else rngs)
        super().__init__(BlankLatent(), network, blur, sharp=True)  # the likelihood is that of the medium itself

    def prepare(self, data: Data, acquisition: Acquisition) -> Scaled:
        fitted = fit_each(data, acquisition, Request.of(acquisition), lambda _: None, Fitted.of)
        units = np.array([one.likelihood.unit for one in fitted], np.float32)
        return Scaled(np.zeros((len(data), *acquisition.grid.shape), np.float32), units)

    def blank(self, acquisition: Acquisition) -> Scaled:
        return self.unconditioned(acquisition.grid_size)

    def unconditioned(self, grid_size: int) -> Scaled:
        unit = self.statistics.eta_std if self.statistics else 1
        return Scaled(np.zeros((1, grid_size, grid_size), np.float32), np.full(1, unit, np.float32))

    def estimator(self, num_steps: int) -> Estimator:
        return Estimator(num_steps=num_steps)

    def normalised(self, conditions: Scaled) -> Scaled:
        return conditions

    def normalisation(self, conditions: Scaled) -> Normalisation:
        return Normalisation(conditions.zeros, conditions.unit[:, None, None])

    def simulated_part(self, recipe: Recipe, batching: Batching, media: Media | None) -> Recipe:
        require_unchanged(self, **{"transform=": batching.transform, "train.noise": batching.noise})
        if recipe.num_validation:
            raise BpdiffError(
                "A prior trains without data, so it has no validation media. Leave num_validation at 0, and score the "
                "trained prior with `evaluate`."
            )
        return dataclasses.replace(recipe, num_train=0, num_test=0)

    def pairs(self, training: TrainingSet, batching: Batching, cache: Path | None) -> Pairs:
        for caveat in _too_few(training.count):
            warnings.warn(caveat, stacklevel=2)
        return ImageWindows(training, batching)

    def finish(self, pairs: Pairs, validation: Measurements | None, engine: Engine, show_progress: bool) -> Self:
        assert isinstance(pairs, ImageWindows)
        return self.replace(num_images=pairs.training.count)

    def fitted(self) -> dict[str, Any]:
        return {} if self.num_images is None else {"num_images": self.num_images}

    def with_fitted(self, records: Mapping[str, Any]) -> Self:
        return self.replace(num_images=records.get("num_images"))

    def draw(self, data: Data, acquisition: Acquisition, request: Request, sampling: Sampling) -> list[Draw]:
        require_fine_grid(acquisition)  # the samplers solve the whole wave equation, also for a camera
        with search_progress() as progress:
            fitted = fit_each(data, acquisition, request, progress, Fitted.of)
        if isinstance(sampling.sampler, Estimator):
            fitted = [one.without_spread() for one in fitted]
        denoise, caveats = sampling.engine.prior_denoiser(self), _too_few(self.num_images)
        return [
            one.draw(denoise, values, request.background, sampling.after(at))._replace(caveats=caveats)
            for at, (values, one) in enumerate(zip(data, fitted, strict=True))
        ]


def _too_few(count: int | None) -> tuple[str, ...]:
    caveat = (
        f"This prior has only {count} training images, and may learn them by heart. Its samples would then copy their "
        f"details, with error bars that are too narrow. Train on {_FEWEST_IMAGES} or more (a fifth of a folder is kept "
        "aside), and check it with `evaluate`."
    )
    return (caveat,) if count is not None and count < _FEWEST_IMAGES else ()
