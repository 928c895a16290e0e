"""What every way to learn provides, and what the two kinds of diffusion share."""

import abc
import copy
from collections.abc import Callable, Mapping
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
from bpdiff.inversion.findings import Findings
from bpdiff.inversion.request import Request
from bpdiff.media.blur import blur
from bpdiff.methods.pairs import Batching, Pairs, TrainingSet
from bpdiff.methods.statistics import Statistics
from bpdiff.methods.validation import Validation
from bpdiff.nn.interfaces import conditioned, run_network
from bpdiff.physics.acquisition import Acquisition
from bpdiff.typing import Data, Media, Progress, Samples

# What a method conditions on: a pytree of arrays whose first axis counts the measurements.
Conditions = Any
# A network with its latent bound to it: (noisy image, c_noise) -> image.
BoundNetwork = Callable[[Array, Array], Array]
# (conditions, samples of each, sampler) -> diffused variables (medium, sample, y, x, channel).
Draw = Callable[[Conditions, int, AnySampler], np.ndarray]


class Targets(NamedTuple):
    """The variables to be learned, with the noise level and unit noise of each. A regression has neither."""

    clean: Float[Array, "batch y x channel"]
    sigma: Float[Array, " batch"] | None = None
    noise: Float[Array, "batch y x channel"] | None = None


class Normalisation(NamedTuple):
    """medium = offset + scale · x, where x is the variable that is diffused."""

    offset: Media
    scale: Float[np.ndarray, "*batch 1 1"]


class Networks(nnx.Module):
    """All that is trained. Its two attributes begin the names of the weights."""

    def __init__(self, latent: Any, network: Any) -> None:
        self.latent, self.network = latent, network


class Method(abc.ABC):
    """A way to learn media from their data. Training and sampling never change one: they work on copies."""

    deterministic: ClassVar[bool] = False
    medium_channels: ClassVar[int] = 1  # of the variable that is diffused
    diffuses_blurred_media: ClassVar[bool] = True
    needs_solved_pairs: ClassVar[bool] = True
    solves_the_equation: ClassVar[bool] = False  # in `prepare`, which then takes seconds and a core a measurement
    recipe: ClassVar[Mapping[str, Any]] = {}  # how its default `TrainSettings` differ from the paper's
    data_recipe: ClassVar[Mapping[str, Any]] = {}  # and its default `Recipe` of data

    any_acquisition = False
    statistics: Statistics | None = None  # measured when training starts

    def __init__(self, latent: nnx.Module, network: nnx.Module, blur: float) -> None:
        for role, module in (("latent", latent), ("network", network)):
            if not isinstance(module, nnx.Module):
                raise BpdiffError(f"The {role} is {module!r}. Give an instance of a flax.nnx.Module, built with rngs=.")
        if not 0 <= blur <= 1:
            raise BpdiffError(f"The blur is {blur}. Give 0 to 1 pixels: a wider blur cannot be undone.")
        if not (self.deterministic or getattr(network, "denoises", True)):
            raise BpdiffError(f"{type(network).__name__} cannot denoise. Use it in a regression, or another network.")
        self.networks, self.blur = Networks(latent, network), blur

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

    # From a measurement to what the latent reads.

    @abc.abstractmethod
    def prepare(self, data: Data, acquisition: Acquisition) -> Conditions:
        """The work on the host, for a batch of measurements."""

    def examine(
        self, data: Data, acquisition: Acquisition, request: Request, progress: Progress
    ) -> tuple[Conditions, tuple[Findings, ...]]:
        """`prepare`, for a user's `request`, and with what else each measurement shows if the method can tell."""
        request.require_only("This model", "the shipped model 'general', or another that solves the wave equation")
        return self.prepare(data, acquisition), ()

    @abc.abstractmethod
    def blank(self, acquisition: Acquisition) -> Conditions:
        """Conditions of the right form for one measurement, at no cost."""

    def normalised(self, conditions: Conditions) -> Conditions:
        return conditions

    def latent_images(self, latent: Any) -> Float[Array, "batch y x channel"]:
        """What `Model.latent` shows of the latent's output."""
        return latent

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

    @abc.abstractmethod
    def normalisation(self, conditions: Conditions) -> Normalisation: ...

    def to_variables(self, media: Media, conditions: Conditions) -> Float[np.ndarray, "*batch y x channel"]:
        """What the network learns. As in the paper, the media are blurred first."""
        offset, scale = self.normalisation(conditions)
        return ((blur(media, self.blur) - offset) / scale)[..., None]

    def to_media(
        self, variables: np.ndarray, conditions: Conditions, sampler: AnySampler, indices: range, seed: int
    ) -> Samples:
        """From samples (medium, sample, y, x, channel) of the media `indices`, which `sampler` drew with `seed`."""
        offset, scale = self.normalisation(conditions)
        return offset[:, None] + scale[:, None] * variables[..., 0]

    # Training.

    @abc.abstractmethod
    def pairs(self, training: TrainingSet, batching: Batching, cache: Path | None) -> Pairs: ...

    @abc.abstractmethod
    def targets(self, clean: Array, key: PRNGKeyArray, levels: NoiseLevels) -> Targets: ...

    @abc.abstractmethod
    def losses(self, network: BoundNetwork, targets: Targets) -> Float[Array, " batch"]:
        """Of each image of a batch."""

    def finish(self, pairs: Pairs, validation: Validation | None, draw: Draw) -> Self:
        """With whatever is fitted once the weights are trained."""
        return self

    def fitted(self) -> dict[str, Any]:
        """That, as records for the model's file."""
        return {}

    def with_fitted(self, records: Mapping[str, Any]) -> Self:
        """With what `fitted` gave in place of its own."""
        return self

    # Sampling.

    def networks_of_samples(self, network: Any, latent: Any) -> Callable[[PRNGKeyArray], BoundNetwork]:
        """From a sample's key to the network that draws it. The work on the latent is done here, once."""
        bound = conditioned(network, latent)
        return lambda key: bound

    @abc.abstractmethod
    def denoiser(self, network: BoundNetwork) -> Denoiser: ...

    @abc.abstractmethod
    def sample(
        self, network: BoundNetwork, key: PRNGKeyArray, grid_size: int, sampler: AnySampler, guidance: Guidance | None
    ) -> Float[Array, "y x channel"]: ...

    def of_absorption(self) -> Self | None:
        """The method that draws an absorption from the `absorption_conditions` of a medium's findings, if any does."""
        return None

    def distance(self, conditions: Conditions) -> Float[np.ndarray, " medium"] | None:
        """From the training media, where 1 is far. None where the method does not measure it."""
        return None

    def caveats(self, sampler: AnySampler) -> list[str]:
        """What a user must know of samples that this sampler draws."""
        return []


class DiffusionMethod(Method):
    """The network is a conditional denoiser, and a sampler draws from the posterior with it."""

    def targets(self, clean: Array, key: PRNGKeyArray, levels: NoiseLevels) -> Targets:
        level_key, noise_key = jax.random.split(key)
        return Targets(clean, levels.draw(level_key, len(clean)), jax.random.normal(noise_key, clean.shape))

    def losses(self, network: BoundNetwork, targets: Targets) -> Float[Array, " batch"]:
        assert targets.sigma is not None and targets.noise is not None
        return denoising_loss(precondition(network), targets.clean, targets.sigma, targets.noise)

    def denoiser(self, network: BoundNetwork) -> Denoiser:
        """On one image. A medium of one channel has no axis for it, here as for samplers and guidance."""
        if self.medium_channels > 1:
            return precondition(network)
        return precondition(lambda noisy, c_noise: network(noisy[..., None], c_noise)[..., 0])

    def sample(
        self, network: BoundNetwork, key: PRNGKeyArray, grid_size: int, sampler: AnySampler, guidance: Guidance | None
    ) -> Float[Array, "y x channel"]:
        denoise, channels = self.denoiser(network), self.medium_channels
        shape = (grid_size, grid_size, channels) if channels > 1 else (grid_size, grid_size)
        sample = sampler(guidance(denoise) if guidance else denoise, key, shape)
        if jnp.shape(sample) != shape:
            raise BpdiffError(f"The sampler gave an image of shape {jnp.shape(sample)}. Return one of shape {shape}.")
        return sample.reshape(grid_size, grid_size, channels)
