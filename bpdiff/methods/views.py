"""A network that looks at its image from another side at each call.

The exact denoiser commutes with every symmetry of the prior. A trained one does not, and its errors differ from one
view to the next. Samples from random views are thus those of an ensemble, for the price of one network: they are a
little more accurate, and their spread includes the network's own error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bpdiff.methods.method import BoundNetwork
from bpdiff.nn import backend
from bpdiff.nn.interfaces import condition_on, given_condition

Plane = Float[Array, "y x *channel"]

VIEW_STREAM = 2**32 - 1  # folded into a sample's key, apart from the sampler's own noise
_PERIOD = 4  # pixels: a network that halves the resolution twice is blind to a shift by so many
_LEVEL_STEPS = 256  # to which c_noise is rounded, so that its last bits, which vary with the device, choose no view
_QUARTER_TURNS = np.array([[0, 0, 0], [1, 0, 1], [1, 1, 0], [0, 1, 1]], bool)  # each is two mirrors, or none
_SHIFTS = np.array([[0, 0], [1, 2], [2, -1], [-1, 1]])  # along each axis, every shift of the period once


class View(NamedTuple):
    """Mirrors along y and x, a transposition, and then a shift, on the periodic grid."""

    mirrors: Bool[Array, " 3"]
    shift: Int[Array, " 2"]

    @classmethod
    def random(cls, key: PRNGKeyArray) -> "View":
        mirror_key, shift_key = jax.random.split(key)
        return cls(jax.random.bernoulli(mirror_key, shape=(3,)), jax.random.randint(shift_key, (2,), -1, _PERIOD - 1))

    def of_image(self, image: Plane) -> Plane:
        for axis in (0, 1):
            image = jnp.where(self.mirrors[axis], jnp.flip(image, axis), image)
        return jnp.roll(self.transposed(image), self.shift, (0, 1))

    def undone(self, image: Plane) -> Plane:
        image = self.transposed(jnp.roll(image, -self.shift, (0, 1)))
        for axis in (0, 1):
            image = jnp.where(self.mirrors[axis], jnp.flip(image, axis), image)
        return image

    def transposed(self, image: Plane) -> Plane:
        return jnp.where(self.mirrors[2], image.swapaxes(0, 1), image)


def key_of_call(key: PRNGKeyArray, c_noise: Array) -> PRNGKeyArray:
    """A view depends on the sample's key and the noise level, so the network is still a pure function."""
    return jax.random.fold_in(key, jnp.round(_LEVEL_STEPS * c_noise).astype(jnp.int32))


def in_four_views(network: Any, latent: Plane, turns: bool, shifts: bool) -> Callable[[PRNGKeyArray], BoundNetwork]:
    """A function from a sample's key to its network in one of four views. All share the work on the latent."""
    views = View(jnp.asarray(_QUARTER_TURNS & turns), jnp.asarray(_SHIFTS * shifts))
    conditions = backend.map_images(lambda view: condition_on(network, view.of_image(latent)), views)

    def network_of(key: PRNGKeyArray) -> BoundNetwork:
        def bound(noisy: Plane, c_noise: Array) -> Plane:
            chosen = jax.random.randint(key_of_call(jax.random.fold_in(key, VIEW_STREAM), c_noise), (), 0, len(_SHIFTS))
            view, condition = jax.tree.map(lambda stack: stack[chosen], (views, conditions))
            return view.undone(given_condition(network, condition)(view.of_image(noisy), c_noise))

        return BoundNetwork(bound, latent)

    return network_of
