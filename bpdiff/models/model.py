"""A trained model, and drawing samples from it."""

import dataclasses
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from bpdiff import files, resources
from bpdiff.data.measurements import Measurements, in_memory, paired
from bpdiff.diagnostics.verdict import poor_fit
from bpdiff.diffusion.denoising import Denoiser, Guidance
from bpdiff.diffusion.samplers import AnySampler, Sampler, choose_sampler
from bpdiff.diffusion.schedule import TRAINING_LEVELS
from bpdiff.errors import BpdiffError, require_finite
from bpdiff.inversion.optimisers.stopping import POOR_FIT
from bpdiff.inversion.request import Request, SelfCalibrate
from bpdiff.inversion.result import Findings, warnings_of
from bpdiff.media.blur import blur
from bpdiff.methods.architecture import Architecture, architecture_of
from bpdiff.methods.method import BoundNetwork, Conditions, Method, Normalisation
from bpdiff.methods.pairs import Batching, TrainingSet
from bpdiff.methods.statistics import Statistics
from bpdiff.models.model_writer import write_model
from bpdiff.models.posterior import Posterior, with_absorption_samples
from bpdiff.models.sampling import SamplingEngine, SamplingOptions
from bpdiff.models.shipped import MODEL_FILE
from bpdiff.nn.interfaces import conditioned
from bpdiff.nn.weights import named_buffers, named_weights, parameter_count, with_weights
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.forward import simulate
from bpdiff.physics.inputs import with_gaps
from bpdiff.physics.materials import made_passive
from bpdiff.progress import search_progress
from bpdiff.typing import Data, Samples

HISTORY_COLUMNS = ("step", "loss", "learning_rate", "validation_rrmse", "seconds")
History = dict[str, np.ndarray]
_ABSORPTION_STREAM = 2**30  # added to a medium's index, for other noise than its real part has


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A trained method, which draws media from their data. Get one from `load_model`, `train` or `from_method`.

    Attributes:
        acquisition: the set-up that it was trained for.
        method: with the trained modules, as `method.latent` and `method.network`.
        history: arrays with one value for each line of the training log: "step", "loss" (its mean since the line
            before), "learning_rate", "validation_rrmse" (NaN where it was not measured) and "seconds". They are empty
            for a model whose file holds no log.
    """

    acquisition: Acquisition
    method: Method
    history: History
    architecture: Architecture
    origin: dict[str, Any]  # how it was made; "family" names its training media where they are known
    engine: SamplingEngine

    @classmethod
    def from_method(
        cls,
        method: Method,
        acquisition: Acquisition | None = None,
        *,
        media: ArrayLike | None = None,
        data: ArrayLike | None = None,
    ) -> "Model":
        """A model with a copy of the method's present weights, such as those from a training loop of your own.

        Args:
            method: such as `BackProjectionDiffusion(latent, network)`.
            acquisition: that it was trained for; by default the latent's own, or else the paper's.
            media: the training media (..., y, x), whose statistics then normalise data and media as in `train`. Your
                loop must have normalised alike: see `Method.normalised` and `Method.to_variables`. Without them, the
                method of a model keeps its statistics, and any other normalises nothing.
            data: of those media, (..., frequency, receiver, source). Without them, they are simulated.

        Examples:
            >>> ring, rngs = bpdiff.Acquisition(grid_size=16, frequencies=[2]), nnx.Rngs(0)
            >>> method = bpdiff.Regression(nn.Analytical(ring), nn.EquiNetHead(2, depth=1, rngs=rngs))
            >>> bpdiff.Model.from_method(method, ring).sample(np.ones((1, 16, 16), complex)).samples.shape
            (1, 16, 16)
        """
        if not isinstance(method, Method):
            raise BpdiffError(
                f"The method is a {type(method).__name__}. Give one such as BackProjectionDiffusion(latent, network)."
            )
        if media is None and data is not None:
            raise BpdiffError("data= needs the media that they belong to. Pass those as an array, in media=.")
        acquisition = acquisition or method.usual_acquisition()
        method.require_fits(acquisition)
        statistics = method.statistics or Statistics.identity(acquisition.grid_size)
        if media is not None and method.needs_solved_pairs:
            solved = paired(media, simulate(media, acquisition) if data is None else data, acquisition)
            acquisition = solved.acquisition
            statistics = method.pairs(TrainingSet.of(solved), Batching(1), None).statistics()
        arrays = named_weights(method.networks) | named_buffers(method.networks)
        for name in named_weights(method.networks):
            require_finite(f"the weights {name}", np.asarray(abs(arrays[name]), float))
        networks = with_weights(method.networks, jax.tree.map(np.array, arrays))
        own = method.replace(networks=networks, statistics=statistics)
        return new_model(acquisition, own, architecture_of(method, acquisition), {})

    @property
    def blur(self) -> float:
        """The standard deviation, in pixels, of the Gaussian blur that its samples carry."""
        return self.method.blur

    def sample(
        self,
        data: ArrayLike,
        num_samples: int = 16,
        seed: int = 0,
        *,
        num_steps: int | None = None,
        sampler: str | AnySampler | None = None,
        guidance: Guidance | None = None,
        acquisition: Acquisition | None = None,
        absorption: bool | None = None,
        density: bool | None = None,
        self_calibrate: SelfCalibrate = None,
        background: ArrayLike | None = None,
    ) -> Posterior:
        """Samples from the posterior p(η | data). A deterministic model gives one.

        It then solves for the data of their mean, and warns if those are far from the given ones.

        Args:
            data: complex, (..., frequency, receiver, source). NaN marks an unmeasured pair.
            num_samples: for each medium.
            seed: of the sampler's noise.
            num_steps: denoiser calls a sample, for a sampler that is given by name.
            sampler: a `diffusion.Sampler`, any function of `(denoise, key, shape)`, or a name: "multistep" (the
                default), "leap", "ancestral" or the paper's "euler_maruyama".
            guidance: a function that wraps the denoiser of each medium. It is traced by JAX.
            acquisition: of the data; the model's by default. The shipped model "general" takes any.
            absorption: as in `invert`. This and the next three need a model that solves the wave equation, as "general"
                does, which also draws the absorption. The samples share one estimate of the rig.
            density: as in `invert`. The samples share one estimate of it.
            self_calibrate: as in `invert`.
            background: as in `invert`. The model draws the change from it, and the samples include it.
        """
        options = SamplingOptions(num_samples, seed, num_steps, sampler, guidance)
        values, acquisition = taken_by(self, data, acquisition)
        request = Request.of(acquisition, absorption, self_calibrate, background, density=density)
        if background is not None and getattr(guidance, "knows_no_background", False):
            raise BpdiffError("physics_guidance knows no background. Leave one of the two out.")
        warn_of_caveats(self, options)
        posterior = sample_part(self, values, acquisition, options, 0, request)
        for warning in [*warnings_of(posterior.findings), *doubts_of_samples(self, verdict_scores(posterior))]:
            warnings.warn(warning, stacklevel=2)
        return posterior

    def latent(
        self, data: ArrayLike, *, acquisition: Acquisition | None = None
    ) -> Float[np.ndarray, "*batch y x channel"]:
        """The images α = F(data) that the network is conditioned on (equation 56), as (..., y, x, channel).

        For `GaussNewtonDiffusion` the two channels are the estimate and the data's descent direction there.
        """
        conditions, batch = _conditions(self, data, acquisition)
        images = np.asarray(self.method.latent_images(_latents(self.method, conditions)))
        return images.reshape(*batch, *images.shape[1:])

    def denoiser(self, data: ArrayLike, *, acquisition: Acquisition | None = None) -> Denoiser:
        """D(x, σ), the mean of the posterior given one measurement and the image x = clean + σ·noise (Algorithm 1).

        It takes one (y, x) image in normalised units, which `normalisation` converts. It is a pure JAX function, for
        `jit`, `vmap` and `grad`. The latent is computed here, once.
        """
        conditions, batch = _conditions(self, data, acquisition)
        if batch:
            raise BpdiffError(f"These data are a batch of shape {batch}, and a denoiser serves one. Give data[0].")
        latents = _latents(self.method, conditions)
        grid = self.method.latent_images(latents).shape[1:3]
        latent = jax.tree.map(lambda leaf: leaf[0], latents)
        network = BoundNetwork(conditioned(_for_inference(self.method.network), latent), latent)
        denoise = jax.jit(self.method.denoiser(network))

        def checked(x: Array, sigma: Array) -> Array:
            if jnp.shape(x)[:2] != grid or jnp.ndim(sigma):
                raise BpdiffError(
                    f"The denoiser was given an image of shape {jnp.shape(x)} and σ of shape {jnp.shape(sigma)}. "
                    f"Give one image of shape {grid} and one σ, and use jax.vmap for several."
                )
            if not isinstance(sigma, jax.core.Tracer) and not float(sigma) > 0:
                raise BpdiffError(f"The noise level σ is {sigma}. Give a positive one, such as 0.01.")
            return denoise(jnp.asarray(x, jnp.float32), jnp.asarray(sigma, jnp.float32))

        return checked

    def normalisation(self, data: ArrayLike, *, acquisition: Acquisition | None = None) -> Normalisation:
        """`offset` (..., y, x) and `scale` (..., 1, 1) such that medium = offset + scale · x, for the denoiser's x.

        That medium is the blurred one, unless `method.sharp` is true. For `GaussNewtonDiffusion` it is, and both parts
        depend on the measurement.
        """
        conditions, batch = _conditions(self, data, acquisition)
        return Normalisation(*(part.reshape(*batch, *part.shape[1:]) for part in self.method.normalisation(conditions)))

    def save(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Writes one HDF5 file, for `load_model`. In a folder that exists, its name is model.h5."""
        target = Path(path).expanduser()
        target = target / MODEL_FILE if target.is_dir() else target
        if target.exists() and not overwrite:
            raise BpdiffError(f"{target} already exists. Choose another path, or pass overwrite=True to replace it.")
        write_model(target, self.acquisition, self.method, self.architecture, self.origin, self.history)

    def __repr__(self) -> str:
        family, size = self.origin.get("family"), parameter_count(self.method.networks)
        takes = "any acquisition" if self.method.any_acquisition else self.acquisition
        return f"Model({self.architecture}{f', trained on {family}' if family else ''}, {size:,} parameters, {takes})"


def new_model(acquisition: Acquisition, method: Method, architecture: Architecture, origin: dict[str, Any]) -> Model:
    if "run" in origin:
        method = method.replace(noise_levels=origin["run"]["train"].get("noise_levels", "tangent"))
    return Model(acquisition, method, as_history([]), architecture, origin, SamplingEngine(method))


def as_history(rows: list[dict[str, Any]]) -> History:
    """From the lines of a log, in which a value may be text, or missing."""
    columns = {
        name: [np.nan if row[name] in (None, "") else float(row[name]) for row in rows] for name in HISTORY_COLUMNS
    }
    return {name: np.array(values, int if name == "step" else float) for name, values in columns.items()}


def fingerprint(model: Model) -> str:
    """Eight hexadecimal digits that change with anything that its samples depend on."""
    assert model.method.statistics
    arrays = [*named_weights(model.method.networks).values(), *dataclasses.astuple(model.method.statistics)]
    described = repr((model.architecture, _described(model.acquisition), model.method.fitted()))
    return f"{zlib.crc32(b''.join(np.asarray(values).tobytes() for values in arrays) + described.encode()):08x}"


def _described(acquisition: Acquisition) -> tuple:
    """Without the later fields where they are at their defaults, so that stored studies keep their names."""
    fields = dataclasses.astuple(acquisition)
    for defaults in (("TM",), (None, 0), (0, 0, (0, 0))):
        if fields[-len(defaults) :] == defaults:
            fields = fields[: -len(defaults)]
    return fields


def restrict_to(model: Model, measurements: Measurements) -> Measurements:
    """The part of them that the model takes."""
    return measurements if model.method.any_acquisition else measurements.recorded_by(model.acquisition)


def unfamiliar(model: Model) -> str:
    remedy = "Use the shipped model 'general' (--model general), which knows many kinds of media."
    if model.origin.get("family") in ("general", "continuous", "textured"):
        remedy = "Compare them with what `bpdiff invert` finds, or train a model on media like yours."
    return f"These data are unlike those that the model was trained on, so its samples may be wrong. {remedy}"


def verdict_scores(posterior: Posterior) -> list[tuple[float, float]]:
    """For each medium: its distance from the training media, and the share that its mean leaves unexplained.

    The share counts as 0 where the fit behind the samples is doubted already.
    """
    doubted = [bool(found.doubts) for found in posterior.findings] or False
    return list(zip(np.ravel(posterior.distance), np.where(doubted, 0, posterior.unexplained.ravel()), strict=True))


def doubts_of_samples(model: Model, scores: Sequence[Sequence[float]]) -> Iterator[str]:
    """From the `verdict_scores` of a batch. Where the latent is no fit to the data, unfamiliar media fit poorly."""
    distances, unexplained = np.transpose(scores)
    poor = unexplained > POOR_FIT
    strange = distances > 1 if distances.any() else poor
    for found, message in ((strange, unfamiliar(model)), (poor, poor_fit(unexplained.max()))):
        if found.any():
            which = ", ".join(map(str, np.flatnonzero(found)[:10]))
            yield message if len(found) == 1 else f"{found.sum()} of the media ({which}): {message}"


def warn_of_caveats(model: Model, options: SamplingOptions) -> None:
    for caveat in model.method.caveats(choose_sampler(options.sampler, options.num_steps)):
        warnings.warn(caveat, stacklevel=3)


def sample_part(
    model: Model,
    values: Data,
    acquisition: Acquisition,
    options: SamplingOptions,
    first_index: int,
    request: Request | None = None,
) -> Posterior:
    """What `Model.sample` gives for these checked data when they stand at `first_index` in a longer batch."""
    flat, batch, n = values.reshape(-1, *acquisition.data_shape), values.shape[:-3], acquisition.grid_size
    count = len(flat) * (1 if model.method.deterministic else options.num_samples)
    resources.require_memory(f"Drawing {count:,} samples", 16.0 * count * n * n, "Ask for fewer at a time.")
    request = request or Request.of(acquisition)
    with search_progress() as progress:
        conditions, findings = model.method.examine(flat, acquisition, request, progress)
    samples = draw_samples(model, conditions, options, first_index).reshape(*batch, -1, n, n)
    if request.background is not None:
        samples = samples + blur(request.background.real, model.blur)
    distance = model.method.distance(conditions)
    each = enumerate(zip(findings, samples.reshape(len(flat), -1, n, n), strict=False), first_index)
    losses = [(_absorption(model, found, options, index), real) for index, (found, real) in each]
    drawn = [None if loss is None else made_passive(loss, real, acquisition) for loss, real in losses]
    findings = tuple(map(with_absorption_samples, findings, drawn))
    return Posterior(
        samples, values, acquisition, model.blur, None if distance is None else distance.reshape(batch), findings
    )


def _absorption(model: Model, found: Findings, options: SamplingOptions, index: int) -> Samples | None:
    """Samples of it for one medium, independent of those of the real part, if the model can draw them."""
    method, conditions = model.method.of_absorption(), found.absorption_conditions
    if method is None or conditions is None or found.absorption is None:
        return None
    plain = dataclasses.replace(options, guidance=None)  # a guidance is meant for the real part
    (change,) = draw_samples(dataclasses.replace(model, method=method), conditions, plain, _ABSORPTION_STREAM + index)
    known = found.absorption - method.normalisation(conditions).offset[0]  # the background's
    return change + blur(known, model.blur)


def draw_samples(model: Model, conditions: Conditions, options: SamplingOptions, first_index: int = 0) -> Samples:
    """(medium, sample, y, x), from conditions that are already prepared."""
    variables = draw_variables(model, conditions, options, first_index)
    sampler, indices = (
        choose_sampler(options.sampler, options.num_steps),
        range(first_index, first_index + len(variables)),
    )
    return model.method.to_media(variables, conditions, sampler, indices, options.seed)


def draw_variables(
    model: Model, conditions: Conditions, options: SamplingOptions, first_index: int = 0
) -> Float[np.ndarray, "medium sample y x channel"]:
    sampler = choose_sampler(options.sampler, options.num_steps)
    if isinstance(sampler, Sampler):
        sampler = sampler.not_below(TRAINING_LEVELS[model.method.noise_levels].lowest)
    indices = range(first_index, first_index + len(jax.tree.leaves(conditions)[0]))
    variables = model.engine.draw(model.method, model.method.normalised(conditions), indices, options, sampler)
    if not np.isfinite(variables).all():
        own = ", and that your sampler and guidance are stable" if options.guidance or callable(options.sampler) else ""
        raise BpdiffError(
            f"The samples overflowed. Check that the data have the scale of the model's training data{own}."
        )
    return variables


def taken_by(model: Model, data: ArrayLike, acquisition: Acquisition | None) -> tuple[Data, Acquisition]:
    """The user's data, checked, at the frequencies that the model takes."""
    values, acquisition = with_gaps(data, acquisition or model.acquisition)
    source = restrict_to(model, in_memory("The data", acquisition, values.reshape(-1, *acquisition.data_shape)))
    taken = source.data(range(source.count))
    return taken.reshape(*values.shape[:-3], *source.acquisition.data_shape), source.acquisition


def _conditions(model: Model, data: ArrayLike, acquisition: Acquisition | None) -> tuple[Conditions, tuple[int, ...]]:
    values, acquisition = taken_by(model, data, acquisition)
    return model.method.prepare(values.reshape(-1, *acquisition.data_shape), acquisition), values.shape[:-3]


def _latents(method: Method, conditions: Conditions) -> Any:
    return _apply(_for_inference(method.latent), method.normalised(conditions))


@nnx.jit
def _apply(latent: Any, conditions: Conditions) -> Any:
    return latent(conditions)


def _for_inference(module: nnx.Module) -> Any:
    """A copy without dropout, and with BatchNorm's running statistics."""
    copy = nnx.clone(module)
    copy.eval()
    return copy
