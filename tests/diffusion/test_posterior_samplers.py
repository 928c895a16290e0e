"""The samplers of a prior, against posteriors that are known in closed form."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bpdiff
from benchmarks.known_posteriors import Mixture, N, Problem, denoised, errors, linear, mixture, smooth_gaussian
from bpdiff.diffusion import DPS, DiffPIR, GaussianLikelihood, GuidedLangevin, Langevin
from bpdiff.diffusion.moments import posterior_mean, tweedie_covariance
from bpdiff.diffusion.posterior_samplers import POSTERIOR_SAMPLERS
from tests.support import relative_error


@pytest.fixture(scope="module")
def looks():
    """A matrix and its data."""
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((24, N * N))
    return matrix, matrix @ rng.standard_normal(N * N)


@pytest.fixture(scope="module")
def gaussian(looks):
    prior = Mixture(np.ones(1), np.zeros((1, N * N)), *smooth_gaussian(1.0))
    return Problem(prior, linear(*looks), prior.given(*looks).draw(np.random.default_rng(1), 20000))


def test_prox_and_draw_give_the_mean_and_covariance_of_a_gaussian_posterior(looks):
    matrix, data = looks
    likelihood, image = linear(matrix, data), jnp.ones((N, N))
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(N * N) / 0.5)
    mean = covariance @ (matrix.T @ data + 1 / 0.5)
    assert relative_error(likelihood.prox(image, 0.5, 40).ravel(), mean) < 1e-3
    keys = jax.random.split(jax.random.key(0), 4000)
    drawn = jax.vmap(lambda key: likelihood.draw(image, 0.5, likelihood.noises(key, (N, N)), 40).ravel())(keys)
    seen = matrix @ np.cov(drawn.T) @ matrix.T  # tiny beside the rest, so it is checked apart
    assert relative_error(np.cov(drawn.T), covariance) < 0.15
    assert relative_error(seen, matrix @ covariance @ matrix.T) < 0.15


def test_the_default_sampler_has_the_mean_and_the_spread_of_a_gaussian_posterior(gaussian):
    found = errors(gaussian, next(iter(POSTERIOR_SAMPLERS.values()))(), 400)
    assert found.mean < 0.2 and found.spread < 0.15


@pytest.mark.slow
def test_an_unknown_noise_is_inferred_though_its_bound_is_five_times_too_high():
    rng, prior = np.random.default_rng(0), Mixture(np.ones(1), np.zeros((1, N * N)), *smooth_gaussian(1.0))
    matrix = rng.standard_normal((3 * N * N, N * N)) / N / 0.3
    data = matrix @ prior.draw(rng, 1)[0] + rng.standard_normal(len(matrix))
    problem = Problem(prior, linear(matrix / 5, data / 5), prior.given(matrix, data).draw(rng, 20000))
    inferring = problem._replace(likelihood=dataclasses.replace(problem.likelihood, is_noise_known=False))
    found, by_bound = (errors(one, GuidedLangevin(), 100) for one in (inferring, problem))
    assert found.mean < 0.3 and found.spread < 0.2 and by_bound.spread > 1


def error_of_the_prior(problem):
    prior_mean = problem.prior.weights @ problem.prior.means
    return np.sqrt(np.mean(((prior_mean - problem.truth.mean(0)) / problem.truth.std(0)) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", POSTERIOR_SAMPLERS)
def test_every_sampler_comes_far_nearer_to_posteriors_of_several_modes_than_the_prior_is(name):
    problems = [mixture([0, index]) for index in range(6)]
    shares = [errors(one, POSTERIOR_SAMPLERS[name](), 200).mean / error_of_the_prior(one) for one in problems]
    assert np.mean(shares) < 0.5 and max(shares) < 1


@pytest.mark.slow
@pytest.mark.parametrize("name", POSTERIOR_SAMPLERS)
def test_a_sampler_follows_data_that_overturn_the_weights_of_the_prior(name):
    problem = mixture([0, 107])  # a mode's weight rises from 0.11 to 0.84
    assert errors(problem, POSTERIOR_SAMPLERS[name](), 200).mean < 0.7 * error_of_the_prior(problem)


@pytest.mark.slow
def test_the_default_sampler_gives_each_mode_its_weight():
    found = np.mean([errors(mixture([0, index]), GuidedLangevin(), 200) for index in range(6)], axis=0)
    assert found[0] < 0.2 and found[2] < 0.13  # the counts of 200 samples alone err by 0.04


def test_matched_moments_are_exact_for_a_gaussian_prior(looks, gaussian):
    x, sigma, (matrix, data) = np.random.default_rng(2).standard_normal((N, N)), 0.8, looks
    denoise = functools.partial(denoised, gaussian.prior)
    mean = denoise(x, sigma)
    found = posterior_mean(gaussian.likelihood, mean, tweedie_covariance(denoise, x, sigma, mean), len(data))
    both = gaussian.prior.given(np.vstack([matrix, np.eye(N * N) / sigma]), np.append(data, x / sigma))
    assert relative_error(found.ravel(), both.means[0]) < 1e-2


def test_a_sampler_linearises_as_often_as_it_is_told_and_heeds_the_last_likelihood():
    def seeing(value):
        return GaussianLikelihood.of(jax.tree_util.Partial(jnp.multiply, 30.0), jnp.full((4, 4), 30 * value), (4, 4))

    points = []

    def linearise(x):
        points.append(float(x.mean()))
        return seeing(2.0)

    sampler = DiffPIR(num_steps=20, linearisations=3)
    sample = sampler(lambda x, sigma: x / (1 + sigma**2), seeing(1.0), jax.random.key(0), (4, 4), linearise)
    assert len(points) == 3 and points[0] == pytest.approx(1, abs=0.1) and sample.mean() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("sampler", "changes", "saying"),
    [
        (Langevin(), {"num_steps": 0}, "num_steps"),
        (Langevin(), {"last_level": 100.0}, "below first_level"),
        (Langevin(), {"iterations": 1.5}, "iterations"),
        (GuidedLangevin(), {"mode_share": 1.0}, "mode_share"),
        (GuidedLangevin(), {"first_level": 0.3}, "mode_level"),
        (DiffPIR(), {"fresh_noise": 2.0}, "from 0 to 1"),
        (DPS(), {"weight": -1.0}, "weight"),
    ],
)
def test_a_bad_setting_is_refused(sampler, changes, saying):
    with pytest.raises(bpdiff.BpdiffError, match=saying):
        dataclasses.replace(sampler, **changes)
