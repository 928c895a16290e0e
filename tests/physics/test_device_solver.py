"""The solver "jax", against the sparse factorisation, the authors' data and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bpdiff
from bpdiff import devices
from bpdiff.physics.solvers.device import host, solve
from bpdiff.physics.solvers.interface import SOLVERS, solver_named
from tests.support import overrides, relative_error, run

# Everything at once: loss, dispersion, a mask, the other convention, receivers on and off the grid.
RIG = bpdiff.Acquisition(
    grid_size=16,
    frequencies=(1, 2),
    source_kind="line",
    sources=[[1, 0], [0, -1.2], [-0.8, 0.8]],
    receivers=[[[0.4, 0.1], [1, 1]], [[-1, 0], [1, 1]], [[0, 0.9], [0.9, 0]]],
    mask=[[1, 1, 0], [1, 1, 1]],
    time_convention="exp(+iwt)",
    wave_speed=(1, 1.1),
    attenuation=0.2,
    loss_exponent=-1,
    centre=(0.05, 0),
)
MEDIUM = bpdiff.random_media("shepp_logan", 1, grid_size=16)[0] * (1 - 0.3j)
CHANGE = np.random.default_rng(0).normal(0, 0.1, (16, 16, 2)) @ [1, 1j]  # also where the medium is empty


def test_it_matches_the_authors_data_on_supports_of_every_size(reference):
    stored = np.load(reference / "forward.npz")
    ring = bpdiff.Acquisition(frequencies=[10], sources=8)
    data = bpdiff.simulate(stored["eta"], ring, solver="jax")[:, 0]
    assert bpdiff.metrics.relative_misfit(data, stored["data"][:, 2, :, ::10]).max() < 1e-3


@pytest.fixture
def accelerator(monkeypatch):
    """The memory of a GPU, with which several media advance together as they do there."""
    monkeypatch.setattr(devices, "accelerator_memory", lambda: 8e10)
    monkeypatch.setattr(solve, "_MOST_MEDIA", 2)


@pytest.mark.filterwarnings("error")
def test_it_solves_any_acquisition_in_a_program_without_callbacks(accelerator):
    media = np.stack([MEDIUM, 0 * MEDIUM, MEDIUM + np.abs(CHANGE)]).astype(np.complex64)
    exact = bpdiff.simulate(media, RIG, solver="sparse_lu", refinement=1)
    program = jax.jit(jax.vmap(bpdiff.forward_map(RIG, solver="jax"))).lower(media)
    assert relative_error(program.compile()(media), exact) < 3e-4
    products = [line for line in program.as_text().splitlines() if "dot_general" in line]
    assert "callback" not in program.as_text() and products and all("HIGHEST" in line for line in products)


def test_media_of_any_strength_advance_together_and_none_spoils_another(accelerator, monkeypatch):
    monkeypatch.setattr(solve, "_MOST_MEDIA", 4)
    rig, rng = bpdiff.Acquisition(grid_size=25, frequencies=[3], sources=5), np.random.default_rng(0)
    media = np.float32([[0, 0.01], [1.5, np.nan]])[..., None, None] * rng.random((25, 25), np.float32)
    program = jax.jit(bpdiff.forward_map(rig, solver="jax")).lower(media)
    assert any("tensor<4x625x10xf32>" in line for line in program.as_text().splitlines() if "dot_general" in line)
    (empty, weak), (strong, broken) = program.compile()(media)
    assert not empty.any() and np.isnan(broken).all()
    for data, medium in ((weak, media[0, 1]), (strong, media[1, 0])):
        assert relative_error(data, bpdiff.simulate(medium, rig, solver="sparse_lu", refinement=1)) < 3e-4


def test_on_a_gpu_it_is_the_default_wherever_it_fits(accelerator, monkeypatch):
    paper, huge = bpdiff.Acquisition(), bpdiff.Acquisition(grid_size=512, sources=512)
    assert solver_named("auto", paper) is SOLVERS["host"] or jax.default_backend() != "cpu"
    monkeypatch.setattr(devices, "uses_gpu", lambda: True)
    assert (solver_named("auto", paper), solver_named("auto", huge)) == (SOLVERS["jax"], SOLVERS["host"])


def test_its_total_fields_are_those_of_the_factorisation():
    fields = (bpdiff.total_field(MEDIUM, RIG, solver=name) for name in ("jax", "sparse_lu"))
    assert relative_error(*fields) < 3e-4


@pytest.mark.slow
def test_in_double_precision_derivatives_of_both_modes_and_second_order_match_differences(accelerator):
    rig = bpdiff.Acquisition(grid_size=16, frequencies=[2], sources=3, receivers=5, time_convention="exp(+iwt)")
    with jax.enable_x64():
        forward, step = bpdiff.forward_map(rig, solver="jax"), 1e-4

        def along(t):
            return jnp.sum(jnp.abs(forward(MEDIUM.astype(complex) + t * CHANGE)) ** 2)

        def derivatives(t):
            (value, slope), (forward_slope, curvature) = jax.jvp(jax.value_and_grad(along), [t], [1.0])
            return value, slope, forward_slope, curvature

        values, slopes, forward_slopes, curvatures = np.array(jax.jit(jax.vmap(derivatives))(step * jnp.arange(-1, 2)))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / (2 * step), rel=1e-6)
    assert forward_slopes == pytest.approx(slopes, rel=1e-9)
    assert curvatures[1] == pytest.approx((slopes[2] - slopes[0]) / (2 * step), rel=1e-6)


def test_a_device_without_free_memory_hands_over_to_the_host(monkeypatch):
    def exhausted(*_, **__):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.")

    monkeypatch.setattr(host, "batch_data", exhausted)
    with pytest.warns(UserWarning, match="no memory left"):
        data = bpdiff.simulate(MEDIUM, RIG, solver="jax", refinement=1)
    np.testing.assert_array_equal(data, bpdiff.simulate(MEDIUM, RIG, solver="host", refinement=1))


def test_a_solve_that_does_not_converge_is_reported(monkeypatch):
    monkeypatch.setitem(solve.TOLERANCES, "complex64", 1e-12)
    rig, full = dataclasses.replace(RIG, frequencies=[2], wave_speed=1), np.abs(CHANGE)
    with pytest.warns(UserWarning, match='"jax" did not converge'):
        assert relative_error(bpdiff.simulate(full, rig, solver="jax"), bpdiff.simulate(full, rig)) < 1e-6
    assert np.isnan(bpdiff.forward_map(rig, solver="jax")(full)).any()


@pytest.mark.slow
def test_a_config_chooses_it_and_generate_shares_the_media_among_devices(tmp_path):
    sizes = {"num_train": 0, "num_validation": 0, "num_test": 3, "solver": "jax"}
    fields = overrides(acquisition={"grid_size": 12, "frequencies": 1}, data=sizes)
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_LOG_COMPILES": "1"}
    log = run("generate", "--config=squares", *fields, "--output", tmp_path / "data", **flags)
    assert log.count("Finished XLA compilation of jit(batch_data)") == 2  # once for each device
    data, acquisition, media = bpdiff.load_data(tmp_path / "data")
    assert relative_error(data, bpdiff.simulate(media, acquisition, solver="sparse_lu")) < 3e-4


@pytest.mark.slow
def test_physics_guidance_brings_a_poor_models_sample_to_the_data(trained):
    model = bpdiff.load_model(trained)
    data = bpdiff.simulate(bpdiff.random_media("shepp_logan", 1, grid_size=16)[0], model.acquisition)
    guided = model.sample(data, 1, guidance=bpdiff.physics_guidance(model, data))
    assert guided.misfit.mean() < 0.4 * model.sample(data, 1).misfit.mean()
    with pytest.raises(bpdiff.BpdiffError, match="serves one"):
        bpdiff.physics_guidance(model, data[None])
