"""Random views of the evidence, which has a spectrum beside its images."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from bpdiff.methods.gauss_newton.evidence import Evidence
from bpdiff.methods.method import BoundNetwork
from bpdiff.methods.views import Plane, View, key_of_call
from bpdiff.nn.interfaces import conditioned


def in_random_views(network: Any, evidence: Evidence, key: PRNGKeyArray) -> BoundNetwork:
    def bound(noisy: Plane, c_noise: Array) -> Plane:
        view = View.random(key_of_call(key, c_noise))
        return view.undone(conditioned(network, _in_view(evidence, view))(view.of_image(noisy), c_noise))

    return BoundNetwork(bound, evidence)


def _in_view(evidence: Any, view: View) -> Evidence:
    """A mirror takes the wavenumber k to −k, which is at index n − k. A shift leaves the spectrum as it is."""
    precision = evidence.precision
    for axis in (0, 1):
        precision = jnp.where(view.mirrors[axis], jnp.roll(jnp.flip(precision, axis), 1, axis), precision)
    images = {name: view.of_image(getattr(evidence, name)) for name in ("estimate", "descent")}
    return evidence._replace(**images, precision=view.transposed(precision))
