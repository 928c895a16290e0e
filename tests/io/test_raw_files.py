"""Raw fields in files as instruments and their users save them: arrays in any order, tables and Touchstone files."""

import re
import sys

import numpy as np
import pytest
import scipy.constants
import scipy.io

import bpdiff
from tests.oracles import discs
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle
from tests.support import command, datasets, relative_error

FREQUENCIES = np.array([2e9, 3e9, 4e9])
ROD = Disc(0.02 - 0.01j, (0.02,), (0.5,))
RING = Rig(circle(8, 0.2), circle(12, 0.25))
PORTS = Rig(circle(12, 0.2), circle(12, 0.2))
GEOMETRY = """
wave_speed = 299792458
width = 0.12
grid_size = 24
source_kind = "line"
sources = { count = 8, radius = 0.2 }
receivers = { count = 12, radius = 0.25 }
frequencies = [2e9, 3e9, 4e9]
"""
PORT_GEOMETRY = 'sources = { count = 12, radius = 0.2 }\nwidth = 0.12\ngrid_size = 24\nincident_file = "empty.s12p"\n'


def recorded(rig):
    """The total and the incident field with a gain for each antenna, and the true data, all under exp(−iωt)."""
    wavenumbers, rng = 2 * np.pi * FREQUENCIES / scipy.constants.c, np.random.default_rng(0)
    incident = np.nan_to_num([rig.incident(k, rig.receivers) for k in wavenumbers], nan=0.3)
    scattered = np.stack([discs.scattered([ROD], rig, k) for k in wavenumbers])
    sources, receivers = (
        np.exp(0.3 * rng.standard_normal((3, len(z), 2)) @ [1, 9j]) for z in (rig.sources, rig.receivers)
    )
    gains = receivers[:, :, None] * sources[:, None]
    return gains * (incident + scattered), gains * incident, scattered


TOTAL, INCIDENT, SCATTERED = recorded(RING)


@pytest.fixture
def load(tmp_path):
    def load(name, geometry, **options):
        (tmp_path / "rig.toml").write_text(geometry)
        return bpdiff.load_data(tmp_path / name, geometry=tmp_path / "rig.toml", **options)

    return load


def test_arrays_called_total_and_incident_are_calibrated(load, tmp_path, caplog):
    np.savez(tmp_path / "scan.npz", Total=TOTAL, incident=INCIDENT, eta=np.zeros((24, 24)))
    data, _, media = load("scan.npz", GEOMETRY)
    assert relative_error(data[0], SCATTERED) < 1e-4 and media.shape == (1, 24, 24)
    assert "Calibrated by the incident field" in caplog.text
    data, acquisition, media = load("scan.npz", GEOMETRY, frequencies=[3e9], width=0.1)
    assert relative_error(data[0], SCATTERED[1:2]) < 1e-4 and acquisition.width == 0.1 and media is None


def test_a_struct_is_read_by_the_names_and_axes_of_the_geometry_file(load, tmp_path):
    scan = {"E": TOTAL.transpose(2, 0, 1), "E0": INCIDENT.transpose(2, 0, 1), "f": FREQUENCIES, "tx": RING.sources}
    scipy.io.savemat(tmp_path / "scan.mat", {"scan": scan, "rx": RING.receivers.real, "ry": RING.receivers.imag})
    geometry = GEOMETRY.partition("sources =")[0] + (
        'total = "scan.E"\nincident = "E0"\naxes = ["source", "frequency", "receiver"]\n'
        'frequencies = "f"\nsources = "scan/tx"\nreceivers = ["rx", "ry"]'
    )
    assert relative_error(load("scan.mat", geometry)[0][0], SCATTERED) < 1e-4


def test_the_empty_rig_may_have_a_file_of_its_own(load, tmp_path):
    np.save(tmp_path / "scan.npy", TOTAL)
    np.save(tmp_path / "empty.npy", INCIDENT)
    assert relative_error(load("scan.npy", GEOMETRY + 'incident_file = "empty.npy"')[0][0], SCATTERED) < 1e-4


def test_the_incident_field_is_the_one_beside_the_total_and_may_serve_many_media(load, tmp_path):
    scans = {"first": {"incident": 2 * INCIDENT}, "second": {"total": np.stack([TOTAL] * 2), "incident": INCIDENT}}
    scipy.io.savemat(tmp_path / "scan.mat", scans | {"incident": 3 * INCIDENT})
    data = load("scan.mat", GEOMETRY + 'axes = ["medium", "frequency", "receiver", "source"]')[0]
    assert relative_error(data, np.stack([SCATTERED] * 2)) < 1e-4


def test_a_table_with_that_of_the_empty_rig_is_calibrated(load, tmp_path):
    f, r, s = np.indices(TOTAL.shape).reshape(3, -1)
    for name, field in (("scan", TOTAL), ("empty", INCIDENT)):
        np.savetxt(tmp_path / f"{name}.csv", np.c_[FREQUENCIES[f], s, r, field.real.ravel(), field.imag.ravel()][1:])
    data, acquisition, _ = load("scan.csv", GEOMETRY + 'incident_file = "empty.csv"')
    assert relative_error(data.ravel()[1:], SCATTERED.ravel()[1:]) < 1e-4 and not acquisition.mask[0][0][0]
    with pytest.raises(bpdiff.BpdiffError, match="key total"):
        load("scan.csv", GEOMETRY + 'total = "real"')


def test_names_that_do_not_say_total_leave_the_data_as_they_are(load, tmp_path, caplog):
    np.save(tmp_path / "total.npy", SCATTERED)
    np.savez(tmp_path / "scan.npz", data=SCATTERED, total=TOTAL, incident=INCIDENT)
    np.savez(tmp_path / "count.npz", field=SCATTERED, total=96)
    scipy.io.savemat(tmp_path / "scan.mat", {"data": SCATTERED} | {part: {"total": TOTAL} for part in "ab"})
    for name in ("total.npy", "scan.npz", "count.npz", "scan.mat"):
        np.testing.assert_array_equal(load(name, GEOMETRY)[0][0], SCATTERED.astype(np.complex64))
    assert "no incident field is subtracted" in caplog.text


@pytest.mark.parametrize("name", ["field", 'odd "name" \\ é'])
@pytest.mark.parametrize("order", [(2, 1, 0), (1, 2, 0), (0, 1, 2)])
def test_the_lines_that_a_refusal_suggests_read_the_file(load, tmp_path, name, order):
    np.savez(tmp_path / "scan.npz", picture=np.ones((50, 50)), **{name: SCATTERED.transpose(order)})
    with pytest.raises(bpdiff.BpdiffError, match=r"'picture' \(50, 50\)") as caught:
        load("scan.npz", GEOMETRY)
    lines = "\n".join(re.findall(r"^    .*", str(caught.value), re.MULTILINE))
    np.testing.assert_array_equal(load("scan.npz", GEOMETRY + lines)[0][0], SCATTERED.astype(np.complex64))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ('total = "E"', r"no array of numbers 'E'.* 'field' \(3, 12, 8\)"),
        ('data = "field"\nincident = "field"', "both data and incident"),
        ('total = "field"\nincident = "field"', "both the total and the incident"),
        ('axes = ["source", "source"]', "each axis once"),
        ('axes = ["source", "reciever"]', "Did you mean 'receiver'"),
        ('axes = ["source", "receiver"]', "has 3 axes"),
        ('axes = "source"', "Give a list"),
        ("total = true", "in quotes"),
        ('incident_file = "~gone.npz"', "gone.npz does not exist"),
    ],
)
def test_a_wrong_layout_is_refused_by_its_cause(load, tmp_path, lines, cause):
    np.savez(tmp_path / "scan.npz", field=TOTAL)
    with pytest.raises(bpdiff.BpdiffError, match=cause):
        load("scan.npz", GEOMETRY + lines)


def write_touchstone(path, field, form="RI", unit="GHz", frequencies=FREQUENCIES):
    """Version 1: each row of S starts a line, with four values a line. A network analyser goes as exp(+iωt)."""
    s = field.conj()
    pairs = {
        "RI": (s.real, s.imag),
        "MA": (abs(s), np.angle(s, True)),
        "DB": (20 * np.log10(abs(s)), np.angle(s, True)),
    }
    lines = ["! Messung bei 20 °C", f"# {unit} S {form} R 50"]
    for frequency, matrix in zip(frequencies, np.stack(pairs[form], axis=-1), strict=True):
        rows = [" ".join(map(str, row[at : at + 4].ravel())) for row in matrix for at in range(0, len(row), 4)]
        lines += [f"{frequency / {'GHz': 1e9, 'Hz': 1}[unit]} {rows[0]}", *rows[1:]]
    path.write_text("\r\n".join(lines) + "\r\n", encoding="cp1252", newline="")


@pytest.fixture
def ports(tmp_path):
    total, incident, scattered = recorded(PORTS)
    write_touchstone(tmp_path / "scan.s12p", total)
    write_touchstone(tmp_path / "empty.s12p", incident)
    return total, incident, scattered.conj()


@pytest.mark.parametrize(("form", "unit"), [("RI", "GHz"), ("MA", "Hz"), ("DB", "GHz")])
def test_a_touchstone_file_is_read_with_that_of_the_empty_rig(load, tmp_path, ports, form, unit):
    write_touchstone(tmp_path / "scan.s12p", ports[0], form, unit)
    data, acquisition, _ = load("scan.s12p", PORT_GEOMETRY)
    assert relative_error(data[0], ports[2]) < 1e-4 and acquisition.time_convention == "exp(+iwt)"
    in_millimetres = PORT_GEOMETRY.replace("0.2", "200").replace("0.12", "120") + 'length_unit = "mm"'
    assert relative_error(load("scan.s12p", in_millimetres, frequencies=FREQUENCIES[1:])[0][0], ports[2][1:]) < 1e-4


def test_tables_and_touchstone_files_without_phase_hold_moduli(load, tmp_path, ports):
    f, r, s = np.indices(TOTAL.shape).reshape(3, -1)
    for name, field, of_ports in (("scan", TOTAL, ports[0]), ("empty", INCIDENT, ports[1])):
        np.savetxt(tmp_path / f"{name}.csv", np.c_[FREQUENCIES[f], s, r, abs(field).ravel(), 0 * f])
        write_touchstone(tmp_path / f"{name}.s12p", abs(of_ports), "DB")
    for name, geometry, rig in (
        ("csv", GEOMETRY + 'incident_file = "empty.csv"', RING),
        ("s12p", PORT_GEOMETRY, PORTS),
    ):
        (data,), acquisition, _ = load(f"scan.{name}", geometry)
        direct = np.array([rig.incident(k, rig.receivers) for k in 2 * np.pi * FREQUENCIES / scipy.constants.c])
        expected = np.nan_to_num(abs(direct + recorded(rig)[2]) - abs(direct))
        assert acquisition.detector == "intensity" and relative_error(np.nan_to_num(data), expected) < 1e-4


def test_the_first_ports_may_be_sources_and_the_rest_receivers(load, tmp_path):
    for name, field in (("scan", TOTAL), ("empty", INCIDENT)):
        matrix = np.ones((3, 20, 20), complex)
        matrix[:, 8:, :8] = field
        write_touchstone(tmp_path / f"{name}.s20p", matrix)
    assert relative_error(load("scan.s20p", GEOMETRY + 'incident_file = "empty.s20p"')[0][0], SCATTERED.conj()) < 1e-4


def test_the_rod_is_found_from_touchstone_files(tmp_path, ports):
    (tmp_path / "scan.toml").write_text(PORT_GEOMETRY)
    command("invert", "--method=gauss_newton", "--data", tmp_path / "scan.s12p", "--output", tmp_path / "out")
    found = datasets(tmp_path / "out/reconstruction.h5")
    distance = abs(found["x"] + 1j * found["y"][:, None] - ROD.centre)
    assert found["eta"][0][distance < 0.014].mean() == pytest.approx(0.5, abs=0.03)
    assert abs(found["eta"][0][distance > 0.028]).max() < 0.05


def test_touchstone_files_that_do_not_fit_are_refused_by_their_cause(load, tmp_path, ports, monkeypatch):
    def refused(cause, geometry=PORT_GEOMETRY, **options):
        with pytest.raises(bpdiff.BpdiffError, match=cause):
            load("scan.s12p", geometry, **options)

    with pytest.raises(bpdiff.BpdiffError, match=r"(?s)12 ports at 3 frequencies.*count = 12"):
        bpdiff.load_data(tmp_path / "scan.s12p")
    refused("12 ports, and the geometry file 10 sources", PORT_GEOMETRY.replace("= 12", "= 10"))
    refused(r"nearest is 3e\+09", frequencies=[3.1e9])
    write_touchstone(tmp_path / "empty.s12p", ports[1][:2], frequencies=FREQUENCIES[:2])
    refused(r"empty.s12p holds 2 frequencies")
    text = (tmp_path / "scan.s12p").read_bytes()
    (tmp_path / "scan.s12p").write_bytes(text[:-500])
    refused("truncated")
    (tmp_path / "scan.s12p").write_bytes(text.replace(b"# GHz S RI R 50", b""))
    refused("does not state its units")
    (tmp_path / "scan.s12p").write_bytes(text.replace(b"GHz S RI", b"GHz Z RI"))
    refused("Z-parameters")
    heading = b"[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 12\n[Number of Frequencies] 4\n"
    remarks = b"[Begin Information]\nmade in the lab\n[End Information]\n[Network Data]"
    (tmp_path / "scan.s12p").write_bytes(text.replace(b"# GHz S RI R 50", heading + remarks))
    refused("3 of its 4 frequencies")
    write_touchstone(tmp_path / "scan.s12p", np.ones((20, 12, 12)), frequencies=1e8 * np.arange(1, 21))
    refused("Choose a few")
    monkeypatch.setitem(sys.modules, "skrf.io", None)
    refused(r"pip install '\.\[touchstone\]'")


@pytest.mark.parametrize(
    "options", [b"# RI", b"# S RI GHz R 50", b"# r 50 ri ghz ! saved by hand", b"# GHz S RI R" + 6 * b" 50 75.0"]
)
def test_touchstone_options_may_stand_in_any_order_or_be_left_out(load, tmp_path, ports, options):
    path = tmp_path / "scan.s12p"
    path.write_bytes(path.read_bytes().replace(b"# GHz S RI R 50", options))
    assert relative_error(load("scan.s12p", PORT_GEOMETRY)[0][0], ports[2]) < 1e-4


@pytest.mark.parametrize(
    ("options", "cause"),
    [(b"# GHz MHz RI", "not valid"), (b"[Version] 2.0\n# GHz S RI\n[Mixed-Mode Order] D1,2 C1,2", "mixed-mode")],
)
def test_touchstone_options_that_would_be_misread_are_refused(load, tmp_path, ports, options, cause):
    path = tmp_path / "scan.s12p"
    path.write_bytes(path.read_bytes().replace(b"# GHz S RI R 50", options))
    with pytest.raises(bpdiff.BpdiffError, match=cause):
        load("scan.s12p", PORT_GEOMETRY)


def test_a_sweep_may_start_at_zero_hertz(load, tmp_path, ports):
    write_touchstone(tmp_path / "scan.s12p", ports[0][[0, 0, 1, 2]], frequencies=[0, *FREQUENCIES])
    assert relative_error(load("scan.s12p", PORT_GEOMETRY)[0][0], ports[2]) < 1e-4
