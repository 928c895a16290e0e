"""Calibration, intervals over regions, and the media and pairs that lie off the grid."""

import numpy as np
import pytest
import scipy.ndimage

import bpdiff
from benchmarks import conformal
from benchmarks.off_grid_cases import Trial
from benchmarks.rig_cases import acquisition_of, noisy
from bpdiff import metrics
from bpdiff.inverse.fit import Fit
from bpdiff.media import continuous
from bpdiff.media.families import Views, family_views
from bpdiff.methods.gauss_newton.calibration import Calibration, Drawn
from bpdiff.methods.gauss_newton.detail import of_inclusions
from bpdiff.methods.gauss_newton.discrepancy import with_discrepancy
from bpdiff.methods.gauss_newton.evidence import Evidence, blind_share, transformed
from bpdiff.methods.gauss_newton.pairs import EvidencePairs
from bpdiff.methods.gauss_newton.surrogate import surrogate_evidence
from bpdiff.methods.pairs import Batching, TrainingSet
from bpdiff.methods.sampling import Draw
from bpdiff.metrics import regions
from bpdiff.metrics.conformal import Conformal
from bpdiff.physics import symmetry
from tests.oracles import discs, moments
from tests.oracles.rig import TEST_RIG, Rig, circle
from tests.support import SMALL_RING, posterior_of, relative_error

GRID = np.linspace(-0.5, 0.5, 32)
TWO_DISCS = np.float32(0.5 * (np.hypot(np.abs(GRID) - 0.25, GRID[:, None]) < 0.17))


def on_the_ring(samples):
    return posterior_of(samples, np.ones((*samples.shape[:-3], *SMALL_RING.data_shape), complex), SMALL_RING, 0.5)


def test_the_interval_of_a_region_holds_the_truth_as_often_as_it_says():
    truth, *samples = np.random.default_rng(0).normal(size=(6, 2000, 16, 16))
    region = np.tri(16, dtype=bool)
    mean, low, high = on_the_ring(np.stack(samples, 1)).mean_over(region, 0.8)
    true = truth[:, region].mean(1)
    assert np.mean((low < true) & (true < high)) == pytest.approx(0.8, abs=0.03)
    np.testing.assert_allclose(mean, np.mean(samples, 0)[:, region].mean(1), atol=1e-9)


@pytest.mark.parametrize(
    ("count", "region", "level", "message"),
    [
        (4, np.ones((8, 8)), 0.9, r"\(16, 16\)"),
        (4, np.zeros((16, 16)), 0.9, "empty"),
        (4, -np.ones((16, 16)), 0.9, "negative"),
        (4, np.ones((16, 16)), 90, "between 0 and 1"),
        (1, np.ones((16, 16)), 0.9, "two or more"),
    ],
)
def test_an_interval_that_cannot_be_given_is_refused(count, region, level, message):
    with pytest.raises(bpdiff.BpdiffError, match=message):
        on_the_ring(np.ones((count, 16, 16))).mean_over(region, level)


def test_what_was_not_drawn_has_no_interval():
    posterior = on_the_ring(np.ones((4, 16, 16)))
    with pytest.raises(bpdiff.BpdiffError, match="absorption was not drawn"):
        posterior.mean_over(np.ones((16, 16)), absorption=True)
    with pytest.raises(bpdiff.BpdiffError, match="density was not drawn"):
        posterior.interval(quantity="density")


@pytest.mark.parametrize("is_conformal", [False, True])
def test_the_interval_of_the_sound_speed_holds_the_true_speed_as_often_as_it_says(is_conformal):
    water = bpdiff.Acquisition(grid_size=16, frequencies=[1e5], wave_speed=1500, width=0.04, length_unit="m")
    truth, *samples = 0.2 + 0.02 * np.random.default_rng(0).normal(size=(9, 40, 16, 16))
    # A conformal interval must hold even for samples that scatter too little.
    samples = 0.2 + (np.stack(samples, 1) - 0.2) * (0.3 if is_conformal else 1)
    widening = Conformal.fit(zip(samples[20:], truth[20:], strict=True), {}) if is_conformal else None
    draws, data = [Draw(own, Fit(water)) for own in samples[:20]], np.ones((20, *water.data_shape), complex)
    low, high = bpdiff.Posterior(draws, data, water, 0, widening).interval(0.8, quantity="sound_speed")
    speed = 1500 / np.sqrt(1 + truth[:20])
    assert np.mean((low < speed) & (speed < high)) == pytest.approx(0.81, abs=0.05)


def test_a_medium_of_a_batch_is_a_result_of_its_own():
    samples = np.random.default_rng(0).random((2, 3, 4, 16, 16))
    posterior = on_the_ring(samples)
    for index in (1, (0, -1), np.s_[:, 1:], [1, 0]):
        np.testing.assert_array_equal(posterior[index].samples, samples[index])
    assert [one.batch_shape for one in posterior] == [(3,), (3,)]
    for result, index in ((posterior, 2), (posterior[0, 0], 0), (posterior, slice(0))):
        with pytest.raises(bpdiff.BpdiffError, match=r"no medium|chooses none"):
            result[index]


def test_only_a_small_bump_or_dip_inside_a_body_counts_as_an_inclusion():
    ring, distance = bpdiff.Acquisition(grid_size=32, frequencies=[2.5]), np.hypot(GRID, GRID[:, None])
    body, spot = 0.4 * (distance < 0.4), distance < 0.06
    for medium in (body + 0.1 * spot, body - 0.1 * spot, -body - 0.1 * spot):
        envelope = of_inclusions(medium, ring).envelope
        assert envelope[spot].min() > 0.4 and envelope[distance > 0.2].max() < 0.04
    for medium in (
        body,
        0.4 * spot,
        body + 0.1 * (distance < 0.2),
        body + 0.1 * body * (np.abs(GRID) < 0.05),
        0 * body,
    ):
        assert of_inclusions(medium, ring).envelope[distance < 0.1].max() < 0.04


@pytest.mark.slow
def test_a_brain_slice_is_not_trusted_since_its_intervals_are_too_narrow():
    eta, data = conformal.measured(conformal.brain, [0, 0])
    with pytest.warns(UserWarning, match="calibrated_on"):
        posterior = bpdiff.load_model("general").sample(data, acquisition=conformal.RIG)
    assert not posterior.trusted and metrics.coverage(posterior.samples, metrics.blur(eta)) < 0.82


def overconfident(seed, unexplained=0.0):
    """Samples whose pixels scatter half as much as they should, and that miss an error of 5% of each whole object.

    The pixels' errors fade beyond an object's edge, as the calibration assumes.
    """
    rng, image = np.random.default_rng(seed), np.ones((32, 32))
    near = np.sqrt(scipy.ndimage.gaussian_filter(2 * TWO_DISCS, 1.5))
    evidence = Evidence(image, image, image, *map(np.array, (0.025, 1.0, unexplained, 0.0)))

    def one():
        gains = 1 + 0.05 * np.repeat(rng.normal(size=2), 16)
        medium = TWO_DISCS * gains + 0.03 * near * rng.normal(size=(32, 32))
        return Drawn(TWO_DISCS + 0.015 * near * rng.normal(size=(16, 32, 32)), evidence, medium)

    return [one() for _ in range(60)]


def test_calibration_widens_the_intervals_until_they_cover_both_pixels_and_objects():
    calibration, new, discs_inside = Calibration.fit(overconfident(0), 0), overconfident(1), regions.objects(TWO_DISCS)
    samples, media = np.stack([one.samples for one in new]), np.stack([one.medium for one in new])

    def widened(drawn):
        return np.stack([calibration.widened(one.samples, one.evidence, [0, at]) for at, one in enumerate(drawn)])

    def objects_covered(drawn):
        each = ((regions.mean_over(drawn, part, 0.9), media[:, part].mean(1)) for part in discs_inside)
        return np.mean([(interval.low < true) & (true < interval.high) for interval, true in each])

    calibrated, poor = widened(new), widened(overconfident(1, unexplained=0.4))
    assert metrics.coverage(samples, media).mean() < 0.7 and objects_covered(samples) < 0.7
    assert metrics.coverage(calibrated, media).mean() == pytest.approx(0.9, abs=0.04)
    assert objects_covered(calibrated) == pytest.approx(0.9, abs=0.07)
    assert poor[..., discs_inside[0]].mean(-1).std() > 2 * calibrated[..., discs_inside[0]].mean(-1).std()


def test_the_band_limited_view_scatters_as_the_object_does_and_the_pixel_means_do_not():
    scene, acquisition = [discs.Disc(0.1j, (0.12,), (0.5,))], acquisition_of(TEST_RIG, frequencies=[6], grid_size=40)
    fine = moments.cell_means(lambda points: discs.contrast_at(scene, points).real, (np.arange(120) - 1) / 117 - 0.5)
    exact = discs.scattered(scene, TEST_RIG, 12 * np.pi)
    seen, averaged = (
        bpdiff.simulate(view(fine), acquisition, refinement=1)
        for view in (continuous.band_limited, continuous.pixel_means)
    )
    assert relative_error(seen, exact) < 0.004 and relative_error(averaged, exact) > 0.012


@pytest.mark.parametrize(("family", "grid_size"), [("continuous", 8), ("textured", 8), ("textured", 33)])
def test_continuous_media_have_both_signs_and_both_views_stay_physical(family, grid_size):
    images, scatterers = np.swapaxes([family_views(family, grid_size, 0, "fresh", i) for i in range(150)], 0, 1)
    np.testing.assert_array_equal(images[:4], bpdiff.random_media(family, 4, grid_size=grid_size))
    assert images.any((1, 2)).all() and images.min() < -0.3 and scatterers.min() > -1 and np.isfinite(scatterers).all()


def test_a_poor_aperture_has_a_blind_share_and_its_band_turns_with_it():
    def evidence(directions):
        rig = bpdiff.Acquisition(grid_size=32, frequencies=[2, 4], sources=directions, receivers=-3 * directions)
        return surrogate_evidence(np.random.default_rng(0), TWO_DISCS, rig, bpdiff.GaussNewtonSettings())

    angles = np.linspace(0.1, 0.9, 20)
    arc = np.stack([np.cos(angles), np.sin(angles)], 1)
    assert blind_share(evidence(bpdiff.physics.arguments.ring(40))) < 0.05 < 0.2 < blind_share(evidence(arc))
    mirrored = transformed(evidence(arc), 4)
    assert relative_error(mirrored.precision, evidence(arc * [1, -1]).precision) < 0.3
    np.testing.assert_array_equal(mirrored.estimate, symmetry.transform_image(evidence(arc).estimate, 4))


def test_solved_pairs_are_real_inversions_and_are_kept(tmp_path, monkeypatch):
    ring = bpdiff.Acquisition(grid_size=32, frequencies=[1.5, 3])
    training = TrainingSet(ring, lambda _: Views.on_grid(TWO_DISCS), 1)
    settings = bpdiff.GaussNewtonSettings(solved_pairs=1, solved_share=1, noiseless_share=1)
    evidence, _ = EvidencePairs(training, Batching(2), settings, False, tmp_path / "inputs.h5").batch(0, slice(None))
    inverted = bpdiff.invert(bpdiff.simulate(TWO_DISCS, ring, order=6), ring, method="gauss_newton").eta
    assert relative_error(evidence.estimate[1], inverted) < 1e-3
    monkeypatch.delattr(EvidencePairs, "_solve")
    again, _ = EvidencePairs(training, Batching(2), settings, False, tmp_path / "inputs.h5").batch(0, slice(None))
    np.testing.assert_array_equal(again.descent, evidence.descent)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_general_betters_its_estimate_of_exact_data_and_has_error_bars_for_the_absorption(tmp_path):
    data, acquisition, truth = Trial("lossy", 0.02, 5, 0).case(tmp_path)
    estimate = bpdiff.invert(data, acquisition, method="gauss_newton", absorption=True).eta
    posterior, truth = (
        bpdiff.load_model("general").sample(data, 8, acquisition=acquisition, absorption=True),
        metrics.blur(truth),
    )
    assert metrics.rrmse(posterior.mean, truth.real) < metrics.rrmse(metrics.blur(estimate), truth.real)
    assert (
        metrics.coverage(posterior.samples, truth.real) > 0.8
        and metrics.coverage(posterior.absorption, truth.imag) > 0.8
    )
    assert posterior.absorption.min() >= 0
    largest = max(regions.objects(truth.real), key=np.sum)
    for absorption, part in ((False, truth.real), (True, truth.imag)):
        mean, low, high = posterior.mean_over(largest, 0.99, absorption=absorption)
        assert low < part[largest].mean() < high < 1.5 * mean


@pytest.mark.slow
def test_the_exact_likelihood_brings_samples_nearer_to_the_data_and_each_stands_alone(tmp_path):
    data, acquisition, _ = Trial("discs", 0.1, 5, 0, 32).case(tmp_path)
    general = bpdiff.load_model("general")
    few, more = (general.sample(data, count, acquisition=acquisition, absorption=True) for count in (2, 5))
    np.testing.assert_allclose(few.samples, more.samples[:2], atol=1e-5)
    np.testing.assert_allclose(few.absorption, more.absorption[:2], atol=1e-5)

    (examined,) = general.method.examine(data[None], acquisition)
    too_strong, size = (
        np.float32(1.1 * examined.evidence.estimate),
        general.method.calibrations["multistep"].discrepancy,
    )
    mended = with_discrepancy(too_strong, size, examined.fit.likelihood, examined.evidence, np.random.default_rng(0))
    before, after = (relative_error(bpdiff.simulate(eta, acquisition), data) for eta in (too_strong, mended))
    assert before > 0.13 and after < 0.115  # the noise is 0.1


def test_half_of_the_samples_come_from_a_fit_that_explains_the_data_as_well():
    rig = bpdiff.Acquisition(grid_size=16, frequencies=[1])
    one = np.pad(np.full((6, 6), 0.2, np.float32), 5)
    rival = Draw(np.stack(8 * [0 * one]), Fit(rig, 0 * one, absorption=one, is_lossy=True))
    draws = [Draw(np.stack(8 * [one]), Fit(rig, one), rival=own) for own in (rival, None)]
    posterior = bpdiff.Posterior(draws, bpdiff.simulate([one, one], rig), rig, blur=0)
    is_real, absorbs = posterior.samples[0].any((1, 2)), posterior.absorption[0].any((1, 2))
    assert is_real.sum() == 4 and (is_real != absorbs).all() and (posterior.samples[1] == one).all()
    assert (posterior.chi_square[0, ~is_real] > 100 * posterior.chi_square[0, is_real]).all()
    assert "another fit" in posterior.reports[0] and np.array_equal(posterior[0].samples, posterior.samples[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_general_draws_both_of_two_media_that_four_antennas_cannot_tell_apart():
    ring, rod = Rig(circle(4, 1), circle(4, 1)), [discs.Disc(0.1, (0.25,), (1.5,))]
    rig = acquisition_of(ring, frequencies=[2], grid_size=20, polarisation=None)
    data = noisy(np.random.default_rng(0), discs.scattered(rod, ring, 4 * np.pi)[None])
    posterior = bpdiff.load_model("general").sample(data, 4, acquisition=rig)
    (draw,) = posterior.draws
    to_rival = np.linalg.norm(posterior.samples - draw.rival.fit.eta, axis=(1, 2))
    assert to_rival[[1, 2]].max() < to_rival[[0, 3]].min() and not posterior.trusted
