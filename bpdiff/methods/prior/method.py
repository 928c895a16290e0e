"""A diffusion prior as one `Method`."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import jax
import numpy as np
from flax import nnx
from jax.tree_util import Partial

from bpdiff.diffusion.posterior_samplers import POSTERIOR_SAMPLERS
from bpdiff.errors import BpdiffError
from bpdiff.inverse.fit import Fit
from bpdiff.inverse.invert import fit_each
from bpdiff.inverse.noise import chi_square, counted
from bpdiff.inverse.optimisers.quadratic import level_in_band
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.inverse.request import Request
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import Measurements
from bpdiff.media.blur import blur
from bpdiff.methods.method import Method, Normalisation
from bpdiff.methods.pairs import Batching, Pairs, TrainingSet
from bpdiff.methods.prior.likelihood import VariableLikelihood
from bpdiff.methods.prior.pairs import ImageWindows
from bpdiff.methods.prior.scale import Scaled, unit_of_estimate
from bpdiff.methods.sampling import Draw, Engine, Sampling, require_no_overflow
from bpdiff.methods.supervised import require_unchanged
from bpdiff.nn.fixed_latents import BlankLatent
from bpdiff.nn.unet import UNet
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.green.free_space import media_at_once
from bpdiff.physics.threads import in_parallel
from bpdiff.progress import search_progress
from bpdiff.typing import Data, Media, Samples

NETWORK_SIZES = {"width": 48, "depth": 2}  # of the default network, which takes 50 ms for 128 × 128 points on one core

_FEWEST_IMAGES = 100  # a rule of thumb: so many have about as many pixels as the default network has weights
# The truth's own χ² is 1 ± 1/√N for N data. On very precise data, the errors of a small network and of the grid
# alone bring that of the samples to 1.7.
_HIGHEST_CHI_SQUARE, _DEVIATIONS = 2, 5
_PROBES = 2  # of the noise, whose level is needed only roughly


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
    samplers = POSTERIOR_SAMPLERS
    any_acquisition = True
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
        fitted = fit_each(data, acquisition, Request.of(acquisition), lambda _: None, _with_likelihood)
        units = np.array([likelihood.unit for _, likelihood in fitted], np.float32)
        return Scaled(np.zeros((len(data), *acquisition.grid.shape), np.float32), units)

    def blank(self, acquisition: Acquisition) -> Scaled:
        return self.unconditioned(acquisition.grid_size)

    def unconditioned(self, grid_size: int) -> Scaled:
        unit = self.statistics.eta_std if self.statistics else 1
        return Scaled(np.zeros((1, grid_size, grid_size), np.float32), np.full(1, unit, np.float32))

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
        with search_progress() as progress:
            fitted = fit_each(data, acquisition, request, progress, _with_likelihood)
        draws = []
        for at, (values, (fit, likelihood)) in enumerate(zip(data, fitted, strict=True)):
            media = likelihood.unit * self._variables(likelihood, sampling.after(at))
            media += 0 if request.background is None else request.background.real
            assert fit.noise is not None
            chi_squares = chi_square(values - np.array([fit.predicted(eta) for eta in media]), fit.noise)
            reasons, caveats = _unless_fitting(chi_squares.mean(), fit.noise), _too_few(self.num_images)
            draws.append(Draw(blur(media, sampling.blur), fit, reasons, caveats, chi_square=chi_squares))
        return draws

    def _variables(self, likelihood: VariableLikelihood, sampling: Sampling) -> Samples:
        """The samples of one medium. The host linearises for each of them, so each is a task of its own."""
        denoise, first = sampling.engine.prior_denoiser(self), likelihood.at_estimate()
        denoise = Partial(sampling.guidance(denoise)) if sampling.guidance else denoise
        medium_key = jax.random.fold_in(jax.random.key(sampling.seed), sampling.first_index)
        about = functools.partial(likelihood.about, at_estimate=first)

        def one(sample: int) -> np.ndarray:
            key = jax.random.fold_in(medium_key, sample)
            return np.asarray(sampling.sampler(denoise, first, key, likelihood.estimate.shape, about))

        variables = in_parallel(
            one, range(sampling.num_samples), media_at_once(likelihood.likelihood.instrument.stated)
        )
        return require_no_overflow(np.array(variables), sampling)


def _with_likelihood(fit: Fit) -> tuple[Fit, VariableLikelihood]:
    assert fit.likelihood
    precision = float(level_in_band(fit.likelihood.spectrum(_PROBES)[0].astype(float)))
    explains_data = fit.converged and fit.likelihood.powers.unexplained_share <= POOR_FIT
    unit, reasons = unit_of_estimate(fit.likelihood.eta[0], precision, explains_data)
    return fit.without_fields().with_warnings(*reasons), VariableLikelihood.of(fit, unit)


def _unless_fitting(mean_chi_square: float, noise: np.ndarray) -> tuple[str, ...]:
    """A warning if samples that were drawn to fit the data have too large a χ²."""
    if mean_chi_square <= _HIGHEST_CHI_SQUARE + _DEVIATIONS / np.sqrt(counted(noise)):
        return ()
    return (
        f"The samples do not fit the data: their χ² is {mean_chi_square:.3g}, where noise alone gives 1. The medium "
        "may be unlike the prior's images, the noise larger than stated, or the sampler's steps too few. Try more "
        "steps, and compare with what `bpdiff invert` finds.",
    )


def _too_few(count: int | None) -> tuple[str, ...]:
    caveat = (
        f"This prior has only {count} training images, and may learn them by heart. Its samples would then copy their "
        f"details, with error bars that are too narrow. Train on {_FEWEST_IMAGES} or more (a fifth of a folder is kept "
        "aside), and check it with `evaluate`."
    )
    return (caveat,) if count is not None and count < _FEWEST_IMAGES else ()
