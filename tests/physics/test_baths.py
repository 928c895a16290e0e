"""Materials in a lossy bath, against exact series that are given each material's permittivity at each frequency."""

import dataclasses
import json

import numpy as np
import pytest

import bpdiff
from benchmarks.laboratory_cases import lossy_bath
from benchmarks.rig_cases import on_grid
from bpdiff.inverse.fit import Fit
from bpdiff.inverse.instrument import STRETCH, Instrument, Unknown
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.metrics import relative_misfit
from tests.support import command, datasets, posterior_of, relative_error

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CASE = lossy_bath(np.random.default_rng(0))
BATH = CASE.acquisition
SMALL = bpdiff.Acquisition(frequencies=(6e8, 12e8), permittivity=25, conductivity=1, width=0.1, grid_size=16, sources=4)
each_convention = pytest.mark.parametrize("convention", ["exp(-iwt)", "exp(+iwt)"])


@each_convention
def test_tissues_keep_their_permittivity_and_conductivity_over_the_band(convention):
    turned = np.conj if convention == "exp(+iwt)" else np.asarray
    fine = dataclasses.replace(BATH, time_convention=convention, grid_size=64)
    truth = on_grid(CASE.rods, fine)
    assert truth.imag.min() < 0
    assert relative_misfit(bpdiff.simulate(turned(truth), fine), turned(CASE.exact)).max() < 0.01


def test_a_bath_follows_its_frequencies_and_survives_a_file():
    assert bpdiff.Acquisition(**json.loads(json.dumps(dataclasses.asdict(BATH)))) == BATH
    assert dataclasses.replace(BATH, frequencies=BATH.frequencies[1:]).wave_speed == BATH.wave_speed[1:]
    in_air = bpdiff.Acquisition(frequencies=[1e9], permittivity=1, length_unit="mm", width=500)
    assert in_air.wave_speed == pytest.approx([299792458e3]) and not in_air.attenuation


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"conductivity": 1}, "has a permittivity too"),
        ({"permittivity": 25, "wave_speed": 3e8}, "in place of wave_speed"),
        ({"permittivity": 25, "loss_exponent": -1}, "in place of loss_exponent"),
        ({"permittivity": 25, "length_unit": "inch"}, "m, cm or mm"),
        ({"permittivity": 25, "conductivity": -1}, "conductivity"),
        ({"permittivity": 25 + 3j}, "permittivity"),
    ],
)
def test_a_bath_that_is_unclear_is_refused(fields, cause):
    with pytest.raises(bpdiff.BpdiffError, match=cause):
        bpdiff.Acquisition(frequencies=[1e8], **fields)


def test_only_a_medium_with_a_negative_conductivity_amplifies():
    bath, medium = 25 + 1j / (2 * np.pi * 6e8 * 8.8541878e-12), np.pad(np.ones((4, 4)), 6)
    bpdiff.simulate(medium * (10 / bath - 1), SMALL)
    with pytest.warns(UserWarning, match="amplifies"):
        bpdiff.simulate(medium * ((10 - 1j) / bath - 1), SMALL)


@each_convention
def test_the_derivatives_match_finite_differences(convention):
    bath, rng = dataclasses.replace(SMALL, time_convention=convention), np.random.default_rng(0)
    start, change = (0.1 * np.pad(rng.random((2, 8, 8), np.float32), [(0, 0), (4, 4), (4, 4)]) for _ in range(2))
    eta, step = (parts[0] + (1j if convention == "exp(-iwt)" else -1j) * parts[1] for parts in (start, change))
    derivative = (bpdiff.simulate(eta + 0.1 * step, bath) - bpdiff.simulate(eta - 0.1 * step, bath)) / 0.2
    born = bpdiff.Born(bath, background=eta)
    assert relative_error(born(step), derivative) < 1e-2
    adjoint = born.adjoint(derivative, absorption=True)
    assert np.vdot(adjoint, step).real == pytest.approx(np.vdot(derivative, born(step)).real, rel=1e-3)
    data = bpdiff.simulate(eta, bath) + derivative
    misfit = Likelihood.starting_at(data, Instrument.perfect(bath, Unknown.ABSORPTION), start).including(2)
    assert relative_error(misfit.hessian(change), misfit.descent()) < 0.05
    region = start[0] > 0
    lower = np.tril(misfit.hessian_matrix(region))
    product = (lower + np.tril(lower, -1).T) @ change[:, region].ravel()
    assert relative_error(product, misfit.hessian(change)[:, region].ravel()) < 1e-3


def test_the_true_media_of_a_file_follow_the_lowest_frequency_that_is_kept(tmp_path):
    medium = np.pad(np.full((6, 6), 0.2 - 0.4j), 5)
    np.savez(tmp_path / "scan.npz", data=bpdiff.simulate(medium, SMALL), eta=medium)
    geometry = (
        "frequencies = [6e8, 12e8]\npermittivity = 25\nconductivity = 1\nwidth = 0.1\ngrid_size = 16\nsources = 4"
    )
    (tmp_path / "scan.toml").write_text(geometry)
    data, acquisition, media = bpdiff.load_data(tmp_path / "scan.npz", frequencies=[12e8])
    assert relative_error(bpdiff.simulate(media, acquisition), data) < 1e-4


@pytest.mark.slow
def test_invert_finds_tissues_that_are_less_lossy_than_the_bath(tmp_path):
    fields = {
        name: getattr(BATH, name) for name in ("frequencies", "permittivity", "conductivity", "width", "grid_size")
    }
    fields |= {"source_kind": "line", "sources": BATH.sources, "receivers": BATH.receivers}
    (tmp_path / "scan.toml").write_text("".join(f"{name} = {json.dumps(value)}\n" for name, value in fields.items()))
    np.save(tmp_path / "scan.npy", np.where(BATH.mask, CASE.data, np.nan))
    command("invert", "--method=gauss_newton", "--data", tmp_path / "scan.npy", "--output", tmp_path / "out")
    found = datasets(tmp_path / "out/reconstruction.h5")
    for rod, (permittivity, conductivity) in zip(CASE.rods, CASE.materials, strict=True):
        inside = abs(found["x"] + 1j * found["y"][:, None] - rod.centre) < 0.7 * rod.radii[0]
        assert found["permittivity"][0][inside].mean() == pytest.approx(permittivity, rel=0.07)
        assert found["conductivity"][0][inside].mean() == pytest.approx(conductivity, abs=0.1)
    assert found["conductivity"].min() > -1e-6 and "sound_speed" not in found


def test_a_bath_that_is_given_by_its_speeds_and_losses_is_the_same_bath():
    by_speeds = dataclasses.replace(SMALL, permittivity=None, conductivity=0, loss_exponent=None)
    eta = np.pad(np.full((6, 6), 0.2 - 0.1j), 5)
    data = bpdiff.simulate(eta, SMALL)
    assert relative_error(bpdiff.simulate(eta, by_speeds), data) < 1e-5
    found, expected = (bpdiff.invert(data, bath, method="gauss_newton") for bath in (by_speeds, SMALL))
    assert relative_error(found.permittivity, expected.permittivity) < 1e-3
    assert relative_error(found.conductivity, expected.conductivity) < 1e-3
    assert "keep its permittivity and conductivity" in found.reports[0]
    assert dataclasses.replace(by_speeds, loss_exponent=0).loss_exponent == 0  # what the user states is kept


def test_sound_in_a_lossy_liquid_is_no_bath():
    assert bpdiff.Acquisition(frequencies=[1e5, 2e5], wave_speed=1500, width=0.04, attenuation=2).loss_exponent == 0


def test_a_linear_method_says_that_it_cannot_tell_the_conductivity():
    with pytest.warns(UserWarning) as caught:
        bpdiff.invert(bpdiff.simulate(np.pad(np.full((6, 6), -0.1j), 5), SMALL), SMALL, method="least_squares")
    assert "estimates no absorption" in str(caught[0].message)


def test_a_sound_speed_is_counted_from_the_waters_speed_as_it_was_found():
    stated = bpdiff.Acquisition(frequencies=[1e5], wave_speed=1500, width=0.02, length_unit="m", grid_size=8, sources=1)
    perfect = Instrument.perfect(stated, Unknown.SPEED)
    lengths = perfect.lengths.copy()
    lengths[STRETCH] = 1500 / 1530 - 1
    fits = [
        Fit(stated, np.zeros((8, 8)), instrument=one) for one in (None, dataclasses.replace(perfect, lengths=lengths))
    ]
    result = bpdiff.Reconstruction(tuple(fits), np.zeros((2, *stated.data_shape), complex), stated)
    np.testing.assert_allclose(result.sound_speed[:, 0, 0], [1500, 1530])


def test_samples_give_physical_quantities_with_intervals():
    water = bpdiff.Acquisition(frequencies=[1e5], wave_speed=1500, width=0.02, length_unit="m", grid_size=8, sources=1)
    speeds = np.reshape([1540, 1550, 1560], (3, 1, 1)) * np.ones((8, 8))
    posterior = posterior_of((1500 / speeds) ** 2 - 1, np.zeros(water.data_shape, complex), water, 0.5)
    np.testing.assert_allclose(posterior.sound_speed, speeds, rtol=1e-5)
    interval = posterior.mean_over(np.ones((8, 8)), quantity="sound_speed")
    assert interval.high - interval.mean == pytest.approx(10 * 2.920 * np.sqrt(4 / 3), rel=1e-3)  # Student's table
    with pytest.raises(bpdiff.BpdiffError, match="no permittivity, only sound_speed"):
        posterior.mean_over(np.ones((8, 8)), quantity="permittivity")
