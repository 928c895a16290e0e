"""One training step, with the batch sharded over all devices and the weights replicated."""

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
from bpdiff.nn.weights import Weights, named_buffers, named_weights
from bpdiff.training.crops import Windows
from bpdiff.training.gradients import Outcome, loss_and_gradient
from bpdiff.training.optimizers import optimizer
from bpdiff.training.settings import TrainSettings

_LAYER_STREAM = 2**16  # added to a device's number, and folded into the step's key for layers that draw noise
_CROP_STREAM = _LAYER_STREAM - 1  # likewise for the windows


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
    return TrainState(weights, dict(weights), moments, buffers)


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
        own_key = jax.random.fold_in(key, _LAYER_STREAM + jax.lax.axis_index("batch"))
        outcome = loss_and_gradient(method, weights, conditions, targets, settings.loss, buffers, own_key, windows)
        return jax.tree.map(_mean_over_devices, outcome)

    whole, split = PartitionSpec(), PartitionSpec("batch")
    specs = whole, whole, whole, split, split, split
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)

    def step(state: TrainState, number: Array, conditions: Conditions, clean: Array) -> tuple[TrainState, Array]:
        key = jax.random.fold_in(jax.random.key(settings.seed), number)
        windows = None
        if 0 < settings.crop < clean.shape[1]:
            windows = Windows.about_scatterers(clean, settings.crop, jax.random.fold_in(key, _CROP_STREAM))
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
