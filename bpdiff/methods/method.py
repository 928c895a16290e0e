"""`Method`: a way to learn media from their data. As it stands it is the paper's, and others replace its parts."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff.diffusion.denoising import Denoiser, Guidance, denoising_loss, precondition
from bpdiff.diffusion.samplers import AnySampler
from bpdiff.diffusion.schedule import NoiseLevels
from bpdiff.errors import BpdiffError
from bpdiff.inverse.fit import Findings
from bpdiff.inverse.request import Request
from bpdiff.media.blur import blur
from bpdiff.methods.pairs import Batching, Pairs, TrainingSet
from bpdiff.methods.statistics import Statistics
from bpdiff.methods.supervised import SolvedPairs
from bpdiff.methods.validation import Validation
from bpdiff.nn.fixed_latents import FilteredBackProjection
from bpdiff.nn.interfaces import conditioned, run_network
from bpdiff.physics.acquisition import Acquisition
from bpdiff.typing import Data, Media, Progress, Samples

# What a method conditions on: a pytree of arrays whose first axis counts the measurements.
Conditions = Any
# (conditions, samples of each, sampler) -> diffused variables (medium, sample, y, x, channel).
Draw = Callable[[Conditions, int, AnySampler], np.ndarray]


@dataclasses.dataclass(frozen=True)
class BoundNetwork:
    """A network that has been given its `latent`, and is called as `network(image, c_noise)`."""

    function: Callable[[Array, Array], Array]
    latent: Any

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
    medium_channels: ClassVar[int] = 1  # of the variable that is diffused
    needs_solved_pairs: ClassVar[bool] = True
    is_prior: ClassVar[bool] = False  # its network never sees data: a `PosteriorSampler` adds their likelihood
    takes_crops: ClassVar[bool] = True  # whether its latent is images, of which a window can be cut
    solves_the_equation: ClassVar[bool] = False  # in `prepare`, which then takes seconds and a core a measurement
    recipe: ClassVar[Mapping[str, Any]] = {}  # how its default `TrainSettings` differ from the paper's
    data_recipe: ClassVar[Mapping[str, Any]] = {}  # and its default `Recipe` of data

    any_acquisition = False
    statistics: Statistics | None = None  # measured when training starts
    noise_levels = "tangent"  # the name of those that it was trained on, below which no sampler goes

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

    @property
    def latent_on_host(self) -> bool:
        """Whether the conditions are that latent's images, and not the complex data."""
        return isinstance(self.latent, FilteredBackProjection)

    def replace(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def __repr__(self) -> str:
        return f"{type(self).__name__}({type(self.latent).__name__}, {type(self.network).__name__})"

    # From a measurement to what the latent reads.

    def prepare(self, data: Data, acquisition: Acquisition) -> Conditions:
        """The work on the host, for a batch of measurements."""
        return self.latent.images(data) if self.latent_on_host else data

    def examine(
        self, data: Data, acquisition: Acquisition, request: Request, progress: Progress
    ) -> tuple[Conditions, tuple[Findings, ...]]:
        """`prepare`, for a user's `request`, and with what else each measurement shows if the method can tell."""
        request.require_only("This model", "the shipped model 'general', or another that solves the wave equation")
        return self.prepare(data, acquisition), ()

    def blank(self, acquisition: Acquisition) -> Conditions:
        """Conditions of the right form for one measurement, at no cost."""
        if self.latent_on_host:
            return np.zeros((1, acquisition.grid_size, acquisition.grid_size, self.latent.channels), np.float32)
        return np.zeros((1, *acquisition.data_shape), np.complex64)

    def normalised(self, conditions: Conditions) -> Conditions:
        """What the latent reads: the data under the statistics of the training media."""
        assert self.statistics
        return self.statistics.normalise_inputs(conditions)

    def latent_images(self, latent: Any) -> Float[Array, "batch y x channel"]:
        """What `Model.latent` shows of the latent's output."""
        return latent

    def usual_acquisition(self) -> Acquisition:
        """The one that the latent was built for, or else the paper's."""
        built_for = getattr(self.latent, "acquisition", None)
        return built_for if isinstance(built_for, Acquisition) else Acquisition()

    def require_fits(self, acquisition: Acquisition) -> None:
        """Traces latent and network once, so that a mistake in either is refused before any data are made."""
        n, name = acquisition.grid_size, type(self.latent).__name__
        built_for = getattr(self.latent, "acquisition", None)
        if isinstance(built_for, Acquisition) and built_for != acquisition:
            raise BpdiffError(f"{name} was built for {built_for}, and the data have {acquisition}. Use one for both.")

        def trace(conditions: Conditions) -> None:
            networks = nnx.clone(self.networks)
            try:
                latent = networks.latent(conditions)
            except (TypeError, ValueError) as error:
                raise BpdiffError(
                    f"The latent {name} failed on data of {acquisition} ({error}). Check that it comes before the "
                    "network, and that it was built for this acquisition: pass its own to `train` as acquisition=."
                ) from error
            images = self.latent_images(latent)
            if jnp.ndim(images) != 4 or images.shape[:3] != (1, n, n) or jnp.iscomplexobj(images):
                raise BpdiffError(
                    f"{name} gave {images.dtype} values of shape {images.shape} for one measurement. Return real "
                    f"images (batch, y, x, channel) = (1, {n}, {n}, channel)."
                )
            run_network(networks.network, jnp.zeros((1, n, n, self.medium_channels)), jnp.zeros(1), latent)

        jax.eval_shape(trace, self.blank(acquisition))

    # Between a medium and the variable that is diffused.

    def measure(self, batches: Iterable[tuple[Conditions, Media]]) -> Statistics:
        """The statistics of these training pairs."""
        if self.sharp:
            return Statistics.measure(batches).uncentred()
        return Statistics.measure((conditions, blur(media, self.blur)) for conditions, media in batches)

    def normalisation(self, conditions: Conditions) -> Normalisation:
        assert self.statistics
        mean, count = self.statistics.eta_mean, len(conditions)
        return Normalisation(
            np.broadcast_to(mean, (count, *mean.shape)), np.full((count, 1, 1), self.statistics.eta_std)
        )

    def to_variables(self, media: Media, conditions: Conditions) -> Float[np.ndarray, "*batch y x channel"]:
        """What the network learns of these media."""
        offset, scale = self.normalisation(conditions)
        return (((media if self.sharp else blur(media, self.blur)) - offset) / scale)[..., None]

    def refined(
        self, variables: np.ndarray, conditions: Conditions, findings: Sequence[Findings], indices: range, seed: int
    ) -> np.ndarray:
        """The samples (medium, sample, y, x, channel), after any step that needs what `examine` has found."""
        return variables

    def to_media(
        self, variables: np.ndarray, conditions: Conditions, sampler: AnySampler, indices: range, seed: int
    ) -> Samples:
        """The media of the samples (medium, sample, y, x, channel), which `sampler` drew for `indices` with `seed`."""
        media = self.normalisation(conditions).applied(variables)
        return blur(media, self.blur) if self.sharp else media

    # Training.

    def pairs(self, training: TrainingSet, batching: Batching, cache: Path | None) -> Pairs:
        if training.solved is None:
            raise BpdiffError("data.num_train is 0. Give at least one training medium.")
        return SolvedPairs(self, training.solved, batching, cache)

    def targets(self, clean: Float[Array, "batch y x channel"], key: PRNGKeyArray, levels: NoiseLevels) -> Any:
        """All that `losses` needs of a batch: any tuple of arrays whose first axis is the batch.

        Here it has the fields `clean`, `sigma`, drawn by `levels.draw(key, count)`, and unit Gaussian `noise`.
        """
        level_key, noise_key = jax.random.split(key)
        return Targets(clean, levels.draw(level_key, len(clean)), jax.random.normal(noise_key, clean.shape))

    def losses(self, network: BoundNetwork, targets: Any) -> Float[Array, " batch"]:
        """One number for each image of a batch. The network takes images (batch, y, x, 1) and c_noise (batch,)."""
        return denoising_loss(precondition(network), targets.clean, targets.sigma, targets.noise)

    def finish(self, pairs: Pairs, validation: Validation | None, draw: Draw) -> Self:
        """The method, with whatever it fits once the weights are trained, such as a calibration."""
        return self

    def fitted(self) -> dict[str, Any]:
        """What `finish` has fitted, as records for the model's file."""
        return {}

    def with_fitted(self, records: Mapping[str, Any]) -> Self:
        """The method, with the records that `fitted` gave in place of its own."""
        return self

    # Sampling.

    def unconditioned(self, grid_size: int) -> Conditions:
        """The conditions of one medium of which nothing is known. Only a prior has any."""
        raise BpdiffError(
            f"{type(self).__name__} draws media given their data. Only a prior does without: train a DiffusionPrior, "
            "or load 'cells_prior'."
        )

    def networks_of_samples(self, network: Any, latent: Any) -> Callable[[PRNGKeyArray], BoundNetwork]:
        """A function from a sample's key to the network that draws it. The work on the latent is done here, once."""
        bound = BoundNetwork(conditioned(network, latent), latent)
        return lambda key: bound

    def denoiser(self, network: BoundNetwork) -> Denoiser:
        """D(x, σ) on one (y, x) image. The network takes one image (y, x, 1) and one c_noise."""
        if self.medium_channels > 1:
            return precondition(network)
        return precondition(lambda noisy, c_noise: network(noisy[..., None], c_noise)[..., 0])

    def sample(
        self, network: BoundNetwork, key: PRNGKeyArray, grid_size: int, sampler: AnySampler, guidance: Guidance | None
    ) -> Float[Array, "y x channel"]:
        """One variable, (y, x, 1). The network takes one image (y, x, 1) and one c_noise."""
        denoise, channels = self.denoiser(network), self.medium_channels
        shape = (grid_size, grid_size, channels) if channels > 1 else (grid_size, grid_size)
        sample = sampler(guidance(denoise) if guidance else denoise, key, shape)
        if jnp.shape(sample) != shape:
            raise BpdiffError(f"The sampler gave an image of shape {jnp.shape(sample)}. Return one of shape {shape}.")
        return sample.reshape(grid_size, grid_size, channels)

    def of_absorption(self) -> Self | None:
        """The method that draws an absorption from the `absorption_conditions` of a medium's findings, if any does."""
        return None

    def distance(self, conditions: Conditions) -> Float[np.ndarray, " medium"] | None:
        """Each medium's distance from the training media, where 1 is far. None if the method does not measure it."""
        return None

    def doubts_of_samples(self, samples: Samples, conditions: Conditions) -> list[list[str]]:
        """For each medium, the reasons to doubt these samples of it that only this method can know."""
        return [[] for _ in samples]

    def caveats(self, sampler: AnySampler, blur: float | None = None) -> list[str]:
        """What a user must know of samples that this sampler draws, with that blur in place of the method's own."""
        return []
