"""What the user leaves unstated, the data decide. What they decisively contradict is an error."""

import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bpdiff
from benchmarks import population, population_records
from benchmarks.population_cases import Experiment, unit_noise
from benchmarks.rigs import error
from bpdiff import regularisers
from bpdiff.inverse import instrument as rigs
from bpdiff.inverse.instrument import Unknown
from bpdiff.inverse.reading import Reading
from bpdiff.inverse.selection.grids import wider_grid
from bpdiff.inverse.selection.premises import FittingGrid
from bpdiff.inverse.selection.reduction import quick_selection
from bpdiff.physics.acquisition import at_frequencies, at_speed, is_conducting_bath, is_stated, measured, wavenumbers
from bpdiff.physics.antennas import receivers_on_grid
from bpdiff.physics.inputs import checked_background, own_acquisition
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle
from tests.support import relative_error

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def recorded(scene, rig):
    noise = 0.02 * unit_noise(np.random.default_rng(0), (2, 14, 14))
    return Experiment(scene, rig, np.array([1.5, 2.5]), np.ones((14, 14), bool), noise, grid_size=20).recorded()


TWO_RINGS = Rig(circle(14, 1), circle(14, 1.3) * np.exp(0.7j))
CLEAN = recorded([Disc(0.15 + 0.1j, (0.17,), (0.5,)), Disc(-0.2 - 0.15j, (0.12,), (0.3,))], TWO_RINGS)
WEAK = recorded([Disc(0.15 + 0.1j, (0.17,), (0.03,))], TWO_RINGS)
STRONG = recorded([Disc(0.1, (0.25,), (1.0,))], TWO_RINGS)
BEYOND = recorded([Disc(0.4, (0.18,), (0.4,))], TWO_RINGS)


@pytest.mark.parametrize("name", ["conjugated", "transposed", "over_the_edge", "lossy_bath", "no_diagonal"])
def test_a_random_record_gives_the_image_of_its_control(name):
    own, control, result = population.errors_of(population_records.RECORDS[name](np.random.default_rng(1)))
    assert own < 1.3 * control and result.trusted.all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["transverse_electric", "too_strong", "density_alone", "lossless_bath"])
def test_so_does_one_that_takes_longer(name):
    test_a_random_record_gives_the_image_of_its_control(name)


@pytest.mark.parametrize("method", ["least_squares", "fbp", pytest.param("fwi", marks=pytest.mark.slow)])
@pytest.mark.parametrize("reading", [Reading(conjugated=True), Reading(transposed=True)], ids=lambda one: one.name)
@pytest.mark.filterwarnings("ignore:The image leaves")
def test_the_baselines_let_the_data_decide_too(method, reading):
    found, expected = (bpdiff.invert(x, WEAK.acquisition, method=method) for x in (reading.of(WEAK.data), WEAK.data))
    assert relative_error(found.eta, expected.eta) < 1e-3
    assert relative_error(found.residual, reading.of(expected.residual)) < 1e-2
    assert ("exp(+iwt)" if reading.conjugated else "transposed") in found.reports[0]


@pytest.mark.slow
def test_a_decided_convention_holds_for_gains_residual_and_acquisition(caplog):
    result = bpdiff.invert((1.5j * CLEAN.data).conj(), CLEAN.acquisition, method="gauss_newton")
    assert result.acquisition.time_convention == "exp(+iwt)" and "exp(+iwt)" in caplog.text
    np.testing.assert_allclose(result.gains.frequency, -1.5j, atol=0.1)
    assert result.misfit.max() < 0.04 and error(result.eta, CLEAN.truth.real) < 12
    assert f"at {np.angle(result.gains.frequency[0], deg=True):.0f}°" in result.reports[0]


def test_a_lossy_background_shows_its_own_time_convention_unless_one_is_stated():
    lossy = CLEAN.truth.real * (1 + 0.2j)
    np.testing.assert_array_equal(*(checked_background(each, CLEAN.acquisition) for each in (lossy, lossy.conj())))
    with pytest.warns(UserWarning, match="amplifies"):
        checked_background(lossy.conj(), dataclasses.replace(CLEAN.acquisition, time_convention="exp(-iwt)"))


@pytest.mark.parametrize("method", ["least_squares", pytest.param("gauss_newton", marks=pytest.mark.slow)])
def test_a_stated_time_convention_that_the_data_contradict_is_an_error(method):
    stated = dataclasses.replace(CLEAN.acquisition, time_convention="exp(-iwt)")
    with pytest.raises(bpdiff.BpdiffError, match=r'medium 1 contradict the stated time_convention.*= "exp\(\+iwt\)"'):
        bpdiff.invert([CLEAN.data, CLEAN.data.conj()], stated, method=method)


@pytest.mark.slow
def test_a_stated_polarisation_that_the_data_contradict_is_an_error():
    data, acquisition, _ = population_records.transverse_electric(np.random.default_rng(1)).case
    with pytest.raises(bpdiff.BpdiffError, match=r'contradict the stated polarisation = "TM".*polarisation = "TE"'):
        bpdiff.invert(data, dataclasses.replace(acquisition, polarisation="TM"), method="gauss_newton")


def test_a_fit_on_a_wider_square_is_shown_on_the_stated_one_and_explains_the_data():
    shapes = set()
    result = bpdiff.invert(*BEYOND[:2], method="gauss_newton", callback=lambda seen: shapes.add(seen.eta.shape))
    assert result.acquisition == BEYOND.acquisition and shapes == {result.eta.shape} == {(20, 20)}
    assert error(result.eta, BEYOND.truth.real) < 8 and result.misfit.max() < 0.04 and result.trusted
    assert "fitted a square of width" in result.reports[0]


def test_a_wider_square_stops_short_of_a_moving_detector():
    angles = 2 * np.pi * (0.0282 * np.arange(36)[:, None] + np.arange(30) / 30)
    for radius in np.linspace(0.75, 1, 8):
        places = radius * np.stack([np.cos(angles), np.sin(angles)], -1)
        stated = bpdiff.Acquisition(grid_size=18, frequencies=[1], sources=36, receivers=places)
        wider = wider_grid(FittingGrid(), stated, 1.6) or FittingGrid()
        assert not receivers_on_grid(wider.acquisition(stated)).any()
    assert wider.margin == 3


@pytest.mark.slow
def test_a_target_beyond_the_edge_is_not_trusted_where_no_wider_grid_is_allowed(monkeypatch):
    def only_the_stated_one(grid, stated):
        if grid != FittingGrid():
            raise bpdiff.BpdiffError("The grid is too large.")
        return stated

    monkeypatch.setattr(FittingGrid, "acquisition", only_the_stated_one)
    with pytest.warns(UserWarning, match="outside the imaged square"):
        assert not bpdiff.invert(*BEYOND[:2], method="gauss_newton").trusted


@pytest.mark.slow
def test_a_regulariser_that_is_tied_to_the_grid_gets_a_warning_in_place_of_a_wider_square():
    with pytest.warns(UserWarning, match="outside the imaged square"):
        assert not bpdiff.invert(*BEYOND[:2], method="gauss_newton", regulariser=regularisers.Tikhonov()).trusted


@pytest.mark.slow
def test_each_medium_of_a_batch_is_sampled_under_its_own_premises():
    batch = np.stack([BEYOND.data, CLEAN.data.conj(), CLEAN.data])
    batch[2, :, :, 9:] = np.nan
    posterior = bpdiff.load_model("general").sample(batch, acquisition=CLEAN.acquisition)
    for mean, case in zip(posterior.mean, (BEYOND, CLEAN, CLEAN), strict=True):
        assert relative_error(mean, bpdiff.metrics.blur(case.truth.real)) < 0.12
    assert posterior.misfit.max() < 0.06 and posterior.trusted.all()
    for report, decided in zip(posterior.reports, ("a square of width", "exp(+iwt)", "left out 140"), strict=True):
        assert decided in report


@pytest.mark.parametrize("method", ["least_squares", "gauss_newton"])
@pytest.mark.parametrize("missing", [np.nan, 0])
@pytest.mark.filterwarnings("ignore:Medium 1")
def test_each_medium_keeps_its_own_pairs(method, missing):
    heard = np.broadcast_to(np.arange(14) < 5, WEAK.data.shape)
    batch = bpdiff.invert([WEAK.data, np.where(heard, WEAK.data, missing)], WEAK.acquisition, method=method)
    for index, mask in enumerate([None, heard]):
        alone = bpdiff.invert(WEAK.data, dataclasses.replace(WEAK.acquisition, mask=mask), method=method)
        np.testing.assert_array_equal(batch.eta[index], alone.eta)
        np.testing.assert_allclose(batch.noise[index], alone.noise, rtol=1e-4)


def test_a_likelihood_sets_aside_the_pairs_that_one_medium_lacks():
    aborted = np.where(np.arange(14) < 5, WEAK.data, np.nan)
    for level in (1e-4, 1e-4 + 0 * np.abs([WEAK.data, aborted])):
        noise = bpdiff.InverseProblem([WEAK.data, aborted], WEAK.acquisition, noise=level, solver="auto").noise
        np.testing.assert_array_equal(np.isinf(noise), np.isnan([WEAK.data, aborted]))


@pytest.mark.parametrize(("antenna", "axis"), [(0, 1), (5, 2), (13, 1)])
def test_a_matrix_that_lacks_an_antenna_does_not_pass_for_one_without_its_diagonal(antenna, axis):
    ring = np.stack([circle(14, 1).real, circle(14, 1).imag], axis=1)
    rig = dataclasses.replace(WEAK.acquisition, source_kind="line", sources=ring, receivers=ring)
    data = bpdiff.add_noise(bpdiff.simulate(CLEAN.truth.real, rig), 0.02)
    with pytest.raises(bpdiff.BpdiffError, match="The data have shape"):
        bpdiff.invert(np.delete(data, antenna, axis), rig, method="fbp")


def test_a_model_of_one_acquisition_refuses_a_medium_that_lacks_pairs():
    data = np.full((2, 3, 80, 80), 0.01j)
    data[1, :, :, 40:] = np.nan
    with pytest.raises(bpdiff.BpdiffError, match="lack pairs"):
        bpdiff.load_model("triangles_equinet_cnn").sample(data)


def test_choices_may_stand_in_any_letter_case():
    shouted = {"polarisation": "te", "source_kind": "Line", "receiver_kind": "FAR", "time_convention": "EXP(+iWt)"}
    exact = {"polarisation": "TE", "source_kind": "line", "receiver_kind": "far", "time_convention": "exp(+iwt)"}
    assert bpdiff.Acquisition(**shouted, length_unit="MM") == bpdiff.Acquisition(**exact, length_unit="mm")
    assert bpdiff.invert(*WEAK[:2], method="Gauss_Newton", self_calibrate="Speed").gains.radius == 1
    assert bpdiff.random_media("Squares", 1, grid_size=8).any()


@st.composite
def acquisitions(draw):
    """Every kind of background, antenna, detector and mask."""
    count, sources, receivers = (draw(st.integers(1, most)) for most in (3, 4, 5))
    fields = {"frequencies": [1e9, 1.5e9, 2e9][:count], "width": 0.05, "grid_size": 16}

    def each(values):
        return st.one_of(values, st.lists(values, min_size=count, max_size=count))

    if draw(st.booleans()):
        fields |= {"permittivity": draw(st.sampled_from([1, 4, 25.5])), "conductivity": draw(st.sampled_from([0, 0.5]))}
    else:
        fields |= {"wave_speed": draw(each(st.floats(1e8, 1.1e8))), "attenuation": draw(each(st.sampled_from([0, 5])))}
        fields |= {"loss_exponent": draw(st.sampled_from([None, 0, -1]))}
    ring = 0.1 * np.stack([np.cos(np.arange(receivers)), np.sin(np.arange(receivers))], axis=1)
    fields["receivers"] = draw(st.sampled_from([receivers, ring, [ring * (1 + at / 9) for at in range(sources)]]))
    fields["sources"] = sources
    options = {
        "source_kind": ["plane", "line"],
        "receiver_kind": ["point", "far"],
        "time_convention": ["exp(-iwt)", "exp(+iwt)"],
        "polarisation": ["TM", "TE", None],
        "length_unit": ["m"],
        "centre": [(0.01, -0.02)],
        "mask": [np.arange(receivers * sources).reshape(receivers, sources) != 1],
    }
    optional = {name: st.sampled_from(values) for name, values in options.items()}
    return bpdiff.Acquisition(**fields | draw(st.fixed_dictionaries({}, optional=optional)))


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(acquisitions())
@pytest.mark.slow
def test_every_valid_acquisition_survives_each_change_that_an_inversion_makes(acquisition):
    k, last = wavenumbers(acquisition), len(acquisition.frequencies) - 1
    one_pair = measured(acquisition) * (np.arange(acquisition.data_shape[2]) == 0)

    def moved(own, unknown):
        return (
            rigs.Instrument.perfect(own, unknown)
            .changed(np.array([0.05]), np.zeros((1, 1)))
            .with_antennas_moved()
            .acquisition
        )

    def at_a_part(own):
        selection = quick_selection(own)
        return selection.acquisition(own, selection.of(measured(own)))

    changes = [
        lambda own: at_frequencies(own, [len(own.frequencies) - 1]),
        lambda own: at_speed(own, 1.01),
        lambda own: moved(own, Unknown.SPEED),
        lambda own: moved(own, Unknown.RADIUS),
        lambda own: FittingGrid(margin=3, factor=2).acquisition(own),
        lambda own: dataclasses.replace(own, polarisation="TE"),
        at_a_part,
    ]
    for first in changes:
        for second in changes:
            changed = second(first(acquisition))
            assert changed.time_convention == acquisition.time_convention
            assert is_stated(changed.time_convention) == is_stated(acquisition.time_convention)
            assert bpdiff.Acquisition(**json.loads(json.dumps(dataclasses.asdict(changed)))) == changed
    np.testing.assert_allclose(wavenumbers(at_frequencies(acquisition, [last])), k[last:])
    np.testing.assert_allclose(wavenumbers(at_speed(acquisition, 1.01)).real, 1.01 * k.real)
    if is_conducting_bath(acquisition):
        np.testing.assert_allclose(wavenumbers(at_speed(acquisition, 1.01)), 1.01 * k)
    np.testing.assert_allclose(wavenumbers(own_acquisition(1j * one_pair, acquisition)), k)


@pytest.mark.slow
def test_a_medium_that_the_data_cannot_confirm_is_not_trusted_on_the_stated_grid():
    _, (_, case), _ = population.cases_of(61, 1, 41)  # 14 transceivers, one frequency, and a wrong speed
    with pytest.warns(UserWarning, match="too few data"):
        assert "fitted a" not in bpdiff.invert(case.data, case.acquisition, method="gauss_newton").reports[0]
