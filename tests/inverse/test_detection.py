"""The detection limit, against trials with the exact data of discs."""

import numpy as np
import pytest

import bpdiff
from benchmarks.rig_cases import acquisition_of, on_grid
from tests.oracles import discs
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle

RING = Rig(circle(5, 1.1), circle(12, 0.9)[:9])
TURNING = Rig(circle(5, 1), circle(5, 1)[:, None] * (0.9 + 1j * np.linspace(-0.6, 0.6, 9)), plane=True)
FREQUENCIES, TRIALS = np.array([1.0, 2.0]), 4000


def exact(scene, rig, is_te):
    places = np.broadcast_to(rig.receivers, (len(rig.sources), rig.receivers.shape[-1]))
    views = [Rig(source[None], own, rig.plane) for source, own in zip(rig.sources, places, strict=True)]
    return np.stack(
        [np.hstack([discs.scattered(scene, view, k, is_te) for view in views]) for k in 2 * np.pi * FREQUENCIES]
    )


@pytest.mark.parametrize(
    ("rig", "radius", "body", "polarisation"),
    [
        (RING, 0.01, 0, "TM"),
        (RING, 0.15, 0, "TM"),
        (RING, 0.06, 0.8, "TM"),
        (RING, 0.06, 0, "TE"),
        (TURNING, 0.1, 0, "TM"),
    ],
    ids=["within a pixel", "large", "inside a body", "TE", "turning"],
)
def test_a_disc_at_the_limit_is_detected_in_half_of_the_trials(rig, radius, body, polarisation):
    acquisition = acquisition_of(rig, frequencies=FREQUENCIES, grid_size=32, polarisation=polarisation)
    rng, (row, column) = np.random.default_rng(0), (18, 12)
    noise = 1e-3 * radius**2 * rng.uniform(1, 3, acquisition.data_shape)
    noise[0, 2] = np.inf
    centre = acquisition.x[column] + 1j * acquisition.y[row]
    without = [Disc(centre, (0.3,), (body,))]
    known = on_grid(without, acquisition).real
    limit = bpdiff.detection_limit(acquisition, noise=noise, radius=radius, background=known)[row, column]

    with_disc = [Disc(centre, (radius, 0.3), (body + float(limit), body))]
    signal = (exact(with_disc, rig, polarisation == "TE") - exact(without, rig, polarisation == "TE")) / noise
    noises = rng.normal(size=(TRIALS, signal.size, 2)) @ [1, 1j] / np.sqrt(2)
    absent, present = (((noises + part) @ signal.ravel().conj()).real for part in (0, signal.ravel()))
    assert np.mean(present > 3 * absent.std()) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    ("changes", "saying"),
    [
        ({"radius": 5}, "same unit"),
        ({"radius": 0}, "radius"),
        ({"noise": 0}, "above 0"),
        ({"noise": np.ones(3)}, "shape"),
        ({"background": np.zeros((9, 9))}, "shape"),
    ],
)
def test_bad_arguments_are_refused(changes, saying):
    with pytest.raises(bpdiff.BpdiffError, match=saying):
        bpdiff.detection_limit(
            bpdiff.Acquisition(grid_size=8, frequencies=[1]), **{"noise": 1, "radius": 0.1} | changes
        )
