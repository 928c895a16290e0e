"""Complex media, against the exact series, the balance of power and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bpdiff
from benchmarks.rig_cases import acquisition_of, on_grid
from tests.oracles import discs
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle
from tests.support import SMALL_RING, TINY, relative_error

SCENE = [Disc(0.2 + 0.1j, (0.05, 0.15), (0.6 + 0.1j, 0.3 + 0.15j)), Disc(-0.15 - 0.2j, (0.12,), (0.4 + 0.2j,))]
RIG = Rig(circle(4, 1), circle(12, 1.1))
MEDIUM = (1 + 0.4j) * bpdiff.random_media("shepp_logan", 1, grid_size=16)[0]
CHANGE = bpdiff.random_media("squares", 1, grid_size=16)[0]


@pytest.mark.parametrize("grid_size", [60, 80])  # a direct solve, and an iterative one
def test_lossy_discs_match_the_exact_series(grid_size):
    acquisition = acquisition_of(RIG, frequencies=(2.5, 5), grid_size=grid_size)
    for data, frequency in zip(bpdiff.simulate(on_grid(SCENE, acquisition), acquisition), (2.5, 5), strict=True):
        assert relative_error(data, discs.scattered(SCENE, RIG, 2 * np.pi * frequency)) < 0.02


def test_a_nearly_opaque_disc_matches_the_exact_series():
    scene, acquisition = [Disc(0.1, (0.2,), (20j,))], acquisition_of(RIG, frequencies=[2.5])
    data = bpdiff.simulate(on_grid(scene, acquisition), acquisition)[0]
    assert relative_error(data, discs.scattered(scene, RIG, 5 * np.pi)) < 0.04


def test_both_solvers_agree_and_the_other_convention_conjugates_medium_and_data():
    data, other = bpdiff.simulate(MEDIUM, SMALL_RING), dataclasses.replace(SMALL_RING, time_convention="exp(+iwt)")
    assert relative_error(bpdiff.simulate(MEDIUM, SMALL_RING, solver="sparse_lu"), data) < 1e-4
    assert relative_error(bpdiff.simulate(MEDIUM.conj(), other), data.conj()) < 1e-4
    for medium, acquisition in ((MEDIUM.conj(), SMALL_RING), (MEDIUM, other)):
        with pytest.warns(UserWarning, match="amplifies"):
            bpdiff.simulate(medium, acquisition)


def test_a_lossy_medium_is_reciprocal():
    acquisition = acquisition_of(Rig(circle(7, 1), circle(7, 1)), frequencies=[2.5], grid_size=40)
    (data,) = bpdiff.simulate(on_grid(SCENE, acquisition), acquisition)
    assert relative_error(data.T, data) < 1e-3


def test_the_power_that_leaves_the_beam_is_scattered_or_absorbed():
    """The optical theorem: −√(8π/k) Re(e^{iπ/4} u∞(forwards)) = ∮ |u∞|² + k ∫ Im η |u|²."""
    acquisition, k = bpdiff.Acquisition(frequencies=[2.5], sources=1, receivers=64, receiver_kind="far"), 5 * np.pi
    eta = on_grid(SCENE, acquisition)
    far, field = bpdiff.simulate(eta, acquisition)[0, :, 0], bpdiff.total_field(eta, acquisition)[0, 0]
    lost = -np.sqrt(8 * np.pi / k) * (np.exp(0.25j * np.pi) * far[0]).real
    scattered, absorbed = 2 * np.pi * np.mean(abs(far) ** 2), k * np.sum(eta.imag * abs(field) ** 2) / 79**2
    assert scattered + absorbed == pytest.approx(lost, rel=1e-3) and absorbed > 0.3 * lost


@pytest.mark.parametrize("direction", [1, 1j])
def test_derivatives_in_both_parts_match_finite_differences(direction):
    step, born = 0.02 * direction * CHANGE, bpdiff.Born(SMALL_RING, background=MEDIUM)
    forward, target = bpdiff.forward_map(SMALL_RING), bpdiff.simulate(CHANGE, SMALL_RING)

    def loss(eta):
        return jnp.sum(jnp.abs(forward(eta) - target) ** 2)

    assert relative_error(born(2 * step), forward(MEDIUM + step) - forward(MEDIUM - step)) < 2e-3
    assert np.vdot(born(step), target) == pytest.approx(np.vdot(step, born.adjoint(target, absorption=True)), rel=1e-4)
    difference = float(loss(MEDIUM + step) - loss(MEDIUM - step))
    assert np.sum(2 * step * jax.jit(jax.grad(loss))(MEDIUM)).real == pytest.approx(difference, rel=5e-3)


def test_where_absorption_is_not_modelled_it_is_refused_and_not_dropped(tmp_path, refused):
    np.save(tmp_path / "lossy.npy", MEDIUM)
    refused("train", *TINY, f"--config.data.media={tmp_path}", "--workdir", tmp_path / "run", saying=["complex"])
    with pytest.raises(bpdiff.BpdiffError, match="complex"):
        bpdiff.train("squares:quick", media=MEDIUM[None], acquisition=SMALL_RING)
    assert bpdiff.metrics.rrmse(MEDIUM.real, MEDIUM) == pytest.approx(0.4 / abs(1 + 0.4j))
    for metric in ("melr", "crps", "coverage", "sinkhorn_cost"):
        with pytest.raises(bpdiff.BpdiffError, match="complex"):
            getattr(bpdiff.metrics, metric)(np.stack([MEDIUM.real] * 2), MEDIUM)
