"""`Method`: a way to learn media from their data. As it stands it is the paper's, and others replace its parts."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff.diffusion.denoising import Denoiser, Guidance, denoising_loss, precondition
from bpdiff.diffusion.samplers import SAMPLERS, AnySampler
from bpdiff.diffusion.schedule import NoiseLevels
from bpdiff.errors import BpdiffError
from bpdiff.inverse.fit import Fit
from bpdiff.inverse.request import Request
from bpdiff.inverse.verdict.report import with_remarks_on_data
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import Measurements
from bpdiff.media.blur import blur, reblurred
from bpdiff.methods.pairs import Batching, Pairs, TrainingSet
from bpdiff.methods.sampling import Conditions, Draw, Engine, Sampling, Variables
from bpdiff.methods.statistics import Statistics
from bpdiff.methods.supervised import SolvedPairs, require_solvable
from bpdiff.methods.unseen_noise import levels_of_noise, unseen_noise
from bpdiff.nn.fixed_latents import FilteredBackProjection
from bpdiff.nn.interfaces import conditioned
from bpdiff.physics.acquisition import Acquisition
from bpdiff.typing import Data, Media, Samples


@dataclasses.dataclass(frozen=True)
class BoundNetwork:
    """A network that has been given its `latent`, and is called as `network(image, c_noise)`.

    `fixed` holds the method's `fixed_images`, if it has any.
    """

    function: Callable[[Array, Array], Array]
    latent: Any
    fixed: Any = None

    def __call__(self, image: Array, c_noise: Array) -> Array:
        return self.function(image, c_noise)


class Targets(NamedTuple):
    """The variables to be learned, with the noise level and unit noise of each. A regression has neither."""

    clean: Float[Array, "batch y x channel"]
    sigma: Float[Array, " batch"] | None = None
    noise: Float[Array, "batch y x channel"] | None = None


class Normalisation(NamedTuple):
    """medium = offset + scale · x, where x is the variable that is diffused."""

    offset: Media
    scale: Float[np.ndarray, "*batch 1 1"]

    def applied(self, variables: Float[np.ndarray, "medium sample y x channel"]) -> Samples:
        return self.offset[:, None] + self.scale[:, None] * variables[..., 0]


class Networks(nnx.Module):
    """All that is trained. Its two attributes begin the names of the weights."""

    def __init__(self, latent: Any, network: Any) -> None:
        self.latent, self.network = latent, network


class Method:
    """A way to learn media from their data. Subclass it for another loss or parametrisation.

    As it stands it is the paper's conditional diffusion. A subclass replaces any of four parts:

    - `targets` draws what a training step needs, such as noise, and `losses` scores the network on that.
    - `denoiser` makes a denoiser of the network, and `sample` draws one image with it.

    They work on *variables*: media in normalised units, with a last axis for their one channel. They are traced by
    JAX, and get a `network` that is called as `network(image, c_noise)` and has its latent images as `network.latent`.
    Set `deterministic = True` in a class that gives one estimate and no samples. Training and sampling never change a
    method: they work on copies.

    Args:
        latent: any `nnx.Module` from complex data (batch, frequency, receiver, source) to (batch, y, x, channel).
        network: any `nnx.Module` called as `(image (batch, y, x), c_noise (batch,), latent)`, giving (batch, y, x).
        blur: the standard deviation, from 0 to 1 pixels, of the Gaussian that smooths its samples.
        sharp: the variable is the medium itself over one scale, and samples are blurred afterwards. Empty space is
            then 0 and equal contrasts are equal everywhere, which a small network learns far sooner. Otherwise it is
            the paper's: the blurred medium less the training media's mean at each pixel, over one scale.

    Examples:
        Diffusion with the absolute error as its loss:

        >>> class Absolute(bpdiff.Method):
        ...     def losses(self, network, targets):
        ...         noisy = targets.clean + targets.sigma[:, None, None, None] * targets.noise
        ...         denoised = diffusion.precondition(network)(noisy, targets.sigma)
        ...         return jnp.abs(denoised - targets.clean).mean((1, 2, 3))
        >>> Absolute(nn.Analytical(bpdiff.Acquisition()), nn.UNet(6, rngs=nnx.Rngs(0)))
        Absolute(Analytical, UNet)
    """

    source: ClassVar[str] = "a method of your own"  # whose it is, as the commands say it
    deterministic: ClassVar[bool] = False
    samplers: ClassVar[Mapping[str, Any]] = SAMPLERS  # by name; the first is the default
    recipe: ClassVar[Mapping[str, Any]] = {}  # the fields of a config in which its defaults differ from the paper's
    any_acquisition = False
    takes_any_images: ClassVar[bool] = False  # of any size and background, in place of media on the grid
    statistics: Statistics | None = None  # measured when training starts
    noise_levels = "tangent"  # the name of those that it was trained on, below which no sampler goes
    most_noise: float | None = None  # in the data that it was trained or calibrated on, where that is known
    acquisition: Acquisition | None = None  # of the model that it belongs to

    def __init__(self, latent: nnx.Module, network: nnx.Module, blur: float = 0.5, *, sharp: bool = False) -> None:
        for role, module in (("latent", latent), ("network", network)):
            if not isinstance(module, nnx.Module):
                raise BpdiffError(f"The {role} is {module!r}. Give an instance of a flax.nnx.Module, built with rngs=.")
        if not 0 <= blur <= 1:
            raise BpdiffError(f"The blur is {blur}. Give 0 to 1 pixels: a wider blur cannot be undone.")
        if not (self.deterministic or getattr(network, "denoises", True)):
            raise BpdiffError(f"{type(network).__name__} cannot denoise. Use it in a regression, or another network.")
        self.networks, self.blur, self.sharp = Networks(latent, network), blur, sharp

    @property
    def latent(self) -> Any:
        """The module that turns a measurement into images."""
        return self.networks.latent

    @property
    def network(self) -> Any:
        """The module that turns those images into a medium."""
        return self.networks.network

    def replace(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def __repr__(self) -> str:
        return f"{type(self).__name__}({type(self.latent).__name__}, {type(self.network).__name__})"

    # The four parts that a subclass replaces.

    def targets(self, clean: Float[Array, "batch y x channel"], key: PRNGKeyArray, levels: NoiseLevels) -> Any:
        """All that `losses` needs of a batch: any tuple of arrays whose first axis is the batch.

        Here it has the fields `clean`, `sigma`, drawn by `levels.draw(key, count)`, and unit Gaussian `noise`.
        """
        level_key, noise_key = jax.random.split(key)
        return Targets(clean, levels.draw(level_key, len(clean)), jax.random.normal(noise_key, clean.shape))

    def losses(self, network: BoundNetwork, targets: Any) -> Float[Array, " batch"]:
        """One number for each image of a batch. The network takes images (batch, y, x, 1) and c_noise (batch,)."""
        return denoising_loss(precondition(network), targets.clean, targets.sigma, targets.noise)

    def denoiser(self, network: BoundNetwork) -> Denoiser:
        """D(x, σ) on one (y, x) image. The network takes one image (y, x, 1) and one c_noise."""
        return precondition(lambda noisy, c_noise: network(noisy[..., None], c_noise)[..., 0])

    def sample(
        self, network: BoundNetwork, key: PRNGKeyArray, grid_size: int, sampler: AnySampler, guidance: Guidance | None
    ) -> Float[Array, "y x channel"]:
        """One variable, (y, x, 1). The network takes one image (y, x, 1) and one c_noise."""
        denoise, shape = self.denoiser(network), (grid_size, grid_size)
        sample = sampler(guidance(denoise) if guidance else denoise, key, shape)
        if jnp.shape(sample) != shape:
            raise BpdiffError(f"The sampler gave an image of shape {jnp.shape(sample)}. Return one of shape {shape}.")
        return sample[..., None]

    # From a measurement to what the latent reads, and between a medium and the variable that is diffused.

    def prepare(self, data: Data, acquisition: Acquisition) -> Conditions:
        """The conditions of a batch of measurements, which JAX may be tracing."""
        return self.latent.images(data) if isinstance(self.latent, FilteredBackProjection) else data

    def blank(self, acquisition: Acquisition) -> Conditions:
        """Conditions of the right form for one measurement, at no cost."""
        if isinstance(self.latent, FilteredBackProjection):
            return np.zeros((1, *acquisition.grid.shape, self.latent.channels), np.float32)
        return np.zeros((1, *acquisition.data_shape), np.complex64)

    def unconditioned(self, grid_size: int) -> Conditions:
        """The conditions of one medium of which nothing is known. Only a prior has any."""
        raise BpdiffError(
            f"{type(self).__name__} draws media given their data. Only a prior does without: train a DiffusionPrior, "
            "or load 'cells_prior'."
        )

    def estimator(self, num_steps: int) -> Any:
        """What `Model.estimate` runs in place of a sampler."""
        raise BpdiffError("Only a prior has a point estimate of its own. Take the `mean` of what `sample` gives.")

    def normalised(self, conditions: Conditions) -> Conditions:
        """What the latent reads: the data under the statistics of the training media. JAX traces it in `train`."""
        assert self.statistics
        return self.statistics.normalise_inputs(conditions)

    def fixed_images(self, normalised: Conditions) -> Float[Array, "batch y x channel"] | None:
        """Any images of a batch that no weight changes. The four parts get them as `network.fixed`."""
        return None

    def latent_images(self, latent: Any) -> Float[Array, "batch y x channel"]:
        """What `Model.latent` shows of the latent's output."""
        return latent

    def normalisation(self, conditions: Conditions) -> Normalisation:
        assert self.statistics
        mean, count = self.statistics.eta_mean, len(conditions)
        return Normalisation(
            np.broadcast_to(mean, (count, *mean.shape)), np.full((count, 1, 1), self.statistics.eta_std)
        )

    def to_variables(self, media: Media, conditions: Conditions) -> Float[np.ndarray, "*batch y x channel"]:
        """What the network learns of these media. JAX traces it in `train`."""
        offset, scale = self.normalisation(conditions)
        return (((media if self.sharp else blur(media, self.blur)) - offset) / scale)[..., None]

    def to_media(self, variables: Variables, conditions: Conditions) -> Samples:
        """The media that these variables stand for, with the method's blur."""
        media = self.normalisation(conditions).applied(variables)
        return blur(media, self.blur) if self.sharp else media

    # Training, outside its steps.

    def simulated_part(self, recipe: Recipe, batching: Batching, media: Media | None) -> Recipe:
        """The part of the recipe whose data the method needs. It refuses whatever the method cannot train on.

        `media` are the user's own, if they came as an array.
        """
        require_solvable(recipe, batching, media)
        return recipe

    def pairs(self, training: TrainingSet, batching: Batching, cache: Path | None) -> Pairs:
        """The source of training batches."""
        assert training.solved

        def measure(batches: Iterable[tuple[Conditions, Media]]) -> Statistics:
            if self.sharp:
                return Statistics.measure(batches).uncentred()
            return Statistics.measure((conditions, blur(media, self.blur)) for conditions, media in batches)

        return SolvedPairs(training.solved, batching, cache, self.prepare, self.blank(training.acquisition), measure)

    def finish(self, pairs: Pairs, validation: Measurements | None, engine: Engine, show_progress: bool) -> Self:
        """The method, with whatever it fits once the weights are trained, such as a calibration."""
        return self

    def fitted(self) -> dict[str, Any]:
        """What `finish` has fitted, as records for the model's file."""
        return {}

    def with_fitted(self, records: Mapping[str, Any]) -> Self:
        """The method, with the records that `fitted` gave in place of its own."""
        return self

    # Sampling, outside the sampler.

    def draw(self, data: Data, acquisition: Acquisition, request: Request, sampling: Sampling) -> list[Draw]:
        """The samples of each measurement of a flat batch."""
        request.require_only("This model", "the shipped model 'general', or another that solves the wave equation")
        conditions = self.prepare(data, acquisition)
        media = reblurred(self.samples_given(conditions, sampling), self.blur, sampling.blur)
        levels = self.noise_in(conditions, acquisition)
        return [
            Draw(
                samples,
                with_remarks_on_data(Fit(acquisition), values, acquisition),
                unseen_noise(level, self.most_noise),
            )
            for samples, values, level in zip(media, data, levels, strict=True)
        ]

    def noise_in(self, conditions: Conditions, acquisition: Acquisition) -> Float[np.ndarray, " batch"]:
        """The level of each measurement's noise, as `train.noise` states it, or 0 where that cannot be told."""
        is_normalised = np.iscomplexobj(conditions) and not self.deterministic
        return levels_of_noise(self.normalised(conditions), acquisition) if is_normalised else np.zeros(len(conditions))

    def samples_given(self, conditions: Conditions, sampling: Sampling) -> Samples:
        """The network's own samples (medium, sample, y, x), with the method's blur and no calibration."""
        return self.to_media(sampling.engine.variables(self, conditions, sampling), conditions)

    def networks_of_samples(self, network: Any, latent: Any) -> Callable[[PRNGKeyArray], BoundNetwork]:
        """A function from a sample's key to the network that draws it. The work on the latent is done here, once."""
        bound = BoundNetwork(conditioned(network, latent), latent)
        return lambda key: bound
