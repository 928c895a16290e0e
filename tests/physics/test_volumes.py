"""The scalar equation in three dimensions, against the series of a layered sphere."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bpdiff
from bpdiff import resources
from bpdiff.physics.arguments import spread_around
from tests.oracles import spheres
from tests.support import relative_error

SPHERE = spheres.Sphere((0.1, -0.05, 0.02), (0.35, 0.75), (0.4 + 0.05j, 0.2))
SMALL = bpdiff.Acquisition(
    frequencies=[1, 1.5], grid_size=10, sources=3, receivers=5, source_kind="point", centre=(0, 0, 0)
)
BUMP = spheres.voxel_means(spheres.Sphere((0.05, 0, 0), (0.35,), (0.4,)), SMALL.x, SMALL.y, SMALL.z).astype(np.float32)


def error_of_sphere(grid_size, source_kind="point", receiver_kind="point", **fields):
    """In a cube of width 2 that is three wavelengths wide. Some of the point receivers are in its corners."""
    plane, far = source_kind == "plane", receiver_kind == "far"
    sources, receivers = (1 if plane else 2.5) * spread_around(3, 3), (1 if far else 1.3) * spread_around(30, 3)
    kinds = {"source_kind": source_kind, "receiver_kind": receiver_kind}
    rig = bpdiff.Acquisition(
        frequencies=[1.5], width=2, grid_size=grid_size, sources=sources, receivers=receivers, **kinds | fields
    )
    exact = spheres.scattered(SPHERE, 3 * np.pi + 1j * rig.attenuation, sources, receivers, plane, far)
    return relative_error(
        bpdiff.simulate(spheres.voxel_means(SPHERE, rig.x, rig.y, rig.z), rig, refinement=1)[0], exact
    )


@pytest.mark.parametrize("kinds", [("point", "point"), ("plane", "point"), ("plane", "far"), ("point", "far")])
def test_a_layered_sphere_scatters_as_its_series_says_at_eight_points_a_wavelength(kinds):
    assert error_of_sphere(25, *kinds, centre=(0.1, 0, -0.1)) < 0.005


def test_so_it_does_in_a_lossy_background():
    assert error_of_sphere(25, attenuation=0.4) < 0.005


def test_the_error_falls_at_least_as_the_square_of_the_spacing():
    assert error_of_sphere(27) < error_of_sphere(14) / 4


def test_exchanging_source_and_receiver_changes_nothing():
    rig = dataclasses.replace(SMALL, receivers=SMALL.sources, width=1.2)
    data = bpdiff.simulate(BUMP, rig)
    assert relative_error(data.swapaxes(1, 2), data) < 1e-4


@pytest.mark.parametrize("loss", [0, 0.3])
def test_the_power_taken_from_the_beam_is_scattered_or_absorbed(loss):
    """The optical theorem: (4π/k) Im f(forwards) = ∫ |f|² dΩ + k ∫ Im η |u|² dV."""
    directions, k = spread_around(200, 3), 4 * np.pi
    rig = bpdiff.Acquisition(
        frequencies=[2], grid_size=20, sources=directions[:1], receivers=directions, receiver_kind="far"
    )
    eta = spheres.voxel_means(spheres.Sphere((0, 0, 0), (0.35,), (0.5 + 1j * loss,)), rig.x, rig.y, rig.z)
    amplitudes, field = bpdiff.simulate(eta, rig)[0, :, 0], bpdiff.total_field(eta, rig)[0, 0]
    absorbed = k * np.sum(eta.imag * abs(field) ** 2) * rig.grid.spacing**3
    assert 4 * np.pi / k * amplitudes[0].imag == pytest.approx(
        4 * np.pi * np.mean(abs(amplitudes) ** 2) + absorbed, rel=0.01
    )


def test_the_other_time_convention_conjugates_the_data():
    other, eta = dataclasses.replace(SMALL, time_convention="exp(+iwt)"), BUMP * (1 + 0.2j)
    assert relative_error(bpdiff.simulate(eta.conj(), other).conj(), bpdiff.simulate(eta, SMALL)) < 1e-4


@pytest.mark.slow
def test_a_strong_sphere_is_solved_on_a_finer_grid():
    sphere = spheres.Sphere((0, 0, 0), (0.3,), (2.0,))
    rig = dataclasses.replace(SMALL, frequencies=[1.6], grid_size=9, sources=1)
    exact = spheres.scattered(sphere, 3.2 * np.pi, rig.sources, rig.receivers)
    eta = spheres.voxel_means(sphere, rig.x, rig.y, rig.z)
    coarse, refined = (relative_error(bpdiff.simulate(eta, rig, refinement=factor)[0], exact) for factor in (1, None))
    assert refined < 0.6 * coarse


def test_born_is_the_derivative_and_has_its_adjoint():
    rng, born = np.random.default_rng(0), bpdiff.Born(SMALL, background=BUMP)
    change, data = rng.normal(size=(2, 10, 10, 10)), rng.normal(size=(2, *SMALL.data_shape, 2)) @ [1, 1j]
    ahead, behind = (bpdiff.simulate(BUMP + step * change, SMALL, refinement=1) for step in (0.02, -0.02))
    assert relative_error(born(change), (ahead - behind) / 0.04) < 0.01
    assert np.vdot(born(change), data).real == pytest.approx(np.vdot(change, born.adjoint(data)), rel=1e-3)


@pytest.mark.parametrize("solver", ["host", pytest.param("jax", marks=pytest.mark.slow)])
def test_jax_has_the_hosts_data_and_the_gradient_of_the_likelihood(solver):
    data, half = bpdiff.simulate(BUMP, SMALL, refinement=1), jnp.asarray(BUMP / 2)
    problem = bpdiff.InverseProblem(data, SMALL, noise=1e-3, solver=solver)
    (at_truth, _), (_, gradient) = map(jax.jit(jax.value_and_grad(problem.log_likelihood)), (jnp.asarray(BUMP), half))
    expected = 2e6 * bpdiff.Born(SMALL, background=half).adjoint(data - bpdiff.simulate(half, SMALL, refinement=1))
    assert at_truth > -1e-3 and relative_error(gradient, expected) < 1e-3
    assert problem.linearised(half).hessian(half).shape == BUMP.shape


@pytest.mark.slow
def test_what_stays_two_dimensional_is_refused_by_name():
    data = bpdiff.simulate(BUMP, SMALL)
    refusals = {
        "density": lambda: bpdiff.simulate(BUMP, SMALL, density=1 + BUMP),
        "with a density": lambda: bpdiff.invert(data, SMALL, method="gauss_newton", density=True),
        "TE": lambda: dataclasses.replace(SMALL, polarisation="TE"),
        "sparse_lu": lambda: bpdiff.simulate(BUMP, SMALL, solver="sparse_lu"),
        "fbp": lambda: bpdiff.invert(data, SMALL, method="fbp"),
        "network": lambda: bpdiff.load_model("triangles_equinet").sample(data, acquisition=SMALL),
        "A prior": lambda: bpdiff.load_model("cells_prior").estimate(data, acquisition=SMALL),
        "prior": lambda: bpdiff.invert(
            data, SMALL, method="gauss_newton", regulariser=bpdiff.load_model("cells_prior")
        ),
        "Training": lambda: bpdiff.train(bpdiff.DiffusionPrior(), media="cells", acquisition=SMALL),
    }
    for name, refused in refusals.items():
        with pytest.raises(bpdiff.BpdiffError, match=f"{name}.* two-dimensional"):
            refused()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"sources": np.eye(3), "receivers": np.eye(2)}, r"rows of \(x, y, z\)"),
        ({"sources": np.eye(3), "source_kind": "line"}, "3 dimensions.*point"),
        ({"sources": np.eye(2), "source_kind": "point"}, "2 dimensions.*line"),
        ({"sources": np.eye(3), "centre": (1, 2)}, r"Give \(x, y, z\)"),
        ({"wavelengths": [0.4, 0.6]}, "longest to the shortest"),
        ({"wavelengths": [0.4], "frequencies": [1]}, "in place of frequencies"),
        ({"refractive_index": 1.3, "wave_speed": 2}, "in place of wave_speed"),
    ],
)
def test_a_rig_that_contradicts_itself_is_refused(fields, message):
    with pytest.raises(bpdiff.BpdiffError, match=message):
        bpdiff.Acquisition(**fields)


def test_a_volume_that_cannot_fit_is_refused_with_a_size_that_does(monkeypatch):
    monkeypatch.setattr(resources, "total_memory", lambda: 4e6)
    large = dataclasses.replace(SMALL, grid_size=64, width=6.3, sources=2, receivers=2)
    with pytest.raises(bpdiff.BpdiffError, match=r"grid_size of \d+ would fit") as refusal:
        bpdiff.simulate(np.zeros(large.grid.shape), large)
    size = int(str(refusal.value).split("grid_size of ")[1].split()[0])
    fitting, too_large = (dataclasses.replace(large, grid_size=n, width=0.1 * (n - 1)) for n in (size, size + 1))
    assert not bpdiff.simulate(np.zeros(fitting.grid.shape), fitting).any()
    with pytest.raises(bpdiff.BpdiffError, match="would fit"):
        bpdiff.simulate(np.zeros(too_large.grid.shape), too_large)
