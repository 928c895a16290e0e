"""Running a method on every device: normalised conditions in, samples of the diffused variable out."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from bpdiff.diffusion.annealing import PosteriorSampler
from bpdiff.diffusion.denoising import Denoiser, Guidance
from bpdiff.diffusion.samplers import AnySampler, Sampler, choose_sampler, sampler_name
from bpdiff.diffusion.schedule import TRAINING_LEVELS
from bpdiff.errors import BpdiffError, require_integer, require_positive
from bpdiff.media.blur import reblurred
from bpdiff.methods.method import BoundNetwork, Method, Networks
from bpdiff.methods.sampling import Conditions, Sampling, Variables, require_no_overflow
from bpdiff.metrics.conformal import Conformal
from bpdiff.nn import backend
from bpdiff.nn.interfaces import conditioned
from bpdiff.nn.weights import Weights, named_buffers, named_weights, with_random_streams, with_weights
from bpdiff.physics.acquisition import Acquisition, is_volume

_KEPT_PROGRAMS = 16
_ROW = 16  # samples that a CPU draws from one latent, at most
_LAYER_STREAM = 2**32 - 1  # folded into the seed for layers that draw noise; no medium has this index


class Trained(Protocol):
    """What drawing needs of a `Model`."""

    @property
    def acquisition(self) -> Acquisition: ...
    @property
    def method(self) -> Method: ...
    @property
    def engine(self) -> "SamplingEngine": ...
    @property
    def conformal(self) -> Conformal | None: ...
    @property
    def origin(self) -> Mapping[str, Any]: ...


@dataclasses.dataclass(frozen=True, eq=False)
class SamplingOptions:
    """The arguments of `Model.sample`, checked."""

    num_samples: int = 16
    seed: int = 0
    num_steps: int | None = None
    sampler: str | AnySampler | PosteriorSampler | None = None
    guidance: Guidance | None = None
    blur: float | None = None

    def __post_init__(self) -> None:
        require_integer("num_samples", self.num_samples)
        require_integer("seed", self.seed, 0)
        choose_sampler(self.sampler, self.num_steps)
        if self.blur is not None:
            require_positive("The blur", self.blur, or_zero=True)
            if self.blur > 1:
                raise BpdiffError(f"The blur is {self.blur}. Give 0 to 1 pixels: a wider blur cannot be undone.")
        if self.guidance is not None and not callable(self.guidance):
            raise BpdiffError(f"The guidance is {self.guidance!r}. Give a function from a denoiser to a denoiser.")

    def for_grid(self, acquisition: Acquisition) -> "SamplingOptions":
        """These options or, for a volume, those without a blur. No network draws it, so nothing may ask for one."""
        if not is_volume(acquisition):
            return self
        given = {"blur": self.blur, "sampler": self.sampler, "num_steps": self.num_steps, "guidance": self.guidance}
        if refused := [name for name, value in given.items() if value]:
            raise BpdiffError(f"{refused[0]} is for a network, and none draws a volume's samples. Leave it out.")
        return dataclasses.replace(self, blur=0)

    def resolved(self, model: Trained) -> Sampling:
        """These options, with the model's own defaults for those that were left out."""
        method, engine, default = model.method, model.engine, _default_sampler(model)
        sampler = choose_sampler(default if self.sampler is None else self.sampler, self.num_steps)
        # A prior needs a sampler that heeds the data, and any other method's denoiser has heeded them already.
        if (heeds_data := isinstance(sampler, PosteriorSampler)) != issubclass(
            method.samplers[default], PosteriorSampler
        ):
            fault = "is for a prior" if heeds_data else "would ignore the data, since this model is a prior"
            raise BpdiffError(f"The sampler {self.sampler!r:.60} {fault}. Choose from: {', '.join(method.samplers)}.")
        count, pixels = 1 if method.deterministic else self.num_samples, method.blur if self.blur is None else self.blur
        is_own = sampler_name(sampler) is None or self.guidance is not None
        return Sampling(
            engine, sampler, count, float(pixels), self.seed, self.guidance, request=self if is_own else None
        )

    def record(self, model: Trained) -> dict[str, Any]:
        """The options as a file of results stores them, with the defaults written out."""
        sampling = self.resolved(model)
        chosen = {"num_steps": getattr(sampling.sampler, "num_steps", None), "sampler": sampler_name(sampling.sampler)}
        return {"num_samples": self.num_samples, "seed": self.seed, **chosen, "blur": sampling.blur}


def _default_sampler(model: Trained) -> str:
    """The method's first, or the one for which the model's intervals were calibrated. That is stored as its `repr`."""
    samplers, calibrated = model.method.samplers, model.conformal.sampling["sampler"] if model.conformal else ""
    return max(samplers, key=lambda name: calibrated.startswith(f"{samplers[name].__name__}("))


class SamplingEngine:
    """Keeps the compiled programs of one architecture, so that new weights or data cost no compilation."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._program = functools.lru_cache(_KEPT_PROGRAMS)(self._build)

    def __reduce__(self) -> tuple[type, tuple[Method]]:
        """Compiled programs cannot be pickled, so another process compiles its own."""
        return type(self), (self._method,)

    def variables(self, method: Method, conditions: Conditions, sampling: Sampling) -> Variables:
        """Samples of the diffused variable. Each one's noise depends on the seed, its own index and its medium's.

        Devices share out *rows*: one medium with its samples, or with a part of them where media are few.
        """
        conditions = method.normalised(conditions)
        sampler, num_samples = _sampler(method, sampling), sampling.num_samples
        mesh, media = _mesh(), len(jax.tree.leaves(conditions)[0])
        in_turn = backend.forms().one_image_at_a_time
        parts = max(min(num_samples, math.ceil(mesh.size / media)), math.ceil(num_samples / _ROW) * in_turn)
        per_row = math.ceil(num_samples / parts)
        medium, part = np.indices((media, parts), np.int32).reshape(2, -1)
        per_device = 1 if in_turn else max(1, backend.ACCELERATOR_BATCH // per_row)
        per_call = mesh.size * min(per_device, math.ceil(len(medium) / mesh.size))

        room = _ROW if in_turn else per_row  # a loop may end early, so on a CPU one program serves any number
        program = self._program(
            _Request((sampling.request or sampler, sampling.guidance is None), sampler, sampling.guidance), room
        )
        arrays = named_weights(method.networks) | named_buffers(method.networks)
        shared = jax.device_put(
            (arrays, np.uint32(sampling.seed), np.int32(per_row)), NamedSharding(mesh, PartitionSpec())
        )
        results = []
        for start in range(0, len(medium), per_call):
            rows = np.minimum(np.arange(start, start + per_call), len(medium) - 1)
            batch = jax.tree.map(functools.partial(np.take, indices=medium[rows], axis=0), conditions)
            drawn = program(*shared, batch, sampling.first_index + medium[rows], per_row * part[rows])
            results.append(np.asarray(drawn)[:, :per_row])
        samples = np.concatenate(results)[: len(medium)]
        return require_no_overflow(samples.reshape(media, -1, *samples.shape[2:])[:, :num_samples], sampling)

    def prior_denoiser(self, method: Method) -> Denoiser:
        """A prior's D(x, σ), for images of any size. The weights are arguments, so new ones need no compilation."""
        method.unconditioned(1)  # which any other method refuses
        return Partial(self._denoised, jax.device_put(named_weights(method.networks) | named_buffers(method.networks)))

    @functools.cached_property
    def _denoised(self) -> Callable[..., Array]:
        method = self._method

        def denoised(arrays: Weights, x: Array, sigma: Array) -> Array:
            networks = with_weights(method.networks, arrays)
            networks.eval()
            latent = networks.latent(method.unconditioned(len(x)))[0]
            return method.denoiser(BoundNetwork(conditioned(networks.network, latent), latent))(x, sigma)

        return jax.jit(denoised)

    def _build(self, request: "_Request", room: int) -> Callable[..., Array]:
        method = self._method

        def on_device(arrays: Weights, seed: Array, count: Array, conditions: Conditions, *rows: Array) -> Array:
            networks = _for_sampling(method, arrays, jax.random.key(seed))

            def row(arguments: tuple[Any, Any, Array, Array]) -> Array:
                latent, fixed, medium, first_sample = arguments
                draw = _drawing(method, networks, latent, fixed, request.sampler, request.guidance)
                medium_key = jax.random.fold_in(jax.random.key(seed), medium)

                def one(sample: Array) -> Array:
                    return draw(jax.random.fold_in(medium_key, sample))

                if not backend.forms().one_image_at_a_time:
                    return backend.map_images(one, first_sample + jnp.arange(room))
                empty = jnp.zeros((room, *2 * (_grid_size(method, latent),), 1))
                return jax.lax.fori_loop(0, count, lambda at, drawn: drawn.at[at].set(one(first_sample + at)), empty)

            return backend.map_images(row, (networks.latent(conditions), method.fixed_images(conditions), *rows))

        whole, split = PartitionSpec(), PartitionSpec("batch")
        specs = (whole, whole, whole, split, split, split)
        return jax.jit(jax.shard_map(on_device, mesh=_mesh(), in_specs=specs, out_specs=split, check_vma=False))


def sample_function(method: Method, acquisition: Acquisition, sampling: Sampling) -> Callable[[Any, Any], Array]:
    """`draw(key, data)`: one sample (y, x) of one measurement, by the very steps that the engine maps over a batch."""
    arrays = named_weights(method.networks) | named_buffers(method.networks)

    def draw(key: PRNGKeyArray, data: Any) -> Array:
        conditions, networks = method.prepare(data[None], acquisition), _for_sampling(method, arrays, key)
        normalised = method.normalised(conditions)
        latent, fixed = jax.tree.map(
            lambda leaf: leaf[0], (networks.latent(normalised), method.fixed_images(normalised))
        )
        variable: Any = _drawing(method, networks, latent, fixed, _sampler(method, sampling), None)(key)
        return reblurred(method.to_media(variable[None, None], conditions), method.blur, sampling.blur)[0, 0]

    return draw


def _for_sampling(method: Method, arrays: Weights, key: PRNGKeyArray) -> Networks:
    networks = with_random_streams(with_weights(method.networks, arrays), jax.random.fold_in(key, _LAYER_STREAM))
    networks.eval()
    return networks


def _drawing(
    method: Method, networks: Networks, latent: Any, fixed: Any, sampler: AnySampler, guidance: Guidance | None
) -> Callable[[PRNGKeyArray], Array]:
    """A function from a key to one variable (y, x, 1), given one latent. The work on that is done here, once."""
    network_of, n = method.networks_of_samples(networks.network, latent), _grid_size(method, latent)
    return lambda key: method.sample(dataclasses.replace(network_of(key), fixed=fixed), key, n, sampler, guidance)


def _grid_size(method: Method, latent: Any) -> int:
    return method.latent_images(jax.tree.map(lambda leaf: leaf[None], latent)).shape[1]


def _sampler(method: Method, sampling: Sampling) -> AnySampler:
    """The one that was asked for, kept to the noise levels that the method was trained on."""
    lowest, sampler = TRAINING_LEVELS[method.noise_levels].lowest, sampling.sampler
    return sampler.not_below(lowest) if isinstance(sampler, Sampler) else sampler


@dataclasses.dataclass(frozen=True)
class _Request:
    """Requests of one `identity` share a compiled program."""

    identity: Hashable
    sampler: AnySampler = dataclasses.field(compare=False)
    guidance: Guidance | None = dataclasses.field(compare=False)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("batch",))
