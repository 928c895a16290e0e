"""Models as pure JAX functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import bpdiff
from bpdiff import metrics, nn
from bpdiff.nn.weights import named_weights, with_weights
from tests.support import relative_error

pytestmark = pytest.mark.filterwarnings("ignore:.*(unlike those|unexplained)")  # the models are untrained

RING = bpdiff.Acquisition(grid_size=8, frequencies=[1])
MOVING = bpdiff.Acquisition(
    grid_size=8,
    frequencies=[1],
    sources=3,
    receivers=[[[1, 0], [1, 1]], [[-1, 0], [1, 1]], [[0, 0.9], [0.9, 0]]],
    mask=[[1, 1, 0], [1, 1, 1]],
)
MEDIA = bpdiff.random_media("squares", 3, grid_size=8)
DATA = bpdiff.simulate(MEDIA, RING)


def model_of(kind, latent, **settings):
    """An untrained model, with weights that are disturbed so that no layer hides the data."""
    network = nn.ScoreCNN(latent.channels, width=8, depth=1, plain=True, embedding_frequency=4.0, rngs=nnx.Rngs(0))
    rng = np.random.default_rng(0)
    disturbed = {
        name: w + 0.05 * rng.standard_normal(w.shape, np.float32) for name, w in named_weights(network).items()
    }
    return bpdiff.Model.from_method(kind(latent, with_weights(network, disturbed), **settings), media=MEDIA)


@pytest.fixture(scope="module")
def model():
    latent = nn.EquiNet(RING, init="filtered", noise_channel=True, rngs=nnx.Rngs(0))
    return model_of(bpdiff.BackProjectionDiffusion, latent, sharp=True, random_turns=True)


def keys_of_sample(seed, media, samples):
    fold = jax.random.fold_in
    return jnp.stack(
        [jnp.stack([fold(fold(jax.random.key(seed), i), j) for j in range(samples)]) for i in range(media)]
    )


def assert_draws_what_sample_does(model, data, **options):
    draw, keys = model.sample_fn(**options), keys_of_sample(5, len(data), 1 if model.method.deterministic else 2)
    drawn = jax.jit(jax.vmap(jax.vmap(draw, (0, None))))(keys, data)
    assert relative_error(drawn, model.sample(data, 2, seed=5, **options).samples) < 1e-4


def test_under_jit_and_vmap_it_draws_the_samples_of_sample(model):
    assert_draws_what_sample_does(model, DATA, sampler="ancestral", num_steps=3, blur=0.8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [bpdiff.Regression, bpdiff.AdjointFlow])
def test_a_deterministic_method_on_a_moving_detector_with_gaps_is_such_a_function(kind):
    data = bpdiff.simulate(MEDIA, MOVING)
    assert_draws_what_sample_does(model_of(kind, nn.FilteredBackProjection(MOVING)), np.where(data == 0, np.nan, data))


def test_its_gradient_in_the_data_matches_differences(model):
    draw, key = model.sample_fn(num_steps=3), jax.random.PRNGKey(0)
    change = (np.random.default_rng(0).normal(size=(*RING.data_shape, 2)) @ [1, 1j]).astype(np.complex64) * DATA.std()
    pixel = jax.jit(jax.value_and_grad(lambda data: draw(key, data)[3, 4]))
    data, step = DATA[0] + 0.1 * change[::-1], 3e-3
    slope = float(pixel(data + step * change)[0] - pixel(data - step * change)[0]) / (2 * step)
    assert abs(slope) > 1e-3 and np.sum(np.array(pixel(data)[1]) * change).real == pytest.approx(slope, rel=0.02)
    assert np.isfinite(pixel(0 * data)[1]).all()


def test_the_latent_takes_traced_data(model):
    assert relative_error(jax.jit(jax.vmap(model.latent))(DATA), model.latent(DATA)) < 1e-5


@pytest.mark.parametrize(
    ("arguments", "saying"),
    [
        ((jax.random.key(0), DATA), "jax.vmap"),
        ((jax.random.key(0), DATA[0, :, :4]), "frequency, receiver, source"),
        ((jax.random.key(0), DATA[0].real), "complex"),
        ((DATA[0], DATA[0]), "random key"),
        ((0, DATA[0]), "random key"),
    ],
)
def test_wrong_arguments_are_named_even_under_jit(model, arguments, saying):
    with pytest.raises(bpdiff.BpdiffError, match=saying):
        jax.jit(model.sample_fn())(*arguments)


@pytest.mark.parametrize("name", ["general", "cells_prior"])
def test_a_model_that_solves_the_wave_equation_is_refused(name):
    model = bpdiff.load_model(name)
    for use in (model.sample_fn, lambda: jax.jit(model.latent)(DATA)):
        with pytest.raises(bpdiff.BpdiffError, match="solves the wave equation"):
            use()


SAMPLES = (MEDIA[:, None] + 0.05 * np.random.default_rng(0).normal(size=(3, 4, 8, 8))).astype(np.float32)
METRICS = {name: getattr(metrics, name) for name in ("rrmse", "crps", "melr", "coverage", "ranks", "tarp")} | {
    "spread": lambda samples, truth: metrics.spread(samples),
    "blur": lambda samples, truth: metrics.blur(samples, 0.9),
    "misfit": lambda samples, truth: metrics.relative_misfit(1j * samples[:, 0], jnp.where(truth > 0, truth, np.nan)),
    "sinkhorn_cost": metrics.sinkhorn_cost,
}


@pytest.mark.parametrize("name", [*list(METRICS)[:-1], pytest.param("sinkhorn_cost", marks=pytest.mark.slow)])
def test_a_metric_gives_the_same_under_jit_and_has_a_finite_gradient(name):
    def value(samples, truth):
        result = METRICS[name](samples, truth)
        return jnp.sum(result, dtype=float), result

    (_, traced), gradient = jax.jit(jax.value_and_grad(value, has_aux=True))(SAMPLES, MEDIA + 0.01 * SAMPLES[:, 0])
    np.testing.assert_allclose(traced, METRICS[name](SAMPLES, MEDIA + 0.01 * SAMPLES[:, 0]), rtol=2e-3, atol=1e-6)
    assert np.isfinite(gradient).all() and (gradient.any() or name in ("coverage", "ranks", "tarp"))
