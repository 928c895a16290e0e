"""One training step, with the batch sharded over all devices and the weights replicated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from bpdiff.diffusion.schedule import TRAINING_LEVELS
from bpdiff.nets.architecture import Net, named_weights
from bpdiff.training.gradients import Targets, Weights, loss_and_gradient
from bpdiff.training.optimizers import optimizer
from bpdiff.training.settings import TrainSettings


class TrainState(NamedTuple):
    weights: Weights
    ema: Weights
    optimizer: Any


def initial_state(net: Net, settings: TrainSettings) -> TrainState:
    weights = named_weights(net)
    moments = jax.tree.map(np.asarray, jax.jit(optimizer(settings).init)(weights))
    return TrainState(weights, dict(weights), moments)


def make_step(
    net: Net, settings: TrainSettings, regression: bool, mesh: Mesh
) -> Callable[[TrainState, Any, Array, Array], tuple[TrainState, Array]]:
    """(state, step number, inputs, normalised media) -> (new state, loss). The noise depends on the step alone."""
    update = optimizer(settings).update

    def on_device(weights: Weights, inputs: Array, targets: Targets) -> tuple[Array, Weights]:
        return jax.lax.pmean(loss_and_gradient(net, weights, inputs, targets, settings.loss == "root"), "batch")

    whole, split = PartitionSpec(), PartitionSpec("batch")
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(whole, split, split), out_specs=whole, check_vma=False)

    def step(state: TrainState, number: Array, inputs: Array, clean: Array) -> tuple[TrainState, Array]:
        targets = Targets(clean, None, None)
        if not regression:
            level_key, noise_key = jax.random.split(jax.random.fold_in(jax.random.key(settings.seed), number))
            levels = TRAINING_LEVELS[settings.noise_levels](level_key, len(clean))
            targets = Targets(clean, levels, jax.random.normal(noise_key, clean.shape))
        loss, gradient = sharded(state.weights, inputs, targets)
        changes, moments = update(gradient, state.optimizer, state.weights)
        weights = optax.apply_updates(state.weights, changes)
        # The average weighs the steps taken so far, and gives the random initial weights no share.
        rate = (1 - settings.ema_decay) / (1 - jnp.float32(settings.ema_decay) ** (number + 1))
        return TrainState(weights, optax.incremental_update(weights, state.ema, rate), moments), loss

    return jax.jit(step)
