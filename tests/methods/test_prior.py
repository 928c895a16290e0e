"""A prior of images alone: its training, its likelihood, and its samples on rigs that it has never seen."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from PIL import Image

import bpdiff
from bpdiff import metrics, nn
from bpdiff.inverse.invert import fit_each
from bpdiff.inverse.request import Request
from bpdiff.methods.prior.likelihood import VariableLikelihood
from bpdiff.methods.prior.scale import unit_of
from tests.support import command, datasets, overrides, relative_error

RIG = bpdiff.Acquisition(grid_size=48, frequencies=(2, 4), sources=5, receivers=24)


@pytest.fixture(scope="module")
def prior():
    return bpdiff.load_model("cells_prior")


@pytest.fixture(scope="module")
def nucleus():
    """One, at the size in pixels that the prior knows, and its data with 5% noise."""
    whole = bpdiff.random_media("cells", 1, grid_size=128, seed=6)[0]
    eta = 0.2 * whole[:48, 14:62] / whole.max()
    return eta, bpdiff.add_noise(bpdiff.simulate(eta, RIG, order=6), 0.05)


def test_the_unit_follows_the_contrast_and_its_sign_and_ignores_empty_space():
    eta = bpdiff.random_media("cells", 1, grid_size=32)[0]
    assert unit_of(-3 * np.pad(eta, 20)) == pytest.approx(-3 * unit_of(eta)) and unit_of(0 * eta) == 0


def test_the_linearised_likelihood_is_that_of_the_wave_equation(nucleus):
    eta, data = nucleus
    request = dataclasses.replace(Request.of(RIG), noise=np.full(data.shape, 0.01))
    (fit,) = fit_each(data[None], RIG, request, lambda _: None, lambda fit: fit)
    likelihood = VariableLikelihood.of(fit, float(unit_of(fit.eta)))
    first, x = likelihood.at_estimate(), eta / likelihood.unit

    def true_residual(medium):
        residual = np.sqrt(2) / 0.01 * (data - bpdiff.simulate(medium, RIG))
        return np.stack([residual.real, residual.imag])

    assert relative_error(first.residual(1.01 * likelihood.estimate), true_residual(1.01 * fit.eta)) < 0.01
    far, anew = true_residual(3 * eta), likelihood.about(3 * x, first)
    assert relative_error(anew.residual(3 * x), far) < 1e-3 < 0.1 < relative_error(first.residual(3 * x), far)


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [1, -0.01])
def test_the_shipped_prior_beats_gauss_newton_and_fits_the_data_at_any_contrast(prior, nucleus, contrast):
    eta = contrast * nucleus[0]
    data = bpdiff.add_noise(bpdiff.simulate(eta, RIG, order=6), 0.05)
    with warnings.catch_warnings(action="error", category=UserWarning):
        posterior = prior.sample(data, 6, acquisition=RIG)
    estimate = bpdiff.invert(data, RIG, method="gauss_newton").eta
    assert metrics.rrmse(posterior.mean, eta) < 0.9 * metrics.rrmse(estimate, eta)
    assert metrics.coverage(posterior.samples, eta) > 0.8 and posterior.trusted
    assert posterior.chi_square.mean() == pytest.approx(posterior.chi_square_of(eta), rel=0.25)
    np.testing.assert_array_equal(prior.sample(data, 2, acquisition=RIG).samples, posterior.samples[:2])


@pytest.mark.slow
def test_samples_that_do_not_fit_the_data_are_doubted(prior, nucleus):
    with pytest.warns(UserWarning, match="The samples do not fit the data"):
        posterior = prior.sample(nucleus[1], 2, acquisition=RIG, num_steps=2)
    assert not posterior.trusted


@pytest.mark.slow
def test_a_prior_is_a_regulariser(prior, nucleus):
    eta, data = nucleus
    by_prior, plain = (
        bpdiff.invert(data, RIG, method="gauss_newton", regulariser=regulariser).eta
        for regulariser in (prior, bpdiff.regularisers.Tikhonov())
    )
    assert relative_error(by_prior, eta) < relative_error(plain, eta)


def test_the_denoiser_of_a_prior_removes_noise_on_any_grid(prior, nucleus):
    x = nucleus[0][:45, :45] / unit_of(nucleus[0])
    noisy = x + 0.5 * np.random.default_rng(0).standard_normal(x.shape)
    assert relative_error(prior.denoiser()(noisy, 0.5), x) < 0.5 * relative_error(noisy, x)


def test_a_prior_and_a_conditional_model_refuse_each_others_uses(prior, nucleus):
    conditional, data = bpdiff.load_model("general"), nucleus[1]
    for call, saying in [
        (lambda: prior.sample(data, acquisition=RIG, sampler="multistep"), "would ignore the data"),
        (lambda: prior.denoiser(data, acquisition=RIG), "without them"),
        (lambda: conditional.sample(data, acquisition=RIG, sampler="dps"), "is for a prior"),
        (conditional.generate, "Only a prior"),
        (lambda: conditional.estimate(data, acquisition=RIG), "Only a prior"),
        (lambda: conditional.prox(jnp.ones((8, 8)), 1.0), "Only a prior"),
    ]:
        with pytest.raises(bpdiff.BpdiffError, match=saying):
            call()


@pytest.mark.slow
def test_a_prior_learns_from_few_images_without_a_solve_and_says_that_they_are_few(monkeypatch, tmp_path):
    monkeypatch.delattr(bpdiff.physics.green.finite_differences.Green, "apply")
    images = np.zeros((10, 12, 12), np.float32)
    images[:, :, :6] = 0.3
    method = bpdiff.DiffusionPrior(nn.UNet(1, width=16, rngs=nnx.Rngs(0)))
    with pytest.warns(UserWarning, match="only 10 training images"):
        bpdiff.train(method, media=images, num_steps=300, show_progress=False).save(tmp_path)
    loaded = bpdiff.load_model(tmp_path)
    assert relative_error(loaded.generate(4).mean(0), images[0]) < 0.3
    assert loaded.method.num_images == 10


@pytest.mark.slow
def test_the_commands_go_from_a_folder_of_pictures_to_samples_and_scores(tmp_path, capsys):
    (tmp_path / "pictures").mkdir()
    for index, medium in enumerate(bpdiff.random_media("cells", 12, grid_size=16)):
        Image.fromarray((50 * medium / medium.max()).astype(np.uint8)).save(tmp_path / f"pictures/{index}.png")
    sizes = overrides(
        acquisition={"grid_size": 16, "frequencies": 2, "sources": 12, "receivers": 24},
        data={"media": tmp_path / "pictures", "num_test": 2},
        model={"width": 8, "depth": 1},
        train={"num_steps": 4},
    )
    command("train", "--config=cells", *sizes, "--workdir", tmp_path / "run")
    drawing = "--num_media=1", "--num_samples=2", "--noise=0.1"
    command(
        "sample",
        "--model",
        tmp_path / "run",
        *drawing,
        "--sampler=daps",
        "--num_steps=10",
        "--output",
        tmp_path / "out",
    )
    posterior = datasets(tmp_path / "out/posterior.h5")
    assert posterior["chi_square"].shape == (1, 2) and "only 10 training images" in str(posterior["warnings"])
    command("evaluate", "--model", tmp_path / "run", *drawing, "--num_steps=10", "--output", tmp_path / "scores")
    command("compare", tmp_path / "run", "fbp", *drawing, "--output", tmp_path / "table")
    assert "a diffusion prior" in capsys.readouterr().out and (tmp_path / "table/comparison.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("sources", "receivers"), [(24, 24), (8, 12)])
def test_an_object_that_the_noise_hides_lies_within_the_error_bars(prior, sources, receivers):
    rig = bpdiff.Acquisition(grid_size=12, frequencies=[1.5], sources=sources, receivers=receivers)
    eta = 0.01 * (np.hypot(rig.x, rig.y[:, None]) < 0.25)
    with warnings.catch_warnings(action="ignore"):
        posterior = prior.sample(bpdiff.add_noise(bpdiff.simulate(eta, rig), 40), 8, acquisition=rig, num_steps=20)
    assert metrics.coverage(posterior.samples, eta) > 0.8
    assert any("contrast is a guess" in warning for warning in posterior.warnings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_free_gain_widens_the_interval_of_a_weak_object_until_it_holds(prior):
    rig = bpdiff.Acquisition(grid_size=16, frequencies=[2])
    body = np.hypot(rig.x, rig.y[:, None]) < 0.25
    data = bpdiff.add_noise(bpdiff.simulate(0.005 * body, rig), 0.05)
    known, free = (
        prior.sample(gain * data, 8, acquisition=rig, num_steps=20, self_calibrate=unknowns)
        for gain, unknowns in ((1, False), (1.3, ["gains"]))
    )
    assert free.misfit < 1.5 * known.misfit
    known, free = known.mean_over(body), free.mean_over(body)
    assert free.low < known.mean < free.high and known.high - known.low < 0.1 * known.mean


@pytest.mark.slow
def test_the_point_estimate_errs_less_than_samples_do(prior, nucleus):
    eta = nucleus[0]
    data = bpdiff.add_noise(bpdiff.simulate(eta, RIG, order=6), 0.01)
    estimate, posterior = prior.estimate(data, acquisition=RIG), prior.sample(data, 2, acquisition=RIG)
    assert estimate.trusted and metrics.rrmse(estimate.eta, eta) < metrics.rrmse(posterior.samples, eta)
