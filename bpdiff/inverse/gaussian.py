"""A likelihood that is linear and Gaussian. Every linearisation of the data's likelihood takes this form.

Gauss–Newton uses it on NumPy's arrays, and the samplers, the guidance and `InverseProblem` use it under `jit`. JAX is
imported only by the methods that need it, so that an inversion on the host never loads it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from bpdiff.arrays import namespace

Plane = Float[Any, "*channel y x"]
Noises = tuple[Plane, Any]  # unit Gaussian, in the shapes of an image and of the data

_PROBES = 8  # draws of noise, which with the average over nine wavenumbers give the spectrum to 12%
_LEAST_NOISE = 0.01  # of the fit's. Data that can be fitted exactly would let it drift to 0


@dataclasses.dataclass(frozen=True)
class GaussianLikelihood:
    """data = A x + Gaussian noise, for a real image x. A `PosteriorSampler` is given one.

    Attributes:
        operator: A, a linear function from (y, x) to real numbers. The noise model is part of it.
        data: those numbers, as they were measured.
        spectrum: of the convolution that resembles AᵀA, in the layout of `rfft2`. It preconditions `prox`.
        noise: the standard deviation, which `prox` and `draw` heed. It is 1 by default, as A holds the noise model.
        is_noise_known: if not, a sampler infers it, up to 1, by `with_noise_of`.

    Examples:
        >>> seen_twice = diffusion.GaussianLikelihood.of(lambda x: 2 * x, jnp.ones((4, 4)), (4, 4))
        >>> print(f"{seen_twice.prox(jnp.zeros((4, 4)), variance=1.0, iterations=8).mean():.2f}")
        0.40
    """

    operator: Any
    data: Any
    spectrum: Any = None
    noise: Any = 1.0
    is_noise_known: bool = dataclasses.field(default=True, metadata={"static": True})

    @classmethod
    def of(cls, operator: Any, data: Any, shape: tuple[int, int]) -> "GaussianLikelihood":
        """The likelihood of `data` for images of that shape. The operator's spectrum is estimated here."""
        import jax

        is_pytree = isinstance(operator, jax.tree_util.Partial | tuple)
        operator = operator if is_pytree else jax.tree_util.Partial(operator)
        spectrum = jax.jit(_probed_spectrum, static_argnums=1)(operator, shape)
        return cls(operator, jax.numpy.asarray(data, np.float32), spectrum)

    def residual(self, x: Plane) -> Any:
        """data − A x. At unit noise, half its squared norm is the negative log-likelihood."""
        return self.data - self.operator(x)

    def back_projected(self, values: Any, shape: tuple[int, ...]) -> Plane:
        """Aᵀ values, an image of that shape. A complex value counts as its two real parts."""
        if hasattr(self.operator, "adjoint"):
            return self.operator.adjoint(values)
        import jax

        return jax.linear_transpose(self.operator, jax.numpy.zeros(shape))(values.conj())[0]

    def hessian(self, change: Plane) -> Plane:
        """AᵀA change."""
        return self.back_projected(self.operator(change), change.shape)

    def prox(self, image: Plane, variance: Any, iterations: int | None) -> Plane:
        """The posterior's mean under the prior N(image, variance), by so many steps of conjugate gradients.

            image + (AᵀA + noise²/variance)⁻¹ Aᵀ(data − A image)

        With None for `iterations`, they go on until they have converged.
        """
        import jax

        variance = variance / self.noise**2
        change, _ = jax.scipy.sparse.linalg.cg(
            lambda step: self.hessian(step) + step / variance,
            self.back_projected(self.residual(image), image.shape),
            M=None if self.spectrum is None else _preconditioner(self.spectrum, variance),
            maxiter=iterations,
        )
        return image + change

    def draw(self, image: Plane, variance: Any, noises: Noises, iterations: int) -> Plane:
        """A sample of that posterior: its mean for an image and data that are each perturbed by their own noise."""
        of_image, of_data = noises
        perturbed = dataclasses.replace(self, data=self.data + self.noise * of_data)
        return perturbed.prox(image + variance**0.5 * of_image, variance, iterations)

    def with_noise_of(self, image: Plane, key: Any) -> "GaussianLikelihood":
        """A copy with a draw of the noise's level given that image, unless the level is known. It is a Gibbs step:

        noise² = ‖data − A image‖² / χ²_N,    for N measured numbers, and 1 at most.
        """
        if self.is_noise_known:
            return self
        import jax
        import jax.numpy as jnp

        chi_square = jax.random.chisquare(key, jnp.count_nonzero(self.data))
        noise = jnp.linalg.norm(self.residual(image).ravel()) / jnp.sqrt(chi_square)
        return dataclasses.replace(self, noise=jnp.clip(noise, _LEAST_NOISE, 1))

    def noises(self, key: Any, shape: tuple[int, ...]) -> Noises:
        """The unit Gaussian noises that `draw` needs for images of that shape: one of the image, one of the data."""
        import jax

        image_key, data_key = jax.random.split(key)
        return jax.random.normal(image_key, shape), jax.random.normal(data_key, self.data.shape)


def hessian_spectrum(gradients: Float[Any, "probe *channel y x"], dimensions: int = 2) -> Float[Any, "*channel y half"]:
    """The spectrum of the convolution that resembles AᵀA along the last `dimensions` axes, in the layout of `rfftn`.

    The `gradients` are Aᵀ of draws of white noise. Their covariance is AᵀA, so this is their smoothed periodogram.
    """
    xp = namespace(gradients)
    periodogram = xp.mean(abs(xp.fft.fftn(gradients, axes=tuple(range(-dimensions, 0)), norm="ortho")) ** 2, axis=0)
    return smoothed(periodogram, dimensions)[..., : gradients.shape[-1] // 2 + 1]


def smoothed(power: Plane, dimensions: int = 2) -> Plane:
    """A power spectrum in the layout of `fftn`, with each wavenumber averaged with all its neighbours."""
    xp = namespace(power)
    for axis in range(-dimensions, 0):
        power = xp.roll(power, -1, axis) + power + xp.roll(power, 1, axis)
    return power / 3**dimensions


def _probed_spectrum(operator: Any, shape: tuple[int, int]) -> Float[Any, "y half"]:
    import jax

    noise = jax.random.normal(jax.random.key(0), (_PROBES, *operator(jax.numpy.zeros(shape)).shape))
    gradients = jax.lax.map(lambda data: GaussianLikelihood(operator, data).back_projected(data, shape), noise)
    return hessian_spectrum(gradients) + np.finfo(np.float32).tiny ** 0.5


def _preconditioner(spectrum: Float[Any, "y half"], variance: Any) -> Callable[[Plane], Plane]:
    """An inverse convolution that only lowers the peaks of AᵀA.

    To raise its troughs too would move what the data do not see, which the first steps must leave to the prior.
    """
    xp = namespace(spectrum, variance)
    typical = xp.sum(spectrum) ** 2 / xp.sum(xp.sqrt(spectrum)) ** 2
    gain = 1 / (xp.maximum(spectrum, typical) + 1 / variance)
    return lambda step: xp.fft.irfft2(gain * xp.fft.rfft2(step), step.shape)
