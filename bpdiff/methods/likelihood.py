"""The likelihood of a fitted measurement as a function of Re η alone, linearised about any medium, for sampling.

What else the fit has found counts as known: the rig, the absorption, the density and the noise. Gauss–Newton works with
rough solves and the antennas' strongest modes. Here the solves are exact and every antenna counts, as in `simulate`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float

from bpdiff.diffusion.likelihood import GaussianLikelihood
from bpdiff.inverse.selection.loop import Selected
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, wavelengths_across
from bpdiff.physics.linearisation import Linearisation, linearised
from bpdiff.physics.skeleton import expanded
from bpdiff.typing import Contrast, Image, Measurement


class _Frequency(NamedTuple):
    """(J δ)[r, s] = Σ_x v_r(x) slope(x) δ(x) u_s(x), as in `physics.linearisation`, times each datum's weight."""

    receivers: Float[Any, "receiver_parts point"]  # v, with the real parts above the imaginary ones
    sources: Float[Any, "source_parts component pixel"]  # slope · u, likewise
    receiver_basis: Any
    source_basis: Any
    weights: Float[Any, "receiver source"]


@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of x, where the medium is background + unit · x. It holds no field until it is linearised."""

    acquisition: Acquisition
    scattering: Any  # the kind of the wave equation
    contrast: Contrast  # of the fit, with the background
    density: Image | None
    data: Measurement  # without the rig's factors
    weights: np.ndarray  # √2 / std, which gives the real and the imaginary part of the noise unit variance
    unit: float
    estimate: Image  # the fit's own x

    @classmethod
    def of(cls, selected: Selected, unit: float) -> "Likelihood":
        misfit, wiring = selected.fit.misfit, selected.best.hypothesis.faults.wiring
        std, factors = wiring.by_antenna(selected.std) if wiring else selected.std, misfit.rig.factors
        data, weights = misfit.recorded / np.where(factors == 0, 1, factors), np.sqrt(2) * np.abs(factors) / std
        known = misfit.rig.acquisition, misfit.equation.scattering, misfit.contrast, misfit.density
        return cls(*known, data, weights, unit, misfit.stack[0] / unit)

    def at_estimate(self) -> GaussianLikelihood:
        """The likelihood, linearised about Gauss–Newton's estimate. This costs one solve."""
        return GaussianLikelihood.of(*self._linearised(self.estimate), self.estimate.shape)

    def about(self, x: Any, at_estimate: GaussianLikelihood) -> GaussianLikelihood:
        """The likelihood, linearised about x. This costs one solve, unless `at_estimate` is already accurate there."""
        x = np.asarray(x)
        if not np.isfinite(x).all() or self._second_order(x) * np.linalg.norm(at_estimate.data) < 1:
            return at_estimate
        return GaussianLikelihood(*self._linearised(x), at_estimate.spectrum)

    def _second_order(self, x: Image) -> float:
        """Roughly the share of the data that `at_estimate` neglects at x: the change's, times the phase it adds."""
        change, wavelengths = x - self.estimate, wavelengths_across(self.acquisition)[-1]
        phase = np.pi * wavelengths * abs(self.unit) * np.abs(change).mean(axis=0).max()
        share = np.linalg.norm(change) / np.max([np.linalg.norm(self.estimate), np.linalg.norm(change), 1e-30])
        return float(phase * share)

    def _linearised(self, x: Image) -> tuple[Partial, Array]:
        """A = unit · J, and the data that it must explain: A x + (measured − simulated)."""
        change = np.maximum(self.unit * (x - self.estimate), LOWEST_CONTRAST - self.contrast.real)
        contrast, x = self.contrast + change, self.estimate + change / self.unit
        parts = linearised(self.acquisition, 8, self.scattering, contrast, self.density)
        each = zip(parts, self.unit * self.weights, strict=True)
        operator = Partial(_derivative, [_frequency(part, own, contrast, self.density) for part, own in each])
        residual = self.weights * (self.data - np.stack([part.at_antennas() for part in parts]))
        return operator, _applied(operator, x.astype(np.float32)) + _real_parts(residual.astype(np.complex64))


def _frequency(part: Linearisation, weights: np.ndarray, contrast: Contrast, density: Image | None) -> _Frequency:
    problem = part.problem
    slopes = problem.along(problem.slopes(contrast, density)[:1], [np.ones(contrast.shape, np.float32)])
    sources = (slopes * part.source_fields).reshape(len(part.source_fields), problem.components, -1)
    receivers, sources = (np.concatenate([u.real, u.imag], dtype=np.float32) for u in (part.receiver_fields, sources))
    return jax.device_put(
        _Frequency(receivers, sources, part.receivers.basis, part.sources.basis, weights.astype(np.float32))
    )


def _derivative(frequencies: list[_Frequency], change: Array) -> Float[Array, "2 frequency receiver source"]:
    """One real product gives all four of a complex one, and is the quicker on a processor."""
    data = []
    with jax.default_matmul_precision("highest"):
        for receivers, sources, receiver_basis, source_basis, weights in frequencies:
            products = receivers @ (sources * change.ravel()).reshape(len(sources), -1).T
            (rr, ri), (ir, ii) = (jnp.split(half, 2, axis=1) for half in jnp.split(products, 2))
            data += [weights * expanded(receiver_basis, source_basis, jax.lax.complex(rr - ii, ri + ir))]
    return _real_parts(jnp.stack(data))


def _real_parts(values: Complex[Any, "*shape"]) -> Float[Array, "2 *shape"]:
    return jnp.stack([values.real, values.imag])


@jax.jit
def _applied(operator: Partial, image: Image) -> Array:
    return operator(image)
