import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bpdiff.diffusion import denoising, samplers, schedule


@pytest.mark.parametrize("name", samplers.SAMPLERS)
def test_sampler_recovers_a_gaussian_posterior(name):
    mean, std, sampler = 0.7, 0.4, samplers.SAMPLERS[name]

    def exact(x, sigma):
        return mean + std**2 / (std**2 + sigma**2) * (x - mean)

    values = samplers.draw(exact, sampler, jnp.asarray(sampler.levels(256)), jax.random.key(0), (200, 200))
    assert values.mean() == pytest.approx(mean, abs=0.01) and values.std() == pytest.approx(std, rel=0.04)


@pytest.mark.parametrize("std", [0.1, 0.4, 1.5])
def test_the_default_sampler_keeps_a_gaussians_spread_within_a_tenth(std):
    sampler = samplers.SAMPLERS[samplers.DEFAULT_SAMPLER]
    levels = jnp.asarray(sampler.levels(sampler.default_steps))
    values = samplers.draw(
        lambda x, sigma: x / (1 + (sigma / std) ** 2), sampler, levels, jax.random.key(0), (200, 200)
    )
    assert values.std() == pytest.approx(std, rel=0.1)


def test_euler_maruyama_step_is_the_papers_equation():
    def sigma(t):
        return 100 * jnp.tan(1.5 * t) / np.tan(1.5)

    def scale(t):
        return 1 / jnp.sqrt(1 + sigma(t) ** 2)

    t, dt, x, denoised, noise = 0.3, -0.01, 0.8, 0.2, -1.3
    rate = jax.grad(sigma)(t)
    drift = (2 * rate / sigma(t) + jax.grad(scale)(t) / scale(t)) * x - 2 * scale(t) * rate / sigma(t) * denoised
    expected = x + drift * dt + scale(t) * np.sqrt(2 * rate * sigma(t) * -dt) * noise
    ours = samplers.euler_maruyama_step(x / scale(t), denoised, sigma(t), sigma(t + dt), noise)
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
    levels = np.asarray(schedule.TRAINING_LEVELS[name](jax.random.key(0), 1000))
    np.testing.assert_allclose([levels.min(), levels.max()], [0.01, 100], rtol=0.03)
    assert np.mean(levels > 1) == pytest.approx(share, abs=0.01)
