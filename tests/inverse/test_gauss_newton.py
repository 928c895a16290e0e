import dataclasses

import numpy as np
import pytest

import bpdiff
from benchmarks import inversebench
from benchmarks.cases import Case
from bpdiff.inverse.instrument import Instrument, Unknown
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.gauss_newton import COARSE, FINAL, Iterate, continuation, descend
from bpdiff.inverse.verdict.reasons import fits_noise
from tests.support import relative_error

RING = bpdiff.Acquisition(grid_size=40, frequencies=(1.25, 2.5, 5))
BLOCKS = np.zeros((40, 40), np.float32)
BLOCKS[10:20, 12:26], BLOCKS[24:30, 14:21] = 0.8, -0.4
DATA = bpdiff.simulate(BLOCKS, RING, order=6)


def coarse_fit(start):
    return continuation(Iterate.starting(start))


def plain_objective(eta, data, step):
    """The misfit by the full solver, plus the penalty by its formula, with the weights that `step` used."""
    count = len(step.variances)
    predicted = bpdiff.simulate(eta, dataclasses.replace(RING, frequencies=RING.frequencies[:count]), order=8)
    misfit = np.sum(np.abs(predicted - data[:count]) ** 2 / step.variances[:, None, None])
    along_y, along_x = (np.roll(eta, -1, axis) - eta for axis in (0, 1))
    length, level = np.hypot(along_y, along_x), step.penalty.background_level
    variation = 0.75 * (np.abs(along_y) + np.abs(along_x)) + 0.25 * length
    terms = variation + step.penalty.smoothness * length**2 / 2 + level * np.log1p(np.abs(eta) / level)
    return misfit + np.sum(step.penalty.weight * terms)


def assert_goes_downhill(result, data):
    assert len(result.steps) >= 4
    reached = np.zeros_like(BLOCKS)
    for step in result.steps:
        assert plain_objective(step.after[0], data, step) < plain_objective(reached, data, step)
        reached = step.after[0]
    np.testing.assert_array_equal(reached, result.likelihood.eta[0])


def test_sharp_media_of_both_signs_are_recovered_and_no_step_goes_uphill():
    result = descend(coarse_fit(Likelihood.starting_at(DATA, Instrument.perfect(RING))), FINAL)
    assert relative_error(result.likelihood.eta[0], BLOCKS) < 0.03 and result.converged
    assert_goes_downhill(result, DATA)


def test_an_opaque_medium_keeps_the_plain_likelihood_that_a_users_regulariser_is_weighed_against():
    rig = dataclasses.replace(Instrument.perfect(RING), free=Unknown.ABSORPTION)
    start = Iterate.starting(Likelihood.starting_at(DATA, rig, np.stack([0 * BLOCKS, 10 * np.abs(BLOCKS)])))
    result = descend(start, FINAL._replace(unexplained_weight=None, steps=1))
    np.testing.assert_allclose(result.steps[0].variances, start.likelihood.powers.variances(FINAL.floor), rtol=1e-3)


def inverted_cells(reference, index, seed, noise=None):
    """Gauss–Newton's result for one of InverseBench's images, with 60 receivers, and its PSNR."""
    cells = np.load(reference.parent / "outside/cells/inversebench_first_three.npy")[index].squeeze()
    rig = inversebench.rig_of(60)
    data = inversebench.WEAK * inversebench.born_data(cells, rig, np.random.default_rng(seed))
    result = bpdiff.invert(data, inversebench.acquisition(rig), method="gauss_newton", noise=noise)
    return result, inversebench.psnr(result.eta / inversebench.WEAK, cells)


@pytest.mark.slow
def test_with_the_noise_given_the_penalty_does_not_smooth_a_detailed_medium_further_at_every_step(reference):
    result, psnr = inverted_cells(reference, index=1, seed=0, noise=inversebench.WEAK * inversebench.NOISE)
    assert result.trusted and psnr > 21


@pytest.mark.slow
def test_cells_that_end_at_the_edge_are_not_given_a_wider_square_for_the_sake_of_its_start(reference):
    result, psnr = inverted_cells(reference, index=2, seed=[103, 2])
    assert "a square of width" not in result.reports[0]
    assert psnr > 22


def test_no_step_goes_uphill_where_full_steps_overshoot():
    # No medium gives conjugated data, so the quadratic model is poor, and only the line search keeps the descent.
    data = DATA[:2].conj()
    assert_goes_downhill(
        coarse_fit(
            Likelihood.starting_at(
                data, Instrument.perfect(dataclasses.replace(RING, frequencies=RING.frequencies[:2]))
            )
        ),
        data,
    )


@pytest.mark.parametrize(("level", "bound"), [(0.1, 0.08), (0.4, 0.25)])
def test_the_noise_level_is_found_and_the_noise_is_not_fitted(level, bound):
    noisy = bpdiff.add_noise(DATA, level)
    result = bpdiff.invert(noisy, RING, method="gauss_newton")
    assert np.allclose(result.noise, np.std(noisy - DATA, axis=(1, 2), keepdims=True), rtol=0.15, atol=0)
    assert result.chi_square == pytest.approx(1, abs=0.1) and result.trusted
    assert relative_error(result.eta, BLOCKS) < bound
    assert result.misfit.mean() > 0.9 * relative_error(noisy, DATA) / np.sqrt(1 + level**2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The result leaves")
def test_bounds_hold_and_bad_ones_are_refused():
    eta = bpdiff.invert(DATA, RING, method="gauss_newton", bounds=(0, 0.7)).eta
    assert eta.min() == 0 and eta.max() == np.float32(0.7)
    for method, bounds in (("gauss_newton", (1, 2)), ("gauss_newton", (0,)), ("fbp", (0, 1))):
        with pytest.raises(bpdiff.BpdiffError, match="bounds"):
            bpdiff.invert(DATA, RING, method=method, bounds=bounds)


@pytest.mark.parametrize("gaps", [False, True])
def test_gradient_and_hessian_are_those_of_the_exact_linearisation(gaps):
    rng = np.random.default_rng(0)
    ring = dataclasses.replace(RING, sources=10, mask=rng.random((40, 10)) < 0.7 if gaps else None)
    data, start, region = bpdiff.simulate(BLOCKS, ring), 0.7 * BLOCKS, BLOCKS != 0
    misfit = Likelihood.starting_at(data, Instrument.perfect(ring), start[None]).including(3).about(start[None])
    born, weights = bpdiff.Born(ring, background=start), 2 / misfit.variances[:, None, None]
    descent = born.adjoint(weights * (data - bpdiff.simulate(start, ring)))
    assert relative_error(misfit.descent()[0, region], descent[region]) < 0.03
    change = (region * rng.standard_normal(region.shape)).astype(np.float32)
    expected = born.adjoint(weights * born(change))[region]
    lower = np.tril(misfit.hessian_matrix(region))
    assert relative_error(misfit.hessian(change[None])[0, region], expected) < 0.03
    assert relative_error((lower + np.tril(lower, -1).T) @ change[region], expected) < 0.03


def test_the_whole_prediction_is_that_of_the_solver_where_the_modes_miss_a_corner():
    acquisition, rng = bpdiff.Acquisition(grid_size=40, frequencies=(2.5, 5)), np.random.default_rng(0)
    eta = np.zeros((40, 40), np.float32)
    eta[31:35, 31:35] = 0.3
    receivers, sources = (np.exp(rng.normal(size=(2, count, 2)) @ [0.1, 0.1j]) for count in acquisition.data_shape[1:])
    rig = dataclasses.replace(
        Instrument.perfect(acquisition, Unknown.ANTENNAS), receiver_gains=receivers, source_gains=sources
    )
    data = receivers[:, :, None] * bpdiff.simulate(eta, acquisition) * sources[:, None]
    misfit = Likelihood.starting_at(data, rig, eta[None]).including(2)
    assert misfit.residual_share > 0.03 and dataclasses.replace(misfit, is_whole=True).residual_share < 0.005
    assert relative_error(misfit.prediction, data) < 0.005


def test_a_faint_scatterer_in_strong_noise_is_not_shrunk_away():
    eta = np.zeros((40, 40), np.float32)
    eta[20:22, 14:16] = 0.2
    noisy = bpdiff.add_noise(bpdiff.simulate(eta, RING, order=6), 2)
    found = bpdiff.invert(noisy, RING, method="gauss_newton").eta
    # It is smaller than the resolution, so the data fix its place and strength and not its shape.
    assert found[18:24, 12:18].sum() == pytest.approx(eta.sum(), rel=0.3)


def test_a_strong_medium_is_not_mistaken_for_a_negative_one():
    eta = np.zeros((40, 40), np.float32)
    eta[7:33, 7:33] = 1.5
    ring = dataclasses.replace(RING, frequencies=(1.25, 2.5))
    assert relative_error(bpdiff.invert(bpdiff.simulate(eta, ring), ring, method="gauss_newton").eta, eta) < 0.1


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("level", [0.3, 0.9])
def test_a_small_target_in_noise_keeps_its_contrast_and_frees_no_gain(level):
    """A gain would make good what the penalty shrinks, and so fit better with a far fainter medium."""
    eta = np.zeros((80, 80), np.float32)
    eta[30:33, 44:47] = 0.2 * np.tri(3)
    found = bpdiff.invert(bpdiff.add_noise(bpdiff.simulate(eta, order=6), level), method="gauss_newton")
    assert (found.gains.frequency == 1).all() and found.eta.sum() == pytest.approx(eta.sum(), rel=0.2)


@pytest.mark.slow
def test_a_gain_that_wins_only_the_coarse_steps_is_dropped():
    eta = Case("triangles", 0, 24, 22).media()[-1]  # four small ones
    found = bpdiff.invert(bpdiff.add_noise(bpdiff.simulate(eta, order=6), 1.0), method="gauss_newton")
    assert (found.gains.frequency == 1).all() and found.eta.sum() == pytest.approx(eta.sum(), rel=0.1)


def test_a_frequency_that_is_fitted_far_below_the_noise_of_the_others_is_warned_of():
    rig = dataclasses.replace(RING, sources=12, receivers=30, frequencies=(1.25, 5))
    exact = bpdiff.simulate(BLOCKS, rig)
    noisy = bpdiff.add_noise(exact, 0.3)
    assert not fits_noise(Likelihood.starting_at(noisy, Instrument.perfect(rig), BLOCKS[None]).including(2).powers)
    with pytest.warns(UserWarning, match="far more closely than the noise"):
        bpdiff.invert(np.stack([noisy[0], exact[1]]), rig, method="gauss_newton")


def test_a_noisy_lowest_frequency_casts_no_doubt_on_the_highest_if_those_between_are_clean():
    rig = dataclasses.replace(RING, sources=12, receivers=30, frequencies=(0.8, 1.25, 5))
    exact = bpdiff.simulate(BLOCKS, rig)
    data = np.stack([bpdiff.add_noise(exact, level)[index] for index, level in enumerate((0.5, 0.02, 0.02))])
    assert not fits_noise(Likelihood.starting_at(data, Instrument.perfect(rig), BLOCKS[None]).including(3).powers)


@pytest.mark.parametrize("unexplained_weight", [COARSE.unexplained_weight, FINAL.unexplained_weight])
def test_a_frequency_with_too_few_data_to_show_its_noise_is_weighed_by_that_of_the_others(unexplained_weight):
    rig = dataclasses.replace(RING, sources=12, receivers=30, frequencies=(1.25, 5))
    exact = bpdiff.simulate(BLOCKS, rig)
    noisy = bpdiff.add_noise(exact, 0.3)
    at_truth = Likelihood.starting_at(noisy, Instrument.perfect(rig), BLOCKS[None]).including(2)
    assert not at_truth.powers.is_shown[1]
    variances = dataclasses.replace(at_truth, unexplained_weight=unexplained_weight).variances
    np.testing.assert_allclose(variances, np.mean(np.abs(noisy - exact) ** 2, axis=(1, 2)), rtol=0.35)
