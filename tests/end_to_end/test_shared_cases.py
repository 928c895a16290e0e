"""The small cases with known answers that come with the reference files. Their data are exact series."""

import dataclasses

import numpy as np
import pytest
import scipy.signal

import bpdiff
from benchmarks.rigs import error
from tests.support import relative_error

CONTROL = 4.4  # percent: the error on `clean_ring`

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def cases(reference):
    return reference.parent / "cases"


def inverted(path, **options):
    data, acquisition, truth = bpdiff.load_data(path, **options)
    result = bpdiff.invert(data, acquisition, method="gauss_newton")
    assert result.trusted.all()
    return result, truth[0].real


@pytest.mark.parametrize(
    ("name", "most", "named"),
    [
        ("clean_ring", CONTROL + 0.1, ""),
        ("noisy_receiver", 5, "receiver 5 is noisy"),
        ("swapped_ports", 5, "3 and 4 are exchanged"),
        ("glitches", 5, "4 wild values"),
        ("one_way", 6, ""),
        ("bath_drift", 4.5, ""),
        ("aborted_scan", CONTROL + 0.1, ""),
        ("over_the_edge", 3.3, "a square of width"),
        pytest.param("few_antennas", 5, "", marks=pytest.mark.slow),
        pytest.param("conjugated", CONTROL + 0.1, "exp(+iwt)", marks=pytest.mark.slow),
        pytest.param("lossless_bath", 6, "gains", marks=pytest.mark.slow),
    ],
)
def test_a_case_has_its_image(cases, name, most, named):
    result, truth = inverted(cases / f"{name}.npz")
    assert error(result.eta[0], truth) < most and named in result.reports[0]


def test_the_strong_bump_is_simulated(cases):
    data, acquisition, truth = bpdiff.load_data(cases / "strong_bump.npz")
    assert relative_error(bpdiff.simulate(truth, acquisition), data) < 0.03


@pytest.mark.slow
def test_a_rod_may_differ_in_density_alone(cases):
    result, _ = inverted(cases / "density_alone.npz")
    excess = result.density[0] - 1
    assert np.median(excess[excess > excess.max() / 2]) == pytest.approx(0.05, abs=0.003)
    assert (result.gains.frequency == 1).all() and np.abs(result.eta).max() < 0.005


def test_a_bath_given_by_its_speeds_and_losses_gives_the_materials(cases):
    result, truth = inverted(cases / "lossy_bath.npz")
    for rod, permittivity, conductivity in ((truth == truth.max(), 40, 0.7), (truth == truth.min(), 10, 0.15)):
        assert np.median(result.permittivity[0][rod]) == pytest.approx(permittivity, abs=0.5)
        assert np.median(result.conductivity[0][rod]) == pytest.approx(conductivity, abs=0.03)


def test_a_matrix_without_its_diagonal_is_read(cases):
    found, expected = (
        bpdiff.load_data(cases / name, geometry=cases / "clean_ring.toml")
        for name in ("no_diagonal.npy", "clean_ring.npz")
    )
    np.testing.assert_array_equal(found[0], expected[0])
    assert found[1] == expected[1]


def delayed(traces, samples):
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(len(traces))[:, None, None] * samples)
    return np.fft.irfft(turns * np.fft.rfft(traces, axis=0), axis=0)


def demodulated(traces):
    mixer = np.exp(-2j * np.pi * 1.5e5 * 5e-7 * np.arange(len(traces)))[:, None, None]
    return (scipy.signal.hilbert(traces, axis=0) * mixer)[::4]


@dataclasses.dataclass
class Pulses:
    """Saves the scans of the case `pulses` after a change, and gives the error of their image."""

    cases: object
    folder: object

    def __call__(self, of_total=np.asarray, of_both=np.asarray, keys="time_step = 5e-7"):
        total, incident, eta = (np.load(self.cases / "pulses.npz")[name] for name in ("total", "incident", "eta"))
        np.savez(self.folder / "scan.npz", total=of_both(of_total(total)), incident=of_both(incident), eta=eta)
        (self.folder / "scan.toml").write_text(f"{(self.cases / 'pulses.toml').read_text()}\n{keys}")
        result, truth = inverted(self.folder / "scan.npz")
        return error(result.eta[0], truth)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"of_total": lambda total: np.roll(total, 1, axis=0)},
        {"of_total": lambda total: 2 * total},
        {"of_total": lambda total: delayed(total, np.random.default_rng(0).uniform(-1, 1, 20))},
        {"of_both": demodulated, "keys": "time_step = 2e-6\ncarrier = 1.5e5"},
    ],
    ids=["as they stand", "late", "louder", "jitter", "demodulated"],
)
def test_pulses_give_their_image_however_they_were_recorded(cases, tmp_path, change):
    assert Pulses(cases, tmp_path)(**change) < 4.3


def test_clipped_pulses_are_restored_and_named(cases, tmp_path):
    rail = int(0.7 * np.abs(np.load(cases / "pulses.npz")["incident"][:, 10, 0]).max())
    with pytest.warns(UserWarning, match="traces are clipped"):
        assert Pulses(cases, tmp_path)(of_both=lambda scan: scan.clip(-rail, rail)) < 5


@pytest.mark.slow
def test_the_interval_of_an_inclusion_covers_it_and_that_of_its_body_stays_narrow(cases):
    (data,), acquisition, (eta,) = bpdiff.load_data(cases / "inclusion.npz")
    posterior, truth = bpdiff.load_model("general").sample(data, acquisition=acquisition), bpdiff.metrics.blur(eta.real)
    in_core, in_body = ((eta.real > level) & (acquisition.x < 0) for level in (0.64, 0.4))  # the left of two rods
    core, body = map(posterior.mean_over, (in_core, in_body))
    assert core.low < truth[in_core].mean() < core.high and body.low < truth[in_body].mean() < body.high
    assert body.high - body.low < (core.high - core.low) / 10 and posterior.trusted
