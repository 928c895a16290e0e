"""The likelihood of a fitted measurement as a function of Re η alone, linearised about any medium, for sampling.

What else the fit has found counts as known: the rig, the absorption, the density and the noise. Gauss–Newton works with
rough solves and the antennas' strongest modes. Here the solves are exact and every antenna counts, as in `simulate`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float

from bpdiff.diffusion.likelihood import GaussianLikelihood
from bpdiff.inversion.selection.loop import Selected
from bpdiff.physics.acquisition import LOWEST_CONTRAST, wavelengths_across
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
    """Of the variable x, where the medium is background + unit · x."""

    selected: Selected
    unit: float

    @functools.cached_property
    def estimate(self) -> Image:
        """The fit's own x."""
        return self.selected.fit.misfit.stack[0] / self.unit

    @functools.cached_property
    def at_estimate(self) -> GaussianLikelihood:
        return GaussianLikelihood.of(*self._linearised(self.estimate), self.estimate.shape)

    def about(self, x: Any) -> GaussianLikelihood:
        """This costs a solve, unless the medium scatters so weakly that nothing would change."""
        x = np.asarray(x)
        if not np.isfinite(x).all() or self._second_order(x) < 1:
            return self.at_estimate
        return GaussianLikelihood(*self._linearised(x), self.at_estimate.spectrum)

    def _second_order(self, x: Image) -> float:
        """Roughly what `at_estimate` neglects at x, over the noise: the change's own data, times the phase it adds."""
        change, wavelengths = x - self.estimate, wavelengths_across(self.selected.fit.misfit.rig.stated)[-1]
        phase = np.pi * wavelengths * abs(self.unit) * np.abs(change).mean(axis=0).max()
        share = np.linalg.norm(change) / np.max([np.linalg.norm(self.estimate), np.linalg.norm(change), 1e-30])
        return float(phase * share * np.linalg.norm(self.at_estimate.data))

    @functools.cached_property
    def _data_and_weights(self) -> tuple[Measurement, np.ndarray]:
        """Without the rig's factors. The weights √2 / std give the real and the imaginary part unit variance."""
        misfit, wiring = self.selected.fit.misfit, self.selected.best.hypothesis.faults.wiring
        std, factors = wiring.by_antenna(self.selected.std) if wiring else self.selected.std, misfit.rig.factors
        return misfit.recorded / np.where(factors == 0, 1, factors), np.sqrt(2) * np.abs(factors) / std

    def _linearised(self, x: Image) -> tuple[Partial, Array]:
        """A = unit · J, and the data that it must explain: A x + (measured − simulated)."""
        misfit, (data, weights) = self.selected.fit.misfit, self._data_and_weights
        contrast = misfit.contrast + np.maximum(self.unit * (x - self.estimate), LOWEST_CONTRAST - misfit.contrast.real)
        x = self.estimate + (contrast - misfit.contrast).real / self.unit
        parts = linearised(misfit.rig.acquisition, 8, misfit.equation.scattering, contrast, misfit.density)
        each = zip(parts, self.unit * weights, strict=True)
        operator = Partial(_derivative, [_frequency(part, own, contrast, misfit.density) for part, own in each])
        residual = weights * (data - np.stack([part.at_antennas() for part in parts]))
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
