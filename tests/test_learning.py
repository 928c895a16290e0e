"""Every model learns, at a size that compiles in seconds."""

import functools

import jax
import numpy as np
import pytest
from bpdiff.models.inputs import INPUT_KINDS
from bpdiff.nn.architecture import Net, named_weights

import bpdiff
from bpdiff.training.config import load_run
from bpdiff.training.gradients import Targets, loss_and_gradient
from bpdiff.training.variants import PAPER_MODELS


def used_parts(name, gradient):
    """The parts of one weight array that the architecture uses, each of which must get a gradient."""
    if name.endswith("query_key_value/1/bias"):  # softmax ignores a shift of all keys
        return []
    if name.endswith("stages/U"):
        return gradient[[0, 2, 3, 5, 6, 7]]
    if "/stages/" in name or name.endswith(("/pre", "/post", "/left", "/right")):
        return gradient
    return [gradient]


@pytest.mark.parametrize("model", [*PAPER_MODELS, "quick"])
def test_a_short_run_lowers_the_loss_and_reaches_every_weight(model):
    frequencies = (0.5, 1, 2) if "widebnet" in model else (1, 2) if model == "equinet_cnn" else (2,)
    sizes = {"acquisition.grid_size": 16, "acquisition.frequencies": frequencies, "model.width": 16, "model.depth": 1}
    run = load_run(f"squares:{model}", sizes)
    net, media = Net(run.model, run.data.acquisition), bpdiff.random_media("squares", 2, grid_size=16)
    inputs = INPUT_KINDS[run.model.reads].prepare(bpdiff.simulate(media, run.data.acquisition), run.data.acquisition)
    noise = np.random.default_rng(0).standard_normal(media.shape, np.float32)
    targets = (
        Targets(media, None, None) if run.model.regression else Targets(media / media.std(), np.float32([1, 5]), noise)
    )
    evaluate = jax.jit(
        functools.partial(loss_and_gradient, net), compiler_options={"xla_backend_optimization_level": 0}
    )
    weights, losses = named_weights(net), []
    for _ in range(40):  # descent along the gradient's sign, which needs no scale
        loss, gradient = jax.device_get(evaluate(weights, inputs / inputs.std(), targets))
        weights = {name: values - np.float32(2e-3) * np.sign(gradient[name]) for name, values in weights.items()}
        losses.append(loss)
    assert losses[-1] < 0.9 * losses[0]
    assert [name for name in weights if not all(part.any() for part in used_parts(name, gradient[name]))] == []
