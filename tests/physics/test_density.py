"""The wave equation with a density, and TE waves: exact solutions, symmetries, derivatives and refusals."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bpdiff
from benchmarks.equation_cases import Scene
from benchmarks.rig_cases import acquisition_of, on_grid
from bpdiff import resources
from bpdiff.physics.scattering import field_bytes
from tests.oracles import discs
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle
from tests.support import relative_error

DISCS = [Disc(0.2 + 0.1j, (0.07, 0.17), (0.8, 0.4 + 0.1j), (0.8, 1.4)), Disc(-0.15 - 0.2j, (0.12,), (0.6,), (1.5,))]
LOSSLESS = [dataclasses.replace(disc, contrasts=tuple(np.real(disc.contrasts))) for disc in DISCS]
RIG = Rig(circle(3, 1), circle(12, 1.1))
RIGS = {
    "line sources": RIG,
    "plane waves": Rig(circle(3, 1), circle(12, 1.1), plane=True),
    "receivers inside the square": Rig(circle(3, 1), circle(12, 0.47)),
    "moving receivers": Rig(circle(3, 1), -circle(3, 1)[:, None] * (1 + 0.2j * np.arange(-2, 3))),
    "many antennas": Rig(circle(160, 1), circle(160, 1)),
}
SMALL = bpdiff.Acquisition(grid_size=12, frequencies=(0.5, 1), sources=3, receivers=5, loss_exponent=-1)
SMALL_TE = dataclasses.replace(SMALL, polarisation="TE")
ETA, DENSITY, CHANGE, OTHER_CHANGE = 0.3 * np.random.default_rng(0).random((4, 12, 12), np.float32)
ETA, DENSITY = ETA * (1 + 0.3j), 1 + DENSITY

each_equation = pytest.mark.parametrize("polarisation", ["TM", "TE"], ids=["density", "TE"])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def medium(scene, acquisition):
    """The arguments of `simulate`."""
    density = None if acquisition.polarisation == "TE" else Scene(scene, RIG, acquisition).density
    return {"eta": on_grid(scene, acquisition), "acquisition": acquisition, "density": density}


def error_against_the_series(rig, scene=DISCS, **fields):
    acquisition = acquisition_of(rig, **{"frequencies": [2.5], "grid_size": 40} | fields)
    k = 2 * np.pi * acquisition.frequencies[0] + 1j * np.ravel(acquisition.attenuation)[0]
    exact = discs.scattered(scene, rig, k, acquisition.polarisation == "TE")
    return relative_error(bpdiff.simulate(**medium(scene, acquisition))[0], exact)


def test_the_series_gives_a_thin_rod_the_monopole_and_the_dipole_of_rayleigh():
    """T₀ = iπ (ka)² (κ − 1) / 4 and T₁ = iπ (ka)² (ρ − 1) / 4 (ρ + 1), where κ = (1 + η) / ρ."""
    rod = Disc(0, (1e-3,), (0.5,), (2.0,))
    t = dict(zip(rod.orders(1), rod.t_matrix(1) / (0.25e-6j * np.pi), strict=True))
    assert (t[0], t[1], t[-1]) == pytest.approx((-1 / 4, 1 / 3, 1 / 3), rel=1e-4)


@each_equation
@pytest.mark.parametrize("rig", RIGS.values(), ids=RIGS)
def test_simulate_matches_the_series(rig, polarisation):
    assert error_against_the_series(rig, polarisation=polarisation) < 0.03


@each_equation
def test_simulate_matches_the_series_in_a_lossy_background(polarisation):
    assert error_against_the_series(RIG, [DISCS[0]], polarisation=polarisation, attenuation=1.0) < 0.03


@each_equation
def test_a_body_may_touch_the_edge_of_the_square(polarisation):
    assert error_against_the_series(RIG, [Disc(0.3j, (0.2,), (0.5,), (1.4,))], polarisation=polarisation) < 0.03


@each_equation
def test_the_error_of_sharp_edges_falls_at_least_as_the_step(polarisation):
    coarse, fine = (error_against_the_series(RIG, polarisation=polarisation, grid_size=n) for n in (25, 97))
    assert fine < coarse / 4


@pytest.mark.parametrize(("order", "least"), [(2, 1.8), (4, 3.6)])
def test_a_smooth_density_converges_at_the_order_of_the_stencil_to_liouvilles_contrast(order, least):
    """With ρ = exp(−2g), u/√ρ obeys the scalar equation for η = −(Δg + |∇g|²) / k²."""
    errors, k, width = [], 3 * np.pi, 0.11
    for n in (25, 49):
        acquisition = acquisition_of(RIG, frequencies=[1.5], grid_size=n)
        squares = (acquisition.x**2 + acquisition.y[:, None] ** 2) / width**2
        g = -0.2 * np.exp(-squares / 2)
        eta = -(g * (squares - 2) + g**2 * squares) / (k * width) ** 2
        data = bpdiff.simulate(0 * g, acquisition, density=np.exp(-2 * g), order=order)
        errors += [relative_error(data, bpdiff.simulate(eta, acquisition))]
    assert np.log2(errors[0] / errors[1]) > least


@each_equation
def test_a_lossy_medium_is_reciprocal(polarisation):
    antennas = circle(7, 1)
    rig = Rig(antennas, antennas[::-1])  # in another order, so that the solver cannot assume it
    (data,) = bpdiff.simulate(
        **medium(DISCS, acquisition_of(rig, frequencies=[2.5], grid_size=32, polarisation=polarisation))
    )
    assert relative_error(data[::-1].T, data[::-1]) < 1e-3


@each_equation
def test_the_power_that_leaves_the_beam_is_scattered_unless_the_medium_absorbs(polarisation):
    """The optical theorem: −√(8π/k) Re(e^{iπ/4} u∞(forwards)) = ∮ |u∞|², where k = 5π."""
    fields = {"frequencies": [2.5], "grid_size": 40, "sources": 1, "receivers": 64, "receiver_kind": "far"}
    acquisition, shares = bpdiff.Acquisition(polarisation=polarisation, **fields), []
    for scene in (LOSSLESS, DISCS):
        far = bpdiff.simulate(**medium(scene, acquisition))[0, :, 0]
        shares += [2 * np.pi * np.mean(abs(far) ** 2) / -(np.sqrt(8 / 5) * np.exp(0.25j * np.pi) * far[0]).real]
    assert shares[0] == pytest.approx(1, rel=2e-3) and 0.5 < shares[1] < 0.95


@each_equation
def test_the_total_field_outside_the_discs_matches_the_series(polarisation):
    acquisition = acquisition_of(RIG, frequencies=[2.5], grid_size=40, polarisation=polarisation)
    row = Rig(RIG.sources, acquisition.x + 1j * acquisition.y[-3])
    scattered = bpdiff.total_field(**medium(DISCS, acquisition))[0, :, -3].T - row.incident(5 * np.pi, row.receivers)
    assert relative_error(scattered, discs.scattered(DISCS, row, 5 * np.pi, polarisation == "TE")) < 0.03


def test_the_scalar_equation_and_te_waves_are_cases_of_the_one_with_density():
    assert relative_error(bpdiff.simulate(ETA, SMALL, density=np.ones((12, 12))), bpdiff.simulate(ETA, SMALL)) < 2e-3
    te = bpdiff.simulate(ETA.real, SMALL_TE)
    assert relative_error(bpdiff.simulate(ETA.real, SMALL, density=1 + ETA.real), te) < 1e-3


@pytest.mark.parametrize(("acquisition", "density"), [(SMALL, DENSITY), (SMALL_TE, None)])
def test_the_other_time_convention_gives_the_conjugate(acquisition, density):
    other = dataclasses.replace(acquisition, time_convention="exp(+iwt)")
    data = bpdiff.simulate(ETA, acquisition, density=density)
    assert relative_error(bpdiff.simulate(ETA.conj(), other, density=density), data.conj()) < 1e-3


@pytest.mark.parametrize("solver", ["sparse_lu", pytest.param("jax", marks=pytest.mark.slow)])
def test_the_solvers_agree_on_a_batch_of_densities(solver):
    densities = np.stack([DENSITY, DENSITY.T])
    each = [bpdiff.simulate(ETA, SMALL, density=density) for density in densities]
    assert relative_error(bpdiff.simulate(ETA, SMALL, density=densities, solver=solver), each) < 1e-3


def test_born_is_the_derivative_in_both_images_and_has_their_adjoints():
    born, step, other = bpdiff.Born(SMALL, background=ETA, density=DENSITY), 0.05 * (1 + 1j) * CHANGE, OTHER_CHANGE / 20
    ahead, behind = (bpdiff.simulate(ETA + sign * step, SMALL, density=DENSITY + sign * other) for sign in (1, -1))
    assert relative_error(born(2 * step, 2 * other), ahead - behind) < 3e-3
    pulled = np.vdot(step, born.adjoint(ahead, absorption=True)) + np.vdot(other, born.density_adjoint(ahead))
    assert np.vdot(born(step, other), ahead).real == pytest.approx(pulled.real, rel=1e-4)


def test_born_is_the_derivative_for_te_waves():
    born, step = bpdiff.Born(SMALL_TE, background=ETA), 0.05 * (1 + 1j) * CHANGE
    ahead, behind = (bpdiff.simulate(ETA + sign * step, SMALL_TE) for sign in (1, -1))
    assert relative_error(born(2 * step), ahead - behind) < 3e-3
    pulled = np.vdot(step, born.adjoint(ahead, absorption=True))
    assert np.vdot(born(step), ahead).real == pytest.approx(pulled.real, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "jax"])
@pytest.mark.parametrize(("acquisition", "images"), [(SMALL, (ETA, DENSITY)), (SMALL_TE, (ETA,))])
def test_the_likelihood_has_the_derivatives_of_its_finite_differences(acquisition, images, solver):
    problem = bpdiff.InverseProblem(bpdiff.simulate(CHANGE, acquisition), acquisition, noise=0.1, solver=solver)
    steps = (0.05 * (1 + 1j) * CHANGE, 0.05 * OTHER_CHANGE)[: len(images)]
    gradients = jax.jit(jax.grad(problem.log_likelihood, range(len(images))))(*images)
    for which, (gradient, step) in enumerate(zip(gradients, steps, strict=True)):
        moved = ([image + sign * step if at == which else image for at, image in enumerate(images)] for sign in (1, -1))
        ahead, behind = (float(problem.log_likelihood(*each)) for each in moved)
        assert np.sum(2 * step * gradient).real == pytest.approx(ahead - behind, rel=0.01)


@pytest.mark.slow
def test_born_about_a_traced_medium_is_the_same_operator():
    def both(eta, density):
        born = bpdiff.Born(SMALL, background=eta, density=density)
        data = born(CHANGE, OTHER_CHANGE)
        return data, born.adjoint(data), born.density_adjoint(data)

    for traced, plain in zip(jax.jit(both)(ETA, DENSITY), both(ETA, DENSITY), strict=True):
        assert relative_error(traced, plain) < 2e-3


@pytest.mark.slow
def test_a_known_density_enters_the_likelihood_and_an_impossible_one_has_none():
    data = bpdiff.simulate(ETA, SMALL, density=DENSITY)
    problem = bpdiff.InverseProblem(data, SMALL, noise=0.01 * abs(data).max(), density=DENSITY, solver="auto")
    assert problem.chi_square(ETA) < 0.01 and problem.chi_square(ETA, 1 + 0 * DENSITY) > 1
    assert np.abs(problem.linearised(ETA).residual).max() < 1e-3 * abs(data).max()
    assert jax.jit(problem.log_likelihood)(ETA, DENSITY - 2) == -jnp.inf


@pytest.mark.parametrize(
    ("acquisition", "density", "message"),
    [
        (SMALL, DENSITY - 1.1, "must stay above 0"),
        (SMALL, 0 * DENSITY, "must stay above 0"),
        (SMALL, np.nan * DENSITY, "NaN"),
        (SMALL, 1000 * DENSITY, "kg/m³"),
        (SMALL, DENSITY + 0.1j, "complex"),
        (SMALL, DENSITY[:8], "shape"),
        (SMALL_TE, DENSITY, "TE waves have no density"),
    ],
)
def test_an_impossible_density_is_refused_everywhere(acquisition, density, message):
    for call in (
        lambda: bpdiff.simulate(ETA, acquisition, density=density),
        lambda: bpdiff.total_field(ETA, acquisition, density=density),
        lambda: bpdiff.Born(acquisition, density=density),
        lambda: bpdiff.forward_map(acquisition)(ETA, density),
        lambda: bpdiff.InverseProblem(np.full(acquisition.data_shape, 1j), acquisition, noise=1, density=density),
    ):
        with pytest.raises(bpdiff.BpdiffError, match=message):
            call()


def test_the_memory_guard_counts_the_gradients(monkeypatch):
    acquisition = bpdiff.Acquisition(grid_size=24, frequencies=[1.01], sources=9)
    scalar_need, empty = 6 * field_bytes(acquisition), np.zeros((24, 24))
    monkeypatch.setattr(resources, "total_memory", lambda: 2.5 * scalar_need)
    assert not bpdiff.simulate(empty, acquisition).any()
    with pytest.raises(bpdiff.BpdiffError, match="smaller grid"):
        bpdiff.simulate(empty, acquisition, density=1 + empty)
