"""The likelihood of a measurement in JAX, for a researcher's own optimiser or sampler."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from bpdiff.arrays import is_traced
from bpdiff.errors import BpdiffError, require_positive
from bpdiff.inverse.gaussian import GaussianLikelihood
from bpdiff.inverse.noise import PerDatum, checked_std, chi_square, counted
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.hypotheses import Task
from bpdiff.inverse.selection.loop import select
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.born import Born
from bpdiff.physics.detector import real_numbers_a_datum
from bpdiff.physics.differentiable import forward_map
from bpdiff.physics.equations.scalar import ABSORPTION, REAL
from bpdiff.physics.inputs import (
    WITHOUT_PHASE,
    checked_density,
    common_shape,
    is_allowed,
    lacks_phase,
    own_acquisition,
    require_density_suits,
    require_grid,
    with_gaps,
)
from bpdiff.physics.intensities import Intensities
from bpdiff.physics.products import single
from bpdiff.typing import Measurement


class InverseProblem:
    """The likelihood of data = forward_map(η) + noise, for complex Gaussian noise that is independent between data.

    Its methods work under `jit`, `vmap` and `grad`. They take the rig as it is stated, and η may be complex.

    Args:
        data: the complex scattered field, (..., frequency, receiver, source), or `Intensities`. NaN marks an
            unmeasured pair.
        acquisition: the paper's by default.
        noise: √E|n|², broadcast to the data, and infinite to set a datum aside. By default it is estimated as in
            `invert`, which takes one inversion.
        density: for sound, the known density, as in `simulate`. A density given to a method takes its place.
        solver: as in `forward_map`. "auto" has no second derivatives, but needs no compiling and is quicker on a CPU.

    Attributes:
        noise: the standard deviation of each datum, as given or estimated, in the shape of the data.

    Examples:
        >>> ring, eta = bpdiff.Acquisition(grid_size=16, frequencies=[1]), np.pad(np.full((6, 6), 0.3), 5)
        >>> noise = 1e-3 * np.random.default_rng(0).normal(size=(1, 16, 16, 2)) @ [1, 1j] / np.sqrt(2)
        >>> problem = bpdiff.InverseProblem(bpdiff.simulate(eta, ring) + noise, ring, noise=1e-3, solver="auto")
        >>> f"{problem.chi_square(eta):.0f} {jax.jit(problem.log_likelihood)(eta - 2)}"
        '1 -inf'
    """

    def __init__(
        self,
        data: ArrayLike | Intensities,
        acquisition: Acquisition | None = None,
        *,
        noise: ArrayLike | None = None,
        density: ArrayLike | None = None,
        solver: str = "jax",
    ) -> None:
        self.data, self.acquisition = with_gaps(data, acquisition or Acquisition())
        if self.acquisition.polarisation is None:
            warnings.warn("No polarisation is stated, so the likelihood is that of TM waves.", stacklevel=2)
        self._density = None if density is None else checked_density(density, self.acquisition)
        self._forward = forward_map(self.acquisition, solver=solver)
        if self.acquisition.detector == "field" and lacks_phase(self.data):
            warnings.warn(WITHOUT_PHASE.format("the data"), stacklevel=2)
        if noise is None:
            each = self.data.reshape(-1, *self.data.shape[-3:])
            estimates = np.reshape([_estimated_noise(one, self.acquisition) for one in each], self.data.shape)
            self.noise = checked_std(estimates, self.data, self.acquisition)
        else:
            self.noise = checked_std(noise, self.data, self.acquisition, data)

    def log_likelihood(self, eta: ArrayLike, density: ArrayLike | None = None) -> Float[Array, "*batch"]:
        """−Σ |(data − forward_map(η)) / noise|², of media (..., y, x). It is −∞ if Re η ≤ −1, ρ ≤ 0, or not finite.

        For intensities, which are real, it is half of that.
        """
        return -real_numbers_a_datum(self.acquisition) / 2 * counted(self.noise) * self.chi_square(eta, density)

    def chi_square(self, eta: ArrayLike, density: ArrayLike | None = None) -> Float[Array, "*batch"]:
        """The mean of |residual / noise|² over the data that count, which is about 1 at the true medium."""
        require_grid(np.shape(eta), self.acquisition)
        images = [jnp.asarray(eta)]
        if (density := self._density if density is None else density) is not None:
            require_density_suits(np.shape(density), self.acquisition)
            common_shape(np.shape(eta), np.shape(density))
            images += [jnp.asarray(density)]
        allowed = is_allowed(grid := self.acquisition.grid, *images)
        harmless = (jnp.where(jnp.expand_dims(allowed, grid.axes), *pair) for pair in zip(images, (0, 1), strict=False))
        return jnp.where(allowed, chi_square(self.data - self._forward(*harmless), self.noise), jnp.inf)

    def linearised(self, eta: ArrayLike, density: ArrayLike | None = None) -> "LinearisedProblem":
        """The Gaussian likelihood that the distorted Born approximation gives about one medium (y, x).

        It is a function of η alone, with the density held fixed.
        """
        if self.data.ndim > 3:
            raise BpdiffError(
                f"These data are a batch of shape {self.data.shape[:-3]}, and a linearisation serves one measurement. "
                "Make an InverseProblem of data[0]."
            )
        density = self._density if density is None else density
        born = Born(self.acquisition, background=eta, density=density)
        medium = single(jnp.asarray(eta))
        residual, weights = (
            self.data - self._forward(medium, density),
            (np.sqrt(real_numbers_a_datum(self.acquisition)) / self.noise).astype(np.float32),
        )
        jacobian = born.jacobian([REAL, ABSORPTION] if jnp.iscomplexobj(medium) else [REAL], weights)
        return LinearisedProblem(medium, residual, GaussianLikelihood(jacobian, weights * residual), self.acquisition)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinearisedProblem:
    """What `InverseProblem.linearised` gives: the negative log-likelihood

        f(x) = Σ |(residual − J (x − η)) / noise|²,

    where J is the derivative of the data at η. Its images are (y, x), and complex if η is.

    Attributes:
        eta: the medium η.
        residual: data − forward_map(η).

    Examples:
        >>> ring, eta = bpdiff.Acquisition(grid_size=16, frequencies=[1]), np.pad(np.full((6, 6), 0.05), 5)
        >>> problem = bpdiff.InverseProblem(bpdiff.simulate(eta, ring), ring, noise=1e-4, solver="auto")
        >>> step = problem.linearised(0 * eta).prox(0 * eta, variance=1e-3)
        >>> bool(problem.chi_square(step) < problem.chi_square(0 * eta) / 100)
        True
    """

    eta: Array
    residual: Array
    _of_change: GaussianLikelihood  # of x − η, with its real and any imaginary part as channels
    _acquisition: Acquisition

    def hessian(self, change: ArrayLike) -> Array:
        """H change, where H = 2 Re JᴴJ / noise² is the Hessian of f."""
        return self._in_channels(self._of_change.hessian, change)

    def prox(self, image: ArrayLike, variance: Any) -> Array:
        """argmin_x f(x) + ‖x − image‖² / (2 variance): the posterior's mean under that Gaussian prior.

        It is solved by conjugate gradients, which take more iterations for a larger `variance`.
        """
        if not is_traced(variance):
            require_positive("variance", np.asarray(variance)[()])
        require_grid(np.shape(image), self._acquisition)
        change = jnp.asarray(image) - self.eta
        step = self._in_channels(lambda channels: self._of_change.prox(channels, variance, None), change)
        is_finite = jnp.isfinite(self.residual).all() & jnp.isfinite(change).all()
        return self.eta + jnp.where(is_finite, step, jnp.nan)  # NaN merely ends the iteration

    def _in_channels(self, function: Callable[[Array], Array], images: ArrayLike) -> Array:
        """Applies a function of real channels. Where the absorption varies with frequency, H is not complex-linear."""
        require_grid(np.shape(images), self._acquisition)
        values, is_complex = single(jnp.asarray(images)), jnp.iscomplexobj(self.eta)
        if jnp.iscomplexobj(values) and not is_complex:
            raise BpdiffError("The image is complex, and this linearisation is for real media. Linearise at eta + 0j.")

        def of_one(image: Array) -> Array:
            channels = function(jnp.stack([image.real, image.imag]) if is_complex else image[None])
            return jax.lax.complex(*channels) if is_complex else channels[0]

        one = self._acquisition.grid.signature()
        return jnp.vectorize(of_one, signature=f"{one}->{one}")(values)


def _estimated_noise(data: Measurement, acquisition: Acquisition) -> PerDatum:
    acquisition = own_acquisition(data, acquisition)
    best = select(Task.of(data, acquisition, Request.of(acquisition, self_calibrate=False)))
    if not (left := best.final.likelihood.powers.unexplained_share) <= POOR_FIT:
        warnings.warn(
            f"The fit from which the noise is estimated leaves {left:.0%} of the data unexplained, so the stated "
            'instrument may not be theirs. See what invert(..., method="gauss_newton") says of them, or give noise=.',
            stacklevel=3,
        )
    return best.std
