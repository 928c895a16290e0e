"""The arrays of one frequency as JAX takes them, and the background's inverse K. Fields are columns: (pixel, field)."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from bpdiff.devices import require_device_memory
from bpdiff.physics.green.finite_differences import Green
from bpdiff.physics.green.with_gradient import axis_factors
from bpdiff.physics.scattering import Scattering
from bpdiff.resources import require_memory

Fields = Complex[Array, "pixel field"]

# On recent GPUs, products otherwise round their factors to TF32's ten bits, and the iteration could not converge.
product = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)

_FACTORS_UP_TO = 128  # points a side: finer grids seldom hold a medium small enough to be solved directly
_TERMS_AT_ONCE = 32


class GreenMatrices(NamedTuple):
    """K = Σ_m (synthesis[:, m] analysis[m]) ⊗ along_x[m]: diagonal in the modes along y, and dense along x.

    That takes fewer operations than modes along both axes, and suffers only once from their poor orthogonality. Each
    matrix is complex, and is kept as the real [[Re, −Im], [Im, Re]], since XLA multiplies those several times faster.
    """

    analysis: Any  # (mode × part, part × y)
    along_x: Any  # (mode, part × x, part × x)
    synthesis: Any  # (part × y, mode × part)
    factors: tuple[Any, Any] | None  # as in `Green.kronecker_factors`

    def apply(self, fields: Fields) -> Fields:
        n, count = self.along_x.shape[1] // 2, fields.shape[1]
        modes = product(self.analysis, jnp.stack([fields.real, fields.imag]).reshape(2 * n, n * count))
        modes = product(self.along_x, modes.reshape(-1, 2 * n, count))
        return jax.lax.complex(*product(self.synthesis, modes.reshape(-1, n * count)).reshape(2, n * n, count))

    def between(self, pixels: Int[Array, " point"]) -> Complex[Array, "point point"]:
        assert self.factors
        along_y, along_x = self.factors
        y, x = jnp.divmod(pixels, len(along_y))
        return jnp.sum(along_y[y[:, None], y] * along_x[x[:, None], x], axis=-1)


class MatricesWithGradient(NamedTuple):
    """T K Tᵀ, as in `green.with_gradient`. It has no factors, so its solves are all iterative."""

    of_values: GreenMatrices
    along_y: Any  # (component, y, y with its margin): each component of T is a product of two of these
    along_x: Any
    factors: None = None

    def apply(self, fields: Fields) -> Fields:
        (components, n, side), count = self.along_y.shape, fields.shape[1]
        contract = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
        currents = contract("cyv,cxw,cyxf->vwf", self.along_y, self.along_x, fields.reshape(components, n, n, count))
        radiated = self.of_values.apply(currents.reshape(-1, count)).reshape(side, side, count)
        return contract("cyv,cxw,vwf->cyxf", self.along_y, self.along_x, radiated).reshape(fields.shape)


AnyMatrices = GreenMatrices | MatricesWithGradient


class Operators(NamedTuple):
    green: AnyMatrices
    transposed: AnyMatrices
    incident: Any  # (pixel, source)
    sensitivity: Any  # (pixel, receiver)


def operators_of(problem: Scattering, double: bool) -> Operators:
    """One frequency's Green's operator and antenna fields as NumPy's arrays, which any trace or device can take."""
    n, green = problem.acquisition.grid_size, problem.green()
    real, kind = (np.float64, complex) if double else (np.float32, np.complex64)
    of_values = green if isinstance(green, Green) else green.of_values
    modes, side = len(of_values.eigenbasis[-1]), of_values.grid_size
    needed = 4.0 * modes * (2 * side) ** 2 * np.dtype(real).itemsize * len(problem.acquisition.frequencies)
    for require in (require_device_memory, require_memory):  # they are made on the host, and kept on the device
        require(f'The solver "jax" on a {n}×{n} grid', needed, 'Use a smaller grid, or the solver "auto".')
    pair: Sequence[AnyMatrices]
    if isinstance(green, Green):
        pair = _matrices(green, real, with_factors=n <= _FACTORS_UP_TO and not double)
    else:
        along_y, along_x = (
            np.array([one.toarray() for one in own], real) for own in axis_factors(n, problem.omega, problem.order)
        )
        pair = [MatricesWithGradient(own, along_y, along_x) for own in _matrices(of_values, real, with_factors=False)]
    incident, sensitivity = (fields.T.astype(kind, order="C") for fields in (problem.incident, problem.sensitivity))
    return Operators(pair[0], pair[1], incident, sensitivity)


def _matrices(green: Green, real: type, with_factors: bool) -> tuple[GreenMatrices, GreenMatrices]:
    """K and its transpose."""
    (synthesis, analysis, gain), n = green.eigenbasis, green.grid_size
    along_x = (synthesis * gain[:, None]) @ analysis
    factors = _padded(green.kronecker_factors) if with_factors else None

    def matrices(first: np.ndarray, middle: np.ndarray, last: np.ndarray, pair: Any) -> GreenMatrices:
        by_mode = _as_real(first).reshape(2, -1, 2 * n).swapaxes(0, 1).reshape(-1, 2 * n)
        from_mode = _as_real(last).reshape(2 * n, 2, -1).swapaxes(1, 2).reshape(2 * n, -1)
        return GreenMatrices(by_mode.astype(real), _as_real(middle).astype(real), from_mode.astype(real), pair)

    return (
        matrices(analysis, along_x, synthesis, factors),
        matrices(synthesis.T, along_x.swapaxes(1, 2), analysis.T, factors and tuple(f.swapaxes(0, 1) for f in factors)),
    )


def _padded(factors: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
    """The Kronecker factors padded with zero terms, so that most frequencies share shapes and a compiled program."""
    return tuple(np.pad(factor, ((0, 0), (0, 0), (0, -factor.shape[2] % _TERMS_AT_ONCE))) for factor in factors)


def _as_real(matrix: np.ndarray) -> np.ndarray:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
