"""A trained model, and drawing samples from it."""

import dataclasses
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from bpdiff import files, resources
from bpdiff.arrays import as_array, is_traced
from bpdiff.diffusion.annealing import PosteriorSampler
from bpdiff.diffusion.denoising import Denoiser, Guidance
from bpdiff.diffusion.samplers import AnySampler, Multistep
from bpdiff.diffusion.schedule import SIGMA_MAX, TRAINING_LEVELS
from bpdiff.errors import BpdiffError, require_finite, require_integer, require_positive
from bpdiff.inverse.reconstruction import Reconstruction
from bpdiff.inverse.request import Request, SelfCalibrate
from bpdiff.inverse.result import announce, warnings_of
from bpdiff.io.measurements import Measurements, paired
from bpdiff.media.blur import blur
from bpdiff.methods.architecture import METHODS_OF_LATENTS, Architecture, architecture_of
from bpdiff.methods.checks import require_fits, usual_acquisition
from bpdiff.methods.method import Method, Normalisation
from bpdiff.methods.pairs import Batching, TrainingSet
from bpdiff.methods.prior.scale import unit_of
from bpdiff.methods.sampling import Conditions, Sampling
from bpdiff.methods.statistics import Statistics
from bpdiff.methods.unseen_noise import most_noise_seen
from bpdiff.metrics.conformal import Conformal
from bpdiff.models import traced
from bpdiff.models.drawing import how_drawn, restrict_to, sample_part, stated_fields, taken_by
from bpdiff.models.model_writer import write_model
from bpdiff.models.networks import checked_denoiser, denoiser_given, latents_of
from bpdiff.models.posterior import Posterior
from bpdiff.models.sampling import SamplingEngine, SamplingOptions, sample_function
from bpdiff.models.shipped import MODEL_FILE
from bpdiff.nn.fixed_latents import BlankLatent
from bpdiff.nn.weights import named_buffers, named_weights, parameter_count, with_weights
from bpdiff.physics.acquisition import MAX_GRID_SIZE, Acquisition, require_fields_at_antennas, require_plane, unstated
from bpdiff.physics.forward import simulate
from bpdiff.physics.intensities import Intensities
from bpdiff.physics.reference import relative_to_empty_rig
from bpdiff.progress import progress_bar
from bpdiff.typing import Data, Image, Media, Samples

HISTORY_COLUMNS = ("step", "loss", "learning_rate", "validation_rrmse", "seconds")
History = dict[str, np.ndarray]
_GENERATING_STEPS = 32  # with no data to settle them, shapes need more levels than the default has
_FEWEST_EXAMPLES = 9  # for conformal intervals of 90%


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A trained method, which draws media from their data. Get one from `load_model`, `train` or `from_method`.

    Attributes:
        acquisition: the set-up that it was trained for.
        method: with the trained modules, as `method.latent` and `method.network`.
        history: arrays with one value for each line of the training log: "step", "loss" (its mean since the line
            before), "learning_rate", "validation_rrmse" (NaN where it was not measured) and "seconds". They are empty
            for a model whose file holds no log.

    Examples:
        >>> model = bpdiff.load_model("squares_equinet_cnn")
        >>> model.method, model.acquisition.data_shape
        (BackProjectionDiffusion(EquiNet, ScoreCNN), (3, 80, 80))
    """

    acquisition: Acquisition
    method: Method
    history: History
    architecture: Architecture
    origin: dict[str, Any]  # how it was made; "family" names its training media where they are known
    engine: SamplingEngine
    conformal: Conformal | None = None  # of `calibrated_on`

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
        acquisition = acquisition or usual_acquisition(method)
        require_fields_at_antennas(acquisition, "A network", "The shipped model 'general' takes any data.")
        require_fits(method, acquisition)
        statistics = method.statistics or Statistics.identity(acquisition.grid_size)
        # A method that trains from media alone has no data to normalise.
        if media is not None and method.recipe.get("data.num_train") != 0:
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
        data: ArrayLike | Intensities,
        num_samples: int = 16,
        seed: int = 0,
        *,
        num_steps: int | None = None,
        sampler: str | AnySampler | PosteriorSampler | None = None,
        guidance: Guidance | None = None,
        acquisition: Acquisition | None = None,
        absorption: bool | None = None,
        density: bool | None = None,
        self_calibrate: SelfCalibrate = None,
        background: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        blur: float | None = None,
    ) -> Posterior:
        """Samples from the posterior p(η | data). A deterministic model gives one.

        It then solves for the data of their mean, and gives the posterior's `warnings`. A model that solves the wave
        equation lets the data decide what `acquisition` leaves unstated, as `invert` does. "general" also takes a
        volume, whose samples come from the linearised posterior about the fit.

        Args:
            data: complex, (..., frequency, receiver, source). NaN marks an unmeasured pair. "general" and priors take
                `Intensities` too.
            num_samples: for each medium.
            seed: of the sampler's noise.
            num_steps: noise levels a sample, for a sampler that is given by name.
            sampler: a `diffusion.Sampler`, any function of `(denoise, key, shape)`, or a name: "multistep" (the
                default), "leap", "ancestral" or the paper's "euler_maruyama". A prior takes a
                `diffusion.PosteriorSampler` instead, or "guided_langevin" (its default), "langevin", "dps", "daps",
                "diffpir" or "split_gibbs". After `calibrated_on`, the default is the one that was calibrated.
            guidance: a function that wraps the denoiser of each medium. It is traced by JAX.
            acquisition: of the data; the model's by default. The shipped model "general" takes any, as does a prior.
            absorption: as in `invert`. This and the next four need a model that solves the wave equation: a prior,
                or "general", which also draws the absorption. The samples share one estimate of the rig.
            density: as in `invert`. "general" draws it, and a prior's samples share one estimate of it.
            self_calibrate: as in `invert`.
            background: as in `invert`. The model draws the change from it, and the samples include it.
            noise: as in `invert`.
            blur: of the samples, from 0 to 1 pixels; the model's by default. With 0 they are without the paper's blur.
        """
        options = SamplingOptions(num_samples, seed, num_steps, sampler, guidance, blur)
        for name, given in (("background", background), ("noise", noise)):
            if given is not None and guidance is not None:
                raise BpdiffError(
                    f"{name}= changes the units in which the model draws, and a guidance knows only those of "
                    "`normalisation`. Leave one of the two out."
                )
        values, acquisition, request = _posed(
            self, data, acquisition, absorption, density, self_calibrate, background, noise
        )
        posterior = sample_part(self, values, acquisition, options, 0, request)
        announce(posterior)
        return posterior

    def sample_fn(
        self, *, sampler: str | AnySampler | None = None, num_steps: int | None = None, blur: float | None = None
    ) -> Callable[[PRNGKeyArray, ArrayLike], Float[Array, "y x"]]:
        """A pure JAX function `draw(key, data)`, which gives one sample (y, x) of one measurement.

        It works under `jit` and `vmap`, and has a gradient in the data, which are complex (frequency, receiver, source)
        in the model's own acquisition. It judges nothing: `sample` also warns of data that the model cannot serve.
        Sample j of medium i from `sample` has the key `fold_in(fold_in(key(seed), i), j)`.

        The arguments are those of `sample`. A model that solves the wave equation does so on the host, and is refused.

        Examples:
            >>> draw = bpdiff.load_model("triangles_equinet_cnn").sample_fn(num_steps=4)
            >>> data = bpdiff.simulate(bpdiff.random_media("triangles", 2))
            >>> jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0)), data).shape
            (2, 80, 80)
        """
        traced.require_traceable(self.architecture, "sample_fn")
        sampling = SamplingOptions(1, 0, num_steps, sampler, blur=blur).resolved(self)
        compiled = jax.jit(sample_function(self.method, self.acquisition, sampling))

        def draw(key: PRNGKeyArray, data: ArrayLike) -> Array:
            values = traced.checked_data(data, self.acquisition) if is_traced(data) else taken_by(self, data, None)[0]
            if values.ndim > 3:
                raise BpdiffError(
                    f"These data are a batch of shape {values.shape[:-3]}, and draw serves one. Use jax.vmap(draw), "
                    "with a key for each."
                )
            return compiled(traced.one_key(key), values)

        return draw

    def estimate(
        self,
        data: ArrayLike | Intensities,
        runs: int = 1,
        seed: int = 0,
        *,
        num_steps: int = PosteriorSampler.num_steps,
        acquisition: Acquisition | None = None,
        absorption: bool | None = None,
        density: bool | None = None,
        self_calibrate: SelfCalibrate = None,
        background: ArrayLike | None = None,
        noise: ArrayLike | None = None,
    ) -> Reconstruction:
        """A prior's point estimate of each medium, unblurred and without error bars, as `invert` returns one.

        One run costs as much as one sample and errs less, but in noise of several percent the mean of many samples is
        better. More `runs` are averaged. The other arguments are those of `sample`. The result's `converged` and
        `reports` are of the Gauss–Newton fit that it starts from.
        """
        require_integer("runs", runs)
        options = SamplingOptions(runs, seed, sampler=self.method.estimator(num_steps), blur=0)
        values, acquisition, request = _posed(
            self, data, acquisition, absorption, density, self_calibrate, background, noise
        )
        plain = dataclasses.replace(self, conformal=None)
        fits = tuple(
            dataclasses.replace(draw.fit, eta=draw.samples.mean(0)).with_warnings(*draw.warnings, *draw.caveats)
            for draw in sample_part(plain, values, acquisition, options, 0, request).draws
        )
        result = Reconstruction(fits, values, acquisition)
        announce(result)
        return result

    def generate(self, count: int = 4, seed: int = 0, *, grid_size: int | None = None) -> Media:
        """Media (count, y, x) from a prior, without any data, at the contrast of a typical training image.

        It has learned from windows, so it draws edges and textures better than whole scenes.

        Args:
            count: how many.
            seed: of the sampler's noise.
            grid_size: points a side; by default those of the training images.
        """
        n = self.acquisition.grid_size if grid_size is None else grid_size
        require_integer("grid_size", n, 8, MAX_GRID_SIZE)
        conditions, options = self.method.unconditioned(n), SamplingOptions(count, seed)
        resources.require_memory(f"Drawing {count:,} media", 16.0 * count * n * n, "Ask for fewer at a time.")
        sampling = Sampling(self.engine, Multistep(_GENERATING_STEPS), options.num_samples, self.blur, options.seed)
        return self.method.samples_given(conditions, sampling)[0]

    def prox(self, image: ArrayLike, step: float) -> Image:
        """A prior's denoiser, for a square image of η with noise of variance `step`, in that image's own unit.

        It makes the prior a plug-and-play regulariser: give it to `invert` as `regulariser=prior`.
        """
        require_positive("step", step)
        denoise, eta = self.denoiser(), np.asarray(image, np.float32)
        if eta.ndim > 2:
            raise BpdiffError(f"A prior is two-dimensional, and this image has shape {eta.shape}. Give one of (y, x).")
        if not (unit := float(unit_of(np.atleast_2d(eta)).max())):
            return eta
        sigma = np.clip(np.sqrt(step) / abs(unit), TRAINING_LEVELS[self.method.noise_levels].lowest, SIGMA_MAX)
        return unit * np.asarray(denoise(jnp.asarray(eta / unit), jnp.asarray(sigma)))

    def calibrated_on(
        self,
        media: ArrayLike,
        data: ArrayLike | Intensities,
        *,
        acquisition: Acquisition | None = None,
        num_samples: int = 16,
        seed: int = 0,
        num_steps: int | None = None,
        sampler: str | AnySampler | PosteriorSampler | None = None,
        blur: float | None = None,
    ) -> "Model":
        """A copy whose `Posterior.interval` is conformal. Its samples are the same, and `save` keeps the calibration.

        Take a new medium that is drawn and measured as these examples were, and sample it with the same arguments. On
        average, its intervals then hold at least their level of the pixels near scatterers, even if the model has
        never seen such media. That is no promise for each single medium or pixel.

        The other arguments are those of `sample`.

        Args:
            media: the truth of the examples, unblurred, (..., y, x). A few dozen suffice, and none may have trained the
                model. A level of 90% needs 9, and one of 95% needs 19.
            data: theirs, complex, (..., frequency, receiver, source).
        """
        options = SamplingOptions(num_samples, seed, num_steps, sampler, blur=blur)
        examples = restrict_to(self, paired(media, data, acquisition or self.acquisition))
        if self.method.deterministic or num_samples < 2:
            raise BpdiffError("One sample gives no interval. Calibrate a diffusion model, with two samples or more.")
        if examples.count < _FEWEST_EXAMPLES:
            raise BpdiffError(
                f"{examples.count} examples cannot guarantee intervals of 90%. Give {_FEWEST_EXAMPLES} or more: with "
                "30 they are hardly wider than they need be."
            )
        how = how_drawn(options.resolved(self), examples.acquisition, Request.of(examples.acquisition))
        conformal = Conformal.fit(_samples_and_truths(self, examples, options), how)
        if (most := self.method.most_noise) is None:
            return dataclasses.replace(self, conformal=conformal)
        for rows in examples.chunks():  # the intervals now hold in as much noise as the examples have
            conditions = self.method.prepare(examples.data(rows), examples.acquisition)
            most = max(most, float(self.method.noise_in(conditions, examples.acquisition).max()))
        method, origin = self.method.replace(most_noise=most), self.origin | {"most_noise": most}
        return dataclasses.replace(self, conformal=conformal, method=method, origin=origin)

    def latent(
        self, data: ArrayLike, *, acquisition: Acquisition | None = None
    ) -> Float[np.ndarray, "*batch y x channel"]:
        """The images α = F(data) that the network is conditioned on (equation 56), as (..., y, x, channel).

        For `GaussNewtonDiffusion` the two channels are the estimate and the data's descent direction there.
        A model that has a `sample_fn` also takes data that JAX is tracing.
        """
        conditions, batch = _conditions(self, data, acquisition)
        images = as_array(self.method.latent_images(latents_of(self.method, conditions)))
        return images.reshape(*batch, *images.shape[1:])

    def denoiser(self, data: ArrayLike | None = None, *, acquisition: Acquisition | None = None) -> Denoiser:
        """D(x, σ), the mean of the posterior given one measurement and the image x = clean + σ·noise (Algorithm 1).

        It takes one (y, x) image in normalised units, which `normalisation` converts. It is a pure JAX function, for
        `jit`, `vmap` and `grad`. The latent is computed here, once. A prior takes no data, and any square image.
        """
        if data is None:
            return checked_denoiser(self.engine.prior_denoiser(self.method), None)
        if isinstance(self.method.latent, BlankLatent):
            raise BpdiffError("A prior's network knows nothing of the data. Call prior.denoiser() without them.")
        conditions, batch = _conditions(self, data, acquisition)
        if batch:
            raise BpdiffError(f"These data are a batch of shape {batch}, and a denoiser serves one. Give data[0].")
        return denoiser_given(self.method, conditions)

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
        write_model(target, self.acquisition, self.method, self.architecture, self.origin, self.history, self.conformal)

    def __repr__(self) -> str:
        family, size = self.origin.get("family"), parameter_count(self.method.networks)
        takes = "any acquisition" if self.method.any_acquisition else self.acquisition
        return f"Model({self.architecture}{f', trained on {family}' if family else ''}, {size:,} parameters, {takes})"


def new_model(acquisition: Acquisition, method: Method, architecture: Architecture, origin: dict[str, Any]) -> Model:
    if "run" in origin:
        method = method.replace(noise_levels=origin["run"]["train"]["noise_levels"])
    # The conventions of the training data are no statement about those that a user will bring.
    polarisation = acquisition.polarisation and unstated(acquisition.polarisation)
    acquisition = dataclasses.replace(
        acquisition, time_convention=unstated(acquisition.time_convention), polarisation=polarisation
    )
    # A method that solves the wave equation weighs the noise by itself.
    most_noise = None if architecture.latent in METHODS_OF_LATENTS else most_noise_seen(origin)
    method = method.replace(acquisition=acquisition, most_noise=most_noise)
    return Model(acquisition, method, as_history([]), architecture, origin, SamplingEngine(method))


def as_history(rows: list[dict[str, Any]]) -> History:
    """One array for each column of a log, whose rows may hold a value as text, or lack it."""
    columns = {
        name: [np.nan if row[name] in (None, "") else float(row[name]) for row in rows] for name in HISTORY_COLUMNS
    }
    return {name: np.array(values, int if name == "step" else float) for name, values in columns.items()}


def fingerprint(model: Model) -> str:
    """Eight hexadecimal digits that change with anything that its samples depend on."""
    assert model.method.statistics
    arrays = [*named_weights(model.method.networks).values(), *dataclasses.astuple(model.method.statistics)]
    described = repr((model.architecture, stated_fields(model.acquisition), model.method.fitted()))
    described += repr(model.conformal) if model.conformal else ""
    return f"{zlib.crc32(b''.join(np.asarray(values).tobytes() for values in arrays) + described.encode()):08x}"


def _posed(
    model: Model,
    data: Any,
    acquisition: Acquisition | None,
    absorption: bool | None,
    density: bool | None,
    self_calibrate: SelfCalibrate,
    background: ArrayLike | None,
    noise: ArrayLike | None,
) -> tuple[Data, Acquisition, Request]:
    """The checked data, their acquisition, and what the user asks of their fit."""
    data = relative_to_empty_rig(data, acquisition or model.acquisition, background)
    values, acquisition = taken_by(model, data, acquisition)
    request = Request.of(acquisition, absorption, self_calibrate, background, density=density)
    return values, acquisition, request.with_noise(noise, values, acquisition, data)


def _samples_and_truths(
    model: Model, examples: Measurements, options: SamplingOptions
) -> Iterator[tuple[Samples, Image]]:
    with progress_bar("Calibrating", examples.count, "media") as bar:
        for rows in examples.chunks(resources.core_count()):
            posterior = sample_part(model, examples.data(rows), examples.acquisition, options, rows.start)
            for warning in warnings_of([fit.warnings for fit in posterior.fits], rows.start):
                warnings.warn(warning, stacklevel=2)
            yield from zip(posterior.samples, blur(examples.media(rows), posterior.blur), strict=True)
            bar.update(len(rows))


def _conditions(model: Model, data: ArrayLike, acquisition: Acquisition | None) -> tuple[Conditions, tuple[int, ...]]:
    if is_traced(data):
        traced.require_traceable(model.architecture, "Tracing the data")
        if acquisition not in (None, model.acquisition):
            raise BpdiffError(f"Traced data must be of the model's own {model.acquisition}. Leave out acquisition=.")
        values, acquisition = traced.checked_data(data, model.acquisition), model.acquisition
    else:
        values, acquisition = taken_by(model, data, acquisition)
    require_plane(acquisition, "A model's network", "`sample` draws volumes without it.")
    return model.method.prepare(values.reshape(-1, *acquisition.data_shape), acquisition), values.shape[:-3]
