import dataclasses

import numpy as np
import pytest
from scipy.special import h1vp, hankel1, jv, jvp

import bpdiff
from bpdiff.physics import symmetry
from bpdiff.physics.green import stencil
from bpdiff.physics.solvers import krylov
from bpdiff.physics.solvers.interface import SOLVERS, OnSupport
from tests.oracles import plain_solver
from tests.support import SMALL_RING, noise_before_a_fit, relative_error

RING = bpdiff.Acquisition(grid_size=40, frequencies=(1.25, 5))


def test_structured_solver_matches_the_authors_data(reference):
    stored = np.load(reference / "forward.npz")
    for ours, theirs in zip(bpdiff.simulate(stored["eta"]).reshape(9, -1), stored["data"].reshape(9, -1), strict=True):
        assert relative_error(ours, theirs) < 1e-4


@pytest.mark.parametrize(("solver", "order"), [("auto", 4), ("sparse_lu", 4), ("sparse_lu", 8)])
def test_each_solver_and_order_matches_the_authors_data(reference, solver, order):
    stored = np.load(reference / "forward.npz")
    data = bpdiff.simulate(stored["eta"][0], bpdiff.Acquisition(frequencies=[10]), solver=solver, order=order)
    assert relative_error(data[0], stored["data_order4"] if order == 4 else stored["data"][0, 2]) < 1e-4


def cylinder(acquisition, radius, contrast):
    """With each cell's share of the disc."""
    x = acquisition.coordinates
    fine = (x[:, None] + (x[1] - x[0]) * (np.arange(8) - 3.5) / 8).ravel()
    return contrast * (np.hypot(fine[:, None], fine) <= radius).reshape(len(x), 8, len(x), 8).mean((1, 3))


def mie_series(acquisition, radius, contrast):
    k = 2 * np.pi * acquisition.frequencies[0] / acquisition.wave_speed
    m, index, size = np.arange(-40, 41), np.sqrt(1 + contrast), k * radius
    inner, slope = jv(m, index * size), index * jvp(m, index * size)
    response = (slope * jv(m, size) - inner * jvp(m, size)) / (inner * h1vp(m, size) - slope * hankel1(m, size))
    sources, receivers = (
        (np.array(points) @ [1, 1j])[:, None] for points in (acquisition.sources, acquisition.receivers)
    )
    incoming = 1j**m if acquisition.source_kind == "plane" else 0.25j * hankel1(m, k * abs(sources))
    far = np.sqrt(2 / (np.pi * k)) * np.exp(-0.25j * np.pi) * (-1j) ** m
    outgoing = far if acquisition.receiver_kind == "far" else hankel1(m, k * abs(receivers))
    return (response * outgoing * np.exp(1j * m * np.angle(receivers))) @ (
        incoming * np.exp(-1j * m * np.angle(sources))
    ).T


def cylinder_error(acquisition, radius, contrast):
    data = bpdiff.simulate(cylinder(acquisition, radius, contrast), acquisition)[0]
    return relative_error(data, mie_series(acquisition, radius, contrast))


@pytest.mark.parametrize(("frequency", "bound"), [(2.5, 0.01), (5, 0.02), (10, 0.06)])
def test_cylinder_matches_the_mie_series(frequency, bound):
    assert cylinder_error(bpdiff.Acquisition(frequencies=[frequency], sources=4), 0.2, 0.2) < bound


@pytest.mark.parametrize("solver", ["auto", "sparse_lu"])
def test_the_total_field_inside_a_cylinder_matches_the_mie_series(solver):
    ring = bpdiff.Acquisition(frequencies=[2.5], grid_size=40, sources=3)
    k, m, index = 5 * np.pi, np.arange(-20, 21), np.sqrt(1.4)
    size, points = 0.2 * k, ring.coordinates + 1j * ring.coordinates[:, None]
    inside = np.abs(points) < 0.2
    amplitudes = 2j / (np.pi * size) * 1j**m
    amplitudes /= jv(m, index * size) * h1vp(m, size) - index * jvp(m, index * size) * hankel1(m, size)
    relative = points[inside, None] / complex(*ring.sources[1])
    exact = (jv(m, index * k * np.abs(relative)) * np.exp(1j * m * np.angle(relative))) @ amplitudes
    assert relative_error(bpdiff.total_field(cylinder(ring, 0.2, 0.4), ring, solver=solver)[0, 1][inside], exact) < 0.01


def test_cylinder_error_falls_as_the_grid_is_refined():
    errors = [
        cylinder_error(bpdiff.Acquisition(frequencies=[5], grid_size=n, sources=4), 0.2, 0.2) for n in (40, 60, 90)
    ]
    assert errors[1] < 0.6 * errors[0] and errors[2] < 0.6 * errors[1]


@pytest.mark.parametrize("receiver_kind", ["point", "far"])
def test_line_sources_in_physical_units_match_the_mie_series(receiver_kind):
    acquisition = bpdiff.Acquisition(
        frequencies=[4e9],
        wave_speed=3e8,
        width=0.1,
        grid_size=48,
        source_kind="line",
        sources=[[0.7, 0.1], [-0.2, 0.5]],
        receiver_kind=receiver_kind,
        receivers=[[0.76, 0], [0, -0.3], [-0.04, 0.03], [-1, -1]],
    )
    assert cylinder_error(acquisition, 0.015, 2.0) < 0.01


@pytest.mark.parametrize("order", stencil.ORDERS)
def test_differences_converge_at_their_order(order):
    def error(size):
        x = np.arange(1, size + 1) / (size + 1)
        second = stencil.difference_matrix(size, order, 2) * (size + 1) ** 2 @ np.sin(2 * np.pi * x)
        return np.abs(second + 4 * np.pi**2 * np.sin(2 * np.pi * x)).max()

    assert np.log2(error(23) / error(47)) > order - 0.3


@pytest.mark.parametrize("order", stencil.ORDERS)
@pytest.mark.parametrize("share", [0.1, 1.0])
@pytest.mark.filterwarnings("error:The iterative solve")
def test_solvers_agree_on_media_of_both_signs_up_to_the_edge(order, share):
    rng = np.random.default_rng(order)
    eta = rng.uniform(-0.9, 1.5, (40, 40)) * (rng.random((40, 40)) <= share)
    acquisition = dataclasses.replace(RING, frequencies=[5])
    direct = bpdiff.simulate(eta, acquisition, solver="sparse_lu", order=order)
    assert relative_error(bpdiff.simulate(eta, acquisition, order=order), direct) < 1e-4


def test_benchmark_baseline_solves_the_same_problem():
    eta = bpdiff.random_media("squares", 1, grid_size=16)[0]
    assert relative_error(bpdiff.simulate(eta, SMALL_RING), plain_solver.simulate(eta, SMALL_RING)) < 1e-4


def test_an_iteration_that_fails_warns_and_falls_back(monkeypatch):
    eta = np.full((40, 40), 2.0)
    direct = bpdiff.simulate(eta, RING, solver="sparse_lu", refinement=1)
    monkeypatch.setattr(krylov, "_MAX_RESTARTS", 1)
    monkeypatch.setitem(SOLVERS, "host", OnSupport(tolerance=1e-12))
    with pytest.warns(UserWarning, match="did not converge"):
        assert relative_error(bpdiff.simulate(eta, RING, refinement=1), direct) < 1e-4


@pytest.mark.parametrize("index", range(8))
def test_rotating_or_mirroring_the_medium_permutes_the_data(index):
    eta = bpdiff.random_media("triangles", 1, grid_size=40)[0]
    data, order = bpdiff.simulate(eta, RING), symmetry.ring_order(40, index)
    moved = bpdiff.simulate(symmetry.transform_image(eta, index), RING)
    assert relative_error(moved, data[:, order][:, :, order]) < 1e-4
    if index == 1:
        assert relative_error(moved, np.roll(data, (10, 10), (1, 2))) < 1e-4


def test_batch_axes_are_kept_and_empty_space_scatters_nothing():
    data = bpdiff.simulate(np.zeros((2, 1, 16, 16)), SMALL_RING)
    assert data.shape == (2, 1, 3, 16, 16) and not data.any()


def test_noise_has_the_papers_size_and_can_be_estimated():
    clean = bpdiff.simulate(bpdiff.random_media("triangles", 8, grid_size=40), RING)
    noisy = bpdiff.add_noise(clean, 0.2, seed=1)
    std = np.array([np.std([part.real, part.imag]) for part in clean.swapaxes(0, 1)])
    for part in (np.real, np.imag):
        np.testing.assert_allclose(part(noisy - clean).std((0, 2, 3)), 0.2 * std, rtol=0.03)
    for data in (noisy - clean, noisy):
        found = np.mean([noise_before_a_fit(one, RING) for one in data], 0)
        np.testing.assert_allclose(found, 0.2 * np.sqrt(2) * std, rtol=0.06)
    np.testing.assert_array_equal(noisy, bpdiff.add_noise(clean, 0.2, seed=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bpdiff.Acquisition(frequencies=[30]), "2.6 grid points per wavelength.*121 points"),
        (lambda: bpdiff.Acquisition(frequencies=[5, 2]), "ascending"),
        (lambda: bpdiff.Acquisition(grid_size=10**6), "512"),
        (lambda: bpdiff.Acquisition(sources=[[0, 0]]), "non-zero length"),
        (lambda: bpdiff.simulate(np.full((80, 80), np.nan)), "NaN"),
        (lambda: bpdiff.simulate(np.full((80, 80), complex(0, np.inf))), "infinity"),
        (lambda: bpdiff.simulate(np.full((80, 80), -1.0)), "above 0"),
        (lambda: bpdiff.simulate(np.full((80, 80), -1 + 1j)), "above 0"),
        (lambda: bpdiff.simulate(np.zeros((64, 64))), "80×80"),
        (lambda: bpdiff.simulate(np.zeros((80, 80)), order=3), "2, 4, 6, 8"),
        (lambda: bpdiff.simulate(np.zeros((80, 80)), solver="sparselu"), "Did you mean 'sparse_lu'"),
    ],
)
def test_bad_physics_is_refused_with_its_cause(call, message):
    with pytest.raises(bpdiff.BpdiffError, match=message):
        call()
