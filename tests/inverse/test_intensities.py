"""Data without phase, from the exact fields of discs."""

import dataclasses

import jax
import numpy as np
import pytest

import bpdiff
from benchmarks.rig_cases import acquisition_of, on_grid
from bpdiff import metrics
from tests.oracles import discs
from tests.oracles.rig import Rig, circle
from tests.support import relative_error

SCENE = [discs.Disc(0.15 + 0.1j, (0.2,), (0.4,)), discs.Disc(-0.22 - 0.2j, (0.12,), (-0.25,))]
RING = Rig(circle(12, 2), circle(48, 2.2))
RIG = acquisition_of(RING, frequencies=[1.5, 2.5, 3.5], grid_size=28)
TRUTH = on_grid(SCENE, RIG).real
DIRECT = np.array([RING.incident(2 * np.pi * f, RING.receivers) for f in RIG.frequencies])
ECHOES = np.array([discs.scattered(SCENE, RING, 2 * np.pi * f) for f in RIG.frequencies])
GAINS = np.outer(*(np.exp(np.random.default_rng(count).normal(0, 0.4, count)) for count in (48, 12)))
TOTAL, INCIDENT = GAINS * abs(DIRECT + bpdiff.add_noise(ECHOES, 0.03)) ** 2, GAINS * abs(DIRECT) ** 2


def error_of(result):
    return metrics.rrmse(metrics.blur(result.eta), metrics.blur(TRUTH))


def inverted(data, **options):
    return bpdiff.invert(data, RIG, method="gauss_newton", **options)


def test_intensities_with_unknown_gains_give_nearly_the_image_of_the_field():
    result = inverted(bpdiff.Intensities(TOTAL, INCIDENT))
    assert result.trusted and error_of(result) < 1.5 * error_of(inverted(bpdiff.add_noise(ECHOES, 0.03)))
    assert result.acquisition.detector == "intensity" and 0.6 < result.chi_square < 1.3


def test_the_detector_records_the_change_of_the_modulus_and_born_is_its_derivative():
    rig, change = dataclasses.replace(RIG, detector="intensity"), np.random.default_rng(0).normal(size=TRUTH.shape)
    assert relative_error(bpdiff.simulate(TRUTH, rig), abs(DIRECT + ECHOES) - abs(DIRECT)) < 0.04
    born, data = bpdiff.Born(rig, background=TRUTH), ECHOES.real + 0j
    ahead, behind = (bpdiff.simulate(TRUTH + step * change, rig, refinement=1) for step in (0.01, -0.01))
    assert relative_error(born(change), (ahead - behind) / 0.02) < 0.01
    assert np.vdot(born(change), data).real == pytest.approx(np.vdot(change, born.adjoint(data)), rel=1e-3)


@pytest.mark.slow
def test_the_likelihood_is_that_of_gaussian_noise_on_the_intensities():
    clean = abs(DIRECT + bpdiff.simulate(TRUTH, RIG, refinement=1)) ** 2
    std = 0.01 * clean.mean()
    normal = np.random.default_rng(0).normal(size=clean.shape)
    problem = bpdiff.InverseProblem(
        bpdiff.Intensities(clean + std * normal, abs(DIRECT) ** 2), RIG, noise=std, solver="auto"
    )
    assert problem.log_likelihood(TRUTH) == pytest.approx(-np.sum(normal**2) / 2, rel=0.02)
    half = (TRUTH / 2).astype(np.float32)
    step = problem.linearised(half).prox(half, 1e-12) - half
    assert relative_error(jax.grad(problem.log_likelihood)(half)[half == 0], step[half == 0] / 1e-12) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The medium was still changing")
def test_directional_antennas_are_found_in_the_incident_intensities():
    """Their direct wave falls off the axis, and its phase there is unknown."""
    turns = np.angle(-RING.receivers[:, None] / RING.sources)
    direct = DIRECT * np.exp(-(4 + 1.5j) * turns**2)
    result = inverted(bpdiff.Intensities(GAINS * abs(direct + ECHOES) ** 2, GAINS * abs(direct) ** 2), absorption=False)
    assert result.acquisition.beam_angle == pytest.approx(np.sqrt(-np.log(0.85) / 4), abs=0.03)
    assert error_of(result) < 0.2


@pytest.mark.parametrize(
    ("total", "incident", "message"),
    [
        (np.sqrt(TOTAL), np.sqrt(INCIDENT), "moduli.*Square"),
        (DIRECT + ECHOES, DIRECT, "real numbers"),
        (10 * np.log10(TOTAL), 10 * np.log10(INCIDENT), "decibels"),
        (TOTAL, INCIDENT[:, :5], "one for each"),
        (TOTAL[:2], INCIDENT[:2], "axes in that order"),
    ],
)
def test_a_mistake_is_named(total, incident, message):
    with pytest.raises(bpdiff.BpdiffError, match=message):
        inverted(bpdiff.Intensities(total, incident))


def test_what_needs_the_phase_says_so():
    with pytest.raises(bpdiff.BpdiffError, match="these data are intensities"):
        bpdiff.invert(bpdiff.Intensities(TOTAL, INCIDENT), RIG, method="fbp")
    with pytest.raises(bpdiff.BpdiffError, match="complex field"):
        bpdiff.invert(ECHOES, dataclasses.replace(RIG, detector="intensity"), method="gauss_newton")
    with pytest.raises(bpdiff.BpdiffError, match='detector="intensity"'):
        inverted(ECHOES.real + 0j)
    for unknowns in ("gains", True):
        with pytest.raises(bpdiff.BpdiffError, match="cannot calibrate"):
            inverted(bpdiff.Intensities(TOTAL, INCIDENT), self_calibrate=unknowns)


def test_counts_that_happen_to_be_equal_are_measured_and_noise_can_be_added():
    counts = bpdiff.Intensities(np.rint(50 * TOTAL / INCIDENT).astype(np.uint8), np.uint8(50))
    assert np.mean(counts.total == 50) > 0.1 and counts.as_data(RIG)[0].all()
    clean, noisy = (one.amplitudes() for one in (counts, bpdiff.add_noise(counts, 0.1)))
    assert np.std(noisy - clean) == pytest.approx(0.1 * clean.std(), rel=0.1)
    sinogram = bpdiff.Intensities(TOTAL[0], INCIDENT[0])  # (view, x)
    assert bpdiff.add_noise(sinogram, 0.1).total.shape == TOTAL[0].shape


def test_a_file_of_intensities_or_of_moduli_is_read(tmp_path):
    geometry = f"frequencies = {list(RIG.frequencies)}\ngrid_size = 28\nsource_kind = 'line'\n"
    (tmp_path / "scan.toml").write_text(
        geometry + "sources = {count = 12, radius = 2}\nreceivers = {count = 48, radius = 2.2}"
    )
    expected, rig = bpdiff.Intensities(TOTAL, INCIDENT).as_data(RIG)
    for total, incident in ((TOTAL, INCIDENT), (np.sqrt(TOTAL + 0j), np.sqrt(INCIDENT + 0j))):
        np.savez(tmp_path / "scan.npz", total=total, incident=incident)
        data, acquisition, _ = bpdiff.load_data(tmp_path / "scan.npz")
        assert repr(acquisition) == repr(rig) and relative_error(data[0], expected) < 1e-5


@pytest.mark.slow
def test_general_samples_intensities():
    posterior = bpdiff.load_model("general").sample(bpdiff.Intensities(TOTAL, INCIDENT), 8, acquisition=RIG)
    assert posterior.trusted and metrics.coverage(posterior.samples, metrics.blur(TRUTH)) > 0.8
    assert metrics.rrmse(posterior.mean, metrics.blur(TRUTH)) < 0.07


@pytest.mark.slow
def test_a_prior_samples_intensities():
    rig = bpdiff.Acquisition(grid_size=24, frequencies=[1.5, 3], sources=16, receivers=48, detector="intensity")
    eta = 0.2 * bpdiff.random_media("cells", 1, grid_size=24, seed=1)[0]
    clean = bpdiff.simulate(eta, rig)
    data = clean + 0.03 * clean.std() * np.random.default_rng(0).standard_normal(clean.shape)
    posterior = bpdiff.load_model("cells_prior").sample(data, 2, acquisition=rig, num_steps=40)
    assert posterior.trusted and posterior.chi_square.max() < 1.5 * posterior.chi_square_of(eta)


def test_the_shared_case_of_two_rods(reference):
    data, acquisition, media = bpdiff.load_data(reference.parent / "cases/intensities.npz")
    result = bpdiff.invert(data, acquisition, method="gauss_newton")
    assert result.trusted.all() and metrics.rrmse(metrics.blur(result.eta), metrics.blur(media)) < 0.06


@pytest.mark.slow
def test_a_container_in_the_incident_recording_is_taken_out_once_it_is_given_as_the_background():
    beaker, filled = ([discs.Disc(0.05, (0.15, 0.38), (core, 0.15))] for core in (0.15, 0.3))
    total, incident = (
        GAINS * abs(DIRECT + [discs.scattered(scene, RING, 2 * np.pi * f) for f in RIG.frequencies]) ** 2
        for scene in (filled, beaker)
    )
    for reference in (incident, INCIDENT):
        result = inverted(bpdiff.Intensities(total, reference), background=on_grid(beaker, RIG).real)
        assert result.trusted and result.eta[13:15, 14:16].mean() == pytest.approx(0.3, abs=0.02)
    with pytest.warns(UserWarning, match="unexplained"):
        unaware = inverted(bpdiff.Intensities(total, incident))
    assert not unaware.trusted and unaware.acquisition.beam_angle is None
