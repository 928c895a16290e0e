"""The Gauss–Newton method as one `Method`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff import resources
from bpdiff.diffusion.samplers import SAMPLERS, sampler_name
from bpdiff.errors import BpdiffError
from bpdiff.inverse.invert import fit_each
from bpdiff.inverse.request import Request
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import Measurements
from bpdiff.media.blur import blur
from bpdiff.methods.gauss_newton.calibration import Calibration
from bpdiff.methods.gauss_newton.denoiser import Unrolled
from bpdiff.methods.gauss_newton.detail import textured_share
from bpdiff.methods.gauss_newton.error_bars import Examined, Validated, best_calibration, by_network, of_absorption
from bpdiff.methods.gauss_newton.evidence import Evidence, stack, wanted_factor
from bpdiff.methods.gauss_newton.familiarity import Familiarity
from bpdiff.methods.gauss_newton.pairs import EvidencePairs
from bpdiff.methods.gauss_newton.settings import GaussNewtonSettings
from bpdiff.methods.gauss_newton.views import in_random_views
from bpdiff.methods.gauss_newton.volumes import linearised_draw
from bpdiff.methods.method import BoundNetwork, Method, Normalisation
from bpdiff.methods.pairs import Batching, Pairs, TrainingSet
from bpdiff.methods.sampling import Draw, Engine, Sampling
from bpdiff.methods.supervised import require_unchanged
from bpdiff.methods.views import VIEW_STREAM
from bpdiff.physics.acquisition import Acquisition, is_volume
from bpdiff.physics.inputs import checked_media
from bpdiff.physics.materials import made_passive
from bpdiff.progress import progress_bar, search_progress
from bpdiff.typing import Contrast, Data, Image, Media, Progress, Samples

_CALIBRATIONS = ("calibrations", "absorption_calibrations")  # attributes, and their names in a file
_FAMILIAR_PAIRS = 600  # from which the alarm learns what is usual
# Samples a medium that calibrate a sampler: the most, unless they would take more denoiser calls than the last figure.
_MOST_SAMPLES, _MOST_CALLS = 16, 1024
# A change of contrast that the data call for must exceed both. On 100 validation media of `triangles`, none did.
_CLEAR_CHANGE, _CLEAR_DEVIATIONS = 0.01, 6
_UNCALIBRATED = (
    "This model was not calibrated on validation media, so its error bars may be too narrow, and it cannot warn of "
    "unfamiliar data. Train it to the end, with validation media (data.num_validation or num_validation=)."
)
_TEXTURED = (
    "This medium is full of detail as fine as the waves resolve, more than those that the model was calibrated on. It "
    "probably has finer detail too, which the samples lack, so their error bars are too narrow. Widen them by "
    "`calibrated_on` with a few dozen examples, or train a prior on images like it."
)


class EvidenceLatent(nnx.Module):
    """The evidence is gathered on the host and has no weights, so this passes it on."""

    channels = 2

    def __init__(self, acquisition: Acquisition | None = None, *, rngs: Any = None) -> None:
        pass

    def __call__(self, evidence: Evidence) -> Evidence:
        return evidence


class GaussNewtonDiffusion(Method):
    """Diffusion of the change to a Gauss–Newton estimate. It is not the paper's method.

        η = estimate + unit · x,    −log p(data | x) ≈ ½ xᵀPx − descent·x

    Each measurement costs an inversion, which takes seconds. In return it trains in under an hour on a laptop, from
    media alone, and serves every noise level. Training ends by calibrating the error bars on the validation media.
    The manual's page on the method derives it.

    Args:
        network: by default three unrolled stages of width 32. One of your own is called as `(noisy, c_noise,
            evidence)`, where `evidence` has the fields `estimate`, `descent` and `precision` (batch, y, x), and `unit`
            and `typical_precision` (batch,).
        blur: the standard deviation, from 0 to 1 pixels, of the Gaussian that smooths its samples.
        any_acquisition: train on random acquisitions too, and take data from any.
        settings: `GaussNewtonSettings()` by default.
        rngs: for the initial weights of the default network; `nnx.Rngs(0)` by default.

    Examples:
        >>> bpdiff.GaussNewtonDiffusion(settings=bpdiff.GaussNewtonSettings(noise_range=(0.01, 0.5)))
        GaussNewtonDiffusion(EvidenceLatent, Unrolled)
    """

    source = "Gauss–Newton diffusion, which is not the paper's and solves the wave equation"
    recipe: ClassVar[Mapping[str, Any]] = {
        "train.num_steps": 6000,
        "train.batch_size": 8,
        "train.optimizer": "muon",
        "train.learning_rate": 6e-3,
        "train.warmup": 0.02,
        "train.ema_decay": 0.99,
        "train.loss": "root",
        "train.noise_levels": "logarithmic",
        "train.checkpoint_every": 500,
        "train.validate_every": 2000,
        # It solves no training media, and its validation data come from another stencil than its inversion's.
        "data.num_train": 0,
        "data.num_validation": 24,
        "data.order": 6,
    }

    def __init__(
        self,
        network: nnx.Module | None = None,
        *,
        blur: float = 0.5,
        any_acquisition: bool = False,
        settings: GaussNewtonSettings | None = None,
        rngs: nnx.Rngs | None = None,
    ) -> None:
        if network is None:
            network = Unrolled(rngs=nnx.Rngs(0) if rngs is None else rngs)
        if "latent_channels" in dict(getattr(network, "arguments", ())):
            raise BpdiffError(f"{type(network).__name__} reads images, not evidence. Leave the network out.")
        super().__init__(EvidenceLatent(), network, blur, sharp=True)  # the likelihood is that of the medium itself
        self.any_acquisition, self.settings = any_acquisition, settings or GaussNewtonSettings()
        self.calibrations: dict[str, Calibration] = {}  # by the name of the sampler
        self.absorption_calibrations: dict[str, Calibration] = {}  # likewise; without any it is not drawn
        self.familiarity: Familiarity | None = None

    def examine(
        self, data: Data, acquisition: Acquisition, request: Request | None = None, progress: Progress = lambda _: None
    ) -> list[Examined]:
        """Gauss–Newton's fit of each measurement of a flat batch, with its evidence."""
        keep = functools.partial(Examined.of, settings=self.settings)
        return fit_each(data, acquisition, request or Request.of(acquisition), progress, keep)

    def prepare(self, data: Data, acquisition: Acquisition) -> Evidence:
        def evidence(fit: Any) -> Evidence:
            return Examined.of(fit, self.settings).evidence

        return stack(fit_each(data, acquisition, Request.of(acquisition), lambda _: None, evidence))

    def blank(self, acquisition: Acquisition) -> Evidence:
        image, number = np.ones((1, acquisition.grid_size, acquisition.grid_size), np.float32), np.ones(1, np.float32)
        return Evidence(image, image, image, number, number, number, number)

    def normalised(self, conditions: Evidence) -> Evidence:
        return conditions

    def latent_images(self, latent: Evidence) -> Float[Array, "batch y x channel"]:
        return jnp.stack([latent.estimate, latent.descent], axis=-1)

    def normalisation(self, conditions: Evidence) -> Normalisation:
        return Normalisation(conditions.estimate, conditions.unit[:, None, None])

    # Training.

    def simulated_part(self, recipe: Recipe, batching: Batching, media: Media | None) -> Recipe:
        changes = {"transform=": batching.transform, "train.noise": batching.noise, "train.crop": batching.crop}
        require_unchanged(self, **changes)
        if media is not None:
            checked_media(media, recipe.acquisition)
        return recipe

    def pairs(self, training: TrainingSet, batching: Batching, cache: Path | None) -> Pairs:
        return EvidencePairs(training, batching, self.settings, self.any_acquisition, cache)

    def finish(self, pairs: Pairs, validation: Measurements | None, engine: Engine, show_progress: bool) -> Self:
        if validation is None:
            warnings.warn(_UNCALIBRATED, stacklevel=2)
            return self
        clean = validation.first(self.settings.calibration_media)

        def examples() -> Iterator[tuple[Examined, Contrast]]:
            with progress_bar("Calibrating", 2 * clean.count, "media", show=show_progress) as bar:
                for source in (clean, clean.with_noise(self.settings.calibration_noise, seed=0)):
                    for rows in source.chunks(resources.core_count()):
                        yield from zip(
                            self.examine(source.data(rows), source.acquisition), source.media(rows), strict=True
                        )
                        bar.update(len(rows))

        return self.calibrated(examples(), pairs, engine)

    def calibrated(self, examples: Iterable[tuple[Examined, Contrast]], pairs: Pairs, engine: Engine) -> Self:
        """The method with its error bars and its alarm fitted to these examples, each a fit with its true medium.

        The absorption is calibrated too, and from then on drawn, if some of the media have one.
        """
        assert isinstance(pairs, EvidencePairs)
        seen: list[Evidence] = []
        validated: dict[str, list[Validated]] = {name: [] for name in self.settings.calibrated_samplers}
        for index, (examined, medium) in enumerate(examples):
            seen.append(examined.evidence)
            for name, each in validated.items():
                sampler = SAMPLERS[name]()
                count = max(min(_MOST_SAMPLES, _MOST_CALLS // sampler.num_steps), 2)
                each.append(Validated.of(self, examined, medium, Sampling(engine, sampler, count, 0).after(index)))
        lossy = {name: [one.absorption for one in each if one.absorption] for name, each in validated.items()}
        return self.replace(
            calibrations={name: best_calibration(each, self.blur) for name, each in validated.items()},
            absorption_calibrations={name: Calibration.fit(each, self.blur) for name, each in lossy.items() if each},
            familiarity=Familiarity.fit([pairs.pair(number)[0] for number in range(_FAMILIAR_PAIRS)], seen),
        )

    def fitted(self) -> dict[str, Any]:
        if self.familiarity is None:
            return {}
        records = {
            name: {sampler: dataclasses.asdict(one) for sampler, one in getattr(self, name).items()}
            for name in _CALIBRATIONS
        }
        return records | {"familiarity": dataclasses.asdict(self.familiarity)}

    def with_fitted(self, records: Mapping[str, Any]) -> Self:
        tables = {
            name: {sampler: Calibration(**fields) for sampler, fields in records.get(name, {}).items()}
            for name in _CALIBRATIONS
        }
        familiarity = Familiarity(**records["familiarity"]) if "familiarity" in records else None
        return self.replace(**tables, familiarity=familiarity)

    # Sampling.

    def draw(self, data: Data, acquisition: Acquisition, request: Request, sampling: Sampling) -> list[Draw]:
        with search_progress(is_volume(acquisition)) as progress:
            if is_volume(acquisition):
                fits = fit_each(data, acquisition, request, progress, lambda fit: fit)
                return [linearised_draw(fit, sampling.after(at), progress) for at, fit in enumerate(fits)]
            examined = self.examine(data, acquisition, request, progress)
        return self.draw_from(examined, sampling)

    def draw_from(self, examined: Sequence[Examined], sampling: Sampling) -> list[Draw]:
        """`draw`, from fits that are made already."""
        each = zip(examined, by_network(self, [one.evidence for one in examined], sampling), strict=True)
        return [self._calibrated_draw(one, samples, sampling.after(at)) for at, (one, samples) in enumerate(each)]

    def networks_of_samples(self, network: Any, latent: Evidence) -> Callable[[PRNGKeyArray], BoundNetwork]:
        if not self.settings.random_views:
            return super().networks_of_samples(network, latent)
        return lambda key: in_random_views(network, latent, jax.random.fold_in(key, VIEW_STREAM))

    def _calibrated_draw(self, examined: Examined, change: Samples, sampling: Sampling) -> Draw:
        """`change` holds the network's own samples of one medium, less its background."""
        fit, evidence, _, rival = examined
        assert fit.eta is not None
        reasons: tuple[str, ...] = ()
        if calibration := _for_sampler(self.calibrations, sampling):
            change = examined.with_discrepancy(change, calibration.discrepancy, calibration.has_inclusions, sampling)
            change = calibration.widened(change, evidence, [sampling.seed, sampling.first_index])
            reasons = _warnings_of_contrast(change.mean(0), evidence) if getattr(self.network, "contrasts", ()) else ()
        change, density = examined.with_density(change, sampling)
        media = change + (fit.eta - evidence.estimate)
        texture = textured_share(blur(change, self.blur), fit.acquisition) if len(change) > 1 else 0.0
        is_textured = calibration is not None and texture > calibration.most_texture
        return Draw(
            blur(media, sampling.blur),
            fit.without_fields(),
            reasons,
            self.caveats(sampling) + (_TEXTURED,) * is_textured,
            float(self.familiarity.distance([evidence])[0]) if self.familiarity else 0.0,
            self._absorption(examined, media, sampling),
            density=None if density is None else 1 + blur(density - 1, sampling.blur),
            rival=rival and self.draw_from([rival], sampling)[0],
        )

    def _absorption(self, examined: Examined, media: Samples, sampling: Sampling) -> Samples | None:
        """Samples of the absorption, independent of the real `media`, if it was estimated and is calibrated."""
        fit, evidence, own = examined.fit, examined.of_absorption, of_absorption(sampling)
        if evidence is None or not (calibration := _for_sampler(self.absorption_calibrations, sampling)):
            return None
        change = calibration.widened(by_network(self, [evidence], own)[0], evidence, [own.seed, own.first_index])
        absorption, real = blur(np.stack([change + (fit.absorption - evidence.estimate), media]), sampling.blur)
        return made_passive(absorption, real, fit.acquisition)

    def caveats(self, sampling: Sampling) -> tuple[str, ...]:
        if not self.calibrations:
            return (_UNCALIBRATED,)
        if sampling.blur != self.blur:
            return (
                f"This model's error bars were calibrated for a blur of {self.blur:g} pixels. With {sampling.blur:g} "
                "they may not hold: check them with `evaluate`, or use `calibrated_on`.",
            )
        steps = {name: SAMPLERS[name]().num_steps for name in self.calibrations}
        if (sampler_name(sampling.sampler), getattr(sampling.sampler, "num_steps", None)) in steps.items():
            return ()
        listed = ", ".join(f"{name} with {count} steps" for name, count in steps.items())
        return (
            f"This model's error bars were calibrated for {listed}. With another sampler or number of steps they may "
            "not hold: check them with `evaluate`.",
        )


def _for_sampler(calibrations: Mapping[str, Calibration], sampling: Sampling) -> Calibration | None:
    """The first of the calibrations serves any sampler that has none of its own."""
    return calibrations.get(sampler_name(sampling.sampler) or "") or next(iter(calibrations.values()), None)


def _warnings_of_contrast(mean: Image, evidence: Evidence) -> tuple[str, ...]:
    """A network that knows contrasts holds a region at one of them even against the data, if it is near enough."""
    factor, deviation = wanted_factor(evidence, mean)
    if abs(factor - 1) <= max(_CLEAR_CHANGE, _CLEAR_DEVIATIONS * deviation):
        return ()
    return (
        f"The data call for {factor:.2f} times the contrast of the samples. This model holds regions at the contrasts "
        "that it was trained on, so its values and error bars are wrong for others. Use the shipped model 'general', "
        "or train one without `contrasts`.",
    )
