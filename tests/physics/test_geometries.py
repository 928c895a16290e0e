"""Lossy and dispersive backgrounds, a square off the origin and a moving detector, against the exact series."""

import dataclasses

import numpy as np
import pytest

import bpdiff
from benchmarks.rig_cases import acquisition_of, recorded, rows
from bpdiff.training.config import load_run
from tests.oracles import discs, moments
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle
from tests.support import command, datasets, relative_error

SCENE = [Disc(0.15 + 0.1j, (0.2,), (0.4 + 0.15j,))]
RIG = Rig(circle(8, 1), circle(16, 1.1))
GRID = {"frequencies": (1.5, 3), "grid_size": 48}


def on_grid(scene, acquisition):
    shift = complex(*acquisition.centre)
    return moments.cell_means(lambda points: discs.contrast_at(scene, points + shift), acquisition.coordinates)


@pytest.mark.parametrize("solver", ["auto", "sparse_lu"])
@pytest.mark.parametrize("plane", [False, True])
def test_a_conductor_in_a_lossy_dispersive_background_matches_the_exact_series(plane, solver):
    rig = dataclasses.replace(RIG, plane=plane)
    acquisition = acquisition_of(rig, wave_speed=(1, 1.1), attenuation=(0.4, 1), loss_exponent=-1, **GRID)
    data = bpdiff.simulate(on_grid(SCENE, acquisition), acquisition, solver=solver)
    assert relative_error(data[0], discs.scattered(SCENE, rig, 3 * np.pi + 0.4j)) < 0.01
    halved = [Disc(0.15 + 0.1j, (0.2,), (0.4 + 0.075j,))]
    assert relative_error(data[1], discs.scattered(halved, rig, 6 * np.pi / 1.1 + 1j)) < 0.02


def test_in_a_lossy_background_data_are_reciprocal_and_the_other_convention_conjugates_them():
    acquisition = acquisition_of(Rig(RIG.sources, RIG.sources), attenuation=0.5, loss_exponent=1, **GRID)
    eta = on_grid(SCENE, acquisition)
    data = bpdiff.simulate(eta, acquisition)
    assert relative_error(data.swapaxes(1, 2), data) < 1e-3
    other = dataclasses.replace(acquisition, time_convention="exp(+iwt)")
    assert relative_error(bpdiff.simulate(eta.conj(), other), data.conj()) < 1e-4


def test_far_fields_in_a_lossy_background_are_the_limit_of_near_ones():
    far = bpdiff.Acquisition(sources=3, receivers=6, receiver_kind="far", attenuation=0.05, centre=(0.1, 0), **GRID)
    near = dataclasses.replace(far, receivers=200 * np.array(far.receivers), receiver_kind="point")
    eta, k = on_grid(SCENE, far), 2 * np.pi * np.array([1.5, 3])[:, None, None] + 0.05j
    limit = np.sqrt(200) * np.exp(-200j * k) * bpdiff.simulate(eta, near)
    assert relative_error(bpdiff.simulate(eta, far), limit) < 0.01


@pytest.mark.parametrize("plane", [False, True])
def test_a_square_off_the_origin_matches_the_exact_series_and_calibrates(plane):
    scene, rig = [Disc(0.75 - 0.3j, (0.15,), (0.4,))], Rig(circle(8, 1 if plane else 2), circle(24, 2.2), plane)
    acquisition = acquisition_of(rig, centre=(0.6, -0.4), **GRID)
    exact = np.stack([discs.scattered(scene, rig, k) for k in (3 * np.pi, 6 * np.pi)])
    assert relative_error(bpdiff.simulate(on_grid(scene, acquisition).real, acquisition), exact) < 0.02
    empty = np.stack([rig.incident(k, rig.receivers) for k in (3 * np.pi, 6 * np.pi)])
    assert relative_error(bpdiff.calibrate(5j * (empty + exact), acquisition, 5j * empty), exact) < 1e-3
    found = bpdiff.invert(exact, acquisition, method="gauss_newton").eta
    centroid = found.sum(0) @ acquisition.x + 1j * found.sum(1) @ acquisition.y
    assert centroid / found.sum() == pytest.approx(0.75 - 0.3j, abs=0.005)


def turning_detector():
    travel = circle(8, 1)
    receivers = travel[:, None] * (0.9 + 1j * np.linspace(-1, 1, 15))
    views = [Rig(np.array([s]), places, plane=True) for s, places in zip(travel, receivers, strict=True)]
    exact = np.stack([np.hstack([discs.scattered(SCENE, view, k) for view in views]) for k in (3 * np.pi, 6 * np.pi)])
    empty = [np.hstack([view.incident(k, view.receivers) for view in views]) for k in (3 * np.pi, 6 * np.pi)]
    return exact, np.stack(empty), acquisition_of(Rig(travel, receivers, plane=True), **GRID)


@pytest.mark.slow
def test_a_moving_detector_is_simulated_calibrated_and_inverted():
    exact, empty, acquisition = turning_detector()
    truth = on_grid(SCENE, acquisition)
    assert acquisition.data_shape == (2, 15, 8) and relative_error(bpdiff.simulate(truth, acquisition), exact) < 0.02
    assert relative_error(bpdiff.calibrate(2j * (empty + exact), acquisition, 2j * empty), exact) < 1e-3
    result = bpdiff.invert(exact, acquisition, method="gauss_newton", absorption=True)
    # Eight views of the transmitted wave fix the medium's integral, and only roughly its shape.
    assert (result.eta + 1j * result.absorption).sum() == pytest.approx(truth.sum(), rel=0.05)
    assert result.misfit.max() < 0.05
    assert result.gains.receiver.shape == (2, 15)
    with pytest.raises(bpdiff.BpdiffError, match="stand still"):
        bpdiff.invert(exact, acquisition, method="fbp")


def test_born_is_the_derivative_and_has_its_adjoint_on_all_of_these_at_once():
    acquisition = dataclasses.replace(turning_detector()[2], attenuation=0.3, loss_exponent=-1, centre=(0.05, 0))
    eta, rng = on_grid(SCENE, acquisition), np.random.default_rng(0)
    change, born = np.abs(eta) * (0.5 + 1j), bpdiff.Born(acquisition, background=eta)
    difference = bpdiff.simulate(eta + 0.02 * change, acquisition) - bpdiff.simulate(eta - 0.02 * change, acquisition)
    assert relative_error(born(change), difference / 0.04) < 0.005
    data = rng.normal(size=(2, 15, 8, 2)) @ [1, 1j]
    assert np.vdot(born.adjoint(data, absorption=True), change).real == pytest.approx(
        np.vdot(data, born(change)).real, rel=1e-3
    )


def test_commands_keep_a_lossy_medium_and_its_rig_from_file_to_file(tmp_path, refused):
    acquisition = acquisition_of(RIG, attenuation=(0.2, 0.4), loss_exponent=-1, centre=(0.1, 0), **GRID)
    np.save(tmp_path / "eta.npy", truth := on_grid(SCENE, acquisition))
    (tmp_path / "rig.toml").write_text(
        f"frequencies = [1.5, 3]\ngrid_size = 48\nattenuation = [0.2, 0.4]\nloss_exponent = -1\ncentre = [0.1, 0]\n"
        f'source_kind = "line"\nsources = {rows(RIG.sources).tolist()}\nreceivers = {rows(RIG.receivers).tolist()}'
    )
    data = tmp_path / "data.h5"
    command("simulate", "--media", tmp_path / "eta.npy", "--geometry", tmp_path / "rig.toml", "--output", data)
    _, stored, (eta,) = bpdiff.load_data(data)
    assert stored == acquisition and relative_error(eta, truth) < 1e-6
    (values,), upper, (eta,) = bpdiff.load_data(data, frequencies=[3])
    assert upper.attenuation == 0.4 and relative_error(bpdiff.simulate(eta, upper), values) < 1e-3

    command("invert", "--method", "gauss_newton", "--absorption", "--data", data, "--output", tmp_path / "out")
    result = datasets(tmp_path / "out/reconstruction.h5")
    assert relative_error(result["absorption"][0], truth.imag) < 0.2 and (result["gains/frequency"] == 1).all()
    assert (result["x"][0], result["y"][0]) == pytest.approx((-0.4, -0.5))

    again = ["simulate", "--media", tmp_path / "out/reconstruction.h5", "--geometry", tmp_path / "rig.toml"]
    command(*again, "--frequencies", 3, "--output", tmp_path / "again.h5")
    _, chosen, (found,) = bpdiff.load_data(tmp_path / "again.h5")
    assert chosen.attenuation == 0.4 and (found.imag == result["absorption"][0]).all()
    refused(*again, "--frequencies", "3,3.5", "--output", tmp_path / "other.h5", saying=["attenuation is listed"])
    with pytest.raises(bpdiff.BpdiffError, match="neither trained on nor scored"):
        bpdiff.evaluate(bpdiff.load_model("general"), values, eta, acquisition=upper)


def test_a_known_background_is_kept_and_a_small_change_in_it_is_found():
    body, spot = Disc(0, (0.35,), (1.2 + 0.1j,)), Disc(0, (0.12, 0.35), (1.5 + 0.1j, 1.2 + 0.1j))
    data, acquisition, truth = recorded(np.random.default_rng(0), [spot], Rig(circle(16, 1), circle(32, 1.1)), **GRID)
    known = on_grid([body], acquisition)
    result = bpdiff.invert(data, acquisition, method="gauss_newton", background=known)
    inside = (truth - known).real > 0.15
    assert (result.eta - known.real)[inside].mean() == pytest.approx(0.3, rel=0.35)
    assert relative_error(result.eta, truth.real) < 0.03 and relative_error(result.absorption, known.imag) < 1e-6


def test_a_config_takes_one_speed_and_attenuation_a_frequency():
    changes = {"acquisition.wave_speed": "1,1.1,1.2", "acquisition.attenuation": "0.5", "acquisition.centre": "0.1,0"}
    acquisition = load_run("squares:quick", changes).data.acquisition
    assert (acquisition.wave_speed, acquisition.attenuation, acquisition.centre) == ((1, 1.1, 1.2), 0.5, (0.1, 0))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"attenuation": -1}, "0 or more"),
        ({"attenuation": 100}, "nepers"),
        ({"wave_speed": (1, 2)}, "2 values, for 3 frequencies"),
        ({"loss_exponent": np.nan}, "loss_exponent"),
        ({"sources": 2, "receivers": [np.ones((3, 2)), np.ones((4, 2))]}, "unequal lengths"),
        ({"receivers": np.ones((3, 2), complex)}, "complex"),
        ({"centre": (1, 2, 3, 4)}, "two numbers"),
        ({"sources": 4, "receivers": np.ones((3, 5, 2))}, "moving detector"),
    ],
)
def test_impossible_rigs_are_refused(fields, message):
    with pytest.raises(bpdiff.BpdiffError, match=message):
        bpdiff.Acquisition(**fields)
