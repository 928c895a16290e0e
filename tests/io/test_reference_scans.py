"""Reference scans that are not of the rig as it is, empty: it has drifted since, or it held a container."""

import dataclasses
import re

import numpy as np
import pytest

import bpdiff
from benchmarks import laboratory_cases as cases
from benchmarks import population_records as records
from benchmarks.rig_cases import acquisition_of, on_grid
from bpdiff.io.raw.raw_fields import calibrated
from tests.oracles import discs
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle
from tests.support import command, relative_error

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RING = Rig(circle(24, 1.2), circle(32, 1.4))
WEAK = [Disc(0.15 + 0.1j, (0.15,), (0.05,)), Disc(-0.2 - 0.1j, (0.12,), (-0.04,))]
FREQUENCIES = (2.5, 4.0)
GEOMETRY = """frequencies = [2.5, 4]
grid_size = 40
source_kind = "line"
sources = { count = 24, radius = 1.2 }
receivers = { count = 32, radius = 1.4 }
"""


def fields(scene, rig=RING, speed=1.0):
    wavenumbers = 2 * np.pi * np.array(FREQUENCIES) / speed
    return np.swapaxes([(rig.incident(k, rig.receivers), discs.scattered(scene, rig, k)) for k in wavenumbers], 0, 1)


@pytest.mark.parametrize("convention", ["exp(-iwt)", "exp(+iwt)"])
@pytest.mark.parametrize("plane", [False, True])
@pytest.mark.parametrize(
    ("speed", "gain"), [(1.002, 1), (0.999, 1.1), (1.0, np.reshape([1.02, 0.9 + 0.1j], (2, 1, 1)))]
)
def test_drift_is_taken_out_and_reported(caplog, convention, plane, speed, gain):
    rig = Rig(circle(24, 1), RING.receivers, plane=True) if plane else RING
    (incident, scattered), total = fields(WEAK, rig), gain * fields(WEAK, rig, speed).sum(0)
    turned = np.conj if convention == "exp(+iwt)" else np.asarray
    acquisition = acquisition_of(rig, frequencies=FREQUENCIES, time_convention=convention)
    assert relative_error(total - incident, scattered) > 0.3
    assert relative_error(bpdiff.calibrate(turned(total), acquisition, turned(incident)), turned(scattered)) < 0.05
    reported = re.search(r"speed changed by (\S+)%", caplog.text)
    assert float(reported[1] if reported else 0) == pytest.approx(100 * (speed - 1), abs=0.005)
    assert "That drift is taken out" in caplog.text


def test_each_antennas_gain_may_drift():
    case = cases.CASES["gain_drift"](np.random.default_rng(0))
    assert relative_error(np.nan_to_num(case.data), case.control * ~np.isnan(case.data)) < 0.08


@pytest.mark.parametrize("count", [8, 16, 40])
@pytest.mark.parametrize("contrast", [0.05, 2, 20j])
def test_the_echo_of_a_centred_rod_is_no_drift(count, contrast):
    rig = Rig(circle(count, 0.7), circle(count, 0.75))
    incident, scattered = fields([Disc(0, (0.2,), (contrast,))], rig)
    data = calibrated(incident + scattered, acquisition_of(rig, frequencies=FREQUENCIES), incident).data
    assert relative_error(data, scattered) < 1e-4


@pytest.mark.parametrize("holds", [True, False])
def test_a_reference_scan_may_hold_the_background(tmp_path, capsys, holds):
    beaker = Disc(0.02, (0.3, 0.36), (0.1, 0.5))
    with_rod = dataclasses.replace(beaker, radii=(0.1, *beaker.radii), contrasts=(0.6, *beaker.contrasts))
    (direct, known), scattered = fields([beaker]), fields([with_rod])[1]
    acquisition = acquisition_of(RING, frequencies=FREQUENCIES, grid_size=40)
    background = on_grid([beaker], acquisition).real
    np.save(tmp_path / "beaker.npy", background)
    np.savez(tmp_path / "scan.npz", total=30j * (direct + scattered), incident=30j * (direct + holds * known))
    (tmp_path / "scan.toml").write_text(GEOMETRY)
    assert relative_error(bpdiff.load_data(tmp_path / "scan.npz", background=background)[0][0], scattered) < 0.03
    flags = ["--data", tmp_path / "scan.npz", "--background", tmp_path / "beaker.npy", "--output", tmp_path / "out"]
    command("invert", "--method=gauss_newton", *flags)
    assert f"{'with' if holds else 'without'} the background in it" in capsys.readouterr().out
    with pytest.raises(bpdiff.BpdiffError, match="Give `incident` too"):
        bpdiff.calibrate(direct + scattered, acquisition, background=background)


def test_a_faint_background_is_not_read_into_an_empty_scan_of_an_imperfect_rig(tmp_path):
    faint = [Disc(0, (0.3,), (0.01,))]
    (direct, scattered), acquisition = fields(faint, speed=0.997), acquisition_of(RING, grid_size=48)
    np.savez(tmp_path / "scan.npz", total=direct + scattered, incident=direct)
    (tmp_path / "scan.toml").write_text(GEOMETRY)
    with pytest.warns(UserWarning, match="fits about as well"):
        data = bpdiff.load_data(tmp_path / "scan.npz", grid_size=48, background=on_grid(faint, acquisition).real)[0]
    assert relative_error(data[0], scattered) < 0.15


@pytest.mark.parametrize("change", [records.late, records.louder, records.jitter], ids=lambda change: change.__name__)
@pytest.mark.parametrize("seed", [0, 1])
def test_a_delay_and_a_gain_of_each_shot_belong_to_the_instrument(change, seed):
    rng = np.random.default_rng(seed)
    clean, acquisition, _ = records.pulses(rng)
    found, expected = (np.nan_to_num(traces.data(acquisition)) for traces in (change(rng, clean), clean))
    assert relative_error(found, expected) < 0.05


def test_shots_may_jitter_while_the_water_warms():
    delays, omega = np.random.default_rng(0).uniform(-0.2, 0.2, 24), 2 * np.pi * np.reshape(FREQUENCIES, (2, 1, 1))
    (incident, scattered), total = fields(WEAK), np.exp(1j * omega * delays) * fields(WEAK, speed=1.002).sum(0)
    data = bpdiff.calibrate(total, acquisition_of(RING, frequencies=FREQUENCIES), incident)
    assert relative_error(data, scattered) < 0.05
