"""A trained model, and drawing samples from it."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bpdiff import resources
from bpdiff.data.measurements import Measurements, in_memory
from bpdiff.diffusion.samplers import DEFAULT_SAMPLER, SAMPLERS
from bpdiff.errors import BpdiffError, require_choice, require_integer
from bpdiff.inversion.evidence import from_change
from bpdiff.media.blur import blur
from bpdiff.models.calibration import Calibration
from bpdiff.models.familiarity import Familiarity
from bpdiff.models.inputs import INPUT_KINDS, Statistics
from bpdiff.models.posterior import Posterior
from bpdiff.models.sampling import SamplingEngine
from bpdiff.nets.architecture import Architecture
from bpdiff.physics.acquisition import Acquisition, checked_data


@dataclasses.dataclass(frozen=True)
class SamplingOptions:
    num_samples: int = 16
    seed: int = 0
    num_steps: int | None = None
    sampler: str | None = None

    def __post_init__(self) -> None:
        require_integer("num_samples", self.num_samples)
        require_integer("seed", self.seed, 0)
        require_choice("sampler", self.sampler or DEFAULT_SAMPLER, SAMPLERS)
        if self.num_steps is not None:
            require_integer("num_steps", self.num_steps, SAMPLERS[self.sampler or DEFAULT_SAMPLER].least_steps, 10**5)

    def resolved(self) -> "SamplingOptions":
        """With the defaults written out."""
        sampler = self.sampler or DEFAULT_SAMPLER
        return dataclasses.replace(self, sampler=sampler, num_steps=self.num_steps or SAMPLERS[sampler].default_steps)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Draws media from their data. Get one from `load_model`; `acquisition` is the set-up that it was trained for."""

    acquisition: Acquisition
    _architecture: Architecture
    _statistics: Statistics
    _weights: dict[str, Any]
    _origin: dict[str, Any]  # how it was made; "family" names its training media where they are known
    _engine: SamplingEngine
    # Fitted when the training of a `gauss_newton` model ends:
    _calibration: Calibration | None = None
    _familiarity: Familiarity | None = None

    @property
    def blur(self) -> float:
        """The standard deviation, in pixels, of the Gaussian blur that its samples carry."""
        return self._architecture.blur

    def sample(
        self,
        data: ArrayLike,
        num_samples: int = 16,
        seed: int = 0,
        *,
        num_steps: int | None = None,
        sampler: str | None = None,
        acquisition: Acquisition | None = None,
    ) -> Posterior:
        """Posterior samples for data (..., frequency, receiver, source). A deterministic model gives one.

        Args:
            num_steps: denoiser calls a sample; the sampler's own number by default.
            sampler: "multistep" (the default, 12 steps), "ancestral" (16) or the paper's "euler_maruyama" (256).
            acquisition: of the data; the model's by default. The shipped model "general" takes any.
        """
        options, acquisition = SamplingOptions(num_samples, seed, num_steps, sampler), acquisition or self.acquisition
        values = checked_data(data, acquisition)
        if not values.size:
            raise BpdiffError("The data hold no medium. Give at least one.")
        source = suited(self, in_memory("The data", acquisition, values.reshape(-1, *acquisition.data_shape)))
        values = source.data(range(source.count)).reshape(*values.shape[:-3], *source.acquisition.data_shape)
        posterior = sample_part(self, values, source.acquisition, options, first_index=0)
        if (posterior._distance > 1).any():
            warnings.warn(unfamiliar(self), stacklevel=2)
        return posterior

    def __repr__(self) -> str:
        kind, family = self._architecture, self._origin.get("family")
        takes = "any acquisition" if kind.any_acquisition else self.acquisition
        trained = f", trained on {family}" if family else ""
        return f"Model({kind.latent} × {kind.network} × {kind.objective}{trained}, {self._size:,} parameters, {takes})"

    @property
    def _size(self) -> int:
        return sum(values.size for values in self._weights.values())


def suited(model: Model, measurements: Measurements) -> Measurements:
    """The part of them that the model takes."""
    return measurements if model._architecture.any_acquisition else measurements.recorded_by(model.acquisition)


def unfamiliar(model: Model) -> str:
    remedy = "Use the shipped model 'general' (--model general), which knows many kinds of media."
    if model._origin.get("family") == "general":
        remedy = "Compare them with `bpdiff invert --method gauss_newton`, or train a model on media like yours."
    return f"These data are unlike those that the model was trained on, so its samples may be wrong. {remedy}"


def sample_part(
    model: Model, values: np.ndarray, acquisition: Acquisition, options: SamplingOptions, first_index: int
) -> Posterior:
    """What `Model.sample` gives for these checked data when they stand at `first_index` in a longer batch."""
    flat, batch, n = values.reshape(-1, *acquisition.data_shape), values.shape[:-3], acquisition.grid_size
    count = len(flat) * (1 if model._architecture.regression else options.num_samples)
    resources.require_memory(f"Drawing {count:,} samples", 16.0 * count * n * n, "Ask for fewer at a time.")
    inputs = INPUT_KINDS[model._architecture.reads].prepare(flat, acquisition)
    samples = draw_samples(model, inputs, options, first_index).reshape(*batch, -1, n, n)
    posterior = Posterior(samples, values, acquisition, model.blur)
    if model._familiarity:
        posterior._distance = model._familiarity.distance(inputs).reshape(batch)
    return posterior


def draw_samples(model: Model, inputs: np.ndarray, options: SamplingOptions, first_index: int = 0) -> np.ndarray:
    """(medium, sample, y, x), from inputs that are already prepared."""
    regression, statistics = model._architecture.regression, model._statistics
    sampler = SAMPLERS[options.sampler or DEFAULT_SAMPLER]
    levels = sampler.levels(options.num_steps or sampler.default_steps)
    indices, count = range(first_index, first_index + len(inputs)), 1 if regression else options.num_samples
    samples = model._engine.draw(
        model._weights,
        statistics.normalise_inputs(inputs),
        indices,
        count,
        options.seed,
        None if regression else sampler,
        levels,
    )
    if not np.isfinite(samples).all():
        raise BpdiffError("The samples overflowed. Check that the data have the scale of the model's training data.")
    if model._architecture.reads != "evidence":
        return statistics.restore_media(samples)
    media = np.stack([from_change(*pair) for pair in zip(inputs, samples, strict=True)])
    if model._calibration:
        media = model._calibration.widened(media, inputs, indices, options.seed)
    return blur(media, model.blur)
