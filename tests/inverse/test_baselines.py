import dataclasses

import numpy as np
import pytest

import bpdiff
from bpdiff.inverse.regularisers.total_variation import VariationPenalty
from tests.support import relative_error

RING = bpdiff.Acquisition(grid_size=24, frequencies=(0.75, 1.5, 3))
X, Y = np.meshgrid(RING.coordinates, RING.coordinates)
BUMPS = np.exp(-((X - 0.15) ** 2 + Y**2) / 0.015) - 0.5 * np.exp(-((X + 0.2) ** 2 + (Y - 0.1) ** 2) / 0.01)


@pytest.mark.parametrize(("method", "bound"), [("fbp", 0.25), ("least_squares", 0.1)])
def test_linear_methods_recover_a_weak_medium(method, bound):
    result = bpdiff.invert(bpdiff.simulate(0.01 * BUMPS, RING, order=6), RING, method=method)
    assert relative_error(result.eta, 0.01 * BUMPS) < bound and result.converged


def test_fwi_recovers_a_strong_medium_of_both_signs_where_born_fails():
    data = bpdiff.simulate(BUMPS, RING, order=6)
    result = bpdiff.invert(data, RING, method="fwi")
    assert relative_error(result.eta, BUMPS) < 0.05 and result.misfit.max() < 0.02
    assert relative_error(bpdiff.invert(data, RING, method="least_squares").eta, BUMPS) > 0.3


@pytest.mark.parametrize("method", ["fbp", "least_squares", "fwi", "gauss_newton"])
def test_no_scattering_gives_empty_space(method):
    result = bpdiff.invert(np.zeros((1, *RING.data_shape), complex), RING, method=method)
    assert result.eta.shape == (1, 24, 24) and not result.eta.any() and result.converged.all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", ["fwi", "gauss_newton"])
@pytest.mark.parametrize("gain", [1e-30, 1e4, 1e30])
@pytest.mark.slow
def test_an_iteration_that_explains_none_of_the_data_says_that_it_stalled(method, gain):
    with pytest.warns(UserWarning, match="The result leaves 100%"):
        result = bpdiff.invert(gain * bpdiff.simulate(BUMPS, RING), RING, method=method, self_calibrate=False)
    np.testing.assert_allclose(result.misfit, 1, atol=0.01)
    assert not result.converged and result.reports[0].startswith("stalled")
    assert "100% of the data unexplained" in result.reports[0]


@pytest.mark.filterwarnings("ignore:The result leaves")
def test_a_line_search_that_fails_at_once_is_not_convergence(monkeypatch):
    monkeypatch.setattr(VariationPenalty, "value", lambda self, eta: np.inf if eta.any() else 0.0)
    fixed = {"settings": bpdiff.InversionSettings(max_hypotheses=1)}  # so that no other start is tried
    result = bpdiff.invert(bpdiff.simulate(BUMPS, RING), RING, method="gauss_newton", **fixed)
    assert not result.eta.any() and not result.converged and result.reports[0].startswith("stalled after 0 ")


def test_empty_space_is_a_converged_answer_to_pure_noise():
    noise = bpdiff.add_noise(np.zeros(RING.data_shape, complex), 1e-3, std=[1, 1, 1])
    result = bpdiff.invert(noise, RING, method="gauss_newton")
    assert result.converged and np.abs(result.eta).max() < 0.01


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", ["fbp", "least_squares"])
@pytest.mark.parametrize("gain", [1e-12, 1e12, 1e30])
def test_linear_methods_are_linear_at_any_scale(method, gain):
    ring = dataclasses.replace(RING, frequencies=(1.5,))  # the choice among frequencies is not linear
    data = bpdiff.simulate(0.01 * BUMPS, ring)
    plain, scaled = (bpdiff.invert(factor * data, ring, method=method) for factor in (1, gain))
    assert relative_error(scaled.eta.astype(float) / gain, plain.eta) < 0.01 and scaled.converged


@pytest.mark.slow
def test_fwi_judges_a_deep_hole_in_a_background_by_the_medium_that_it_returns():
    ring = bpdiff.Acquisition(grid_size=16, frequencies=(0.5, 1))
    background, eta = np.pad(np.full((8, 8), 2.0), 4), np.pad(np.full((8, 8), 0.5), 4)
    result = bpdiff.invert(bpdiff.simulate(eta, ring, refinement=1), ring, method="fwi", background=background)
    assert (result.eta - background).min() < -1.2 and result.trusted
