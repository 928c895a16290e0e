"""A result is trusted exactly when it has no warnings, in Python, in the commands, in files and in pictures."""

import dataclasses
import warnings

import h5py
import matplotlib.figure
import numpy as np
import pytest

import bpdiff
from tests.inverse.test_decisions import CLEAN, STRONG, WEAK
from tests.support import ROOT, command

GEOMETRY = """frequencies = [1.5, 2.5]
grid_size = 20
source_kind = "line"
sources = { count = 14, radius = 1 }
receivers = { count = 14, radius = 1.3, start = 40.10704565915762 }
"""


def with_its_warnings(make):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = make()
    return result, tuple(str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", ["fbp", "least_squares"])
def test_a_linear_image_of_a_strong_medium_says_that_its_model_does_not_hold(method):
    result, said = with_its_warnings(lambda: bpdiff.invert(*STRONG[:2], method=method))
    assert said == result.warnings and "linear model" in said[0] and not result.trusted
    assert result.chi_square > 4


@pytest.mark.parametrize("method", ["fbp", "least_squares"])
@pytest.mark.parametrize(("sources", "receivers", "are_enough"), [(2, 4, False), (32, 32, True)])
def test_a_linear_image_of_few_data_is_not_trusted_though_it_fits_them(method, sources, receivers, are_enough):
    rig = bpdiff.Acquisition(grid_size=32, frequencies=[3], sources=sources, receivers=receivers)
    eta = 0.05 * (np.hypot(rig.x - 0.1, rig.y[:, None]) < 0.15)
    result, said = with_its_warnings(lambda: bpdiff.invert(bpdiff.simulate(eta, rig), rig, method=method))
    assert (bpdiff.metrics.rrmse(result.eta, eta) < 0.5) == are_enough
    assert result.trusted == are_enough and any("too few data" in warning for warning in said) != are_enough


def test_python_the_command_its_file_info_and_the_picture_agree(tmp_path, capsys):
    np.save(tmp_path / "scan.npy", data := np.stack([WEAK.data, STRONG.data]))
    (tmp_path / "scan.toml").write_text(GEOMETRY)
    result, said = with_its_warnings(lambda: bpdiff.invert(data, WEAK.acquisition, method="least_squares"))
    (warning,) = result.warnings
    assert said == (warning,) and warning.startswith("Medium 1: ") and result.trusted.tolist() == [True, False]

    with warnings.catch_warnings(action="always"):
        command("invert", "--method=least_squares", "--data", tmp_path / "scan.npy", "--output", tmp_path / "out")
    printed = capsys.readouterr()
    assert warning in printed.err and "Medium 0: trusted" in printed.out and "Medium 1: not trusted" in printed.out
    with h5py.File(tmp_path / "out/reconstruction.h5") as file:
        assert file["trusted"][()].tolist() == [True, False]
        assert file["warnings"].asstr()[()].tolist() == ["", warning.removeprefix("Medium 1: ")]
        assert tuple(file["reports"].asstr()) == result.reports
    command("info", tmp_path / "out/reconstruction.h5")
    assert f"trusted: 1 of 2 media\nwarnings: \n  {warning}" in capsys.readouterr().out
    assert result.plot(index=0).get_suptitle() == "Trusted"
    assert result.plot(index=1).get_suptitle().startswith("Not trusted: The image leaves")


def test_a_picture_in_the_users_own_figure_has_its_verdict_and_leaves_the_title_alone():
    figure = matplotlib.figure.Figure()
    with_its_warnings(lambda: bpdiff.invert(*STRONG[:2], method="fbp"))[0].plot(ax=figure.subplots())
    assert not figure.get_suptitle() and [text.get_text() for text in figure.axes[0].texts] == ["Not trusted"]


@pytest.mark.parametrize("method", ["fbp", "gauss_newton"])
def test_every_warning_of_an_inversion_is_a_reason_not_to_trust_it(method):
    unstated = dataclasses.replace(WEAK.acquisition, polarisation=None)
    quick = {"settings": bpdiff.InversionSettings(max_hypotheses=1)} if method == "gauss_newton" else {}
    for data, acquisition in [WEAK[:2], (WEAK.data, unstated), (abs(WEAK.data) + 0j, WEAK.acquisition)]:
        result, said = with_its_warnings(lambda: bpdiff.invert(data, acquisition, method=method, **quick))  # noqa: B023
        assert said == result.warnings and result.trusted == (not said)
    assert "without their phase" in said[0]


@pytest.mark.slow
def test_where_no_medium_explains_the_data_a_third_dimension_is_named():
    """A small sphere's echo falls as 1/r on each way, and has none of the 45° that a cylinder's has."""
    points = np.array([[0.2, 0.1, 0.6], [-0.2, -0.1, -0.9], [0.0, 0.3, 0.3]])
    antennas = (np.pad(own, ((0, 0), (0, 1))) for own in (CLEAN.acquisition.receivers, CLEAN.acquisition.sources))
    outwards, inwards = (np.linalg.norm(own[:, None] - points, axis=-1) for own in antennas)
    paths, k = outwards[:, None] + inwards, 2 * np.pi * np.reshape(CLEAN.acquisition.frequencies, (-1, 1, 1, 1))
    data = 0.004 * np.sum(np.exp(1j * k * paths) / (outwards[:, None] * inwards), axis=-1)
    options = {"absorption": False, "self_calibrate": False, "density": False}
    result, _ = with_its_warnings(lambda: bpdiff.invert(data, CLEAN.acquisition, method="gauss_newton", **options))
    assert not result.trusted and "three-dimensional" in " ".join(result.warnings)


@pytest.mark.slow
def test_a_posterior_and_its_file_agree(tmp_path, capsys):
    model, data = ROOT / "tests/stored/v6/run/model.h5", ROOT / "tests/stored/v6/run"
    with warnings.catch_warnings(action="always"):
        command("sample", "--model", model, "--data", data, "--num_samples=2", "--output", tmp_path)
    posterior, said = with_its_warnings(lambda: bpdiff.load_model(model).sample(bpdiff.load_data(data)[0], 2))
    assert said == posterior.warnings and "calibrated for ancestral" in " ".join(said) and not posterior.trusted
    assert all(warning in capsys.readouterr().err for warning in said[:1])
    with h5py.File(tmp_path / "posterior.h5") as file:
        assert not file["trusted"][0] and tuple(file["warnings"].asstr()[0].splitlines()) == said
    assert posterior.plot().get_suptitle().startswith("Not trusted")


def test_info_says_that_an_older_result_kept_no_reasons(capsys):
    command("info", ROOT / "tests/stored/v9/posterior.h5")
    assert "warnings: not recorded in format version 9" in capsys.readouterr().out
