"""The parts of an inversion that a researcher can replace, and the likelihood for a method of one's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage

import bpdiff
from benchmarks.population_cases import unit_noise
from bpdiff.regularisers import Tikhonov, TotalVariation
from tests.support import relative_error

RING = bpdiff.Acquisition(grid_size=16, frequencies=(1.5, 3), sources=12, receivers=20)
ETA = np.pad(np.full((6, 5), 0.3, np.float32), ((4, 6), (7, 4)))
EXACT = bpdiff.simulate(ETA, RING)
STD = 0.05 * np.std(EXACT, axis=(1, 2), keepdims=True) * np.linspace(0.5, 2, 20)[:, None]
DATA = EXACT + STD * unit_noise(np.random.default_rng(0), EXACT.shape)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def inverted(data=DATA, **options):
    return bpdiff.invert(data, RING, method="gauss_newton", **options)


@pytest.mark.parametrize("solver", ["auto", pytest.param("jax", marks=pytest.mark.slow)])
def test_the_log_likelihood_is_the_gaussians_and_minus_infinity_where_no_medium_can_be(solver):
    data, std = DATA.copy(), np.broadcast_to(STD, DATA.shape).copy()
    data[0, 3], data[1, 5], std[1, 5] = np.nan, 1e6, np.inf
    problem = bpdiff.InverseProblem(data, RING, noise=std, solver=solver)

    def plain(eta):
        return -np.nansum(np.abs((data - bpdiff.simulate(eta, RING)) / std) ** 2)

    media = np.stack([ETA, 0.5 * ETA, ETA - 1, np.nan * ETA])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(problem.log_likelihood)))(media)
    np.testing.assert_allclose(values, [plain(ETA), plain(0.5 * ETA), -np.inf, -np.inf], rtol=2e-3)
    assert np.vdot(gradients[1], ETA) == pytest.approx((plain(0.51 * ETA) - plain(0.49 * ETA)) / 0.02, rel=5e-3)
    assert problem.chi_square(ETA) == pytest.approx(-plain(ETA) / (DATA.size - 24), rel=2e-3)


def test_the_estimated_noise_gives_the_truth_a_chi_square_of_one():
    noisy = bpdiff.add_noise(EXACT, 0.1)
    assert bpdiff.InverseProblem(noisy, RING, solver="auto").chi_square(ETA) == pytest.approx(1, abs=0.15)


def test_the_linearised_problem_has_the_hessian_and_the_posterior_mean_of_the_dense_matrices():
    start, image, variance = 0.7 * ETA, 0.5 * ETA.T, 1e-3
    columns = bpdiff.Born(RING, background=start)(np.eye(256).reshape(256, 16, 16)) / STD
    jacobian, residual = columns.reshape(256, -1).T, ((DATA - bpdiff.simulate(start, RING)) / STD).ravel()
    hessian = 2 * (jacobian.conj().T @ jacobian).real
    pull = 2 * (jacobian.conj().T @ residual).real + (image - start).ravel() / variance
    mean = start.ravel() + np.linalg.solve(hessian + np.eye(256) / variance, pull)
    problem = bpdiff.InverseProblem(DATA, RING, noise=STD, solver="auto")
    assert relative_error(problem.linearised(start).hessian(image).ravel(), hessian @ image.ravel()) < 1e-3
    step = jax.jit(lambda eta, variance: problem.linearised(eta).prox(image, variance))
    for found in (problem.linearised(start).prox(image, variance), step(start, variance)):
        assert relative_error(found.ravel(), mean) < 1e-3
    assert jnp.isnan(step(start - 1, variance)).all()


def test_the_posterior_mean_of_a_lossy_medium_is_stationary_in_both_of_its_parts():
    problem = bpdiff.InverseProblem(DATA, RING, noise=STD, solver="auto")
    start, image, variance = (0.7 + 0.1j) * ETA, (0.5 + 0.2j) * ETA.T, 1e-3
    mean, born = np.asarray(problem.linearised(start).prox(image, variance)), bpdiff.Born(RING, background=start)
    residual = DATA - bpdiff.simulate(start, RING) - born(mean - start)
    assert relative_error(2 * born.adjoint(residual / STD**2, absorption=True), (mean - image) / variance) < 0.02
    with pytest.raises(bpdiff.BpdiffError, match="image is complex"):
        problem.linearised(ETA).prox(image, variance)


def test_a_given_noise_is_used_and_an_infinite_one_sets_data_aside():
    data, std = DATA.copy(), np.broadcast_to(STD, DATA.shape).copy()
    data[:, ::3, 2], std[:, ::3, 2] = 100, np.inf
    result = inverted(data, noise=std)
    np.testing.assert_array_equal(result.noise, std)
    assert result.chi_square == pytest.approx(1, abs=0.2) and result.trusted
    np.testing.assert_array_equal(result.eta, inverted(noise=std).eta)  # whatever those data hold


def test_tikhonov_gives_the_minimum_of_its_objective():
    settings = bpdiff.InversionSettings(tolerance=0.002, max_steps=40)
    eta = inverted(noise=STD, regulariser=Tikhonov(3000), settings=settings, absorption=False, self_calibrate=False).eta
    about = bpdiff.InverseProblem(DATA, RING, noise=STD, solver="auto").linearised(eta)
    assert relative_error(eta, about.prox(0 * eta, 1 / 3000)) < 0.05


def test_a_denoiser_is_a_regulariser():
    class Median:
        def prox(self, image, step):
            return (image + scipy.ndimage.median_filter(image, 3)) / 2

    denoised, plain = (inverted(regulariser=prior).eta for prior in (Median(), Tikhonov()))
    assert relative_error(denoised, ETA) < 0.8 * relative_error(plain, ETA)


def test_total_variation_is_the_default_and_more_of_it_flattens_the_image():
    default, same, more = (inverted(regulariser=prior).eta for prior in (None, TotalVariation(), TotalVariation(10)))
    np.testing.assert_array_equal(default, same)
    assert np.abs(np.diff(more)).sum() < np.abs(np.diff(default)).sum()


def test_a_callback_sees_each_step_and_can_stop():
    seen = []
    whole = inverted(callback=seen.append)
    assert [progress.step for progress in seen] == list(range(len(seen))) and seen[-1].frequencies == RING.frequencies
    assert seen[0].misfit == pytest.approx(1) and seen[-1].misfit < 0.1
    np.testing.assert_array_equal(whole.eta, inverted().eta)
    with pytest.warns(UserWarning, match="callback stopped the fit"):
        stopped = inverted(callback=lambda progress: progress.step == 1)
    np.testing.assert_array_equal(stopped.eta, seen[1].eta)
    assert not stopped.converged and not stopped.trusted


class Broken:
    def __init__(self, prox):
        self.prox = prox


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": np.ones((20, 2))}, r"noise has shape \(20, 2\)"),
        ({"noise": np.ones(12)}, r"such as \(frequency, 1, 1\)"),
        ({"noise": 0}, "noise holds 0"),
        ({"noise": np.nan}, "noise holds nan"),
        ({"noise": "white"}, "noise holds values of type"),
        ({"noise": np.inf}, "noise is infinite for every pair"),
        ({"regulariser": "tv"}, r"prox\(image, step\)"),
        ({"regulariser": Tikhonov}, r"prox\(image, step\)"),
        ({"regulariser": Broken(lambda image, step: np.nan * image)}, "prox gave NaN"),
        ({"regulariser": Broken(lambda image, step: image[1:])}, r"prox gave float32 values of shape \(15, 16\)"),
        ({"callback": True}, "callback is True"),
        ({"settings": {"price": 2}}, "InversionSettings"),
        ({"method": "fwi", "noise": 1}, "fwi takes no noise"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(bpdiff.BpdiffError, match=message):
        bpdiff.invert(DATA, RING, **{"method": "gauss_newton"} | options)
