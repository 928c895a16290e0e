import numpy as np
import pytest

import bpdiff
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
    assert result.eta.shape == (1, 24, 24) and not result.eta.any()
