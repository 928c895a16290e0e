"""Other people's rigs: gaps, conventions, geometry files and the Institut Fresnel's measurements."""

import dataclasses

import numpy as np
import pytest
import scipy.io

import bpdiff
from benchmarks.fresnel_targets import TARGETS, bar_sides, found_discs, simulated_rows
from bpdiff.cli import main
from bpdiff.physics.arguments import ring
from tests.physics.test_forward import cylinder, mie_series
from tests.support import command, datasets, noise_before_a_fit, posterior_of, relative_error

MASK = ring(36) @ ring(12).T < 0.5
RIG = bpdiff.Acquisition(
    frequencies=[2e9, 4e9],
    wave_speed=3e8,
    width=0.12,
    grid_size=28,
    source_kind="line",
    sources=0.5 * ring(12),
    receivers=0.6 * ring(36),
    mask=MASK,
    time_convention="exp(+iwt)",
)
GEOMETRY = """
frequencies = [2e9, 4e9]
wave_speed = 3e8
width = 0.12
grid_size = 28
source_kind = "line"
sources = { count = 12, radius = 0.5 }
receivers = { count = 36, radius = 0.6 }
time_convention = "exp(+iwt)"
"""


def exact_data(contrast):
    """Of a cylinder of radius 0.03 in RIG, with NaN where nothing was measured."""
    fields = [mie_series(dataclasses.replace(RIG, frequencies=[f]), 0.03, contrast) for f in RIG.frequencies]
    return np.where(MASK, np.conj(fields), np.nan)


def test_gaps_and_the_other_time_convention_match_the_mie_series():
    assert relative_error(bpdiff.simulate(cylinder(RIG, 0.03, 0.5), RIG), np.nan_to_num(exact_data(0.5))) < 0.02


@pytest.mark.parametrize(
    ("method", "contrast", "bound"),
    [("fbp", 0.02, 0.45), ("least_squares", 0.02, 0.35), ("fwi", 0.8, 0.3), ("gauss_newton", 0.8, 0.2)],
)
def test_every_method_inverts_exact_data_with_gaps(method, contrast, bound):
    result = bpdiff.invert(exact_data(contrast), RIG, method=method)
    assert relative_error(result.eta, cylinder(RIG, 0.03, contrast)) < bound


def test_nan_marks_an_unmeasured_pair_in_python_too():
    unmasked = dataclasses.replace(RIG, mask=None)
    found, expected = (bpdiff.invert(exact_data(0.02), rig, method="least_squares") for rig in (unmasked, RIG))
    np.testing.assert_array_equal(found.eta, expected.eta)
    np.testing.assert_array_equal(found.misfit, expected.misfit)
    images = [bpdiff.Born(rig).adjoint(exact_data(0.02)) for rig in (unmasked, RIG)]
    assert relative_error(*images) < 1e-5


@pytest.mark.parametrize("gap", [np.nan, 0])
def test_noise_is_scaled_to_the_measured_pairs_and_leaves_the_others(gap):
    clean = np.stack(20 * [np.where(MASK, exact_data(0.5), gap)])
    noisy = bpdiff.add_noise(clean, 0.1)
    np.testing.assert_array_equal(noisy[..., ~MASK], clean[..., ~MASK])
    for added, heard in zip((noisy - clean)[..., MASK].swapaxes(0, 1), exact_data(0.5)[:, MASK], strict=True):
        assert added.real.std() == pytest.approx(0.1 * np.std([-heard.real, heard.imag]), rel=0.03)


def test_noise_is_estimated_despite_gaps():
    clean = np.nan_to_num(exact_data(0.5))
    noisy = MASK * bpdiff.add_noise(np.stack(20 * [clean]), 1e-3, std=[1, 2])
    np.testing.assert_allclose(
        np.mean([noise_before_a_fit(one, RIG) for one in noisy], 0), np.sqrt(2) * np.array([1e-3, 2e-3]), rtol=0.08
    )


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
def test_an_array_takes_its_geometry_file_and_nan_marks_the_gaps(tmp_path, suffix):
    save = {".npy": np.save, ".npz": np.savez, ".mat": lambda path, data: scipy.io.savemat(path, {"field": data})}
    save[suffix](tmp_path / f"scan{suffix}", exact_data(0.5))
    (tmp_path / "scan.toml").write_text(GEOMETRY)
    data, acquisition, _ = bpdiff.load_data(tmp_path / f"scan{suffix}")
    assert acquisition == RIG and relative_error(data[0], np.nan_to_num(exact_data(0.5))) < 1e-6
    data, acquisition, _ = bpdiff.load_data(tmp_path / f"scan{suffix}", frequencies=[4e9], width=0.1, grid_size=20)
    assert (acquisition.frequencies, acquisition.width, acquisition.grid_size) == ((4e9,), 0.1, 20)
    assert relative_error(data[0, 0], np.nan_to_num(exact_data(0.5)[1])) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mistake", "verdict"),
    [
        (lambda data: data, "neither"),
        (np.conj, "The conjugated data"),
        (lambda data: data.swapaxes(1, 2), "The transposed data"),
    ],
)
def test_info_finds_the_commonest_mistakes(tmp_path, capsys, mistake, verdict):
    (tmp_path / "rig.toml").write_text("grid_size = 32\nfrequencies = [1.5, 3]\n")
    np.save(tmp_path / "media.npy", bpdiff.random_media("squares", 1, grid_size=32))
    command(
        "simulate",
        "--media",
        tmp_path / "media.npy",
        "--geometry",
        tmp_path / "rig.toml",
        "--output",
        tmp_path / "d.h5",
    )
    np.save(tmp_path / "rig.npy", mistake(bpdiff.add_noise(bpdiff.load_data(tmp_path / "d.h5")[0][0], 0.1)))
    command("info", tmp_path / "rig.npy")
    assert verdict in capsys.readouterr().out


@pytest.mark.slow
def test_data_of_the_other_time_convention_than_the_stated_one_are_refused():
    with pytest.raises(bpdiff.BpdiffError, match=r'set time_convention = "exp\(-iwt\)"'):
        bpdiff.invert(exact_data(0.5).conj(), RIG, method="gauss_newton")


def test_a_model_tied_to_the_ring_names_one_that_is_not(tmp_path, refused):
    np.save(tmp_path / "scan.npy", exact_data(0.5))
    (tmp_path / "scan.toml").write_text(GEOMETRY)
    refused("sample", "--model=squares", "--data", tmp_path / "scan.npy", "--output", tmp_path, saying=["'general'"])


def assert_shows(eta, acquisition, distances, has_foam):
    rods, foam = found_discs(eta, acquisition)
    assert sorted(np.hypot(rod.x, rod.y) for rod in rods) == pytest.approx(distances, abs=5)
    assert all(abs(rod.permittivity - 3) <= 0.3 and abs(rod.radius - (15.5 if has_foam else 15)) <= 3 for rod in rods)
    assert bool(foam) == has_foam and (
        not foam or (abs(foam.permittivity - 1.45) <= 0.15 and abs(foam.radius - 40) <= 3)
    )


def inverted(reference, name, **choices):
    (data,), acquisition, _ = bpdiff.load_data(reference.parent / "fresnel" / f"{name}.txt", **choices)
    return bpdiff.invert(data, acquisition, method="gauss_newton")


@pytest.mark.slow
def test_a_measured_rod_beside_foam_is_sampled_with_default_flags(reference, tmp_path, capsys):
    path = reference.parent / "fresnel/FoamDielExtTM.txt"
    assert main(["sample", "--model=general", "--data", str(path), "--output", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert "GHz" in printed.out and "warning" not in printed.err
    data, acquisition, _ = bpdiff.load_data(path)
    posterior = datasets(tmp_path / "posterior.h5")
    assert posterior["x"][-1] == acquisition.width / 2 < 0.1
    assert_shows(posterior["mean"][0], acquisition, [55.5], has_foam=True)
    assert posterior_of(posterior["samples"], data, acquisition, 0.5).plot().axes[0].get_xlabel() == "x (mm)"


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "gigahertz", "distances"), [("dielTM_dec8f", [2, 4, 6], [30]), ("twodielTM_4f", None, [45, 45])]
)
def test_measured_rods_are_found_without_an_alarm(reference, name, gigahertz, distances):
    result = inverted(reference, name, frequencies=gigahertz)
    assert_shows(result.eta, result.acquisition, distances, has_foam=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_measured_metal_bar_is_an_absorbing_one(reference):
    result = inverted(reference, "rectTM_cent")
    assert bar_sides(result.absorption, result.acquisition) == pytest.approx((12.7, 24.5), abs=6)
    assert "Estimate of conductivity (S/m)" in [ax.get_title() for ax in result.plot().axes]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_measured_te_data_show_the_rod_and_the_foam(reference):
    result = inverted(reference, "FoamDielExtTE")
    assert_shows(result.eta, result.acquisition, [55.5], has_foam=True)


@pytest.mark.slow
@pytest.mark.parametrize("polarisation", ["TM", "TE"])
def test_measured_data_are_taken_in_their_polarisation_whatever_their_file_is_called(polarisation, reference, tmp_path):
    lines = (reference.parent / f"fresnel/FoamDielExt{polarisation}.txt").read_bytes().splitlines(keepends=True)
    (tmp_path / "scan.txt").write_bytes(b"".join(line for line in lines if polarisation.encode() not in line))
    (data,), acquisition, _ = bpdiff.load_data(tmp_path / "scan.txt", frequencies=[2, 3, 4], grid_size=32)
    result = bpdiff.invert(data, acquisition, method="gauss_newton")
    assert acquisition.polarisation is None and result.acquisition.polarisation == polarisation
    assert f"took {polarisation} waves" in result.reports[0]


@pytest.mark.slow
def test_a_simulated_file_of_eighteen_views_shows_both_rods_and_the_foam(tmp_path):
    np.savetxt(tmp_path / "twin.txt", simulated_rows(TARGETS["both, 18 views"]._replace(gigahertz=(2, 4, 6)), 56))
    data, acquisition, _ = bpdiff.load_data(tmp_path / "twin.txt")
    assert_shows(bpdiff.invert(data[0], acquisition, method="gauss_newton").eta, acquisition, [5, 55.5], True)
