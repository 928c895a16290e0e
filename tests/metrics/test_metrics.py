import numpy as np
import pytest
import scipy.spatial.distance
import scipy.special

from bpdiff.metrics import pointwise
from bpdiff.metrics.scorecard import Scorecard
from bpdiff.metrics.sinkhorn import sinkhorn_figures

RNG = np.random.default_rng(0)
SAMPLES, TRUTH = RNG.standard_normal((6, 5, 12, 12)), RNG.standard_normal((6, 12, 12))


def test_rrmse_scores_single_samples():
    naive = np.mean([np.sqrt(((sample - TRUTH[1]) ** 2).sum() / (TRUTH[1] ** 2).sum()) for sample in SAMPLES[1]])
    assert pointwise.rrmse(SAMPLES, TRUTH)[1] == pytest.approx(naive)


@pytest.mark.parametrize(("unbiased", "pairs"), [(False, 25), (True, 20)])
def test_crps_equals_the_sum_over_pairs(unbiased, pairs):
    naive = (
        np.abs(SAMPLES[1] - TRUTH[1]).mean()
        - sum(np.abs(a - b).mean() for a in SAMPLES[1] for b in SAMPLES[1]) / pairs / 2
    )
    assert pointwise.crps(SAMPLES, TRUTH, unbiased)[1] == pytest.approx(naive)


def test_melr_equals_binning_by_hand():
    def energy(image):
        bins, power = np.zeros(12), np.abs(np.fft.fft2(image)) ** 2
        for i in range(-6, 6):
            for j in range(-6, 6):
                bins[round(np.hypot(i, j))] += power[i, j]
        return bins[:6]

    naive = np.mean([np.abs(np.log(energy(sample) / energy(TRUTH[1]))) for sample in SAMPLES[1]])
    assert pointwise.melr(SAMPLES, TRUTH)[1] == pytest.approx(naive)


def test_misfit_is_relative_to_the_data():
    data = SAMPLES + 1j
    np.testing.assert_allclose(pointwise.relative_misfit((1 + 0.3j) * data, data), 0.3)


@pytest.mark.parametrize("count", [2, 3, 4, 16, 200])
def test_a_calibrated_posterior_covers_ninety_percent_and_background_does_not_count(count):
    truth, rng = np.zeros((100, 100)), np.random.default_rng(1)
    truth[20:70, 20:70] = 1
    inside = np.zeros((100, 100))
    inside[19:71, 19:71] = 0.1
    samples = truth + inside * (rng.standard_normal((100, 100)) + rng.standard_normal((count, 100, 100)))
    assert pointwise.coverage(samples, truth) == pytest.approx(0.9, abs=0.02)


def test_sinkhorn_figures_equal_a_plain_iteration():
    def transport(a, b, epsilon):
        cost = scipy.spatial.distance.cdist(a.reshape(6, -1), b.reshape(6, -1))
        g = np.zeros(6)
        for _ in range(500):
            f = -epsilon * scipy.special.logsumexp((g - cost) / epsilon, 1, b=1 / 6)
            g = -epsilon * scipy.special.logsumexp((f[:, None] - cost) / epsilon, 0, b=1 / 6)
        return f.mean() + g.mean()

    first = SAMPLES[:, 0]
    epsilon = 0.05 * scipy.spatial.distance.cdist(first.reshape(6, -1), TRUTH.reshape(6, -1)).mean()
    cost = transport(first, TRUTH, epsilon)
    divergence = cost - (transport(first, first, epsilon) + transport(TRUTH, TRUTH, epsilon)) / 2
    assert sinkhorn_figures(first, TRUTH) == pytest.approx((cost, divergence), rel=1e-4)
    assert sinkhorn_figures(TRUTH, TRUTH)[1] == pytest.approx(0, abs=1e-6)


def test_scorecard_gives_mean_standard_error_and_median_over_media():
    card, errors = Scorecard(), np.array([0.1, 0.1, 0.2, 0.3, 0.5, 0.9])
    for rows in (slice(0, 4), slice(4, 6)):
        card.add(((1 + errors[:, None, None]) * TRUTH)[rows, None], TRUTH[rows])
    summary = card.summary()
    expected = (0.35, errors.std(ddof=1) / np.sqrt(6), 0.25)
    assert (summary["rrmse"], summary["rrmse_stderr"], summary["rrmse_median"]) == pytest.approx(expected)
