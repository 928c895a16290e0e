import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bpdiff import diffusion
from bpdiff.diffusion import denoising, samplers, schedule

KEY, SHAPE = jax.random.key(0), (200, 200)


def gaussian_denoiser(mean, std):
    return lambda x, sigma: mean + std**2 / (std**2 + sigma**2) * (x - mean)


@pytest.mark.parametrize("kind", samplers.SAMPLERS.values())
def test_sampler_recovers_a_gaussian_posterior(kind):
    values = kind(256)(gaussian_denoiser(0.7, 0.4), KEY, SHAPE)
    assert values.mean() == pytest.approx(0.7, abs=0.01) and values.std() == pytest.approx(0.4, rel=0.04)


@pytest.mark.parametrize("std", [0.01, 0.02, 0.05, 0.1, 0.4, 1.5])
def test_the_default_sampler_keeps_a_gaussians_spread_within_a_tenth(std):
    assert samplers.choose_sampler(None)(gaussian_denoiser(0, std), KEY, SHAPE).std() == pytest.approx(std, rel=0.1)


def test_the_score_of_a_noisy_gaussian_is_the_gradient_of_its_log_density():
    x = jnp.linspace(-2, 2, 9)
    expected = jax.vmap(jax.grad(lambda value: jax.scipy.stats.norm.logpdf(value, 0.7, np.hypot(0.4, 0.3))))(x)
    np.testing.assert_allclose(diffusion.score(gaussian_denoiser(0.7, 0.4))(x, 0.3), expected, rtol=1e-4)


def test_euler_maruyama_step_is_the_papers_equation():
    def sigma(t):
        return 100 * jnp.tan(1.5 * t) / np.tan(1.5)

    def scale(t):
        return 1 / jnp.sqrt(1 + sigma(t) ** 2)

    t, dt, x, denoised, noise = 0.3, -0.01, 0.8, 0.2, -1.3
    rate = jax.grad(sigma)(t)
    drift = (2 * rate / sigma(t) + jax.grad(scale)(t) / scale(t)) * x - 2 * scale(t) * rate / sigma(t) * denoised
    expected = x + drift * dt + scale(t) * np.sqrt(2 * rate * sigma(t) * -dt) * noise
    ours = diffusion.EulerMaruyama().step(x / scale(t), denoised, sigma(t), sigma(t + dt), noise)
    assert ours * scale(t + dt) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.parametrize("sigma", [1e-3, 1.0, 100.0])
def test_an_untrained_network_has_loss_one_at_every_level(sigma):
    clean, noise = np.random.default_rng(0).standard_normal((2, 200, 200))
    denoise = denoising.precondition(lambda x, _: 0 * x)
    assert denoising.denoising_loss(denoise, clean, jnp.float32(sigma), noise) == pytest.approx(1, abs=0.03)


def test_training_levels_fall_one_in_each_stratum():
    times = np.arctan(np.asarray(schedule.training_levels(jax.random.key(3), 16)) * np.tan(1.5) / 100) / 1.5
    np.testing.assert_array_equal(np.floor(16 * times), np.arange(16))


@pytest.mark.parametrize("name, share", [("logarithmic", 0.59), ("high", 0.79)])
def test_logarithmic_levels_span_the_samplers_range(name, share):
    levels = np.asarray(schedule.TRAINING_LEVELS[name].draw(jax.random.key(0), 1000))
    np.testing.assert_allclose([levels.min(), levels.max()], [0.01, 100], rtol=0.03)
    assert np.mean(levels > 1) == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("std", [0.01, 0.05, 0.4])
def test_leap_keeps_a_narrow_gaussians_spread_within_a_tenth_in_ten_calls(std):
    assert len(diffusion.Leap().levels()) == 10
    assert diffusion.Leap()(gaussian_denoiser(0.7, std), KEY, SHAPE).std() == pytest.approx(std, rel=0.1)
