"""The two independent solvers against each other and against the laws of physics, and bpdiff's against them."""

import functools

import numpy as np
import pytest

import bpdiff
from benchmarks.rig_cases import acquisition_of
from tests.oracles import discs, moments, spheres
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle
from tests.support import relative_error

K = 2 * np.pi * 2.5
LOSSLESS = [
    Disc(0.2 + 0.1j, (0.05, 0.15), (1.0, 0.3)),
    Disc(-0.15 - 0.2j, (0.12,), (0.6,)),
    Disc(-0.2j + 0.1, (0.1,), (-0.3,)),
]
LOSSY = [Disc(0.2 + 0.1j, (0.05, 0.15), (1 + 0.1j, 0.3 + 0.2j)), Disc(-0.15 - 0.2j, (0.12,), (0.6 + 0.3j,))]
RIGS = {"line": Rig(circle(3, 1), circle(7, 1.1)), "plane": Rig(circle(3, 1), circle(7, 1.1), plane=True)}


@pytest.mark.parametrize("rig", RIGS.values(), ids=RIGS)
def test_moments_converge_to_the_series_for_lossy_discs_in_a_lossy_background(rig):
    k, contrast = K * (1 + 0.02j), functools.partial(discs.contrast_at, LOSSY)
    exact = discs.scattered(LOSSY, rig, k)
    coarse, fine = (relative_error(moments.scattered(contrast, rig, k, cells), exact) for cells in (40, 80))
    assert fine < 0.01 and fine < coarse / 3


def test_the_series_is_reciprocal():
    data = discs.scattered(LOSSY, Rig(circle(9, 0.8), circle(9, 0.8)), K * (1 + 0.02j))
    assert relative_error(data.T, data) < 1e-10


def outflow(scene):
    """The power that leaves a circle, Im ∮ conj(u) ∂u/∂r, as a share of what is scattered."""
    inner, outer = (Rig(circle(1, 1), circle(128, radius), plane=True) for radius in (0.8, 0.8 + 1e-5))
    waves = [discs.scattered(scene, rig, K) for rig in (inner, outer)]
    totals = [wave + rig.incident(K, rig.receivers) for wave, rig in zip(waves, (inner, outer), strict=True)]
    return np.vdot(*totals).imag / np.vdot(*waves).imag


def test_lossless_discs_keep_the_power_and_lossy_ones_take_some():
    assert abs(outflow(LOSSLESS)) < 1e-4 and outflow(LOSSY) < -0.1


@pytest.mark.parametrize("rig", RIGS.values(), ids=RIGS)
def test_simulate_matches_the_series_for_several_discs(rig):
    acquisition = acquisition_of(rig, frequencies=[2.5])
    eta = moments.cell_means(functools.partial(discs.contrast_at, LOSSLESS), acquisition.coordinates).real
    assert relative_error(bpdiff.simulate(eta, acquisition)[0], discs.scattered(LOSSLESS, rig, K)) < 0.01


SPHERE = spheres.Sphere((0.05, -0.02, 0.04), (0.15, 0.3), (0.8, 0.3))


def test_a_lossless_sphere_returns_each_harmonic_whole_and_one_without_contrast_scatters_nothing():
    assert np.allclose(abs(1 + 2 * spheres.coefficients(SPHERE, 15)), 1)
    assert np.allclose(spheres.coefficients(spheres.Sphere((0, 0, 0), (0.1, 0.3), (0, 0)), 15), 0)


@pytest.mark.parametrize("plane", [False, True])
def test_a_faint_sphere_scatters_as_the_born_integral_says(plane):
    k, axis = 9.0, np.linspace(-0.4, 0.4, 41)
    faint = spheres.Sphere(SPHERE.centre, SPHERE.radii, (2e-4, 1e-4))
    sources, receivers = np.array([[0, 0.6, 0.8], [1, 0, 0]]), np.array([[0.3, -0.9, 0.2], [-1, 0.2, 0.5], [0, 0, 2]])
    points = np.stack(np.meshgrid(axis, axis, axis, indexing="ij")[::-1], -1).reshape(-1, 3)

    def green(places):
        distances = np.linalg.norm(places[:, None] - points, axis=-1)
        return np.exp(1j * k * distances) / (4 * np.pi * distances)

    sent = np.exp(1j * k * sources @ points.T) if plane else green(sources)
    born = k**2 * 0.02**3 * (green(receivers) * spheres.voxel_means(faint, axis, axis, axis, 2).ravel()) @ sent.T
    assert np.linalg.norm(spheres.scattered(faint, k, sources, receivers, plane) - born) < 0.01 * np.linalg.norm(born)


def test_the_sinogram_of_a_sphere_is_its_field_where_no_evanescent_wave_is_left():
    """The lens ends at grazing waves, and that rim leaves a ripple of a few percent."""
    k, x = 20.0, 0.1 * (np.arange(5) - 2)
    receivers = np.stack([x, 0 * x, 0 * x + 3], axis=1)
    field = spheres.scattered(SPHERE, k, [[0, 0, 1]], receivers, plane=True)[:, 0] / np.exp(3j * k)
    np.testing.assert_allclose(spheres.sinogram(SPHERE, k, [0], (1, 5), 0.1, focus=3)[0, 0] - 1, field, rtol=0.04)
