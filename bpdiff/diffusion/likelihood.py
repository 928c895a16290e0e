"""A likelihood that is linear and Gaussian, with the updates that posterior samplers make towards it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

Plane = Float[Array, "y x"]
Noises = tuple[Plane, Array]  # unit Gaussian, in the shapes of an image and of the data

_PROBES = 8  # draws of noise, which with the average over nine wavenumbers give the spectrum to 12%


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussianLikelihood:
    """data = A x + unit Gaussian noise, for an image x. A `PosteriorSampler` is given one.

    Attributes:
        operator: A, a linear function from (y, x) to real numbers. The noise model is part of it.
        data: those numbers, as they were measured.
        spectrum: of the convolution that resembles AᵀA, in the layout of `rfft2`. It preconditions `prox`.

    Examples:
        >>> seen_twice = diffusion.GaussianLikelihood.of(lambda x: 2 * x, jnp.ones((4, 4)), (4, 4))
        >>> print(f"{seen_twice.prox(jnp.zeros((4, 4)), variance=1.0, iterations=8).mean():.2f}")
        0.40
    """

    operator: Partial
    data: Array
    spectrum: Float[Array, "y half"]

    @classmethod
    def of(cls, operator: Callable[[Plane], Array], data: Any, shape: tuple[int, int]) -> "GaussianLikelihood":
        """The likelihood of `data` for images of that shape. The operator's spectrum is estimated here."""
        operator = operator if isinstance(operator, Partial) else Partial(operator)
        return cls(operator, jnp.asarray(data, jnp.float32), _spectrum(operator, shape))

    def residual(self, x: Plane) -> Array:
        """data − A x. Half its squared norm is the negative log-likelihood."""
        return self.data - self.operator(x)

    def prox(self, image: Plane, variance: Any, iterations: int) -> Plane:
        """The posterior's mean under the prior N(image, variance), by so many steps of conjugate gradients.

        image + (AᵀA + 1/variance)⁻¹ Aᵀ(data − A image)
        """
        adjoint = _adjoint(self.operator, image.shape)
        # The preconditioner only lowers the peaks of AᵀA. To raise its troughs too would move what the data do not
        # see, which the first steps must leave to the prior.
        typical = jnp.sum(self.spectrum) ** 2 / jnp.sum(jnp.sqrt(self.spectrum)) ** 2
        gain = 1 / (jnp.maximum(self.spectrum, typical) + 1 / variance)
        change, _ = jax.scipy.sparse.linalg.cg(
            lambda step: adjoint(self.operator(step)) + step / variance,
            adjoint(self.residual(image)),
            M=lambda step: jnp.fft.irfft2(gain * jnp.fft.rfft2(step), image.shape),
            maxiter=iterations,
        )
        return image + change

    def draw(self, image: Plane, variance: Any, noises: Noises, iterations: int) -> Plane:
        """A sample of that posterior: its mean for an image and data that are each perturbed by their own noise."""
        of_image, of_data = noises
        perturbed = dataclasses.replace(self, data=self.data + of_data)
        return perturbed.prox(image + jnp.sqrt(variance) * of_image, variance, iterations)

    def noises(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Noises:
        """The unit Gaussian noises that `draw` needs for images of that shape: one of the image, one of the data."""
        image_key, data_key = jax.random.split(key)
        return jax.random.normal(image_key, shape), jax.random.normal(data_key, self.data.shape)


def _adjoint(operator: Partial, shape: tuple[int, ...]) -> Callable[[Array], Plane]:
    transposed = jax.linear_transpose(operator, jnp.zeros(shape))
    return lambda values: transposed(values)[0]


@jax.jit(static_argnums=1)
def _spectrum(operator: Partial, shape: tuple[int, int]) -> Float[Array, "y half"]:
    """Aᵀ of white noise has the covariance AᵀA, so this is its smoothed periodogram."""
    noise = jax.random.normal(jax.random.key(0), (_PROBES, *jax.eval_shape(operator, jnp.zeros(shape)).shape))
    power = jnp.mean(abs(jnp.fft.fft2(jax.lax.map(_adjoint(operator, shape), noise), norm="ortho")) ** 2, axis=0)
    for axis in (0, 1):
        power = (jnp.roll(power, -1, axis) + power + jnp.roll(power, 1, axis)) / 3
    return power[:, : shape[1] // 2 + 1] + jnp.finfo(jnp.float32).tiny ** 0.5
