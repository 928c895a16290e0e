import jax
import numpy as np

import bpdiff
from bpdiff.physics.equations.scalar import ABSORPTION, REAL
from tests.support import SMALL_RING, relative_error


def test_one_jacobian_gives_the_finite_difference_in_numpy_and_under_jit():
    rng, eta = np.random.default_rng(0), np.pad(np.full((6, 6), 0.3 + 0.1j), 5)
    change = np.float32(rng.normal(size=(2, 16, 16)) * (eta != 0))
    step = 0.01 * (change[0] + 1j * change[1])
    ahead, behind = bpdiff.simulate([eta + step, eta - step], SMALL_RING, refinement=1)
    jacobian = bpdiff.Born(SMALL_RING, background=eta).jacobian([REAL, ABSORPTION])

    def both_ways(operator, change):
        return operator(change), operator.adjoint(operator(change))

    on_host, traced = both_ways(jacobian, change), jax.jit(both_ways)(jacobian, change)
    assert isinstance(on_host[1], np.ndarray) and isinstance(traced[1], jax.Array)
    for data, image in (on_host, traced):
        assert relative_error(data, (ahead - behind) / 0.02) < 0.01
        np.testing.assert_allclose(np.vdot(change, image), np.vdot(data, data).real, rtol=1e-3)
