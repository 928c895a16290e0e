"""Strong media, whose waves the stated grid does not resolve. The truth is the exact series of layered discs."""

import dataclasses

import numpy as np
import pytest

import bpdiff
from benchmarks.rig_cases import acquisition_of, on_grid
from bpdiff import resources
from bpdiff.media.families import PAPER_FAMILIES
from bpdiff.physics.refinement import cell_means, may_need_refinement, refined_medium
from tests.oracles import discs
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle
from tests.support import command, datasets, relative_error

RIG = Rig(circle(4, 1), circle(12, 1.1))
RING = acquisition_of(RIG, frequencies=[5], grid_size=33)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def bump(peak, layers=60):
    """A cosine profile of radius 0.3, in layers far thinner than a pixel."""
    outer = np.linspace(0, 0.3, layers + 1)[1:]
    contrasts = peak * np.cos(np.pi / 2 * (outer - outer[0] / 2) / 0.3) ** 2
    return [Disc(0.03 + 0.02j, tuple(outer), tuple(contrasts))]


@pytest.mark.parametrize("peak", [3, 5])
def test_a_smooth_strong_bump_is_within_three_percent_of_its_series(peak):
    eta, exact = on_grid(bump(peak), RING).real, discs.scattered(bump(peak), RIG, 10 * np.pi)
    assert relative_error(bpdiff.simulate(eta, RING)[0], exact) < 0.03
    assert relative_error(bpdiff.simulate(eta, RING, refinement=1)[0], exact) > 0.06


@pytest.mark.parametrize("contrast", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_strong_te_disc_converges_and_is_near_its_series(contrast):
    """The pixels do not quite determine the disc, so its series is a little further off than the converged field."""
    scene, rig = [Disc(0.03 + 0.02j, (0.22,), (contrast,))], dataclasses.replace(RING, polarisation="TE")
    eta, exact = on_grid(scene, rig).real, discs.scattered(scene, RIG, 10 * np.pi, transverse_electric=True)
    data = bpdiff.simulate(eta, rig)[0]
    assert relative_error(data, exact) < 0.05 < 0.3 < relative_error(bpdiff.simulate(eta, rig, refinement=1)[0], exact)
    assert relative_error(data, bpdiff.simulate(eta, rig, refinement=9)[0]) < 0.03


def test_a_heavy_rod_is_near_its_series_though_its_waves_are_long():
    scene, rig = [Disc(0, (0.2,), (0.0,), (6.0,))], dataclasses.replace(RING, frequencies=[2])
    density = 1 + on_grid([Disc(0, (0.2,), (5.0,))], rig).real
    data, exact = bpdiff.simulate(0 * density, rig, density=density)[0], discs.scattered(scene, RIG, 4 * np.pi)
    plain, converged = (bpdiff.simulate(0 * density, rig, density=density, refinement=own)[0] for own in (1, 10))
    assert relative_error(data, converged) < 0.03 and relative_error(data, exact) < relative_error(plain, exact) / 2


def test_the_stencils_dispersion_over_many_wavelengths_is_refined_away():
    scene, rig = [Disc(0, (0.35,), (0.05,))], Rig(circle(1, 1), circle(30, 1.1))
    acquisition = acquisition_of(rig, frequencies=[30], grid_size=122)
    data = bpdiff.simulate(on_grid(scene, acquisition).real, acquisition)[0]
    assert relative_error(data, discs.scattered(scene, rig, 60 * np.pi)) < 0.01


@pytest.mark.parametrize("family", PAPER_FAMILIES)
def test_the_papers_media_keep_the_papers_grid(family):
    ring, media = bpdiff.Acquisition(), bpdiff.random_media(family, 500)
    assert not any(may_need_refinement(eta, None, ring, 2) for eta in media)


def test_a_medium_beyond_the_papers_is_refined_on_its_ring_too():
    assert may_need_refinement(on_grid(bump(3), bpdiff.Acquisition()).real, None, bpdiff.Acquisition(), 2)


def test_each_medium_and_frequency_gets_the_grid_that_it_needs():
    rig, strong = dataclasses.replace(RING, frequencies=[1, 5]), on_grid(bump(3), RING).real
    media = np.stack([strong / 20, strong])
    data, plain = bpdiff.simulate(media, rig), bpdiff.simulate(media, rig, refinement=1)
    np.testing.assert_array_equal((data == plain).all((2, 3)), [[True, True], [True, False]])
    np.testing.assert_array_equal(data[1], bpdiff.simulate(strong, rig))


def test_the_field_inside_is_refined_too_and_keeps_the_stated_grid():
    eta, finer = on_grid(bump(3), RING).real, dataclasses.replace(RING, grid_size=97)
    converged = bpdiff.total_field(on_grid(bump(3), finer).real, finer, refinement=1)[..., ::3, ::3]
    assert relative_error(bpdiff.total_field(eta, RING), converged) < 0.03


@pytest.mark.parametrize("factor", [3, 5])
def test_a_refined_medium_keeps_its_pixels_means_its_range_and_its_empty_space(factor):
    """With an odd factor, each cell is made of whole fine ones."""
    eta = on_grid([Disc(0.1, (0.1, 0.22), (-0.9, 2))], RING).real
    fine = refined_medium(eta, factor)
    assert relative_error(cell_means(fine, len(eta)), eta) < 0.02
    assert np.float32(-0.9) <= fine.min() < fine.max() <= 2 and not fine[:, : 9 * factor].any()


def test_a_refinement_that_does_not_fit_is_refused_with_what_would(monkeypatch):
    bpdiff.simulate(np.zeros((33, 33)), RING)
    monkeypatch.setattr(resources, "total_memory", lambda: 4e6)
    with pytest.raises(bpdiff.BpdiffError, match=r"a grid \d times as fine.*What fits is a square.*refinement=\d"):
        bpdiff.simulate(on_grid(bump(5), RING).real, RING)


@pytest.mark.parametrize("refinement", [0, 1.5, True])
def test_a_refinement_is_a_whole_number(refinement):
    with pytest.raises(bpdiff.BpdiffError, match="refinement is"):
        bpdiff.simulate(np.zeros((33, 33)), RING, refinement=refinement)


def test_the_command_refines_unless_it_is_told_not_to(tmp_path):
    ring = bpdiff.Acquisition(grid_size=24, frequencies=[4])
    np.save(tmp_path / "bump.npy", eta := on_grid(bump(4), ring).real)
    for name, flags, refinement in (("auto.h5", [], None), ("plain.h5", ["--refinement=1"], 1)):
        command("simulate", "--media", tmp_path / "bump.npy", "--frequencies=4", "--output", tmp_path / name, *flags)
        expected = bpdiff.simulate(eta, ring, refinement=refinement)
        np.testing.assert_array_equal(datasets(tmp_path / name)["data"][0], expected)


def test_the_papers_ring_is_refined_where_the_grid_is_coarser_than_the_papers():
    ring = bpdiff.Acquisition(grid_size=20, frequencies=[4.5], sources=4)
    eta = on_grid([Disc(0, (0.35,), (1.0,))], ring).real
    converged = bpdiff.simulate(eta, ring, refinement=6)
    assert relative_error(bpdiff.simulate(eta, ring), converged) < 0.03
    assert relative_error(bpdiff.simulate(eta, ring, refinement=1), converged) > 0.3
