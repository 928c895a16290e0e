import dataclasses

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


def test_a_medium_that_is_not_allowed_gives_nan_under_jit_and_spares_the_rest_of_its_batch():
    forward, media = bpdiff.forward_map(RING), np.stack([MEDIA[0], MEDIA[1] - 1, np.nan * CHANGE])
    data = jax.jit(forward)(media)
    gradients = jax.jit(jax.vmap(jax.grad(lambda eta: jnp.sum(jnp.abs(forward(eta)) ** 2))))(media)
    np.testing.assert_allclose(data[0], bpdiff.simulate(MEDIA[0], RING), atol=1e-6)
    assert np.isfinite(gradients[0]).all() and np.isnan(data[1:]).all() and np.isnan(gradients[1:]).all()
    assert np.isnan(jax.jit(lambda eta: bpdiff.Born(RING, background=eta)(CHANGE))(media[1])).all()
    with pytest.raises(bpdiff.BpdiffError, match=r"1 \+ η must stay above 0"):
        forward(media[1])


@pytest.mark.parametrize(
    "derivative",
    [
        lambda f: jax.jvp(f, [CHANGE], [CHANGE]),
        lambda f: jax.jit(jax.jacfwd(jax.jit(f)))(CHANGE),
        lambda f: jax.jvp(jax.grad(f), [CHANGE], [CHANGE]),
        lambda f: jax.grad(lambda eta: jax.grad(f)(eta).sum())(CHANGE),
        lambda f: jax.grad(lambda eta: bpdiff.Born(RING, background=eta)(CHANGE).real.sum())(CHANGE),
    ],
)
def test_a_derivative_that_the_host_lacks_names_the_solver_that_has_it(derivative):
    forward = bpdiff.forward_map(RING)
    with pytest.raises(bpdiff.BpdiffError, match='solver="jax"'):
        derivative(lambda eta: jnp.sum(jnp.abs(forward(eta)) ** 2))


def test_each_row_of_the_reverse_mode_jacobian_is_the_born_operators():
    forward = bpdiff.forward_map(RING)
    jacobian = jax.jacrev(lambda eta: forward(eta)[1, :, 0].real)(MEDIA[0])
    assert (
        relative_error(np.tensordot(jacobian, CHANGE), bpdiff.Born(RING, background=MEDIA[0])(CHANGE)[1, :, 0].real)
        < 1e-3
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"loss_exponent": -1, "mask": np.tri(3, 6, 2, dtype=bool)},
        {"receivers": [[[1, turn], [-1, turn / 2]] for turn in np.linspace(-1, 1, 6)], "time_convention": "exp(+iwt)"},
    ],
)
def test_the_born_operator_is_the_same_under_jit(changes):
    rig = dataclasses.replace(RING, **changes)
    born, media = bpdiff.Born(rig, background=MEDIA[0]), (1 + 2j) * MEDIA
    data, adjoint = born(media), born.adjoint(born(media), absorption=True)
    assert relative_error(jax.jit(born)(media), data) < 1e-4
    assert relative_error(jax.jit(born.adjoint)(data), adjoint.real) < 1e-4

    @jax.jit
    def normal(background, change):
        traced = bpdiff.Born(rig, background=background)
        return traced.adjoint(traced(change), absorption=True)

    assert relative_error(normal(MEDIA[0], media), adjoint) < 1e-4
