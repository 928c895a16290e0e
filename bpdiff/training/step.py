"""One training step, with the batch sharded over all devices and the weights replicated."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from bpdiff.diffusion.schedule import TRAINING_LEVELS
from bpdiff.methods.method import Conditions, Method
from bpdiff.nn import backend
from bpdiff.nn.weights import Weights, named_buffers, named_weights
from bpdiff.training.crops import Windows
from bpdiff.training.gradients import Outcome, loss_and_gradient
from bpdiff.training.optimizers import optimizer
from bpdiff.training.settings import TrainSettings


class Stream(enum.IntEnum):
    """Each use of randomness in a step folds its own number into the step's key, so that none shifts another."""

    PAIRS = 2**16 - 2
    WINDOWS = 2**16 - 1
    LAYERS = 2**16  # plus the number of the device


def key_of_step(seed: int, number: Array, stream: Stream | None = None) -> PRNGKeyArray:
    key = jax.random.fold_in(jax.random.key(seed), number)
    return key if stream is None else jax.random.fold_in(key, int(stream))


class TrainState(NamedTuple):
    weights: Weights
    ema: Weights  # their running average, which is the model
    optimizer: Any
    buffers: Weights


Step = Callable[[TrainState, Any, Conditions, Array], tuple[TrainState, Array]]


def initial_state(
    method: Method, settings: TrainSettings, own: optax.GradientTransformation | None = None
) -> TrainState:
    weights, buffers = jax.tree.map(np.asarray, (named_weights(method.networks), named_buffers(method.networks)))
    moments = jax.tree.map(np.asarray, jax.jit(optimizer(settings, own).init)(weights))
    # In a type of fewer bits, the average's small steps would be rounded away.
    average = {name: values.astype(jnp.promote_types(values.dtype, np.float32)) for name, values in weights.items()}
    return TrainState(weights, average, moments, buffers)


def make_step(
    method: Method, settings: TrainSettings, mesh: Mesh, own: optax.GradientTransformation | None = None
) -> Step:
    """(state, step number, conditions, clean variables) -> (new state, loss). The noise depends on the step alone.

    `own` is the user's optimiser, in place of the one that the settings name.
    """
    update = optax.with_extra_args_support(optimizer(settings, own)).update  # some ask for the loss

    def on_device(
        weights: Weights,
        buffers: Weights,
        key: PRNGKeyArray,
        conditions: Conditions,
        targets: Any,
        windows: Windows | None,
    ) -> Outcome:
        own_key = jax.random.fold_in(key, int(Stream.LAYERS) + jax.lax.axis_index("batch"))
        with backend.multiplying_in(settings.precision):
            outcome = loss_and_gradient(method, weights, conditions, targets, settings.loss, buffers, own_key, windows)
        return jax.tree.map(_mean_over_devices, outcome)

    whole, split = PartitionSpec(), PartitionSpec("batch")
    specs = whole, whole, whole, split, split, split
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)

    def step(state: TrainState, number: Array, conditions: Conditions, clean: Array) -> tuple[TrainState, Array]:
        key, windows = key_of_step(settings.seed, number), None
        if 0 < settings.crop < clean.shape[1]:
            windows = Windows.about_scatterers(clean, settings.crop, key_of_step(settings.seed, number, Stream.WINDOWS))
            clean = windows.of(clean)
        targets = method.targets(clean, key, TRAINING_LEVELS[settings.noise_levels])
        loss, gradient, buffers = sharded(state.weights, state.buffers, key, conditions, targets, windows)
        changes, moments = update(gradient, state.optimizer, state.weights, value=loss)
        if settings.latent_rate != 1:
            changes |= {name: settings.latent_rate * c for name, c in changes.items() if name.startswith("latent/")}
        weights = optax.apply_updates(state.weights, changes)
        # The average weighs the steps taken so far, and gives the random initial weights no share.
        rate = (1 - settings.ema_decay) / (1 - jnp.float32(settings.ema_decay) ** (number + 1))
        return TrainState(weights, optax.incremental_update(weights, state.ema, rate), moments, buffers), loss

    return jax.jit(step)


def _mean_over_devices(values: Array) -> Array:
    """Counters and tables of indices are the same on every device, and keep their type."""
    return jax.lax.pmean(values, "batch") if jnp.issubdtype(jnp.result_type(values), jnp.inexact) else values
