"""Running a network on every device: normalised inputs in, normalised samples out."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from bpdiff.diffusion import samplers
from bpdiff.diffusion.denoising import precondition
from bpdiff.nets import backend
from bpdiff.nets.architecture import Net, with_weights


class SamplingEngine:
    """Keeps the compiled programs of one architecture, so that new weights or data cost no compilation."""

    def __init__(self, net: Net) -> None:
        self._net = net
        self._mesh = Mesh(np.array(jax.local_devices()), ("batch",))
        self._program = functools.cache(self._build)

    def draw(
        self,
        weights: dict[str, Any],
        inputs: Float[np.ndarray, "medium ..."],
        indices: range,
        num_samples: int,
        seed: int,
        sampler: samplers.Sampler | None,
        levels: np.ndarray,
    ) -> Float[np.ndarray, "medium sample y x"]:
        """A sample's noise depends on the seed and on its own and its medium's index alone. No sampler: a regression.

        Devices share out *rows*: one medium with its samples, or with a part of them where media are few.
        """
        devices = self._mesh.size
        parts = min(num_samples, math.ceil(devices / len(inputs)))
        per_row = math.ceil(num_samples / parts)
        medium, part = np.indices((len(inputs), parts), np.int32).reshape(2, -1)
        per_device = 1 if backend.forms().one_image_at_a_time else max(1, backend.ACCELERATOR_BATCH // per_row)
        per_call = devices * min(per_device, math.ceil(len(medium) / devices))
        shared = jax.device_put(
            (weights, np.uint32(seed), np.float32(levels)), NamedSharding(self._mesh, PartitionSpec())
        )
        results = []
        for start in range(0, len(medium), per_call):
            rows = np.minimum(np.arange(start, start + per_call), len(medium) - 1)
            batch = inputs[medium[rows]], indices.start + medium[rows], per_row * part[rows]
            results.append(np.asarray(self._program(sampler, per_row)(*shared, *batch)))
        samples = np.concatenate(results)[: len(medium)]
        return samples.reshape(len(inputs), -1, *samples.shape[2:])[:, :num_samples]

    def _build(self, sampler: samplers.Sampler | None, per_row: int) -> Callable[..., Array]:
        def on_device(weights: dict[str, Any], seed: Array, levels: Array, inputs: Array, *rows: Array) -> Array:
            net = with_weights(self._net, weights)

            def row(arguments: tuple[Array, Array, Array]) -> Array:
                latent, medium, first_sample = arguments
                condition, shape = net.network.condition(latent), latent.shape[1:]
                if sampler is None:
                    return net.network(condition, jnp.zeros(shape), jnp.zeros(()))[None]
                denoise = precondition(functools.partial(net.network, condition))
                key = jax.random.fold_in(jax.random.key(seed), medium)
                return backend.map_images(
                    lambda sample: samplers.draw(denoise, sampler, levels, jax.random.fold_in(key, sample), shape),
                    first_sample + jnp.arange(per_row),
                )

            return backend.map_images(row, (net.latent(inputs), *rows))

        whole, split = PartitionSpec(), PartitionSpec("batch")
        specs = (whole, whole, whole, split, split, split)
        return jax.jit(jax.shard_map(on_device, mesh=self._mesh, in_specs=specs, out_specs=split, check_vma=False))
