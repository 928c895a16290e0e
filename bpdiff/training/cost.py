"""Rough estimates of a run's time and memory, from the network's operation count and this machine's speed."""

import dataclasses
import functools
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from bpdiff import devices
from bpdiff.io.datasets import store
from bpdiff.io.datasets.data_file import MEDIA_AT_ONCE
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.media.families import FAMILIES, random_media
from bpdiff.nn import backend
from bpdiff.nn.interfaces import conditioned, has_two_parts
from bpdiff.nn.weights import named_weights, parameter_count, with_weights
from bpdiff.physics.solvers.interface import solver_named
from bpdiff.training.checkpoints import saved_steps
from bpdiff.training.job import Job
from bpdiff.training.settings import Run

_SHARE_OF_PEAK = 0.5  # of the matrix-product rate, as `make benchmark` finds for the CNN
_SECONDS_PER_VALUE = 2e-10  # for each activation that a CPU writes and reads back
_BASE_BYTES = 1.2e9  # Python, JAX and its compiler
_COMPILE_SECONDS = 20.0


@dataclasses.dataclass(frozen=True)
class Cost:
    parameters: int
    image_seconds: float  # one pass of one image through the network
    training_seconds: float
    memory_bytes: float


def training_cost(job: Job) -> Cost:
    run, method = job.run, job.method
    acquisition, batch = run.data.acquisition, max(1, run.train.batch_size // jax.device_count())
    inputs, n = method.blank(acquisition), min(run.train.crop or acquisition.grid_size, acquisition.grid_size)

    def forward(weights: dict[str, Any], inputs: Any) -> jax.Array:
        own = with_weights(method.networks, weights)
        latent = own.latent(inputs)[:, :n, :n] if run.train.crop else own.latent(inputs)
        image = jnp.broadcast_to(method.latent_images(latent)[..., :1], (1, n, n, 1))
        network = conditioned(own.network, jax.tree.map(lambda leaf: leaf[0], latent))
        return network(image[0], image[0, 0, 0, 0])

    weights = named_weights(method.networks)
    lowered = jax.jit(forward).lower(weights, inputs)
    analysis: Any = lowered.cost_analysis() or lowered.compile().cost_analysis()  # a GPU counts only once compiled
    kept = jax.tree.leaves(jax.eval_shape(lambda *arguments: jax.vjp(forward, *arguments)[1], weights, inputs))
    activations = sum(leaf.size for leaf in kept)
    seconds = analysis["flops"] / (_SHARE_OF_PEAK * matmul_rate())
    if jax.default_backend() == "cpu":
        seconds += _SECONDS_PER_VALUE * activations
    at_once = 1 if backend.forms().one_image_at_a_time and has_two_parts(method.network) else batch
    count = parameter_count(method.networks)
    values = sum(leaf.nbytes for leaf in jax.tree.leaves(inputs)) / 4
    memory = _BASE_BYTES + 4.0 * (10 * count + 0.5 * at_once * activations + 16 * batch * values)
    return Cost(count, seconds, _COMPILE_SECONDS + 3 * seconds * batch * run.train.num_steps, memory)


def step_bytes(job: Job) -> float:
    """The memory that the steps take on each device."""
    return training_cost(job).memory_bytes - _BASE_BYTES


def require_fits(cost: Cost) -> None:
    """Python and the compiler stay on the host, so they do not count against an accelerator."""
    needed = cost.memory_bytes - (0 if devices.accelerator_memory() is None else _BASE_BYTES)
    devices.require_device_memory("This run", needed, "Use a smaller batch, network or grid.")


def share_left(run: Run, folder: Path) -> float:
    """The share of its steps that the run in `folder` has still to take."""
    return 1 - max(saved_steps(folder / "checkpoints"), default=0) / run.train.num_steps


def data_seconds(job: Job, folder: Path) -> float:
    missing = 0 if job.run.data_path else store.missing_media(job.simulated, folder)
    return missing and missing * simulation_seconds(job.run.data) / jax.process_count()


def simulation_seconds(recipe: Recipe) -> float:
    """The time to simulate one medium, measured on a few of the family. Phantoms stand in for media from files."""
    family = recipe.family if recipe.family in FAMILIES else "shepp_logan"
    batch = solver_named(recipe.solver, recipe.acquisition).batch_size(MEDIA_AT_ONCE)
    media = random_media(family, max(batch, 3), grid_size=recipe.acquisition.grid_size)
    # A device compiles a program for each size of batch, which must not be timed.
    recipe.data_of(media if batch > 1 else media[:1])
    start = time.perf_counter()
    recipe.data_of(media)
    return (time.perf_counter() - start) / len(media)


@functools.cache
def matmul_rate() -> float:
    """Single-precision operations a second on one device."""
    size = 1024 if jax.default_backend() == "cpu" else 4096
    matrix, times = jnp.ones((size, size)), []
    for _ in range(8):
        start = time.perf_counter()
        (matrix @ matrix).block_until_ready()
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times)
