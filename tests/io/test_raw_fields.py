"""Raw total fields, made from exact data, come back as those data."""

import dataclasses
import re

import numpy as np
import pytest

import bpdiff
from benchmarks.rig_cases import acquisition_of
from tests.oracles import discs
from tests.oracles.discs import Disc
from tests.oracles.rig import TEST_RIG, Rig, circle
from tests.support import relative_error

pytestmark = pytest.mark.filterwarnings("error")

SCENE = [Disc(0.2 + 0.1j, (0.05, 0.15), (0.6, 0.3)), Disc(-0.15 - 0.2j, (0.12,), (0.4,))]
FREQUENCIES = (2.5, 5.0)
LINE = np.linspace(-0.7, 0.7, 16)
RIGS = {
    "ring": TEST_RIG,
    "transceivers": Rig(circle(32, 0.8), circle(32, 0.8)),
    "plane waves": Rig(circle(16, 1), circle(40, 0.9), plane=True),
    "one side": Rig(LINE - 0.7j, LINE - 0.7j),
    "facing": Rig(LINE - 0.7j, LINE + 0.7j),
}


def fields(rig):
    """The incident and the scattered one. A transceiver's own echo is finite."""
    wavenumbers = 2 * np.pi * np.array(FREQUENCIES)
    incident = np.stack([rig.incident(k, rig.receivers) for k in wavenumbers])
    return np.where(np.isfinite(incident), incident, 0.5), np.stack(
        [discs.scattered(SCENE, rig, k) for k in wavenumbers]
    )


def gains(count, seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 2, (2, count)) * np.exp(2j * np.pi * rng.random((2, count)))


def pair_gains(rig):
    return gains(len(rig.receivers), 0)[:, :, None] * gains(len(rig.sources), 1)[:, None]


def error_where_kept(data, truth):
    return relative_error(data[~np.isnan(data)], truth[~np.isnan(data)])


@pytest.mark.parametrize("scale", [1e-30, 3000j])
@pytest.mark.parametrize("name", RIGS)
def test_an_empty_rig_removes_any_gains(name, scale):
    rig = RIGS[name]
    (incident, scattered), g = fields(rig), scale * pair_gains(rig)
    data = bpdiff.calibrate(g * (incident + scattered), acquisition_of(rig, frequencies=FREQUENCIES), g * incident)
    assert relative_error(data, scattered) < 1e-4


@pytest.mark.parametrize(("receivers_differ", "squint"), [(True, 0), (False, 4)])
def test_directional_antennas_are_calibrated_by_their_beams_axis(receivers_differ, squint):
    rig = Rig(circle(18, 5), circle(72, 5.3))
    incident, scattered = fields(rig)
    off_axis = np.angle((rig.sources - rig.receivers[:, None]) / rig.sources)
    horn = np.exp((-3 + 2j) * off_axis**2 + 1j * squint * off_axis)
    g = pair_gains(rig) if receivers_differ else gains(18, 1)[:, None]
    data = bpdiff.calibrate(
        g * (horn * incident + scattered), acquisition_of(rig, frequencies=FREQUENCIES), g * horn * incident
    )
    assert relative_error(data, scattered) < 0.01


@pytest.mark.parametrize("name", ["dielTM_dec8f", "FoamDielExtTM"])
def test_measured_horns_get_the_calibration_that_the_institut_fresnel_prescribes(reference, name):
    """That is by the receiver opposite each emitter, which the reader of those files follows."""
    path = reference.parent / f"fresnel/{name}.txt"
    (prescribed,), acquisition, _ = bpdiff.load_data(path)
    rows = np.loadtxt(path)
    rows = rows[np.isin(1e9 * rows[:, 2], acquisition.frequencies)]
    places = np.searchsorted(acquisition.frequencies, 1e9 * rows[:, 2]), *(rows[:, [1, 0]].T.astype(int) - 1)
    total, incident = np.full((2, *acquisition.data_shape), np.nan, complex)
    total[places], incident[places] = rows[:, 3] - 1j * rows[:, 4], rows[:, 5] - 1j * rows[:, 6]
    assert relative_error(np.nan_to_num(bpdiff.calibrate(total, acquisition, incident)), prescribed) < 0.03


def raw(name, receivers_differ=True):
    """The acquisition, the total field, the incident field and the truth."""
    rig = RIGS[name]
    incident, scattered = fields(rig)
    g = pair_gains(rig) if receivers_differ else gains(len(rig.sources), 1)[:, None]
    return acquisition_of(rig, frequencies=FREQUENCIES), g * (incident + scattered), g * incident, scattered


@pytest.mark.parametrize(("receivers_differ", "bound"), [(False, 0.05), (True, 0.1)])
@pytest.mark.parametrize("name", ["ring", "transceivers", "plane waves"])
def test_without_an_empty_rig_the_pairs_that_pass_by_the_target_serve(name, receivers_differ, bound):
    acquisition, total, _, scattered = raw(name, receivers_differ)
    data = bpdiff.calibrate(total, acquisition)
    assert error_where_kept(data, scattered) < bound and np.isnan(data).mean() < 0.05


def test_on_one_side_the_echo_cannot_be_told_from_the_direct_wave_and_a_warning_says_how_far():
    acquisition, total, _, scattered = raw("one side", receivers_differ=False)
    with pytest.warns(UserWarning, match="without the target") as caught:
        data = bpdiff.calibrate(total, acquisition)
    stated = int(re.search(r"about (\d+)%", str(caught[0].message))[1]) / 100
    assert 0.5 < stated / error_where_kept(data, scattered) < 2


def test_facing_arrays_need_the_empty_rig():
    acquisition, total, _, _ = raw("facing")
    with pytest.raises(bpdiff.BpdiffError, match="without the target"):
        bpdiff.calibrate(total, acquisition)


@pytest.mark.parametrize("has_incident", [False, True])
def test_the_other_time_convention_is_served_if_stated_decided_if_not_and_refused_if_misstated(has_incident, caplog):
    acquisition, total, incident, _ = raw("transceivers")
    other = dataclasses.replace(acquisition, time_convention="exp(+iwt)")
    usual = bpdiff.calibrate(total, acquisition, incident if has_incident else None)
    conjugated = incident.conj() if has_incident else None
    np.testing.assert_allclose(bpdiff.calibrate(total.conj(), other, conjugated), usual.conj(), atol=1e-6)
    np.testing.assert_allclose(bpdiff.calibrate(total.conj(), acquisition, conjugated), usual, atol=1e-6)
    assert "The raw fields go as exp(+iwt)" in caplog.text
    with pytest.raises(bpdiff.BpdiffError, match=r'time_convention = "exp\(\+iwt\)"'):
        bpdiff.calibrate(total.conj(), dataclasses.replace(acquisition, time_convention="exp(-iwt)"), conjugated)


def test_conjugated_plane_waves_could_be_reversed_ones_and_are_refused():
    acquisition, total, incident, _ = raw("plane waves")
    with pytest.raises(bpdiff.BpdiffError, match="given by where they come from"):
        bpdiff.calibrate(total.conj(), acquisition, incident.conj())


def test_scattered_data_in_place_of_total_ones_give_a_warning():
    acquisition, _, _, scattered = raw("ring")
    with pytest.warns(UserWarning, match="not mixed up"):
        bpdiff.calibrate(scattered, acquisition)


@pytest.mark.parametrize("has_incident", [False, True])
def test_a_dead_receiver_is_named_and_left_out(has_incident):
    acquisition, total, incident, scattered = raw("ring")
    rng = np.random.default_rng(0)
    for field in (total, incident):
        field[:, 7] = 1e-4 * rng.standard_normal((2, 24, 2)) @ [1, 1j]
    with pytest.warns(UserWarning, match="receivers 7 "):
        data = bpdiff.calibrate(total, acquisition, incident if has_incident else None)
    assert np.isnan(data[:, 7]).all() and error_where_kept(data, scattered) < 0.1


@pytest.mark.parametrize("filling", [np.nan, 0])
def test_unmeasured_pairs_stay_unmeasured_and_one_empty_rig_serves_all_media(filling):
    acquisition, total, incident, scattered = raw("ring")
    gaps = np.random.default_rng(0).random(total.shape) < 0.2
    media = np.where(gaps, filling, np.stack([total, incident + 2 * (total - incident)]))
    expected = np.where(gaps, np.nan, np.stack([scattered, 2 * scattered]))
    np.testing.assert_allclose(bpdiff.calibrate(media, acquisition, incident), expected, atol=1e-6)


def test_a_wrong_radius_does_not_pass_for_a_beam_pattern():
    _, total, incident, _ = raw("transceivers")
    stated = acquisition_of(Rig(circle(32, 0.72), circle(32, 0.72)), frequencies=FREQUENCIES)
    with pytest.warns(UserWarning, match="positions"):
        bpdiff.calibrate(total, stated, incident)


def test_recordings_that_do_not_belong_together_give_a_warning():
    acquisition, total, incident, _ = raw("transceivers")
    for first, second, cause in [
        (total - incident, incident, "total and not scattered"),
        (total.swapaxes(1, 2), incident, "order"),
        (total[:, ::-1], incident, "order"),
        (incident, incident, "two recordings"),
        (incident, total, "swapped"),
        (incident, incident + 0.1 * (total - incident), "swapped"),
    ]:
        with pytest.warns(UserWarning) as caught:
            bpdiff.calibrate(first, acquisition, second)
        assert cause in str(caught[0].message)


def test_a_reference_scan_may_have_another_scale():
    acquisition, total, incident, scattered = raw("transceivers")
    assert error_where_kept(bpdiff.calibrate(total, acquisition, 2 * incident), scattered) < 0.05


def test_a_source_that_fails_after_the_empty_recording_is_left_out():
    acquisition, total, incident, scattered = raw("ring")
    total[:, :, 3] *= 1e-3
    with pytest.warns(UserWarning, match="sources 3 "):
        assert error_where_kept(bpdiff.calibrate(total, acquisition, incident), scattered) < 1e-4


@pytest.mark.parametrize(("sources", "weakness"), [(24, 0.02), (3, 0)])
def test_a_receiver_that_is_lost_in_the_noise_is_left_out(sources, weakness):
    rig = Rig(circle(sources, 1), circle(48, 1.1))
    (incident, scattered), gain = fields(rig), np.where(np.arange(48) == 5, weakness, 1)[:, None]
    noise = 1e-4 * np.random.default_rng(0).standard_normal((2, *incident.shape, 2)) @ [1, 1j]
    total, incident = gain * np.stack([incident + scattered, incident]) + noise
    with pytest.warns(UserWarning, match="receivers 5 "):
        data = bpdiff.calibrate(total, acquisition_of(rig, frequencies=FREQUENCIES), incident)
    assert error_where_kept(data, scattered) < 0.04


def test_noise_is_not_amplified():
    acquisition, total, incident, scattered = raw("ring", receivers_differ=False)
    rng, gain = np.random.default_rng(0), gains(24, 1)[:, None]
    first, second = 0.05 * scattered.std() * rng.standard_normal((2, *total.shape, 2)) @ [1, 1j]
    data = bpdiff.calibrate(total + gain * first, acquisition, incident + gain * second)
    assert relative_error(data, scattered) < 1.02 * relative_error(scattered + first - second, scattered)


def test_what_cannot_be_calibrated_is_refused():
    acquisition, total, incident, _ = raw("ring")
    for arguments, cause in [
        ((total, dataclasses.replace(acquisition, receiver_kind="far")), "Far-field"),
        ((np.stack([total] * 3), acquisition, np.stack([incident] * 2)), "one for each"),
        ((total.real, acquisition), "real"),
        ((total, acquisition, incident.swapaxes(1, 2)), "transposed"),
        ((np.where(np.eye(48, 24), np.inf, total), acquisition), "infinity"),
        ((0 * total, acquisition), "No pair"),
    ]:
        with pytest.raises(bpdiff.BpdiffError, match=cause):
            bpdiff.calibrate(*arguments)


def test_reciprocity_gives_the_pairs_that_were_measured_one_way():
    incident, scattered = fields(RIGS["transceivers"])
    one_way = np.tril(pair_gains(RIGS["transceivers"]), -1)
    acquisition = acquisition_of(RIGS["transceivers"], frequencies=FREQUENCIES)
    data = bpdiff.calibrate(one_way * (incident + scattered), acquisition, one_way * incident)
    assert np.triu(~np.isnan(data)).sum() > 0.95 * np.triu(np.ones(data.shape), 1).sum()
    assert error_where_kept(data, scattered) < 1e-4
