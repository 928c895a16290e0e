import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bpdiff
from tests.support import relative_error

RING = bpdiff.Acquisition(grid_size=32, frequencies=(1, 3), sources=6, receivers=[[0.5, 0], [0, 0.9], [-0.3, -0.4]])
MEDIA = bpdiff.random_media("shepp_logan", 2, grid_size=32)
CHANGE = bpdiff.random_media("squares", 1, grid_size=32)[0]


@pytest.mark.parametrize("background", [None, MEDIA[0]])
def test_born_operator_is_the_derivative_and_passes_the_dot_product_test(background):
    born, eta = bpdiff.Born(RING, background=background), 0 if background is None else background
    difference = (bpdiff.simulate(eta + 0.02 * CHANGE, RING) - bpdiff.simulate(eta - 0.02 * CHANGE, RING)) / 0.04
    assert relative_error(born(CHANGE), difference) < 2e-3
    rng = np.random.default_rng(0)
    image, data = rng.standard_normal((32, 32)), rng.standard_normal((*RING.data_shape, 2)) @ [1, 1j]
    assert np.vdot(born(image), data).real == pytest.approx(np.vdot(image, born.adjoint(data)), rel=1e-4)


def test_forward_map_works_under_jit_vmap_and_grad():
    forward, target = bpdiff.forward_map(RING), bpdiff.simulate(CHANGE, RING)

    def loss(eta):
        return jnp.sum(jnp.abs(forward(eta) - target) ** 2)

    np.testing.assert_allclose(jax.jit(jax.vmap(forward))(MEDIA), bpdiff.simulate(MEDIA, RING), atol=1e-6)
    for eta, gradient in zip(MEDIA, jax.jit(jax.vmap(jax.grad(loss)))(MEDIA), strict=True):
        difference = (loss(eta + 0.02 * CHANGE) - loss(eta - 0.02 * CHANGE)) / 0.04
        assert np.vdot(gradient, CHANGE) == pytest.approx(float(difference), rel=5e-3)
