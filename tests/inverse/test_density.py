"""Inversions of exact data of dense rods and of TE waves, in Python and by the commands."""

import dataclasses
import functools

import numpy as np
import pytest

import bpdiff
from benchmarks.equation_cases import RING_IN_WATER, TRANSMISSION, Scene
from benchmarks.rig_cases import acquisition_of
from bpdiff import metrics
from bpdiff.io.measurements import in_memory
from bpdiff.io.readers.media_files import read_density, read_media
from bpdiff.media.families import Views
from bpdiff.methods.gauss_newton.pairs import EvidencePairs
from bpdiff.methods.pairs import Batching, TrainingSet
from bpdiff.physics.acquisition import at_frequencies
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle
from tests.support import command, datasets, relative_error

ROD = Disc(0.005 - 0.003j, (0.007,), (-0.1,), (1.2,))
WATER = {"frequencies": (1e5, 1.5e5, 2e5), "wave_speed": 1500, "width": 0.04, "length_unit": "m", "grid_size": 32}
DENSE = Scene([ROD], RING_IN_WATER, acquisition_of(RING_IN_WATER, **WATER))
RIG = Rig(circle(16, 1), circle(32, 1.1))
TE = Scene(
    [Disc(0.2 + 0.1j, (0.07, 0.17), (0.8, 0.5)), Disc(-0.15 - 0.2j, (0.12,), (0.6,))],
    RIG,
    acquisition_of(RIG, frequencies=(1.5, 3, 4.5), grid_size=44, polarisation="TE"),
)
UNSTATED = dataclasses.replace(TE.acquisition, polarisation=None)
BY_DEFAULT = acquisition_of(RIG, frequencies=(1.5, 3, 4.5), grid_size=44)
GEOMETRY = """
frequencies = [1e5, 1.5e5, 2e5]
wave_speed = 1500
width = 0.04
grid_size = 32
length_unit = "m"
source_kind = "line"
sources = { count = 32, radius = 0.06 }
receivers = { count = 32, radius = 0.06 }
"""

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def data_of(scene):
    return scene.data(np.random.default_rng(0))


def inverted(scene, method="gauss_newton", **options):
    return bpdiff.invert(data_of(scene), scene.acquisition, method=method, **options)


@functools.cache
def of_the_dense_rod():
    return inverted(DENSE)


def test_a_dense_rod_has_its_speed_and_its_density():
    result, inside = of_the_dense_rod(), DENSE.inside(ROD)
    assert relative_error(result.eta, DENSE.eta) < 0.1 and result.misfit.max() < 0.06
    assert result.density[inside].mean() == pytest.approx(1.2, abs=0.05)
    assert result.sound_speed[inside].mean() == pytest.approx(1500 / np.sqrt(0.9), abs=5)
    assert result.tells_density and "found density" in result.reports[0]


def test_the_picture_shows_the_density():
    (panel,) = [ax for ax in of_the_dense_rod().plot().axes if "density" in ax.get_title()]
    np.testing.assert_array_equal(panel.images[0].get_array(), of_the_dense_rod().density)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gauss_newton", "fwi"])
def test_equal_density_is_left_alone(method):
    assert (inverted(DENSE.scalar_control(), method).density == 1).all()


@pytest.mark.slow
def test_fwi_frees_the_density_too():
    result = inverted(DENSE, "fwi")
    assert relative_error(result.eta, DENSE.eta) < 2 * relative_error(
        inverted(DENSE.scalar_control(), "fwi").eta, DENSE.eta
    )
    assert result.density[DENSE.inside(ROD)].mean() == pytest.approx(1.2, abs=0.05)


@pytest.mark.slow
def test_a_lossy_dense_rod_has_all_three_images():
    scene = DENSE._replace(discs=[dataclasses.replace(ROD, contrasts=(-0.1 + 0.04j,))])
    result = inverted(scene)
    means = [image[scene.inside(ROD)].mean() for image in (result.eta, result.absorption, result.density - 1)]
    assert means == pytest.approx([-0.1, 0.04, 0.2], rel=0.25)


@pytest.mark.slow
def test_a_bound_that_forbids_the_rim_does_not_hide_the_density():
    scene = DENSE._replace(discs=[dataclasses.replace(ROD, densities=(1.06,))])
    assert inverted(scene, bounds=(None, 0)).density[scene.inside(ROD)].mean() == pytest.approx(1.06, abs=0.015)


@pytest.mark.slow
def test_a_density_that_was_ruled_out_is_named():
    with pytest.warns(UserWarning, match="contrast of density"):
        inverted(DENSE, density=False, self_calibrate=False)


@pytest.mark.slow
def test_transmission_alone_is_said_not_to_tell_density_from_speed():
    scene = Scene([ROD], TRANSMISSION, acquisition_of(TRANSMISSION, **WATER))
    with pytest.warns(UserWarning) as caught:  # an image without a regulariser is also too detailed for these data
        assert not inverted(scene, "fwi", density=True).tells_density
    assert any("cannot tell density from speed" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("unit", ["m", ""])
def test_one_frequency_is_said_not_to_tell_density_from_speed(unit):
    scene = DENSE._replace(acquisition=dataclasses.replace(at_frequencies(DENSE.acquisition, [1]), length_unit=unit))
    with pytest.warns(UserWarning, match="cannot tell density from speed"):
        assert (inverted(scene).density == 1).all()
    assert "cannot tell density from speed" in inverted(scene.scalar_control()).reports[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "method", "bound"),
    [(TE, "gauss_newton", 0.1), (TE.scalar_control(), "gauss_newton", 0.1), (TE, "fwi", 0.2)],
)
def test_an_unstated_polarisation_is_found(scene, method, bound):
    result = bpdiff.invert(data_of(scene), UNSTATED, method=method)
    assert result.acquisition == scene.acquisition and f"took {scene.acquisition.polarisation}" in result.reports[0]
    assert relative_error(result.eta, scene.eta) < bound and result.misfit.max() < 0.08


@pytest.mark.slow
def test_both_polarisations_are_tried_on_the_least_budget():
    least = bpdiff.InversionSettings(max_hypotheses=1)
    assert bpdiff.invert(data_of(TE), UNSTATED, method="gauss_newton", settings=least).acquisition == TE.acquisition


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gauss_newton", "fwi"])
def test_te_data_do_not_pass_for_a_density_where_no_polarisation_is_stated(method):
    result = bpdiff.invert(data_of(TE), BY_DEFAULT, method=method)
    assert result.acquisition == TE.acquisition and result.trusted and (result.density == 1).all()


@pytest.mark.slow
def test_te_data_are_found_in_a_known_background_too():
    known = TE._replace(discs=TE.discs[:1]).eta
    assert bpdiff.invert(data_of(TE), BY_DEFAULT, method="gauss_newton", background=known).acquisition == TE.acquisition


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gauss_newton", "fwi"])
def test_te_data_that_are_stated_as_tm_could_be_sound_and_are_warned_of(method):
    with pytest.warns(UserWarning, match='polarisation = "TE"'):
        stated = dataclasses.replace(TE.acquisition, polarisation="TM")
        assert not bpdiff.invert(data_of(TE), stated, method=method).trusted


@pytest.mark.slow
def test_a_stated_density_may_be_that_of_te_waves():
    result = bpdiff.invert(data_of(TE), TE.scalar_control().acquisition, method="gauss_newton", density=True)
    assert result.trusted and relative_error(result.density - 1, TE.eta) < 0.25


def test_the_echoes_of_a_container_need_a_polarisation():
    fields = data_of(TE)
    with pytest.raises(bpdiff.BpdiffError, match="depend on the polarisation"):
        bpdiff.calibrate(fields, UNSTATED, fields, background=TE.eta)


def test_a_model_that_is_tied_to_te_lends_its_polarisation_to_data_without_one():
    with pytest.warns(UserWarning, match="gets the model's, TE"):
        assert in_memory("scan", UNSTATED, data_of(TE)[None]).recorded_by(TE.acquisition).acquisition == TE.acquisition


@pytest.mark.slow
def test_the_solved_training_pairs_of_te_waves_are_inverted_as_such():
    training = TrainingSet(TE.acquisition, lambda _: Views.on_grid(TE.eta.astype(np.float32)), 1)
    settings = bpdiff.GaussNewtonSettings(solved_pairs=1, noiseless_share=1.0)
    evidence, truth = EvidencePairs(training, Batching(1), settings, False).solved(0)
    assert relative_error(evidence.estimate, truth) < 0.1


@pytest.mark.slow
def test_tm_data_that_are_stated_as_te_are_named():
    with pytest.raises(bpdiff.BpdiffError, match='polarisation = "TM"'):
        bpdiff.invert(data_of(TE.scalar_control()), TE.acquisition, method="gauss_newton", self_calibrate=False)


def test_the_linear_methods_take_te_waves_and_say_that_they_do_not_try_both():
    weak = TE._replace(discs=[Disc(0.1j, (0.2,), (0.02,))])
    assert relative_error(inverted(weak, "least_squares").eta, weak.eta) < 0.25
    with pytest.warns(UserWarning, match="takes TM without trying TE"):
        bpdiff.invert(data_of(weak), UNSTATED, method="fbp")


@pytest.mark.slow
@pytest.mark.parametrize("scene", [DENSE, TE], ids=["density", "TE"])
def test_the_general_model_samples_both_equations(scene):
    posterior, truth = bpdiff.load_model("general").sample(data_of(scene), acquisition=scene.acquisition), scene.eta
    assert relative_error(posterior.mean, metrics.blur(truth)) < 0.08
    assert metrics.coverage(posterior.samples, metrics.blur(truth)) > 0.7
    assert posterior.density.mean(0).max() == pytest.approx(1.2 if scene is DENSE else 1, abs=0.05)


@pytest.mark.slow
def test_the_intervals_hold_where_the_density_does_not_follow_the_speed():
    scene = DENSE._replace(discs=[ROD, Disc(-0.009 + 0.007j, (0.006,), (0.1,), (1.2,))])
    posterior = bpdiff.load_model("general").sample(data_of(scene), acquisition=scene.acquisition)
    inside = scene.inside(scene.discs[0]) | scene.inside(scene.discs[1])
    for quantity, truth in (("sound_speed", 1500 / np.sqrt(1 + scene.eta)), ("density", scene.density)):
        low, high = posterior.interval(0.9, quantity=quantity)
        assert ((low < truth) & (truth < high))[inside].mean() > 0.85
    assert posterior.trusted and np.mean(low[inside] > 1) > 0.9  # narrow enough to tell the rods from water


@pytest.mark.parametrize(
    ("acquisition", "options", "message"),
    [
        (TE.acquisition, {"density": True}, "TE waves have no density"),
        (dataclasses.replace(DENSE.acquisition, wave_speed=3e8, frequencies=[2e10]), {"density": True}, "for sound"),
        (bpdiff.Acquisition(wave_speed=3e8, frequencies=[3e8], grid_size=8), {"density": True}, "for sound"),
        (dataclasses.replace(DENSE.acquisition, polarisation=None), {}, "Sound has no polarisation"),
        (DENSE.acquisition, {"density": np.ones((32, 32))}, "Give True, False"),
        (DENSE.acquisition, {"density": True, "method": "fbp"}, "fbp takes no density"),
    ],
)
def test_impossible_requests_are_refused(acquisition, options, message):
    with pytest.raises(bpdiff.BpdiffError, match=message):
        bpdiff.invert(np.full(acquisition.data_shape, 1j), acquisition, **{"method": "gauss_newton"} | options)


@pytest.mark.slow
def test_the_commands_store_the_density(tmp_path, capsys):
    (geometry := tmp_path / "rig.toml").write_text(GEOMETRY)
    np.savez(rod := tmp_path / "rod.npz", eta=DENSE.eta, density=DENSE.density)
    data = tmp_path / "data.h5"
    command("simulate", "--media", rod, "--density", rod, "--geometry", geometry, "--noise=0.05", "--output", data)
    np.testing.assert_allclose(datasets(data)["density"][0], DENSE.density, rtol=1e-6)
    command("invert", "--method=gauss_newton", "--data", data, "--output", tmp_path)
    assert "also have a density" in capsys.readouterr().out
    stored = datasets(tmp_path / "reconstruction.h5")
    assert relative_error(stored["density"][0] - 1, DENSE.density - 1) < 0.25 and stored["tells_density"].all()


def test_a_density_beside_the_media_is_not_left_out_in_silence(tmp_path, caplog):
    np.savez(tmp_path / "rod.npz", eta=DENSE.eta, density=DENSE.density)
    read_media(tmp_path / "rod.npz", has_density=True)
    assert not caplog.text
    np.testing.assert_allclose(read_media(tmp_path / "rod.npz")[0], DENSE.eta, rtol=1e-6)
    assert "simulate --density" in caplog.text


def test_a_lone_eta_is_not_taken_for_the_density(tmp_path):
    np.savez(tmp_path / "rod.npz", eta=DENSE.density)
    with pytest.raises(bpdiff.BpdiffError, match="holds eta alone"):
        read_density(tmp_path / "rod.npz")
