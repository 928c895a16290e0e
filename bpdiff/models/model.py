"""A trained model, and how it is kept in a file."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bpdiff import files, resources
from bpdiff.diffusion.samplers import DEFAULT_SAMPLER, SAMPLERS
from bpdiff.errors import BpdiffError, require_choice, require_finite, require_integer
from bpdiff.models.inputs import INPUT_KINDS, Statistics
from bpdiff.models.posterior import Posterior
from bpdiff.models.sampling import SamplingEngine
from bpdiff.nets.architecture import Architecture, Net, named_weights
from bpdiff.physics.acquisition import Acquisition, checked_data

MODEL_FILE = "model.h5"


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
    ) -> Posterior:
        """Posterior samples for data (..., frequency, receiver, source). A deterministic model gives one.

        Args:
            num_steps: denoiser calls a sample; the sampler's own number by default.
            sampler: "multistep" (the default, 12 steps), "ancestral" (16) or the paper's "euler_maruyama" (256).
        """
        return sample_part(self, data, SamplingOptions(num_samples, seed, num_steps, sampler), first_index=0)

    def __repr__(self) -> str:
        kind = self._architecture
        count = sum(values.size for values in self._weights.values())
        return f"Model({kind.latent} × {kind.network} × {kind.objective}, {count:,} parameters, {self.acquisition})"


def sample_part(model: Model, data: ArrayLike, options: SamplingOptions, first_index: int) -> Posterior:
    """What `Model.sample` gives for these media when they stand at `first_index` in a longer batch."""
    values, n = checked_data(data, model.acquisition), model.acquisition.grid_size
    flat = values.reshape(-1, *model.acquisition.data_shape)
    if not len(flat):
        raise BpdiffError("The data hold no medium. Give at least one.")
    regression = model._architecture.regression
    count = 1 if regression else options.num_samples
    needed = 16.0 * len(flat) * count * n * n
    resources.require_memory(f"Drawing {len(flat) * count:,} samples", needed, "Ask for fewer at a time.")
    sampler = SAMPLERS[options.sampler or DEFAULT_SAMPLER]
    levels = sampler.levels(options.num_steps or sampler.default_steps)
    inputs = model._statistics.normalise_inputs(INPUT_KINDS[model._architecture.reads].prepare(flat, model.acquisition))
    indices = range(first_index, first_index + len(flat))
    samples = model._engine.draw(
        model._weights, inputs, indices, count, options.seed, None if regression else sampler, levels
    )
    if not np.isfinite(samples).all():
        raise BpdiffError("The samples overflowed. Check that the data have the scale of the model's training data.")
    samples = model._statistics.restore_media(samples).reshape(*values.shape[:-3], count, n, n)
    return Posterior(samples, values, model.acquisition, model.blur)


def assemble_model(
    acquisition: Acquisition,
    architecture: Architecture,
    statistics: Statistics,
    weights: dict[str, np.ndarray],
    origin: dict[str, Any],
) -> Model:
    """A model from outside weights, once they are known to fit."""
    net = Net(architecture, acquisition)
    for name, wanted in named_weights(net).items():
        if name not in weights or weights[name].shape != wanted.shape:
            raise BpdiffError(f"The weights lack {name} of shape {wanted.shape}. Use a complete, unchanged file.")
        require_finite(f"the weights {name}", weights[name])
    kept = {name: weights[name].astype(np.float32) for name in named_weights(net)}
    return Model(acquisition, architecture, statistics, kept, origin, SamplingEngine(net))


def save_model(model: Model, path: Path) -> None:
    records = {
        "acquisition": dataclasses.asdict(model.acquisition),
        "architecture": dataclasses.asdict(model._architecture),
        "origin": model._origin,
    }
    with files.write_hdf5(path, "model", **records) as file:
        for group, arrays in (("weights", model._weights), ("statistics", dataclasses.asdict(model._statistics))):
            for name, values in arrays.items():
                file.create_dataset(f"{group}/{name}", data=np.asarray(values), fletcher32=np.ndim(values) > 0)


def load_model(path: files.PathLike) -> Model:
    """The model in a work directory of `bpdiff train`, in a folder made by `bpdiff import`, or in a model.h5."""
    source = Path(path).expanduser()
    source = source / MODEL_FILE if source.is_dir() else source
    if not source.exists():
        raise BpdiffError(
            f"There is no model at {source}. Check the path, let its training run on, or train one in minutes with: "
            "bpdiff train --config=triangles:quick"
        )
    with files.read_hdf5(source, "model") as file:
        names: list[str] = []
        file["weights"].visit(names.append)
        weights = {name: item[()] for name in names if hasattr(item := file["weights"][name], "shape")}
        statistics = Statistics.read(file["statistics"])
        acquisition = Acquisition(**files.record(file, "acquisition"))
        architecture, origin = Architecture(**files.record(file, "architecture")), files.record(file, "origin")
    return assemble_model(acquisition, architecture, statistics, weights, origin)
