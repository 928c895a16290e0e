"""Faulty antennas, wild values and too few data, on exact series. Each case stands beside its control."""

import dataclasses
import warnings

import numpy as np
import pytest

import bpdiff
from benchmarks import population, population_cases
from benchmarks.off_grid_cases import Trial
from benchmarks.population_cases import Experiment, unit_noise
from benchmarks.rig_cases import CASES, Case
from benchmarks.rigs import error
from bpdiff import Fault
from bpdiff.inverse.noise import has_structure
from bpdiff.inverse.outliers import weights_for
from tests.inverse.test_instrument import SCENE
from tests.oracles.rig import Rig, circle
from tests.support import command, datasets

ANTENNAS = circle(18, 1)
NOISE = 0.02 * unit_noise(np.random.default_rng(0), (2, 18, 18))
CLEAN = Experiment(SCENE, Rig(ANTENNAS, ANTENNAS), np.array([2.0, 3.5]), ~np.eye(18, dtype=bool), NOISE)
NOISY = dataclasses.replace(CLEAN, noise=NOISE * np.where(np.arange(18) == 5, 100, 1)[:, None])

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def inverted(case, **options):
    """The result, its error, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = bpdiff.invert(case.data, case.acquisition, method="gauss_newton", **options)
    return result, error(result.eta, case.truth.real), " ".join(str(warning.message) for warning in caught)


def true_noise(experiment):
    data = experiment.recorded().data[:, experiment.measured]
    return 0.02 * np.sqrt(np.mean(np.abs(data) ** 2, axis=1))[:, None, None]


@pytest.fixture(scope="module")
def control():
    result, share, said = inverted(CLEAN.recorded())
    assert share < 8 and result.trusted and result.faults == ((),) and not said
    return share


@pytest.mark.parametrize(
    ("experiment", "fault"),
    [
        (NOISY, Fault("noisy", "receiver", (5,))),
        (dataclasses.replace(CLEAN, gains=CLEAN.of_port(7, 0)), Fault("dead", "transceiver", (7,))),
        (dataclasses.replace(CLEAN, gains=CLEAN.of_port(2, -1)), Fault("inverted", "transceiver", (2,))),
        (dataclasses.replace(CLEAN, exchanged=(3, 4)), Fault("exchanged", "transceiver", (3, 4))),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_a_faulty_antenna_is_named_and_costs_the_image_little(control, experiment, fault, caplog):
    result, share, said = inverted(experiment.recorded())
    assert result.faults == ((fault,),) and result.trusted and not said
    assert fault.kind in result.reports[0] and fault.kind in caplog.text
    assert share < 1.3 * control and 0.5 < result.chi_square < 2


@pytest.mark.parametrize(("factor", "kind"), [(0, "dead"), (-1, "inverted")])
def test_a_fault_that_the_medium_could_take_up_is_found_among_few_antennas(factor, kind):
    clean = population_cases.random_experiment(np.random.default_rng([3, 1, 7]))  # 13 transceivers at one frequency
    result, share, _ = inverted(dataclasses.replace(clean, gains=clean.of_port(4, factor)).recorded())
    assert result.faults == ((Fault(kind, "transceiver", (4,)),),) and share < 25


@pytest.mark.parametrize("noisy", [(), (10,)])
def test_a_medium_that_touches_the_receivers_does_not_make_them_seem_noisy(noisy):
    acquisition = bpdiff.Acquisition(grid_size=40, frequencies=(2.5, 5))
    eta = np.zeros((40, 40))
    eta[31:35, 31:35] = eta[12:16, 18:22] = 0.2
    data = bpdiff.simulate(eta, acquisition)
    data[:, noisy] += np.abs(data).std() * unit_noise(np.random.default_rng(0), data[:, noisy].shape)
    result, share, _ = inverted(Case(data, acquisition, eta))
    assert result.faults == (tuple(Fault("noisy", "receiver", (at,)) for at in noisy),)
    assert share < 5 and result.trusted and "with white noise" in result.reports[0]


def test_wild_values_are_set_aside(control):
    case, places = CLEAN.recorded(), ([0, 0, 1, 1], [1, 9, 4, 12], [10, 3, 14, 2])
    case.data[places] += 5 * np.abs(case.data).max()
    result, share, _ = inverted(case)
    assert share < 1.3 * control and result.trusted and np.isinf(result.noise[places]).all()
    assert np.isinf(result.noise[:, CLEAN.measured]).sum() == 4


def test_white_noise_is_hardly_ever_taken_for_a_fault():
    rng, heard = np.random.default_rng(0), np.ones((3, 20, 12), bool)
    found = [weights_for(unit_noise(rng, heard.shape), np.ones(heard.shape), heard, 0.02) for _ in range(100)]
    assert sum(weights is not None for weights in found) <= 1


@pytest.mark.parametrize("shape", [(10, 10), (48, 24), (200, 8)])
def test_a_pattern_is_told_from_white_noise_by_the_largest_singular_value(shape):
    rng = np.random.default_rng(0)
    assert not has_structure([unit_noise(rng, shape) for _ in range(100)])
    pattern = np.outer(*(np.exp(2j * np.pi * rng.random(count)) for count in shape))
    assert has_structure([unit_noise(rng, shape), unit_noise(rng, shape) + 2 * pattern])


@pytest.mark.slow
def test_a_disc_outside_the_square_is_not_taken_for_white_noise(tmp_path):
    result, share, _ = inverted(Trial("outside", 0.05, 7, 0).case(tmp_path))
    assert "fitted a square of width" in result.reports[0] and result.misfit.max() < 0.06 and share < 10


def test_the_picture_of_the_residual_shows_the_noisy_receiver():
    figure = inverted(NOISY.recorded())[0].plot_residual()
    panels = [ax.images[0].get_array() for ax in figure.axes if ax.images]
    assert [int(panel.mean(axis=1).argmax()) for panel in panels] == [5, 5]


def test_the_command_gives_the_verdict_of_python_and_stores_it(tmp_path, capsys):
    case = NOISY.recorded()
    np.save(tmp_path / "scan.npy", np.where(CLEAN.measured, case.data, np.nan))
    ring = "{ count = 18, radius = 1 }"
    geometry = f'frequencies = [2, 3.5]\ngrid_size = 40\nsource_kind = "line"\nsources = {ring}\nreceivers = {ring}\n'
    (tmp_path / "scan.toml").write_text(geometry)
    with warnings.catch_warnings(action="always"):
        command("invert", "--method", "gauss_newton", "--data", tmp_path / "scan.npy", "--output", tmp_path / "out")
    stored, (result, _, said) = datasets(tmp_path / "out/reconstruction.h5"), inverted(case)
    assert said in capsys.readouterr().err and stored["trusted"].all()
    np.testing.assert_allclose(stored["noise"][0], result.noise, rtol=0.02)


@pytest.mark.slow
def test_a_fit_that_is_pinned_at_a_bound_or_unfinished_is_not_trusted():
    fixed = {"absorption": False, "self_calibrate": False}
    pinned, _, said = inverted(CLEAN.recorded(), bounds=(None, 0.45), **fixed)
    assert not pinned.trusted and "pinned at the bound 0.45" in said
    unfinished, _, said = inverted(CLEAN.recorded(), settings=bpdiff.InversionSettings(max_steps=1, tolerance=1e-4))
    assert not unfinished.trusted and not unfinished.converged and "still changing" in said


@pytest.mark.slow
def test_reciprocal_data_are_not_said_to_be_transposed():
    case = CLEAN.recorded()
    result, _, _ = inverted(case._replace(data=case.data.conj()), absorption=False, self_calibrate=False)
    assert result.trusted and "exp(+iwt)" in result.reports[0] and "transposed" not in result.reports[0]


@pytest.mark.slow
@pytest.mark.parametrize("scene", range(3))
def test_a_strong_disc_before_few_antennas_is_found(scene):
    assert inverted(population_cases.strong_disc(np.random.default_rng([0, 3, scene])).recorded())[1] < 30


@pytest.mark.slow
@pytest.mark.parametrize("seed", [[2, 3, 8], [10, 3, 13]])
def test_a_false_minimum_that_fits_a_few_data_is_not_trusted(seed):
    result, error, said = inverted(population_cases.strong_disc(np.random.default_rng(seed)).recorded())
    assert error < 30 or (not result.trusted and "too few data" in said)


@pytest.mark.slow
def test_nor_is_one_that_a_search_finds_for_unequal_antennas():
    *_, (_, case) = population.cases_of(seed=4, at_once=1, scene=90)
    result, error, said = inverted(case)
    assert error < 30 or (not result.trusted and "too few data" in said)


@pytest.mark.slow
def test_but_a_rod_before_one_line_of_antennas_is_trusted_since_it_fits_to_their_measured_noise():
    result, error, said = inverted(CASES["one_side"](np.random.default_rng([2, 5])))
    assert error < 10 and result.trusted and not said


@pytest.mark.slow
def test_the_side_lobes_of_facing_lines_are_not_taken_for_a_gain():
    result, error, said = inverted(CASES["facing"](np.random.default_rng([3, 2])))
    assert error < 20 and result.trusted and not said


@pytest.mark.slow
def test_metal_off_the_axis_is_found_as_absorption():
    case = population_cases.metal_rod(np.random.default_rng([0, 4, 0]))
    result = inverted(case)[0]
    found, true = (image > image.max() / 2 for image in (result.absorption, case.truth.imag))
    assert (found & true).sum() > 0.5 * (found | true).sum() and (result.gains.frequency == 1).all()


@pytest.mark.slow
def test_a_model_warns_in_python_of_samples_that_do_not_explain_the_data():
    data = bpdiff.simulate(bpdiff.random_media("shepp_logan", 1)[0])
    with pytest.warns(UserWarning) as caught:
        posterior = bpdiff.load_model("triangles_equinet_cnn").sample(data, 1, num_steps=2)
    assert any("do not trust it" in str(warning.message) for warning in caught) and not posterior.trusted


@pytest.mark.parametrize("size", [5, pytest.param(1e6, marks=pytest.mark.slow)])
def test_a_given_noise_does_not_hide_a_noisy_receiver_or_a_wild_value(control, size):
    case = NOISY.recorded()
    case.data[0, 1, 10] = size * np.abs(case.data).max()
    result, share, _ = inverted(case, noise=true_noise(CLEAN))
    assert result.faults == ((Fault("noisy", "receiver", (5,)),),) and np.isinf(result.noise[0, 1, 10])
    assert share < 1.3 * control and result.trusted and (result.gains.frequency == 1).all()
    np.testing.assert_allclose(result.noise[:, 0, 1], true_noise(CLEAN).ravel(), rtol=1e-6)


def test_a_given_noise_that_the_residual_contradicts_is_doubted():
    result, _, said = inverted(CLEAN.recorded(), noise=30 * true_noise(CLEAN))
    assert not result.trusted and "times the noise that was given" in said


def test_the_residual_is_right_where_exchanged_cables_have_recorded_pairs_that_the_mask_leaves_out():
    apart = np.abs(np.angle(ANTENNAS[:, None] / ANTENNAS)) > 0.5
    result = inverted(dataclasses.replace(CLEAN, measured=apart, exchanged=(3, 4)).recorded())[0]
    assert result.faults == ((Fault("exchanged", "transceiver", (3, 4)),),) and (result.misfit < 0.05).all()


@pytest.mark.slow
def test_receivers_that_are_all_one_place_off_are_not_explained_away():
    case = dataclasses.replace(CLEAN, measured=np.ones((18, 18), bool)).recorded()
    result, _, said = inverted(case._replace(data=np.roll(case.data, 1, axis=1)))
    assert not result.trusted and said


@pytest.mark.slow
def test_a_frequency_of_noise_alone_is_named():
    case = CLEAN.recorded()
    case.data[1] = CLEAN.measured * true_noise(CLEAN)[1] * unit_noise(np.random.default_rng(1), (18, 18))
    result, _, said = inverted(case)
    assert not result.trusted and "frequency 3.5" in said
