"""Signals in time, in Python and in files. The truth is a Gaussian pulse, whose transform is known in closed form."""

import dataclasses

import numpy as np
import pytest
import scipy.io

import bpdiff
from tests.support import command, relative_error

RIG = bpdiff.Acquisition(grid_size=16, frequencies=(1.5, 2, 2.5), sources=3, receivers=4)
GEOMETRY = "grid_size = 16\nsources = 3\nreceivers = 4\nfrequencies = [1.5, 2, 2.5]\n"
CARRIER, WIDTH, STEP, START = 2.0, 0.5, 0.05, -1.0
TIMES = START + STEP * np.arange(400)
DELAYS = np.random.default_rng(0).uniform(2, 4, (4, 3))


def pulses(delays):
    since = TIMES[:, None, None] - delays
    return np.exp(-((since / WIDTH) ** 2)) * np.cos(2 * np.pi * CARRIER * since)


def spectra(delays):
    f = np.reshape(RIG.frequencies, (-1, 1, 1))
    lobes = sum(np.exp(-((np.pi * WIDTH * (f + side * CARRIER)) ** 2)) for side in (-1, 1))
    return np.sqrt(np.pi) * WIDTH / 2 * lobes * np.exp(2j * np.pi * f * delays)


TRACES, FIELDS = pulses(DELAYS), spectra(DELAYS)


@pytest.fixture
def load(tmp_path):
    def load(geometry, options=(), **arrays):
        scipy.io.savemat(tmp_path / "scan.mat", arrays)
        (tmp_path / "scan.toml").write_text(geometry)
        return bpdiff.load_data(tmp_path / "scan.mat", **dict(options))

    return load


def test_traces_give_the_transform_under_either_time_convention():
    assert relative_error(bpdiff.from_traces(TRACES, RIG, time_step=STEP, start=START), FIELDS) < 1e-5
    other = dataclasses.replace(RIG, time_convention="exp(+iwt)")
    assert relative_error(bpdiff.from_traces([TRACES] * 2, other, time_step=STEP, start=START)[1], FIELDS.conj()) < 1e-5


@pytest.mark.parametrize("gate", [(-1, 8), (-np.inf, 8), (DELAYS - 3, DELAYS + 3)])
def test_a_gate_takes_out_a_late_echo(gate):
    with_echo = TRACES + pulses(DELAYS + 9.1)
    assert relative_error(bpdiff.from_traces(with_echo, RIG, time_step=STEP, start=START), FIELDS) > 0.9
    assert relative_error(bpdiff.from_traces(with_echo, RIG, time_step=STEP, start=START, gate=gate), FIELDS) < 1e-4


def test_a_converters_offset_does_not_leak_into_the_fields():
    counts = np.round(2048 + 1000 * TRACES[:233]).astype(np.uint16)
    assert relative_error(bpdiff.from_traces(counts, RIG, time_step=STEP, start=START), 1000 * FIELDS) < 2e-3


def test_a_trace_of_nan_is_an_unmeasured_pair():
    traces = TRACES.copy()
    traces[:, 1, 2] = np.nan
    absent = np.isnan(bpdiff.from_traces(traces, RIG, time_step=STEP))
    assert absent[:, 1, 2].all() and absent.sum() == 3


@pytest.mark.parametrize(
    ("traces", "options", "cause"),
    [
        (TRACES, {"time_step": 5 * STEP}, "holds only noise: the traces hold signal from"),
        (TRACES, {"time_step": 8 * STEP}, "above half the sampling rate"),
        (TRACES, {"gate": (30, 40)}, "holds no time"),
        (TRACES, {"gate": (2.01, 2.02)}, "holds no time"),
        (TRACES, {"start": [0, 1]}, "one number"),
        (TRACES, {"gate": 3}, "first and last time"),
        (TRACES, {"gate": (0, 8), "taper": 2}, "share of the gate"),
        (TRACES.T, {}, "axes in that order"),
        (TRACES + 0j, {}, "are complex"),
        (0 * TRACES, {}, "all zero"),
    ],
)
def test_unusable_traces_are_refused_by_their_cause(traces, options, cause):
    with pytest.raises(bpdiff.BpdiffError, match=cause):
        bpdiff.from_traces(traces, RIG, **{"time_step": STEP} | options)


def test_a_file_of_traces_is_read_by_its_step_or_its_times(load, tmp_path, capsys):
    assert relative_error(load(GEOMETRY + f"time_step = {STEP}\nstart = {START}", data=TRACES)[0][0], FIELDS) < 1e-5
    keys = 'data = "rf"\ntime = "t"\naxes = ["source", "receiver", "time"]'
    assert relative_error(load(GEOMETRY + keys, rf=TRACES.T, t=TIMES)[0][0], FIELDS) < 1e-5
    command("info", tmp_path / "scan.mat")
    assert "The traces hold signal from 0.3" in capsys.readouterr().out


@pytest.mark.parametrize("first", [0, 1])
def test_a_list_of_pairs_stands_for_two_axes(load, first):
    rx, tx = np.random.default_rng(0).permutation(np.indices((4, 3)).reshape(2, -1)[:, 1:], axis=1)
    keys = 'data = "rf"\ntime = "t"\ntx = "tx"\nrx = "rx"\naxes = ["time", "pair"]'
    data, acquisition, _ = load(GEOMETRY + keys, rf=TRACES[:, rx, tx], t=TIMES, rx=rx + first, tx=tx + first)
    assert relative_error(data[0][:, rx, tx], FIELDS[:, rx, tx]) < 1e-5 and not acquisition.mask[0][0]


@pytest.mark.parametrize(
    ("geometry", "cause"),
    [
        (GEOMETRY, "look like signals in time"),
        (GEOMETRY.partition("frequencies")[0] + f"time_step = {STEP}", "Choose a few frequencies in that band"),
        (GEOMETRY + "gate = [0, 1]", "not their times"),
        (GEOMETRY + 'data = "data"\ntime = "uneven"', "equal steps"),
        (GEOMETRY + f'time_step = {STEP}\ntx = "uneven"', "tx and rx go together"),
    ],
)
def test_a_file_of_traces_that_is_not_described_is_refused(load, geometry, cause):
    with pytest.raises(bpdiff.BpdiffError, match=cause):
        load(geometry, data=TRACES, uneven=TIMES**3)


def test_traces_of_one_source_need_their_axes_named(load):
    with pytest.raises(bpdiff.BpdiffError, match="Name their axes"):
        load(f"sources = 1\nreceivers = 4\ntime_step = {STEP}", data=TRACES[..., 0])


def test_limits_apply_to_the_chosen_frequencies_of_a_long_sweep(load):
    sweep, geometry = np.arange(1, 1002) / 10, GEOMETRY.partition("frequencies")[0] + 'frequencies = "f"'
    values = np.exp(1j * sweep[:, None, None] * DELAYS)
    data, acquisition, _ = load(geometry, {"frequencies": [1.5, 2, 2.5]}, data=values, f=sweep)
    assert acquisition == RIG and relative_error(data[0], values[[14, 19, 24]]) < 1e-6
    with pytest.raises(bpdiff.BpdiffError, match=r"1,001 frequencies.*--frequencies"):
        load(geometry, data=values, f=sweep)


@pytest.mark.parametrize("convention", ["exp(-iwt)", "exp(+iwt)"])
def test_demodulated_traces_give_the_fields_of_the_real_ones(convention):
    """The envelope is known in closed form, and needs a quarter of the samples."""
    envelopes = np.exp(-(((TIMES[:, None, None] - DELAYS) / WIDTH) ** 2) - 2j * np.pi * CARRIER * DELAYS)[::4]
    rig, offset = dataclasses.replace(RIG, time_convention=convention), 0.1 - 0.05j
    found = bpdiff.from_traces(envelopes + offset, rig, time_step=4 * STEP, start=START, carrier=CARRIER)
    assert relative_error(found, FIELDS if convention == "exp(-iwt)" else FIELDS.conj()) < 1e-5


@pytest.mark.parametrize(
    ("traces", "carrier", "cause"),
    [(TRACES, 2, "are real"), (TRACES + 0j, 20, "from the carrier"), (TRACES + 0j, -2, "above 0")],
)
def test_a_carrier_that_does_not_suit_the_traces_is_refused(traces, carrier, cause):
    with pytest.raises(bpdiff.BpdiffError, match=cause):
        bpdiff.from_traces(traces, RIG, time_step=STEP, carrier=carrier)


@pytest.mark.parametrize("rails", [(-700, 700), (-2000, 600)])
def test_clipped_samples_are_restored_and_named(rails):
    counts = (2048 + np.round(1000 * TRACES).clip(*rails)).astype(np.uint16)
    with pytest.warns(UserWarning, match="12 of the 12 traces are clipped"):
        found = bpdiff.from_traces(counts, RIG, time_step=STEP, start=START)
    assert relative_error(found, 1000 * FIELDS) < 0.005 < 0.05 < relative_error(counts - 2048.0, 1000 * TRACES)


def test_a_trace_with_too_few_sound_samples_is_left_out():
    loud = TRACES * np.where((np.indices((4, 3)) == 0).all(0), 300, 1)
    with pytest.warns(UserWarning, match="1 are left out"):
        found = bpdiff.from_traces(np.round(1000 * loud).clip(-900, 900), RIG, time_step=STEP, start=START)
    assert np.isnan(found[:, 0, 0]).all() and np.isnan(found).sum() == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("counts", [20, 100, 30000])
def test_rounded_peaks_are_not_taken_for_clipping(counts):
    rng, many = np.random.default_rng(0), dataclasses.replace(RIG, sources=30, receivers=30)
    for delays in (np.full((30, 30), 3.025), rng.uniform(2, 4, (30, 30))):
        for noise in (0, 0.7):
            traces = np.round(counts * pulses(delays) + noise * rng.normal(size=(len(TIMES), 30, 30)))
            assert np.isfinite(bpdiff.from_traces(traces, many, time_step=STEP)).all()


def test_traces_of_transceivers_may_lack_their_diagonal():
    ring = bpdiff.Acquisition(grid_size=16, frequencies=RIG.frequencies, source_kind="line", sources=3, receivers=3)
    delays = DELAYS[:3] + DELAYS[:3].T
    found = bpdiff.from_traces(pulses(delays)[:, [[1, 0, 0], [2, 2, 1]], [0, 1, 2]], ring, time_step=STEP, start=START)
    np.testing.assert_allclose(found, np.where(np.eye(3), np.nan, spectra(delays)), atol=1e-5)
