"""Antennas on one line cannot tell a medium from its mirror image, and the results say so."""

import numpy as np
import pytest

import bpdiff
from benchmarks.rig_cases import acquisition_of, on_grid, recorded
from bpdiff.inverse.fit import Fit
from bpdiff.inverse.verdict.mirror import equally_likely_mirror, mirror_ambiguity
from bpdiff.media.blur import unblur
from tests.oracles import discs
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig
from tests.support import relative_error

DISC, GRID = Disc(0.1 + 0.25j, (0.12,), (0.2,)), {"frequencies": (1, 2), "grid_size": 20}
LINE = np.concatenate([np.linspace(-1.5, -0.8, 6), np.linspace(0.8, 1.5, 6)]) + 0j
SLANT = np.exp(0.3j)


@pytest.mark.parametrize(
    ("rig", "is_ambiguous"),
    [
        (Rig(LINE, LINE), True),
        (Rig(SLANT * LINE, SLANT * LINE[::2]), True),
        (Rig(np.array([1, -1]) + 0j, LINE, plane=True), True),
        (Rig(np.array([1, 1j]), LINE, plane=True), False),
        (Rig(LINE, np.append(LINE, 1j)), False),
    ],
)
def test_the_doubt_is_raised_where_the_exact_data_of_the_mirror_image_are_the_same(rig, is_ambiguous):
    along = rig.receivers[0] / abs(rig.receivers[0])
    twin = Disc(along**2 * np.conj(DISC.centre), DISC.radii, DISC.contrasts)
    are_same = relative_error(*(discs.scattered([one], rig, 4 * np.pi) for one in (DISC, twin))) < 1e-8
    acquisition = acquisition_of(rig, **GRID)
    assert bool(mirror_ambiguity(on_grid([DISC], acquisition).real, acquisition)) == are_same == is_ambiguous


@pytest.mark.parametrize("height", [-0.5, -0.8])
def test_a_square_on_one_side_of_the_line_has_no_doubt(height):
    acquisition = acquisition_of(Rig(LINE + 1j * height, LINE + 1j * height), **GRID)
    assert not mirror_ambiguity(np.ones((20, 20)), acquisition)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["least_squares", "fwi"])
def test_a_baseline_warns(method):
    data, acquisition, _ = recorded(np.random.default_rng(0), [DISC], Rig(LINE, LINE), **GRID)
    with pytest.warns(UserWarning, match="cannot tell its sides apart"):
        bpdiff.invert(data, acquisition, method=method)


@pytest.mark.slow
def test_samples_lie_on_both_sides_of_a_slanted_line_and_all_fit_the_data():
    data, acquisition, truth = recorded(np.random.default_rng(0), [DISC], Rig(SLANT * LINE, SLANT * LINE), **GRID)
    with pytest.warns(UserWarning, match="cannot tell its sides apart"):
        posterior = bpdiff.load_model("general").sample(data, 4, acquisition=acquisition)
    twin = on_grid([Disc(SLANT**2 * np.conj(DISC.centre), DISC.radii, DISC.contrasts)], acquisition)
    errors = np.array([[relative_error(one, side.real) for side in (truth, twin)] for one in posterior.samples])
    assert (errors < 0.5).sum(0).tolist() == [2, 2] and len(posterior.warnings) == 1
    assert all(posterior.chi_square_of(unblur(one, posterior.blur)) < 2 for one in posterior.samples)


def test_no_mirror_is_taken_that_loses_a_part_of_the_medium():
    off_the_axis = acquisition_of(Rig(LINE + 0.1j, LINE + 0.1j), **GRID)
    disc, low = (on_grid([one], off_the_axis).real for one in (DISC, Disc(-0.4j, (0.08,), (0.2,))))
    assert equally_likely_mirror(Fit(off_the_axis, disc)) and not equally_likely_mirror(Fit(off_the_axis, disc + low))
