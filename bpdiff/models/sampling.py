"""Running a method on every device: normalised conditions in, samples of the diffused variable out."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from bpdiff.diffusion.denoising import Guidance
from bpdiff.diffusion.samplers import AnySampler, choose_sampler, sampler_name
from bpdiff.errors import BpdiffError, require_integer
from bpdiff.methods.method import Conditions, Method
from bpdiff.nn import backend
from bpdiff.nn.weights import Weights, named_buffers, named_weights, with_random_streams, with_weights

_KEPT_PROGRAMS = 16
_LAYER_STREAM = 2**32 - 1  # folded into the seed for layers that draw noise; no medium has this index


@dataclasses.dataclass(frozen=True, eq=False)
class SamplingOptions:
    """The arguments of `Model.sample`, checked."""

    num_samples: int = 16
    seed: int = 0
    num_steps: int | None = None
    sampler: str | AnySampler | None = None
    guidance: Guidance | None = None

    def __post_init__(self) -> None:
        require_integer("num_samples", self.num_samples)
        require_integer("seed", self.seed, 0)
        choose_sampler(self.sampler, self.num_steps)
        if self.guidance is not None and not callable(self.guidance):
            raise BpdiffError(f"The guidance is {self.guidance!r}. Give a function from a denoiser to a denoiser.")

    def record(self) -> dict[str, Any]:
        """For a file of results, with the defaults written out."""
        sampler = choose_sampler(self.sampler, self.num_steps)
        chosen = {"num_steps": getattr(sampler, "num_steps", None), "sampler": sampler_name(sampler)}
        return {"num_samples": self.num_samples, "seed": self.seed} | chosen


class SamplingEngine:
    """Keeps the compiled programs of one architecture, so that new weights or data cost no compilation."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._program = functools.lru_cache(_KEPT_PROGRAMS)(self._build)

    def __reduce__(self) -> tuple[type, tuple[Method]]:
        """Compiled programs cannot be pickled, so another process compiles its own."""
        return type(self), (self._method,)

    def draw(
        self, method: Method, conditions: Conditions, indices: range, options: SamplingOptions, sampler: AnySampler
    ) -> Float[np.ndarray, "medium sample y x channel"]:
        """With the weights of `method`. A sample's noise depends on the seed and on its own and its medium's index.

        Devices share out *rows*: one medium with its samples, or with a part of them where media are few.
        """
        mesh, media = _mesh(), len(indices)
        num_samples = 1 if method.deterministic else options.num_samples
        parts = min(num_samples, math.ceil(mesh.size / media))
        per_row = math.ceil(num_samples / parts)
        medium, part = np.indices((media, parts), np.int32).reshape(2, -1)
        per_device = 1 if backend.forms().one_image_at_a_time else max(1, backend.ACCELERATOR_BATCH // per_row)
        per_call = mesh.size * min(per_device, math.ceil(len(medium) / mesh.size))

        # A user's function may read values that have changed since, so its program serves one request only.
        is_ours = sampler_name(sampler) is not None and options.guidance is None
        program = self._program(_Request(sampler if is_ours else options, sampler, options.guidance), per_row)
        arrays = named_weights(method.networks) | named_buffers(method.networks)
        shared = jax.device_put((arrays, np.uint32(options.seed)), NamedSharding(mesh, PartitionSpec()))
        results = []
        for start in range(0, len(medium), per_call):
            rows = np.minimum(np.arange(start, start + per_call), len(medium) - 1)
            batch = jax.tree.map(functools.partial(np.take, indices=medium[rows], axis=0), conditions)
            results.append(np.asarray(program(*shared, batch, indices.start + medium[rows], per_row * part[rows])))
        samples = np.concatenate(results)[: len(medium)]
        return samples.reshape(media, -1, *samples.shape[2:])[:, :num_samples]

    def _build(self, request: "_Request", per_row: int) -> Callable[..., Array]:
        method = self._method

        def on_device(arrays: Weights, seed: Array, conditions: Conditions, *rows: Array) -> Array:
            networks = with_weights(method.networks, arrays)
            networks = with_random_streams(networks, jax.random.fold_in(jax.random.key(seed), _LAYER_STREAM))
            networks.eval()
            latents = networks.latent(conditions)
            grid_size = method.latent_images(latents).shape[1]

            def row(arguments: tuple[Any, Array, Array]) -> Array:
                latent, medium, first_sample = arguments
                network_of = method.networks_of_samples(networks.network, latent)  # outside the sampler's loop
                medium_key = jax.random.fold_in(jax.random.key(seed), medium)

                def one(sample: Array) -> Array:
                    key = jax.random.fold_in(medium_key, sample)
                    return method.sample(network_of(key), key, grid_size, request.sampler, request.guidance)

                return backend.map_images(one, first_sample + jnp.arange(per_row))

            return backend.map_images(row, (latents, *rows))

        whole, split = PartitionSpec(), PartitionSpec("batch")
        specs = (whole, whole, split, split, split)
        return jax.jit(jax.shard_map(on_device, mesh=_mesh(), in_specs=specs, out_specs=split, check_vma=False))


@dataclasses.dataclass(frozen=True)
class _Request:
    """Requests of one `identity` share a compiled program."""

    identity: Hashable
    sampler: AnySampler = dataclasses.field(compare=False)
    guidance: Guidance | None = dataclasses.field(compare=False)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("batch",))
