"""A fit's likelihood as a prior's samplers take it: in the prior's variable x, and linearised about any image.

What else the fit has found counts as known: the instrument, the absorption and the density. So does the noise, if it
was given or the antennas could measure it. Otherwise it is taken to be the fit's whole residual at most.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bpdiff.inverse.fit import Fit
from bpdiff.inverse.gaussian import GaussianLikelihood
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.physics.acquisition import LOWEST_CONTRAST, wavelengths_across
from bpdiff.physics.jacobian import Jacobian
from bpdiff.typing import Image


class _OfVariable(NamedTuple):
    """The Jacobian for a change of x, with the real parts of the data above the imaginary ones."""

    jacobian: Jacobian
    units: Float[Any, "channel 1 1"]  # the change of each of the medium's channels with x

    def __call__(self, change: Float[Array, "y x"]) -> Float[Array, "2 frequency receiver source"]:
        return _real_parts(self.jacobian(self.units * change))

    def adjoint(self, data: Float[Array, "2 frequency receiver source"]) -> Float[Array, "y x"]:
        return (self.units * self.jacobian.adjoint(data[0] + 1j * data[1])).sum(0)


@dataclasses.dataclass(frozen=True, eq=False)
class VariableLikelihood:
    """The likelihood of x, where the medium is background + unit · x. It holds no field until it is linearised."""

    likelihood: Likelihood
    unit: float
    is_noise_known: bool

    @classmethod
    def of(cls, fit: Fit, unit: float) -> "VariableLikelihood":
        assert fit.likelihood and fit.noise is not None
        std = fit.reading.of(fit.noise)
        of_medium = fit.likelihood.with_known_instrument(fit.wiring.by_antenna(std) if fit.wiring else std)
        return cls(of_medium, unit, bool(fit.likelihood.powers.is_shown.any()))

    @property
    def estimate(self) -> Image:
        """The fit's own x."""
        return self.likelihood.eta[0] / self.unit

    def at_estimate(self) -> GaussianLikelihood:
        """The likelihood, linearised about Gauss–Newton's estimate. This costs one solve."""
        gaussian = GaussianLikelihood.of(*self._linearised(self.estimate), self.estimate.shape)
        return dataclasses.replace(gaussian, is_noise_known=self.is_noise_known)

    def about(self, x: Any, at_estimate: GaussianLikelihood) -> GaussianLikelihood:
        """The likelihood, linearised about x. This costs one solve, unless `at_estimate` is already accurate there."""
        x = np.asarray(x)
        if not np.isfinite(x).all() or self._second_order(x) * np.linalg.norm(at_estimate.data) < 1:
            return at_estimate
        operator, data = self._linearised(x)
        return dataclasses.replace(at_estimate, operator=operator, data=data)

    def _second_order(self, x: Image) -> float:
        """Roughly the share of the data that `at_estimate` neglects at x: the change's, times the phase it adds."""
        change, wavelengths = x - self.estimate, wavelengths_across(self.likelihood.instrument.stated)[-1]
        phase = np.pi * wavelengths * abs(self.unit) * np.abs(change).mean(axis=0).max()
        share = np.linalg.norm(change) / np.max([np.linalg.norm(self.estimate), np.linalg.norm(change), 1e-30])
        return float(phase * share)

    def _linearised(self, x: Image) -> tuple[_OfVariable, Array]:
        """A = unit · J, and the data that it must explain: A x + the residual at x."""
        eta = self.likelihood.eta.copy()
        eta[0] += np.maximum(self.unit * (x - self.estimate), LOWEST_CONTRAST - self.likelihood.contrast.real)
        there = dataclasses.replace(self.likelihood, eta=eta).including(len(self.likelihood.recorded)).gaussian
        units = np.float32(self.unit) * np.eye(len(eta), 1, dtype=np.float32)[..., None]
        operator = _OfVariable(there.operator, units)
        return jax.device_put(operator), operator(eta[0] / np.float32(self.unit)) + _real_parts(there.data)


def _real_parts(values: Any) -> Float[Array, "2 *shape"]:
    return jnp.stack([values.real, values.imag])
