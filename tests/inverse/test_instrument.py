"""Gauss–Newton on exact data of imperfect rigs, of lossy and strong media, and of mistakes."""

import dataclasses
import warnings

import numpy as np
import pytest
from scipy.special import h1vp, hankel1, jv, jvp

import bpdiff
from benchmarks import rig_cases
from bpdiff import metrics
from bpdiff.inverse import instrument as rigs
from bpdiff.inverse.instrument import Unknown
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.projection import Projected
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.hypotheses import Hypothesis, Start, Task
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle
from tests.support import relative_error

SCENE = [Disc(0.2 + 0.1j, (0.07, 0.17), (0.8, 0.5)), Disc(-0.15 - 0.2j, (0.12,), (0.6,))]
LOSSY = rig_cases.with_contrasts(SCENE, lambda eta: eta * (1 + 0.4j))
RIG = Rig(circle(16, 1), circle(32, 1.1))
GRID = {"frequencies": (1.5, 3, 4.5), "grid_size": 44}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def case(scene=SCENE, rig=RIG, **faults):
    return rig_cases.recorded(np.random.default_rng(0), scene, rig, **GRID | faults)


def inverted(case, **options):
    return bpdiff.invert(case.data, case.acquisition, method="gauss_newton", **options)


def error(image, truth):
    return relative_error(metrics.blur(image), metrics.blur(truth))


def warning_of(case, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        inverted(case, **options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def bound():
    """Half as much again as the error on the perfect rig, where nothing is freed."""
    result = inverted(perfect := case())
    assert "found" not in result.reports[0] and not result.absorption.any() and (result.gains.frequency == 1).all()
    assert error(result.eta, perfect.truth.real) < 0.08
    return 1.5 * error(result.eta, perfect.truth.real)


@pytest.mark.slow
@pytest.mark.parametrize("gains", [[0.7] * 3, [3000j] * 3, [-2, 1e-3j, 0.5 + 0.5j], [1e30] * 3])
def test_a_gain_for_each_frequency_is_found(gains, bound):
    result = inverted(faulty := case(gains=np.array(gains)[:, None, None]))
    np.testing.assert_allclose(result.gains.frequency, gains, rtol=0.04)
    assert error(result.eta, faulty.truth.real) < bound and result.misfit.max() < 0.07


def test_the_gains_of_the_antennas_are_found(bound):
    rng = np.random.default_rng(1)
    logs = [rng.normal(size=(3, count, 2)) @ [0.1, 0.17j] for count in (32, 16)]
    receivers, sources = (np.exp(log - log.mean(1, keepdims=True)) for log in logs)
    result = inverted(faulty := case(gains=receivers[:, :, None] * sources[:, None]))
    assert (
        relative_error(result.gains.receiver, receivers) < 0.07 and relative_error(result.gains.source, sources) < 0.07
    )
    assert error(result.eta, faulty.truth.real) < 1.2 * bound and result.misfit.max() < 0.07


def test_a_wrong_speed_moves_the_antennas_unless_the_user_says_that_they_are_known(bound):
    faulty = case(speed_error=0.01)
    moved, slowed = inverted(faulty), inverted(faulty, self_calibrate="speed")
    assert (moved.gains.radius, moved.gains.wave_speed) == pytest.approx((1 / 1.01, 1), abs=5e-4)
    assert (slowed.gains.radius, slowed.gains.wave_speed) == pytest.approx((1, 1.01), abs=5e-4)
    assert "gives the same data" in moved.reports[0] and error(slowed.eta, faulty.truth.real) < bound


def test_receivers_off_centre_are_found(bound):
    result = inverted(faulty := case(rig=Rig(RIG.sources, RIG.receivers + 0.02 - 0.01j), stated=RIG))
    np.testing.assert_allclose(result.gains.receiver_offset, (0.02, -0.01), atol=0.002)
    assert error(result.eta, faulty.truth.real) < bound


@pytest.mark.slow
@pytest.mark.parametrize("convention", ["exp(-iwt)", "exp(+iwt)"])
def test_absorption_is_found_and_is_positive_under_either_convention(convention):
    data, acquisition, truth = case(LOSSY, attenuation=0.3)
    acquisition = dataclasses.replace(acquisition, time_convention=convention)
    result = bpdiff.invert(data if convention == "exp(-iwt)" else data.conj(), acquisition, method="gauss_newton")
    assert error(result.eta, truth.real) < 0.08 and error(result.absorption, truth.imag) < 0.15
    assert result.misfit.max() < 0.07 and result.reports[0].endswith("found absorption")
    titles = [ax.get_title() for ax in result.plot().axes]
    assert {"Estimate of η", "Estimate of absorption"} <= set(titles)


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [0.5 + 0.2j, 0.3 + 0.15j, 0.1 + 0.05j])
def test_a_uniform_lossy_disc_is_not_mistaken_for_a_wrong_gain(contrast):
    rig = Rig(circle(12, 1), circle(20, 1.1))
    result = inverted(disc := case([Disc(0.05, (0.22,), (contrast,))], rig, frequencies=(1.5, 2.5), grid_size=28))
    assert (result.gains.frequency == 1).all() and result.gains.radius == 1
    assert error(result.eta, disc.truth.real) < 0.15 and error(result.absorption, disc.truth.imag) < 0.3


def test_fwi_finds_absorption_too():
    data, acquisition, truth = case(LOSSY, Rig(circle(8, 1), circle(16, 1.1)), frequencies=(1.5, 3), grid_size=28)
    result = bpdiff.invert(data, acquisition, method="fwi")
    assert error(result.eta, truth.real) < 0.25 and error(result.absorption, truth.imag) < 0.35


@pytest.mark.slow
def test_samples_get_gains_absorption_and_background_through_their_latent():
    data, acquisition, truth = case(LOSSY, gains=2j)
    known = np.zeros((44, 44))
    known[:22] = truth.real[:22]
    with pytest.warns(UserWarning) as caught:
        posterior = bpdiff.load_model("general").sample(data, 2, acquisition=acquisition, background=known)
    assert any("both estimated" in str(warning.message) for warning in caught) and posterior.absorption.std(0).any()
    np.testing.assert_allclose(posterior.gains.frequency, 2j, rtol=0.08)
    assert posterior.absorption.shape == posterior.samples.shape and posterior.misfit.max() < 0.1
    assert relative_error(posterior.mean, metrics.blur(truth.real)) < 0.12
    assert relative_error(posterior.absorption.mean(0), metrics.blur(truth.imag)) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), [("austria_3", 0.25), ("one_side", 0.25), ("turning", 0.1)])
def test_strong_media_and_poor_apertures_are_imaged(name, limit):
    hard = rig_cases.CASES[name](np.random.default_rng(5))
    assert error(inverted(hard).eta, hard.truth.real) < limit


def test_a_weak_medium_cannot_tell_its_gain_and_says_so():
    weak = case(rig_cases.with_contrasts(SCENE, lambda eta: eta / 100))
    with pytest.warns(UserWarning) as caught:  # its values may also still be changing
        result = inverted(weak, self_calibrate="gains")
    assert any("cannot tell the gain's modulus from the size of η" in str(one.message) for one in caught)
    assert np.abs(result.gains.frequency).max() < 3  # it has not run away, with η shrinking to nothing


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faulty", "options", "cause"),
    [
        (lambda: case(gains=0.6), {"self_calibrate": False, "absorption": False}, "wrong gain"),
        (lambda: case(speed_error=0.008), {"self_calibrate": False}, "wave speed"),
        (lambda: case(LOSSY), {"absorption": False, "self_calibrate": False}, "looks like absorption"),
    ],
)
def test_the_likeliest_cause_of_a_poor_fit_is_named(faulty, options, cause):
    assert cause in warning_of(faulty(), **options)


@pytest.mark.slow
def test_a_disc_beside_the_square_does_not_spoil_the_image(bound):
    beside = case([*SCENE, Disc(0.62j, (0.1,), (0.6,))])
    result = inverted(beside)
    assert "fitted a square of width" in result.reports[0] and error(result.eta, beside.truth.real) < bound


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [1, 0.02])
def test_conjugated_data_are_found_even_where_a_gain_would_hide_them(contrast):
    right = case(rig_cases.with_contrasts(SCENE, lambda eta: contrast * eta))
    result = inverted(right._replace(data=right.data.conj()))
    assert result.acquisition.time_convention == "exp(+iwt)" and relative_error(result.eta, inverted(right).eta) < 1e-3


@pytest.mark.slow
def test_te_data_are_found():
    def transverse_electric(k, radius=0.15, index=1.4):
        """The exact series of a disc at the origin, across whose edge u and (∂u/∂r)/ε are continuous."""
        m, x = np.arange(-16, 17), k * radius
        value, slope = jv(m, index * x), jvp(m, index * x) / index
        t = (slope * jv(m, x) - value * jvp(m, x)) / (value * h1vp(m, x) - slope * hankel1(m, x))
        outgoing = hankel1(m, 1.1 * k) * np.exp(1j * m * np.angle(RIG.receivers)[:, None])
        return 0.25j * (t * outgoing) @ (hankel1(m, k) * np.exp(-1j * m * np.angle(RIG.sources)[:, None])).T

    data = np.stack([transverse_electric(2 * np.pi * f) for f in GRID["frequencies"]])
    result = inverted(case()._replace(data=data))
    assert result.acquisition.polarisation == "TE" and result.eta[20:24, 20:24].mean() == pytest.approx(0.96, abs=0.05)


def slope(misfit, change, rig_after):
    """Of the misfit in the units of the recorded data, by central differences."""

    def value(length):
        moved = dataclasses.replace(misfit, eta=misfit.eta + length * change, instrument=rig_after(length))
        predicted = moved.instrument.factors * bpdiff.simulate(moved.contrast, moved.instrument.acquisition)
        weights = 1 / (misfit.variances * np.abs(misfit.instrument.gains) ** 2)
        return weights @ np.sum(np.abs(misfit.recorded - predicted) ** 2, axis=(1, 2))

    return (value(0.01) - value(-0.01)) / 0.02


@pytest.mark.parametrize("convention", ["exp(-iwt)", "exp(+iwt)"])
def test_the_derivative_in_the_absorption_matches_finite_differences(convention):
    data, acquisition, truth = case(LOSSY, loss_exponent=-1)
    rig = rigs.Instrument.perfect(dataclasses.replace(acquisition, time_convention=convention), Unknown.ABSORPTION)
    start = 0.8 * np.stack([truth.real, truth.imag])
    misfit = Likelihood.starting_at(data.astype(np.complex64), rig, start).including(3)
    misfit, change = misfit.about(misfit.eta), np.stack([0 * truth.real, truth.real]).astype(np.float32)
    assert -np.vdot(misfit.descent(), change) == pytest.approx(slope(misfit, change, lambda _: rig), rel=0.03)
    region = truth.real > 0
    lower, both = np.tril(misfit.hessian_matrix(region)), misfit.eta * region
    assert (
        relative_error(
            (lower + np.tril(lower, -1).T) @ both[:, region].ravel(), misfit.hessian(both)[:, region].ravel()
        )
        < 1e-3
    )


@pytest.mark.parametrize("free", [Unknown.GAINS | Unknown.ANTENNAS, Unknown.RADIUS, Unknown.SPEED, Unknown.CENTRE])
def test_one_step_of_the_rig_undoes_a_small_change_of_it(free):
    """So its derivatives are those of finite differences, here with antennas that really move."""
    _, acquisition, truth = case()
    eta, perfect, rng = (
        truth.real.astype(np.float32),
        rigs.Instrument.perfect(acquisition, free),
        np.random.default_rng(0),
    )
    lengths = 0.003 * np.array([1, -1, 0.7, 0.5])[: len(perfect.free_lengths)]
    true = perfect.changed(lengths, rng.normal(size=(3, 49 * (Unknown.GAINS in free), 2)) @ [0.03, 0.03j])
    moved = true.with_antennas_moved()
    data = (moved.factors * bpdiff.simulate(eta, moved.acquisition)).astype(np.complex64)
    misfit = Likelihood.starting_at(data, perfect, eta[None]).including(3).about(eta[None])
    found = Projected(misfit, 0).instrument_for(np.zeros_like(eta[None]), 1)
    assert relative_error(found.factors - 1, true.factors - 1) < 0.15


@pytest.mark.parametrize(
    ("free", "polarisation"), [(rigs.NOTHING, "TM"), (rigs.NOTHING, "TE"), (Unknown.ABSORPTION | Unknown.DENSITY, "TM")]
)
def test_each_equation_descends_along_its_finite_differences(free, polarisation):
    data, acquisition, truth = case(frequencies=(1.5, 3), grid_size=32)
    task, eta = Task.of(data.astype(np.complex64), acquisition, Request.of(acquisition)), 0.1 + truth.real / 2
    start = Start(np.stack([eta, eta / 4, eta.T / 2]))
    misfit = Hypothesis(free, start, polarisation=polarisation).likelihood(task).including(2)
    misfit, change = misfit.about(misfit.eta), 0.05 * misfit.eta
    ahead, behind = (np.sum(misfit.about(misfit.eta + sign * change).energies / misfit.variances) for sign in (1, -1))
    assert -np.vdot(misfit.descent(), change) == pytest.approx((ahead - behind) / 2, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fbp", "absorption": True}, "fbp takes no absorption"),
        ({"method": "fwi", "self_calibrate": True}, "fwi takes no self_calibrate"),
        ({"absorption": "yes"}, "Give True, False"),
        ({"self_calibrate": "gain"}, "Did you mean 'gains'"),
        ({"self_calibrate": ["speed", "radius"]}, "same data"),
        ({"background": np.zeros((2, 44, 44))}, "one medium"),
    ],
)
def test_impossible_requests_are_refused(options, message):
    with pytest.raises(bpdiff.BpdiffError, match=message):
        bpdiff.invert(*case()[:2], **{"method": "gauss_newton"} | options)
