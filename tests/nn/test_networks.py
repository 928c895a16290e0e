import functools

import jax
import numpy as np
import pytest
import scipy.ndimage
from flax import nnx

import bpdiff
from bpdiff import nn
from bpdiff.methods.architecture import Architecture, build_method
from bpdiff.methods.gauss_newton.markov_field import most_probable_change
from bpdiff.methods.method import Targets
from bpdiff.nn import backend
from bpdiff.nn.convolution import convolve
from bpdiff.nn.interfaces import authors_layout
from bpdiff.nn.weights import named_weights, parameter_count, with_weights
from bpdiff.physics.noise import data_std
from bpdiff.training.config import load_run
from bpdiff.training.gradients import loss_and_gradient
from tests.oracles import plain_networks
from tests.support import SMALL_RING, relative_error

COUNTS = {
    "equinet_cnn": 530_095,
    "b_equinet_cnn": 434_479,
    "widebnet_cnn": 2_287_025,
    "switchnet_cnn": 9_679_273,
    "analytical_cnn": 378_793,
    "none_cnn": 374_575 + 3 * 1_406,
    "none_uvit": 5_746_445,
    "equinet_uvit": 5_746_445 + 155_520 - 3 * (2 + 9 * 128),
    "equinet": 197_980,
    "b_equinet": 73_594,
    "widebnet": 1_914_061,
    "switchnet": 9_398_936,
}


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@pytest.fixture(params=[backend.CPU, backend.ACCELERATOR], ids=["cpu", "accelerator"])
def forms(request, monkeypatch):
    monkeypatch.setattr(backend, "forms", lambda: request.param)


@pytest.mark.parametrize(("name", "count"), COUNTS.items())
def test_parameter_counts_are_the_papers(name, count):
    run = load_run(f"squares:{name}")
    assert parameter_count(build_method(run.model, run.data.acquisition).networks) == count


@pytest.mark.parametrize(("n", "count"), [(60, 87_840), (80, 155_520), (120, 348_480), (160, 618_240)])
def test_equinet_grows_with_the_grid_as_in_the_paper(n, count):
    run = load_run(f"mri:n{n}")
    assert parameter_count(build_method(run.model, run.data.acquisition).latent) == count


@pytest.mark.parametrize("circular", [True, False])
@pytest.mark.parametrize(("inputs", "outputs"), [(2, 5), (5, 2)])
def test_convolution_and_its_gradient_match_scipy(forms, circular, inputs, outputs):
    image, kernel, weights = normal(inputs, 6, 7), normal(3, 3, inputs, outputs), normal(outputs, 6, 7, seed=1)
    mode = "wrap" if circular else "constant"
    expected = [
        sum(scipy.ndimage.correlate(image[i], kernel[..., i, o], mode=mode) for i in range(inputs))
        for o in range(outputs)
    ]

    @jax.jit
    def both(image, kernel):
        result, pull_back = jax.vjp(functools.partial(convolve, circular=circular), image, kernel)
        return result, pull_back(weights)

    result, gradients = both(image, kernel)
    assert relative_error(result, np.array(expected)) < 1e-5
    for argument, gradient in zip((image, kernel), gradients, strict=True):  # it is linear in each
        assert np.vdot(argument, gradient) == pytest.approx(np.vdot(expected, weights), rel=1e-4)


@pytest.mark.parametrize(("inputs", "outputs", "size"), [(1, 3, (2, 2)), (3, 1, (2, 2)), (2, 3, (4, 5))])
def test_an_even_kernel_is_padded_as_in_xla(inputs, outputs, size):
    image, kernel, weights = normal(inputs, 6, 7), normal(*size, inputs, outputs), normal(outputs, 6, 7, seed=1)

    def plain(image, kernel):
        return jax.lax.conv(image[None], kernel.transpose(3, 2, 0, 1), (1, 1), "SAME")[0]

    (result, pull_back), (expected, plain_pull_back) = (
        jax.vjp(form, image, kernel) for form in (functools.partial(convolve, circular=False), plain)
    )
    for found, wanted in zip((result, *pull_back(weights)), (expected, *plain_pull_back(weights)), strict=True):
        assert relative_error(found, wanted) < 1e-5


@pytest.mark.slow
def test_tuned_gradient_equals_the_plain_one(forms):
    method = build_method(Architecture(width=16, depth=1), SMALL_RING)
    weights = {name: values + 0.1 * normal(*values.shape) for name, values in named_weights(method.networks).items()}
    data = normal(2, 3, 16, 16, 2).view(np.complex64)[..., 0]
    clean, sigma, noise = normal(2, 16, 16), np.float32([0.3, 4]), normal(2, 16, 16, seed=1)
    targets = Targets(clean[..., None], sigma, noise[..., None])
    loss, gradient, _ = jax.jit(functools.partial(loss_and_gradient, method))(weights, data, targets)
    plain_loss, plain = plain_gradient(weights, authors_layout(data), clean, sigma, noise)
    assert loss == pytest.approx(float(plain_loss), rel=1e-4)
    assert max(relative_error(gradient[name], plain[name]) for name in weights) < 5e-3


plain_gradient = jax.jit(jax.value_and_grad(plain_networks.loss))


@pytest.mark.parametrize("latent", ["equinet", "b_equinet"])
def test_polar_output_matches_its_formula_and_rolls_with_the_data(latent):
    layer = build_method(
        Architecture(latent, width=8, depth=1), bpdiff.Acquisition(grid_size=32, frequencies=[2])
    ).latent.layers[0]
    weights = {
        name: 0.5 * normal(*values.shape, seed=seed) for seed, (name, values) in enumerate(named_weights(layer).items())
    }
    data = normal(32, 32, 2)
    polar = jax.jit(lambda w, x: with_weights(layer, w)(x))(weights, np.stack([data, np.roll(data, (8, 8), (0, 1))]))
    assert relative_error(polar[0], jax.jit(getattr(plain_networks, latent))(weights, data)) < 1e-4
    assert relative_error(polar[1], np.roll(polar[0], 8, 0)) < 1e-4


def test_cnn_commutes_with_shifts():
    network = nn.ScoreCNN(3, width=16, depth=2, rngs=nnx.Rngs(0))
    apply = jax.jit(lambda own, images: own(images[..., 0], np.float32([0.3]), images[..., 1:]))
    images = normal(1, 16, 16, 4)
    shifted = apply(network, np.roll(images, (3, -5), (1, 2)))
    assert relative_error(shifted, np.roll(apply(network, images), (3, -5), (1, 2))) < 1e-4


def test_equinet_can_start_as_the_adjoint_of_the_born_map():
    ring = bpdiff.Acquisition(grid_size=32, frequencies=[2])
    x, y = np.meshgrid(ring.coordinates, ring.coordinates)
    data = bpdiff.simulate(0.01 * np.exp(-((x - 0.15) ** 2 + (y + 0.2) ** 2) / 0.003), ring)
    image = jax.jit(lambda own: own(data[None]))(nn.EquiNet(ring, init="back_projection", rngs=nnx.Rngs(0)))[0, ..., 0]
    inside = np.hypot(x, y) < 0.4
    # The paper's polar map is centred half a pixel off the grid's centre, so the two cannot be equal.
    assert np.corrcoef(image[inside], bpdiff.Born(ring).adjoint(data)[inside])[0, 1] > 0.9


def test_analytical_latent_is_the_papers_sum():
    data = normal(1, 3, 16, 16) + 1j * normal(1, 3, 16, 16, seed=1)
    latent = nn.Analytical(SMALL_RING)(data)
    point, directions = SMALL_RING.coordinates[[11, 4]], np.array(SMALL_RING.sources)
    alpha = np.sum(np.exp(4j * np.pi * (directions[:, None] - directions) @ point) * data[0, 2]) / 16
    np.testing.assert_allclose(latent[0, 4, 11, 4:], [alpha.real, alpha.imag], rtol=1e-3)


@pytest.mark.parametrize(
    ("latent", "sizes"), [("b_equinet", "48 and 64"), ("widebnet", "48 and 64"), ("switchnet", "56 and 64")]
)
def test_a_size_that_a_butterfly_cannot_take_is_refused_with_the_nearest(latent, sizes):
    with pytest.raises(bpdiff.BpdiffError, match=sizes):
        build_method(Architecture(latent), bpdiff.Acquisition(grid_size=60))


def test_a_ring_latent_refuses_another_acquisition_and_names_one_that_takes_it():
    with pytest.raises(bpdiff.BpdiffError, match=r"tied to the paper's ring.*'fbp'"):
        build_method(Architecture(), bpdiff.Acquisition(sources=8))


def test_the_markov_fields_change_solves_the_normal_equations():
    rng, n = np.random.default_rng(0), 6
    image, descent = jax.device_put(rng.standard_normal((2, n, n), np.float32))
    weights = jax.device_put(rng.uniform(0, 5, (3, n, n)))
    step, one = np.roll(np.eye(n), 1, axis=1) - np.eye(n), np.eye(n)
    differences = np.vstack([np.eye(n * n), np.kron(step, one), np.kron(one, step)])
    prior = differences.T * np.ravel(weights) @ differences
    precision = np.eye(n * n) + np.kron(step.T @ step, one)
    spectrum = jax.device_put(np.fft.rfft2(precision[0].reshape(n, n)).real)
    expected = np.linalg.solve(prior + precision, np.ravel(descent) - prior @ np.ravel(image))
    np.testing.assert_allclose(most_probable_change(image, weights, descent, spectrum, 25).ravel(), expected, atol=1e-4)
    assert not most_probable_change(0 * image, weights, 0 * descent, spectrum, 3).any()


def test_the_latents_last_channel_tells_the_noise_that_was_added():
    ring, levels = bpdiff.Acquisition(), [0, 0.02, 0.1, 0.4]
    data = bpdiff.simulate(bpdiff.random_media("squares", 1)[0], ring)
    noisy = np.stack([bpdiff.add_noise(data, level) for level in levels]) / data_std(data)[:, None, None]
    told = nnx.jit(nn.EquiNet(ring, noise_channel=True, rngs=nnx.Rngs(0)))(noisy.astype(np.complex64))[..., -1]
    assert np.ptp(told, axis=(1, 2)).max() == 0
    assert 0.02 * np.sqrt(np.expm1(4 * told[:, 0, 0])) == pytest.approx(levels, rel=0.06, abs=2e-3)
