"""Many antennas, many wavelengths and fine grids, against the exact series."""

import dataclasses

import numpy as np
import pytest

import bpdiff
from benchmarks import large_cases
from benchmarks.rig_cases import acquisition_of
from bpdiff import metrics, resources
from bpdiff.inverse.selection.rytov import rytov_data
from bpdiff.inverse.survey.conventions import check_conventions
from bpdiff.inverse.survey.noise import survey_noise
from bpdiff.physics.forward import modelled_data
from bpdiff.physics.green.finite_differences import Green
from bpdiff.physics.scattering import Scattering, scattering_problems
from tests.oracles import discs, moments
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle, line_source
from tests.support import noise_before_a_fit, relative_error

SCENE = [Disc(0.15 + 0.1j, (0.2,), (0.4,))]
GRID = {"frequencies": [3], "grid_size": 40}
TRAVEL = circle(40, 1)
DETECTOR = Rig(TRAVEL, TRAVEL[:, None] * (0.8 + 1j * np.linspace(-1, 1, 120)), plane=True)  # at 4,800 places


def on_grid(scene, acquisition):
    return moments.cell_means(lambda points: discs.contrast_at(scene, points), acquisition.x).real


@pytest.mark.parametrize("plane", [False, True])
def test_many_antennas_are_solved_as_a_few_and_give_the_data_that_each_would_alone(plane):
    rig = Rig(circle(600, 1 if plane else 0.72), circle(700, 0.75) + 0.03, plane)  # some are near the corners
    many = acquisition_of(rig, attenuation=0.3, **GRID)
    few = dataclasses.replace(many, sources=many.sources[::25], receivers=many.receivers[::7])
    eta = np.random.default_rng(0).uniform(0, 0.3, (40, 40))
    assert relative_error(bpdiff.simulate(eta, many)[:, ::7, ::25], bpdiff.simulate(eta, few)) < 1e-4
    assert relative_error(bpdiff.total_field(eta, many)[:, ::25], bpdiff.total_field(eta, few)) < 1e-4
    (problem,) = scattering_problems(many, 8, Scattering)
    assert max(len(problem.incident), len(problem.sensitivity)) < 150


def test_many_sources_tell_the_noise_where_the_receivers_are_too_few():
    acquisition = bpdiff.Acquisition(sources=600, receivers=4, **GRID)
    exact = bpdiff.simulate(on_grid(SCENE, acquisition), acquisition)
    noisy = bpdiff.add_noise(exact, 0.05)
    assert noise_before_a_fit(noisy, acquisition) == pytest.approx(np.std(noisy - exact), rel=0.15)


@pytest.mark.parametrize("method", ["gauss_newton", "fwi"])
def test_a_detector_with_thousands_of_places_is_simulated_and_inverted(method):
    """Transmission measures wavenumbers up to √2 k. Without a regulariser, that diffraction limit bounds the image."""
    acquisition, exact = acquisition_of(DETECTOR, **GRID), discs.scattered(SCENE, DETECTOR, 6 * np.pi)[None]
    truth = on_grid(SCENE, acquisition)
    assert relative_error(bpdiff.simulate(truth, acquisition), exact) < 0.02
    result = bpdiff.invert(bpdiff.add_noise(exact, 0.05), acquisition, method=method)
    wavenumbers = np.hypot(*np.meshgrid(*2 * [2 * np.pi * np.fft.fftfreq(40, 1 / 39)]))
    limit = metrics.rrmse(np.fft.ifft2(np.fft.fft2(truth) * (wavenumbers < np.sqrt(2) * 6 * np.pi)).real, truth)
    assert metrics.rrmse(result.eta, truth) < (1.05 * limit if method == "fwi" else 0.25)
    assert result.misfit.max() < 0.07


def test_such_a_detector_has_its_adjoint_its_noise_and_its_diagnosis():
    acquisition, rng = acquisition_of(DETECTOR, **GRID), np.random.default_rng(0)
    born, image, values = (
        bpdiff.Born(acquisition),
        rng.normal(size=(40, 40)),
        rng.normal(size=(1, 120, 40, 2)) @ [1, 1j],
    )
    assert np.vdot(born(image), values).real == pytest.approx(np.vdot(image, born.adjoint(values)), rel=1e-3)
    data = bpdiff.add_noise(discs.scattered(SCENE, DETECTOR, 6 * np.pi)[None], 0.1)
    assert survey_noise(data, acquisition)[3] == pytest.approx(0.1, rel=0.4)
    assert "The conjugated data leave" in check_conventions(data.conj(), acquisition, seconds=100)
    assert bpdiff.invert(0.6j * data, acquisition, method="gauss_newton", self_calibrate="gains").gains.frequency == (
        pytest.approx([0.6j], abs=0.06)
    )


@pytest.mark.parametrize("convention", ["exp(-iwt)", "exp(+iwt)"])
def test_the_operator_of_large_grids_has_no_dispersion_where_the_stencil_warns_of_its_own(convention):
    scene, rig = [Disc(0, (0.35,), (0.05,))], Rig(circle(3, 1), circle(90, 1.1))
    acquisition = acquisition_of(rig, frequencies=[30], grid_size=122, attenuation=0.1, time_convention=convention)
    exact, eta = discs.scattered(scene, rig, 60 * np.pi + 0.1j), on_grid(scene, acquisition)
    exact = exact if convention == "exp(-iwt)" else exact.conj()
    assert relative_error(modelled_data(eta, acquisition)[0], exact) < 0.015
    with pytest.warns(UserWarning, match="radians across the square"):
        assert relative_error(bpdiff.simulate(eta, acquisition, refinement=1)[0], exact) > 0.03


def test_the_absorbing_layer_of_a_fine_grid_returns_next_to_nothing():
    """The field of a point near a corner, which the paper's layer would spoil by 3%."""
    x, current = np.linspace(-0.5, 0.5, 241), np.zeros((1, 241, 241), complex)
    current[0, 30, 30], distances = 1, np.hypot(x - x[30], x[:, None] - x[30])
    field = Green(241, 60 * np.pi, 8).apply(current)[0, distances > 0.1] / (60 * np.pi / 240) ** 2
    assert relative_error(field, line_source(60 * np.pi, distances[distances > 0.1])) < 0.003


def test_rytovs_data_of_a_thick_disc_are_nearly_its_born_data():
    scene = [Disc(0, (0.3,), (0.08,))]  # a delay of 0.6 periods
    rig = Rig(TRAVEL[::10], TRAVEL[::10, None] * (0.52 + 1j * np.linspace(-0.6, 0.6, 200)), plane=True)
    acquisition = acquisition_of(rig, frequencies=[25], grid_size=104)
    exact = discs.scattered(scene, rig, 50 * np.pi)[None]
    born = 1e3 * discs.scattered([Disc(0, (0.3,), (0.08e-3,))], rig, 50 * np.pi)[None]
    assert relative_error(rytov_data(exact, acquisition), born) < 0.25 < 0.9 < relative_error(exact, born)
    assert rytov_data(1e-2 * born, acquisition) is None


@pytest.mark.parametrize("transceivers", [128, pytest.param(520, marks=pytest.mark.slow)])
def test_a_ring_24_wavelengths_across_is_inverted_down_to_its_noise(transceivers):
    data, acquisition, truth = large_cases.ring_of_discs(24, transceivers)
    result = bpdiff.invert(data, acquisition, method="gauss_newton")
    assert result.converged and metrics.rrmse(metrics.blur(result.eta), metrics.blur(truth.real)) < 0.04
    assert result.misfit.max() < 0.052


@pytest.mark.slow
def test_a_cell_that_others_simulated_is_recovered_better_than_by_rytovs_back_propagation(reference):
    data, acquisition, truth = large_cases.optical_cell(
        reference.parent / "outside/optical_cell/fdtd_2d_sino_A100_R13.zip"
    )
    assert metrics.rrmse(bpdiff.invert(data, acquisition, method="gauss_newton").eta, truth) < 0.11  # theirs: 0.212


def test_what_is_past_the_limits_is_refused_before_any_work(monkeypatch):
    inside = acquisition_of(Rig(TRAVEL, 0.5 * DETECTOR.receivers, plane=True), **GRID)
    with pytest.raises(bpdiff.BpdiffError, match=r"4,800 places.*Narrow the square"):
        bpdiff.simulate(np.zeros((40, 40)), inside)
    monkeypatch.setattr(resources, "total_memory", lambda: 8e9)
    wide = acquisition_of(Rig(circle(2000, 1), circle(2000, 1)), frequencies=[120], grid_size=512)
    with pytest.raises(bpdiff.BpdiffError, match=r"GB of memory.*smaller grid"):
        bpdiff.invert(np.ones(wide.data_shape, np.complex64), wide, method="gauss_newton")
