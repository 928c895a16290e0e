"""Every model learns from its data, at a size that compiles in seconds."""

import functools

import jax
import numpy as np
import optax
import pytest

import bpdiff
from bpdiff.methods.architecture import build_method
from bpdiff.methods.method import Targets
from bpdiff.nn.weights import named_weights
from bpdiff.training.config import load_run
from bpdiff.training.gradients import loss_and_gradient
from bpdiff.training.variants import PAPER_MODELS

STEPS = 150


def used_parts(name, gradient):
    """The parts of one weight array that the architecture uses, each of which must get a gradient."""
    if name.endswith("query_key_value/1/bias"):  # softmax ignores a shift of all keys
        return []
    if name.endswith("stages/U"):
        return gradient[[0, 2, 3, 5, 6, 7]]
    if "/stages/" in name or name.endswith(("/pre", "/post", "/left", "/right")):
        return gradient
    return [gradient]


@pytest.mark.slow
@pytest.mark.parametrize("variants", [*PAPER_MODELS, "quick"])
def test_the_data_lower_the_error_and_a_gradient_reaches_every_weight(variants):
    """At σ = 100 the noisy image says nothing, so only the data can tell two media apart."""
    frequencies = (0.5, 1, 2) if "widebnet" in variants or variants == "equinet_cnn" else (2,)
    sizes = {"acquisition.grid_size": 16, "acquisition.frequencies": frequencies, "model.width": 16, "model.depth": 1}
    run, rng = load_run(f"squares:{variants}", sizes), np.random.default_rng(0)
    method, media = build_method(run.model, run.data.acquisition), bpdiff.random_media("squares", 2, grid_size=16)
    inputs = method.prepare(bpdiff.simulate(media, run.data.acquisition), run.data.acquisition)
    inputs, clean = inputs / inputs.std(), (media - media.mean(0))[..., None]
    clean /= clean.std()

    def targets():
        return Targets(clean, np.float32([100, 100]), rng.standard_normal(clean.shape, np.float32))

    quickly = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    evaluate, adam = quickly(functools.partial(loss_and_gradient, method)), optax.adam(3e-3)

    @quickly
    def update(weights, moments, gradient):
        changes, moments = adam.update(gradient, moments)
        return optax.apply_updates(weights, changes), moments

    weights = named_weights(method.networks)
    moments = quickly(adam.init)(weights)
    for _ in range(STEPS):
        gradient = evaluate(weights, inputs, targets()).gradient
        weights, moments = update(weights, moments, gradient)
    unseen = targets()
    own, swapped = (evaluate(weights, data, unseen).loss for data in (inputs, inputs[::-1]))
    assert own < 0.9 and swapped > 1.1  # without data, the best is the mean of the two media, whose loss is 1
    gradient = jax.device_get(gradient)
    assert [name for name in weights if not all(part.any() for part in used_parts(name, gradient[name]))] == []
