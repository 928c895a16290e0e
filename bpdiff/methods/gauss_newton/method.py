"""The Gauss–Newton method as one `Method`."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff.diffusion.samplers import SAMPLERS, AnySampler, Sampler, sampler_name
from bpdiff.errors import BpdiffError
from bpdiff.inverse.fit import Findings
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.loop import Selected
from bpdiff.inverse.verdict.density import doubts_of_shared_density
from bpdiff.media.blur import blur, unblur
from bpdiff.methods.fits import fit_each
from bpdiff.methods.gauss_newton.calibration import Calibration, Drawn
from bpdiff.methods.gauss_newton.denoiser import Unrolled
from bpdiff.methods.gauss_newton.discrepancy import Discrepancy
from bpdiff.methods.gauss_newton.evidence import Evidence, for_sampling, gather, stack, unstack, wanted_factor
from bpdiff.methods.gauss_newton.familiarity import Familiarity
from bpdiff.methods.gauss_newton.pairs import EvidencePairs
from bpdiff.methods.gauss_newton.settings import GaussNewtonSettings
from bpdiff.methods.gauss_newton.views import in_random_views
from bpdiff.methods.method import BoundNetwork, Draw, Method, Normalisation
from bpdiff.methods.pairs import Batching, Pairs, TrainingSet
from bpdiff.methods.validation import Validation
from bpdiff.methods.views import VIEW_STREAM
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Data, Image, Progress, Samples

_CALIBRATIONS = ("calibrations", "absorption_calibrations")  # attributes, and their names in a file
_DISCREPANCY_STREAM = 3  # of random numbers, apart from the three of a calibration
_FAMILIAR_PAIRS = 600  # from which the alarm learns what is usual
# Samples a medium that calibrate a sampler: the most, unless they would take more denoiser calls than the last figure.
_MOST_SAMPLES, _MOST_CALLS = 16, 1024
# A change of contrast that the data call for must exceed both. On 100 validation media of `triangles`, none did.
_CLEAR_CHANGE, _CLEAR_DEVIATIONS = 0.01, 6
_UNCALIBRATED = (
    "This model was not calibrated on validation media, so its error bars may be too narrow, and it cannot warn of "
    "unfamiliar data. Train it to the end, with validation media (data.num_validation or num_validation=)."
)


class EvidenceLatent(nnx.Module):
    """The evidence is gathered on the host and has no weights, so this passes it on."""

    channels = 2

    def __init__(self, acquisition: Acquisition | None = None, *, rngs: Any = None) -> None:
        pass

    def __call__(self, evidence: Evidence) -> Evidence:
        return evidence


class GaussNewtonDiffusion(Method):
    """Our own method, that of the shipped models: diffusion of the change to a Gauss–Newton estimate.

        η = estimate + unit · x,    −log p(data | x) ≈ ½ xᵀPx − descent·x

    Each measurement costs an inversion, which takes seconds. In return it trains in under an hour on a laptop, from
    media alone, and serves every noise level. Training ends by calibrating the error bars on the validation media.
    The manual's page on the method derives it.

    Args:
        network: ours by default, three unrolled stages of width 32. One of your own is called as `(noisy, c_noise,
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

    source = "our method, Gauss–Newton diffusion, which is not the paper's and solves the wave equation"
    needs_solved_pairs = False
    takes_crops = False
    solves_the_equation = True
    recipe: ClassVar[Mapping[str, Any]] = {
        "num_steps": 6000,
        "batch_size": 8,
        "optimizer": "muon",
        "learning_rate": 6e-3,
        "warmup": 0.02,
        "ema_decay": 0.99,
        "loss": "root",
        "noise_levels": "logarithmic",
        "checkpoint_every": 500,
        "validate_every": 2000,
    }
    # It solves no training media, and its validation data come from another stencil than its inversion's.
    data_recipe: ClassVar[Mapping[str, Any]] = {"num_train": 0, "num_validation": 24, "order": 6}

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
        self.discrepancy: Discrepancy | None = None  # the calibrations are of the samples after its step

    def prepare(self, data: Data, acquisition: Acquisition) -> Evidence:
        return self.examine(data, acquisition, Request.of(acquisition), lambda _: None)[0]

    def examine(
        self, data: Data, acquisition: Acquisition, request: Request, progress: Progress
    ) -> tuple[Evidence, tuple[Findings, ...]]:
        def one(selected: Selected, findings: Findings) -> tuple[Evidence, Findings]:
            misfit = selected.fit.misfit
            if self.discrepancy:  # the fit counts what is unexplained twice, and a likelihood must count it once
                misfit = dataclasses.replace(for_sampling(misfit, self.settings), unexplained_weight=1.0)
                findings = dataclasses.replace(findings, misfit=misfit)
            if findings.is_lossy and not misfit.equation.is_opaque(misfit.eta):  # no prior knows metal
                of_absorption = stack([gather(misfit, self.settings, 1)])
                findings = dataclasses.replace(findings, absorption_conditions=of_absorption)
            doubts = findings.doubts + doubts_of_shared_density(misfit.stack[0], findings.density)
            return gather(misfit, self.settings), dataclasses.replace(findings, doubts=doubts)

        each, findings = zip(*fit_each(data, acquisition, request, progress, one), strict=True)
        return stack(each), findings

    def blank(self, acquisition: Acquisition) -> Evidence:
        image, number = np.ones((1, acquisition.grid_size, acquisition.grid_size), np.float32), np.ones(1, np.float32)
        return Evidence(image, image, image, number, number, number, number)

    def normalised(self, conditions: Evidence) -> Evidence:
        return conditions

    def latent_images(self, latent: Evidence) -> Float[Array, "batch y x channel"]:
        return jnp.stack([latent.estimate, latent.descent], axis=-1)

    def normalisation(self, conditions: Evidence) -> Normalisation:
        return Normalisation(conditions.estimate, conditions.unit[:, None, None])

    def refined(
        self, variables: np.ndarray, conditions: Evidence, findings: Sequence[Findings], indices: range, seed: int
    ) -> np.ndarray:
        if not (discrepancy := self.discrepancy):
            return variables
        media, each = self.normalisation(conditions).applied(variables), unstack(conditions)

        def one(place: tuple[int, ...]) -> np.ndarray:
            at, sample = place
            rng, own = np.random.default_rng([seed, indices[at], _DISCREPANCY_STREAM, sample]), each[at]
            return (discrepancy.added_to(media[at, sample], findings[at].misfit, own, rng) - own.estimate) / own.unit

        return np.reshape(in_parallel(one, list(np.ndindex(media.shape[:2]))), variables.shape)

    def to_media(
        self, variables: np.ndarray, conditions: Evidence, sampler: AnySampler, indices: range, seed: int
    ) -> Samples:
        media = self.normalisation(conditions).applied(variables)
        if self.calibrations:
            calibration = self.calibrations.get(sampler_name(sampler) or "") or next(iter(self.calibrations.values()))
            media = calibration.applied(media, conditions, indices, seed)
        return blur(media, self.blur)

    def pairs(self, training: TrainingSet, batching: Batching, cache: Path | None) -> Pairs:
        return EvidencePairs(training, batching, self.settings, self.any_acquisition, cache)

    def finish(self, pairs: Pairs, validation: Validation | None, draw: Draw) -> Self:
        if validation is None:
            warnings.warn(_UNCALIBRATED, stacklevel=2)
            return self
        assert isinstance(pairs, EvidencePairs)
        settings = self.settings
        inverted = [
            validation.conditions(settings.calibration_media, noise) for noise in (0, settings.calibration_noise)
        ]
        calibrations = {
            name: self.calibrate(SAMPLERS[name](), inverted, validation, draw) for name in settings.calibrated_samplers
        }
        return self.replace(calibrations=calibrations).familiar_with(pairs, inverted)

    def familiar_with(self, pairs: EvidencePairs, inverted: list[Evidence]) -> Self:
        usual = [pairs.pair(number)[0] for number in range(_FAMILIAR_PAIRS)]
        return self.replace(familiarity=Familiarity.fit(usual, [one for batch in inverted for one in unstack(batch)]))

    def calibrate(self, sampler: Sampler, inverted: list[Evidence], validation: Validation, draw: Draw) -> Calibration:
        """`inverted` is the evidence of the first validation media, without noise and with it."""
        count = max(min(_MOST_SAMPLES, _MOST_CALLS // sampler.num_steps), 2)
        media = validation.measurements.media(range(len(inverted[0].unit)))

        def drawn(evidence: Evidence) -> Drawn:
            return Drawn(self.normalisation(evidence).applied(draw(evidence, count, sampler)), evidence, media)

        return Calibration.fit(map(drawn, inverted), self.blur)

    def networks_of_samples(self, network: Any, latent: Evidence) -> Callable[[PRNGKeyArray], BoundNetwork]:
        if not self.settings.random_views:
            return super().networks_of_samples(network, latent)
        return lambda key: in_random_views(network, latent, jax.random.fold_in(key, VIEW_STREAM))

    def of_absorption(self) -> Self | None:
        """The method that draws an absorption, if it is calibrated. An absorption has the shapes of a contrast."""
        tables = self.absorption_calibrations
        return self.replace(calibrations=tables, discrepancy=None) if tables else None

    def fitted(self) -> dict[str, Any]:
        if self.familiarity is None:
            return {}
        tables = {name: table for name in _CALIBRATIONS if (table := getattr(self, name)) or name == _CALIBRATIONS[0]}
        records = {name: {sampler: one.record() for sampler, one in table.items()} for name, table in tables.items()}
        if self.discrepancy:
            records["discrepancy"] = dataclasses.asdict(self.discrepancy)
        return records | {"familiarity": dataclasses.asdict(self.familiarity)}

    def with_fitted(self, records: Mapping[str, Any]) -> Self:
        tables = {
            name: {sampler: Calibration(**fields) for sampler, fields in records.get(name, {}).items()}
            for name in _CALIBRATIONS
        }
        familiarity = Familiarity(**records["familiarity"]) if "familiarity" in records else None
        discrepancy = Discrepancy(**records["discrepancy"]) if "discrepancy" in records else None
        return self.replace(**tables, familiarity=familiarity, discrepancy=discrepancy)

    def distance(self, conditions: Evidence) -> Float[np.ndarray, " medium"] | None:
        return self.familiarity.distance(unstack(conditions)) if self.familiarity else None

    def doubts_of_samples(self, samples: Samples, conditions: Evidence) -> list[list[str]]:
        knows_contrasts = bool(getattr(self.network, "contrasts", ()))
        if not (self.calibrations and knows_contrasts):
            return super().doubts_of_samples(samples, conditions)
        return list(map(_doubts_of_contrast, unblur(samples.mean(1), self.blur), unstack(conditions)))

    def caveats(self, sampler: AnySampler, blur: float | None = None) -> list[str]:
        if not self.calibrations:
            return [_UNCALIBRATED]
        if blur not in (None, self.blur):
            return [
                f"This model's error bars were calibrated for a blur of {self.blur:g} pixels. With {blur:g} they may "
                "not hold: check them with `evaluate`, or use `calibrated_on`."
            ]
        steps = {name: SAMPLERS[name]().num_steps for name in self.calibrations}
        if (sampler_name(sampler), getattr(sampler, "num_steps", None)) in steps.items():
            return []
        listed = ", ".join(f"{name} with {count} steps" for name, count in steps.items())
        return [
            f"This model's error bars were calibrated for {listed}. With another sampler or number of steps they may "
            "not hold: check them with `evaluate`."
        ]


def _doubts_of_contrast(mean: Image, evidence: Evidence) -> list[str]:
    """A network that knows contrasts holds a region at one of them even against the data, if it is near enough."""
    factor, deviation = wanted_factor(evidence, mean)
    if abs(factor - 1) <= max(_CLEAR_CHANGE, _CLEAR_DEVIATIONS * deviation):
        return []
    return [
        f"The data call for {factor:.2f} times the contrast of the samples. This model holds regions at the contrasts "
        "that it was trained on, so its values and error bars are wrong for others. Use the shipped model 'general', "
        "or train one without `contrasts`."
    ]
