"""What `info` says about data, and the bounds on the work that it does to say it."""

import dataclasses
import itertools
import types

import numpy as np
import pytest

import bpdiff
from bpdiff.inverse.selection import candidates, reduction
from bpdiff.inverse.survey import noise as noise_survey
from bpdiff.inverse.survey.conventions import check_conventions
from bpdiff.inverse.survey.noise import survey_noise
from bpdiff.inverse.verdict.scale import implausible_scale
from bpdiff.models import describe
from bpdiff.physics.arguments import ring
from bpdiff.physics.waves import about_empty_space
from tests.physics.test_forward import mie_series
from tests.support import command

RIG = bpdiff.Acquisition(frequencies=[1.5], grid_size=32, source_kind="line", sources=ring(16), receivers=2 * ring(32))
GEOMETRY = """
frequencies = [1.5]
grid_size = 32
source_kind = "line"
sources = { count = 16, radius = 1 }
receivers = { count = 32, radius = 2 }
"""
LARGE = bpdiff.Acquisition(frequencies=np.linspace(1, 100, 34), grid_size=512, sources=300, receivers=2 * ring(300))


def cylinder_data(acquisition, radius=0.15, contrast=0.3):
    each = (dataclasses.replace(acquisition, frequencies=[frequency]) for frequency in acquisition.frequencies)
    return np.array([mie_series(one, radius, contrast) for one in each], np.complex64)


def saved(folder, data):
    np.save(folder / "scan.npy", data)
    (folder / "scan.toml").write_text(GEOMETRY)
    return folder / "scan.npy"


@pytest.fixture
def a_second_a_step(monkeypatch):
    """A clock that advances by one second each time that a budget reads it."""
    monkeypatch.setattr(reduction, "time", types.SimpleNamespace(monotonic=itertools.count().__next__))


def test_info_prints_what_it_read_before_it_diagnoses(tmp_path, capsys, monkeypatch):
    printed_before = []

    def check_scale(data, acquisition):
        printed_before.append(capsys.readouterr().out)

    monkeypatch.setattr(describe, "implausible_scale", check_scale)
    command("info", saved(tmp_path, cylinder_data(RIG)))
    assert "16 line sources" in printed_before[0] and "missing pairs: 0 of 512" in printed_before[0]
    assert "conventions: neither conjugating nor transposing fits far better\n" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("gain", "finding"), [(3000j, "too large"), (1e30, "too large"), (1e-9, "too small"), (0, "all zero")]
)
def test_info_names_a_wrong_scale_and_fits_nothing(tmp_path, capsys, monkeypatch, gain, finding):
    monkeypatch.setattr(candidates, "continuation", lambda *_, **__: pytest.fail("A fit was begun."))
    command("info", saved(tmp_path, gain * cylinder_data(RIG)))
    printed = capsys.readouterr().out
    assert f"scale: The data are {finding}" in printed and "conventions: not checked" in printed


@pytest.mark.parametrize("source_kind", ["plane", "line"])
@pytest.mark.parametrize("receiver_kind", ["point", "far"])
@pytest.mark.parametrize("width", [0.01, 1, 100])
def test_the_scale_of_exact_data_is_accepted_from_faint_to_resonant(source_kind, receiver_kind, width):
    antennas = {"sources": 0.5 * width * ring(8), "receivers": 0.5 * width * ring(12)}
    kinds = {"source_kind": source_kind, "receiver_kind": receiver_kind}
    for wavelengths, (radius, contrast) in itertools.product((0.3, 2, 8), ((0.02, 0.01), (0.2, -0.9), (0.45, 8))):
        rig = bpdiff.Acquisition(frequencies=[wavelengths / width], width=width, **antennas, **kinds)
        assert implausible_scale(cylinder_data(rig, radius * width, contrast), rig) is None


def test_a_fit_that_explains_little_does_not_vouch_for_the_conventions():
    assert "settles nothing" in check_conventions(10j * cylinder_data(RIG), RIG)


def test_conventions_of_a_large_measurement_are_found_from_a_small_part(monkeypatch):
    fitted, fit = [], candidates.continuation

    def recorded_fit(start, *arguments):
        fitted.append(start.likelihood.instrument.stated)
        return fit(start, *arguments)

    monkeypatch.setattr(candidates, "continuation", recorded_fit)
    data = np.ones(LARGE.data_shape, np.complex64)
    data[:1] = cylinder_data(dataclasses.replace(LARGE, frequencies=[1])).conj()
    assert "The conjugated" in check_conventions(data, LARGE, seconds=np.inf)
    assert len(fitted) == 4 and all(part.grid_size <= 72 and max(part.data_shape) <= 96 for part in fitted)


def test_transposed_data_are_found_from_a_part_of_the_antennas():
    rig = bpdiff.Acquisition(frequencies=[1.5], grid_size=32, sources=120, receivers=120)
    eta = np.zeros((32, 32))
    eta[8:14, 16:23] = 0.3
    assert "The transposed data" in check_conventions(bpdiff.simulate(eta, rig).swapaxes(1, 2), rig, seconds=np.inf)


def test_conventions_are_not_checked_where_even_the_lowest_frequency_needs_a_large_grid():
    rig = dataclasses.replace(RIG, frequencies=[20], grid_size=100)
    assert check_conventions(cylinder_data(rig), rig).startswith("not checked: the square is 20 wavelengths")


@pytest.mark.usefixtures("a_second_a_step")
def test_no_step_of_a_fit_begins_after_the_deadline(monkeypatch):
    steps, fit = [], candidates.continuation

    def counted_fit(start, watch, *arguments):
        return fit(start, lambda misfit: steps.append(watch(misfit)), *arguments)

    monkeypatch.setattr(candidates, "continuation", counted_fit)
    verdict = check_conventions(10j * cylinder_data(RIG), RIG, seconds=2.5)
    assert len(steps) == 2 and verdict.startswith("not checked: the quick fits did not finish")


def test_noise_is_found_from_a_part_of_a_large_array():
    rig = dataclasses.replace(LARGE, frequencies=[2], grid_size=32)
    assert survey_noise(bpdiff.add_noise(cylinder_data(rig), 0.1), rig) == {2: pytest.approx(0.1, rel=0.05)}


def test_the_noise_survey_sets_up_a_bounded_number_of_field_values(monkeypatch):
    field_values = []

    def count(acquisition, kind):
        field_values.append(sum(acquisition.data_shape[1:]) * acquisition.grid_size**2)
        return about_empty_space(dataclasses.replace(acquisition, grid_size=8, frequencies=[0.5]), kind)

    monkeypatch.setattr(noise_survey, "about_empty_space", count)
    levels = survey_noise(np.ones(LARGE.data_shape, np.complex64), LARGE, seconds=np.inf)
    assert len(levels) >= 2 and sum(field_values) <= 2e7  # the whole has 5e9


@pytest.mark.usefixtures("a_second_a_step")
def test_the_noise_survey_begins_no_frequency_after_the_deadline():
    rig = dataclasses.replace(RIG, frequencies=[1, 1.5, 2, 2.5])
    assert list(survey_noise(cylinder_data(rig), rig, seconds=2.5)) == [1, 1.5]
