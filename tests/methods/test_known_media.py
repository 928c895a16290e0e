"""What Gauss–Newton diffusion can be told of its media: their symmetries and their known contrasts."""

import json

import jax
import numpy as np
import pytest
from flax import nnx

import bpdiff
from bpdiff.methods.gauss_newton.denoiser import Unrolled
from bpdiff.methods.gauss_newton.evidence import Evidence
from bpdiff.methods.gauss_newton.markov_field import most_probable_change
from bpdiff.methods.gauss_newton.views import in_random_views
from bpdiff.training.config import load_run
from bpdiff.training.job import Job
from bpdiff.training.run_data import require_trainable


def random_evidence(n):
    """Its precision is even, as that of any real convolution is, and has no other symmetry."""
    estimate, descent, kernel = np.random.default_rng(0).standard_normal((3, n, n), np.float32)
    return Evidence(estimate, descent, np.abs(np.fft.fft2(kernel)).astype(np.float32), *np.ones(4, np.float32))


class Wiener(nnx.Module):
    """A network that has every symmetry of the periodic grid."""

    def __call__(self, noisy, c_noise, evidence):
        return (
            evidence.estimate
            + jax.numpy.fft.ifft2(jax.numpy.fft.fft2(noisy + evidence.descent) / (1 + evidence.precision)).real
        )


class Corner(nnx.Module):
    """And one that has none: it marks the pixel (0, 1)."""

    def __call__(self, noisy, c_noise, evidence):
        return (0 * noisy).at[:, 0, 1].set(1)


def in_many_views(network, n):
    evidence, noisy = random_evidence(n), np.random.default_rng(1).standard_normal((n, n, 1), np.float32)
    viewed = jax.vmap(lambda c_noise: in_random_views(network, evidence, jax.random.key(0))(noisy, c_noise))
    plain = network(jax.device_put(noisy[None, ..., 0]), 0, jax.tree.map(lambda leaf: leaf[None], evidence))
    return np.asarray(jax.jit(viewed)(np.linspace(-1, 1, 200, dtype=np.float32)))[..., 0], np.asarray(plain)


@pytest.mark.parametrize("n", [7, 12])
def test_random_views_change_nothing_for_a_network_that_has_their_symmetries(n):
    viewed, plain = in_many_views(Wiener(), n)
    np.testing.assert_allclose(viewed, np.broadcast_to(plain, viewed.shape), atol=1e-5)


def test_each_noise_level_has_a_view_of_its_own():
    viewed, _ = in_many_views(Corner(), 20)
    assert len({image.argmax() for image in viewed}) > 30


def test_the_markov_field_holds_a_pixel_at_its_anchor():
    image, weights = np.full((4, 4), 3, np.float32), np.zeros((3, 4, 4), np.float32)
    weights[0, 1, 2] = 9
    change = most_probable_change(image, weights, 0 * image, np.ones((4, 3)), 5, anchor=5.0)
    np.testing.assert_allclose(change, weights[0] * 2 / (9 + 1), atol=1e-5)


@pytest.mark.parametrize("contrasts", [0.2, "0.2", [np.nan], [-1], [[0.2]], [0.2j], range(40)])
def test_contrasts_that_no_medium_has_are_refused(contrasts):
    with pytest.raises(bpdiff.BpdiffError, match="contrasts"):
        Unrolled(contrasts=contrasts, rngs=nnx.Rngs(0))


def test_a_run_may_add_contrasts_to_its_initial_model_but_not_change_its_width():
    initial, options = bpdiff.load_model("squares"), {"model.network_options": {"contrasts": np.float32([0.5])}}
    job = Job.of(load_run("squares:gauss_newton", options)).starting_from(initial)
    assert job.method.network.contrasts == (0.5,) and "[0.5]" in json.dumps(job.record())
    np.testing.assert_array_equal(job.method.network.hidden.kernel[...], initial.method.network.hidden.kernel[...])
    with pytest.raises(bpdiff.BpdiffError, match="width"):
        Job.of(load_run("squares:gauss_newton", options | {"model.width": 8})).starting_from(initial)


def test_a_run_that_drops_the_contrasts_of_its_initial_model_warns():
    with pytest.warns(UserWarning, match="has contrasts"):
        Job.of(load_run("triangles:gauss_newton")).starting_from(bpdiff.load_model("triangles"))


def test_random_views_are_refused_for_upright_media_and_questioned_for_a_users_own():
    views = {"model.settings": {"random_views": True}}
    with pytest.raises(bpdiff.BpdiffError, match="random_views"):
        require_trainable(Job.of(load_run("shepp_logan:gauss_newton", views)))
    with pytest.warns(UserWarning, match="an up and a down"):
        require_trainable(Job.of(load_run("squares:gauss_newton", views | {"data.media": "scans"})))
