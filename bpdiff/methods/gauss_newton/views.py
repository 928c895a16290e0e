"""A network that looks at its image from another side at each call.

The exact denoiser commutes with every symmetry of the prior. A trained one does not, and its errors differ from one
view to the next. Samples from random views are thus those of an ensemble, for the price of one network.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bpdiff.methods.gauss_newton.evidence import Evidence
from bpdiff.methods.method import BoundNetwork
from bpdiff.nn.interfaces import conditioned

Plane = Float[Array, "y x *channel"]

_PERIOD = 4  # pixels: a network that halves the resolution twice is blind to a shift by so many
_LEVEL_STEPS = 256  # to which c_noise is rounded, so that its last bits, which vary with the device, choose no view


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
        return jnp.roll(self._transposed(image), self.shift, (0, 1))

    def undone(self, image: Plane) -> Plane:
        image = self._transposed(jnp.roll(image, -self.shift, (0, 1)))
        for axis in (0, 1):
            image = jnp.where(self.mirrors[axis], jnp.flip(image, axis), image)
        return image

    def of_evidence(self, evidence: Any) -> Evidence:
        """A mirror takes the wavenumber k to −k, which is at index n − k. A shift leaves the spectrum as it is."""
        precision = evidence.precision
        for axis in (0, 1):
            precision = jnp.where(self.mirrors[axis], jnp.roll(jnp.flip(precision, axis), 1, axis), precision)
        images = {name: self.of_image(getattr(evidence, name)) for name in ("estimate", "descent")}
        return evidence._replace(**images, precision=self._transposed(precision))

    def _transposed(self, image: Plane) -> Plane:
        return jnp.where(self.mirrors[2], image.swapaxes(0, 1), image)


def in_random_views(network: Any, evidence: Evidence, key: PRNGKeyArray) -> BoundNetwork:
    """The view depends on the key and the noise level, so the result is still a pure function."""

    def bound(noisy: Plane, c_noise: Array) -> Plane:
        level = jnp.round(_LEVEL_STEPS * c_noise).astype(jnp.int32)
        view = View.random(jax.random.fold_in(key, level))
        return view.undone(conditioned(network, view.of_evidence(evidence))(view.of_image(noisy), c_noise))

    return BoundNetwork(bound, evidence)
