"""Gauss–Newton and samples on volumes, from the exact data of spheres."""

import dataclasses

import numpy as np
import pytest
import tifffile

import bpdiff
from benchmarks.volume_cases import among_antennas
from bpdiff import metrics
from bpdiff.physics.arguments import spread_around
from tests.oracles import spheres
from tests.support import relative_error

SPHERE = spheres.Sphere((0.03, -0.04, 0.02), (0.18, 0.36), (0.35, 0.2))
RIG = bpdiff.Acquisition(
    wavelengths=[1.1, 0.6],
    refractive_index=1.5,
    length_unit="µm",
    grid_size=15,
    sources=1.5 * spread_around(16, 3),
    receivers=1.3 * spread_around(48, 3),
    source_kind="point",
)
TRUTH = spheres.voxel_means(SPHERE, RIG.x, RIG.y, RIG.z)


def exact(sphere=SPHERE, rig=RIG):
    fields = [spheres.scattered(sphere, 3 * np.pi * f, rig.sources, rig.receivers) for f in rig.frequencies]
    return bpdiff.add_noise(fields, 0.02)


def inverted(data, rig=RIG, **options):
    return bpdiff.invert(data, rig, method="gauss_newton", **options)


@pytest.fixture(scope="module")
def result():
    return inverted(exact())


def test_a_layered_sphere_is_found_with_its_refractive_index(result):
    assert result.trusted and relative_error(result.eta, TRUTH) < 0.1 and 0.7 < result.chi_square < 1.3
    assert result.refractive_index[7, 6, 7] == pytest.approx(1.5 * np.sqrt(1.35), abs=0.02)
    assert result.refractive_index[0, 0, 0] == pytest.approx(1.5, abs=1e-3)


def test_its_picture_has_three_slices_and_its_stack_the_voxel_size(result, tmp_path):
    slices = [ax for ax in result.plot(TRUTH).axes if ax.images][:3]
    assert [(ax.get_xlabel()[0], ax.get_ylabel()[0]) for ax in slices] == [("x", "y"), ("x", "z"), ("y", "z")]
    index = int(np.argmin(abs(RIG.y - float(slices[1].get_title().split()[2]))))
    np.testing.assert_allclose(slices[1].images[0].get_array(), result.refractive_index[:, index])
    result.save_tiff(tmp_path / "sphere.tif")
    with tifffile.TiffFile(tmp_path / "sphere.tif") as file:
        np.testing.assert_allclose(file.asarray(), result.refractive_index, rtol=1e-6)
        pixels, length = file.pages[0].tags["XResolution"].value
        assert (file.imagej_metadata["spacing"], length / pixels) == pytest.approx((1 / 14, 1 / 14))
        assert file.imagej_metadata["unit"] == "um" and file.series[0].axes == "ZYX"
    with pytest.raises(bpdiff.BpdiffError, match="overwrite"):
        result.save_tiff(tmp_path / "sphere.tif")
    with pytest.raises(bpdiff.BpdiffError, match="index is 1"):
        result.save_tiff(tmp_path / "second.tif", index=1)


@pytest.mark.slow
def test_a_volume_has_the_same_instrument_and_noise_model(result):
    data = exact() * np.array([0.8 * np.exp(0.5j), 1.1 * np.exp(-0.4j)])[:, None, None]
    data[:, 5] += 5 * data.std() * np.random.default_rng(0).normal(size=data[:, 5].shape)
    found = inverted(data, self_calibrate=["gains"])
    assert np.angle(found.gains.frequency) == pytest.approx([0.5, -0.4], abs=0.05)
    assert found.faults[0] == (bpdiff.Fault("noisy", "receiver", (5,)),)
    assert relative_error(found.eta, TRUTH) < 2 * relative_error(result.eta, TRUTH)


@pytest.mark.slow
def test_absorption_is_found_unasked():
    found = inverted(exact(dataclasses.replace(SPHERE, contrasts=(0.35 + 0.14j, 0.2 + 0.08j))))
    assert found.trusted and relative_error(found.absorption, 0.4 * TRUTH) < 0.25


@pytest.mark.slow
def test_the_other_time_convention_is_found_unasked(result):
    found = inverted(exact().conj())
    assert found.acquisition.time_convention == "exp(+iwt)" and relative_error(found.eta, result.eta) < 0.01


@pytest.mark.slow
def test_antennas_in_one_plane_cannot_tell_its_sides_apart():
    flat = np.array(RIG.receivers) * [1, 1, 0]
    rig = dataclasses.replace(RIG, sources=1.3 * flat[10:30:2], receivers=flat[8:32], grid_size=12)
    with pytest.warns(UserWarning, match="one plane"):
        inverted(
            exact(spheres.Sphere((0, 0, 0.25), (0.2,), (0.2,)), rig),
            rig,
            settings=bpdiff.InversionSettings(max_hypotheses=1),
        )


def test_intensities_give_the_volume_too(result):
    distances = np.linalg.norm(np.array(RIG.receivers)[:, None] - RIG.sources, axis=-1)
    direct = np.exp(3j * np.pi * np.multiply.outer(RIG.frequencies, distances)) / (4 * np.pi * distances)
    found = inverted(bpdiff.Intensities(abs(direct + exact()) ** 2, abs(direct) ** 2))
    assert found.trusted and relative_error(found.eta, TRUTH) < 2 * relative_error(result.eta, TRUTH)


@pytest.mark.slow
def test_samples_of_a_volume_cover_its_voxels_and_its_mean(tmp_path):
    general = bpdiff.load_model("general")
    data, rig, _ = case = among_antennas(np.random.default_rng(0))
    posterior, truth = (
        general.sample(data[None], 8, acquisition=dataclasses.replace(rig, refractive_index=1)),
        case.truth,
    )
    assert posterior.samples.shape == (1, 8, 28, 28, 28) and posterior.trusted.all()
    one = posterior[0]
    assert relative_error(one.mean, truth) < 0.05 and 0.85 < metrics.coverage(one.samples, truth, dimensions=3) < 0.96
    low, high = one.interval(0.9, quantity="refractive_index")
    assert (low < np.sqrt(1 + one.mean)).all() and (np.sqrt(1 + one.mean) < high).all()
    _, low, high = one.mean_over(truth > 0)
    assert low < truth[truth > 0].mean() < high < 1.08 * low
    assert len([ax for ax in one.plot().axes if ax.images]) == 6
    one.save_tiff(tmp_path / "sphere.tif")
    assert tifffile.imread(tmp_path / "sphere.tif").shape == (28, 2, 28, 28)
    with pytest.raises(bpdiff.BpdiffError, match="blur is for a network"):
        general.sample(exact(), acquisition=RIG, blur=0.5)


@pytest.mark.slow
def test_a_sphere_that_reaches_beyond_a_cube_of_two_and_a_half_wavelengths_is_fitted_on_a_wider_one():
    antennas = {"sources": 1.5 * spread_around(12, 3), "receivers": 1.6 * spread_around(32, 3), "source_kind": "point"}
    rig = bpdiff.Acquisition(frequencies=[1.2, 2.45], grid_size=13, **antennas)
    sphere = spheres.Sphere((0.6, 0, 0), (0.2,), (0.2,))
    data = np.array([spheres.scattered(sphere, 2 * np.pi * f, rig.sources, rig.receivers) for f in rig.frequencies])
    result = inverted(bpdiff.add_noise(data, 0.02), rig, self_calibrate=False, absorption=False)
    assert "fitted a cube of width" in result.reports[0]


def test_a_core_that_is_too_small_to_resolve_is_within_its_interval():
    sphere = spheres.Sphere((0, 0, 0), (0.14, 0.3), (0.32, 0.16))
    antennas = {"sources": 12, "receivers": 32, "source_kind": "point"}
    rig = bpdiff.Acquisition(frequencies=[1.25], grid_size=14, centre=(0, 0, 0), **antennas)
    data = bpdiff.add_noise(spheres.scattered(sphere, 2.5 * np.pi, rig.sources, rig.receivers)[None], 0.05)
    truth = spheres.voxel_means(sphere, rig.x, rig.y, rig.z)
    posterior = bpdiff.load_model("general").sample(data, acquisition=rig)
    mean, low, high = posterior.mean_over(np.isclose(truth, 0.32))
    assert low < mean < 0.28 and 0.32 < high < 0.5
    _, low, high = posterior.mean_over(truth > 0)
    assert low < truth[truth > 0].mean() < high < 1.4 * low


def test_metrics_take_a_volume_as_a_whole():
    truth = np.stack([np.ones((4, 4)), 3 * np.ones((4, 4))])
    assert metrics.rrmse(truth + 1, truth, dimensions=3) == pytest.approx(np.sqrt(2 / 10))
    samples = truth + np.array([-0.1, 0.1])[:, None, None, None] + np.array([0, 9])[:, None, None]
    assert metrics.coverage(samples, truth, dimensions=3) == 0.5
