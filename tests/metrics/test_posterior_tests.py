"""Tests of a posterior as a whole, χ², and conformal intervals."""

import json
import warnings

import numpy as np
import pytest
import scipy.stats

import bpdiff
from bpdiff import metrics
from bpdiff.diffusion import Multistep
from bpdiff.metrics.conformal import Conformal
from bpdiff.metrics.regions import share_covered
from tests.support import SMALL_RING, command, datasets, posterior_of


def gaussian_posteriors(spread, count=400, seed=0):
    """Nine samples of each of `count` media, and the truth, which has unit spread about their centre."""
    rng = np.random.default_rng(seed)
    centres = 10 + rng.normal(size=(count, 1, 4, 4))
    return centres + spread * rng.normal(size=(count, 9, 4, 4)), centres[:, 0] + rng.normal(size=(count, 4, 4))


@pytest.mark.parametrize(("spread", "is_exact"), [(1, True), (0.8, False), (1.25, False)])
def test_ranks_and_tarp_are_uniform_for_an_exact_posterior_alone(spread, is_exact):
    samples, truth = gaussian_posteriors(spread)
    counts = np.bincount(metrics.ranks(samples, truth).ravel(), minlength=10)
    assert (scipy.stats.chisquare(counts).pvalue > 0.001) == is_exact
    assert (scipy.stats.kstest(metrics.tarp(samples, truth), "uniform").pvalue > 0.001) == is_exact


def test_tarp_sees_wrong_correlations_where_the_ranks_cannot():
    rng = np.random.default_rng(0)
    samples, truth = rng.normal(size=(1000, 9, 4, 4)), rng.normal(size=(1000, 1, 1)) * np.ones((4, 4))
    assert scipy.stats.chisquare(np.bincount(metrics.ranks(samples, truth)[:, 0, 0])).pvalue > 0.001
    assert scipy.stats.kstest(metrics.tarp(samples, truth), "uniform").pvalue < 1e-6


def test_ties_take_every_rank():
    assert set(metrics.ranks(np.zeros((3, 20, 20)), np.zeros((20, 20))).ravel()) == {0, 1, 2, 3}


@pytest.mark.parametrize("spread", [0.1, 1, 5])
def test_conformal_intervals_hold_their_level_however_wrong_the_spread_is(spread):
    conformal = Conformal.fit(zip(*gaussian_posteriors(spread, 60), strict=True), {})
    samples, truth = gaussian_posteriors(spread, seed=1)
    for level in (0.5, 0.9):
        assert level - 0.02 < share_covered(*conformal.interval(samples, level), truth).mean() < level + 0.05
    with pytest.raises(bpdiff.BpdiffError, match="99 media or more"):
        conformal.interval(samples, 0.99)


def test_chi_square_is_one_for_the_truth_and_grows_with_the_error():
    eta = bpdiff.random_media("squares", 1, grid_size=16)[0]
    exact = bpdiff.simulate(eta, SMALL_RING)
    posterior = posterior_of(np.stack([eta, eta, 1.2 * eta, 0.8 * eta]), bpdiff.add_noise(exact, 0.05), SMALL_RING, 0)
    assert posterior.chi_square[0] == pytest.approx(1, abs=0.15) and (posterior.chi_square[2:] > 10).all()
    assert posterior.chi_square_of(eta) == pytest.approx(posterior.chi_square[0])


@pytest.fixture(scope="module")
def examples():
    media = bpdiff.random_media("squares", 40, grid_size=16, seed=3)
    return media, bpdiff.simulate(media, SMALL_RING)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(unlike those|beyond their noise)")
def test_calibration_mends_the_intervals_of_a_poor_model_and_leaves_its_samples(trained, examples, tmp_path):
    (media, data), model = examples, bpdiff.load_model(trained)
    model.calibrated_on(media[:20], data[:20], num_samples=4).save(tmp_path / "model.h5")
    calibrated = bpdiff.load_model(tmp_path / "model.h5")
    plain, conformal = (one.sample(data[20:], 4) for one in (model, calibrated))
    np.testing.assert_array_equal(plain.samples, conformal.samples)
    assert 0.88 < share_covered(*conformal.interval(0.9), metrics.blur(media[20:])).mean() < 0.98
    with warnings.catch_warnings(action="error"):
        conformal.interval()
    for name, changed in (("num_samples", {"num_samples": 3}), ("sampler", {"sampler": Multistep(extrapolation=0.0)})):
        with pytest.warns(UserWarning, match=f"in their {name}"):
            calibrated.sample(data[0], **{"num_samples": 4} | changed).interval()
    with pytest.raises(bpdiff.BpdiffError, match="Give 9 or more"):
        model.calibrated_on(media[:8], data[:8])

    np.save(tmp_path / "data.npy", data[20:22])
    command(
        "sample", "--model", tmp_path, "--data", tmp_path / "data.npy", "--num_samples=4", "--output", tmp_path / "o"
    )
    np.testing.assert_allclose(datasets(tmp_path / "o/posterior.h5")["low"], conformal.interval()[0][:2], atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(unlike those|beyond their noise)")
def test_samples_without_blur_are_the_same_samples(trained, examples):
    model, data = bpdiff.load_model(trained), examples[1][0]
    blurred, sharp = model.sample(data, 2), model.sample(data, 2, blur=0)
    assert np.abs(sharp.samples - blurred.samples).max() > 0.01
    np.testing.assert_allclose(metrics.blur(sharp.samples), blurred.samples, atol=1e-5)
    np.testing.assert_allclose(sharp.chi_square, blurred.chi_square, rtol=1e-3)


@pytest.mark.slow
def test_evaluate_shows_the_tests_of_the_posterior(trained, tmp_path):
    command("evaluate", "--model", trained, "--noise=0.1", "--blur=0", "--output", tmp_path)
    scores = json.loads((tmp_path / "metrics.json").read_text())
    assert 0 < scores["tarp"] < 1 and scores["rank_deviation"] > 0 and (tmp_path / "posterior_tests.png").exists()
    assert scores["chi_square"] > scores["chi_square_of_truth"] == pytest.approx(1, abs=0.3)
