"""The arrays of one frequency as JAX takes them, and the background's inverse K. Fields are columns: (pixel, field)."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from bpdiff.arrays import matmul
from bpdiff.devices import require_device_memory
from bpdiff.physics.acquisition import Acquisition, is_volume
from bpdiff.physics.green.finite_differences import Green
from bpdiff.physics.green.free_space import FreeSpace
from bpdiff.physics.green.stencil import LAYER, stretched_laplacian
from bpdiff.physics.green.with_gradient import axis_factors
from bpdiff.physics.scattering import Scattering
from bpdiff.resources import require_memory

Fields = Complex[Array, "pixel field"]

_FACTORS_UP_TO = 128  # points a side: finer grids seldom hold a medium small enough to be solved directly
_TERMS_AT_ONCE = 32


class GreenMatrices(NamedTuple):
    """K = Σ_m (synthesis[:, m] analysis[m]) ⊗ along_x[m]: diagonal in the modes along y, and dense along x.

    That takes fewer operations than modes along both axes, and suffers only once from their poor orthogonality. K also
    commutes with both mirrors of the grid. So it acts on each of a field's four parts of even or odd parity by itself,
    on a quarter of the grid, which halves the work again.

    Each matrix is complex, and is kept as the real [[Re, −Im], [Im, Re]], which XLA multiplies several times faster.
    """

    analysis: Any  # (parity, mode × part, part × y)
    along_x: Any  # (parity, mode, part × x, part × x)
    synthesis: Any  # (parity, part × y, mode × part)
    factors: tuple[Any, Any] | None  # as in `Green.kronecker_factors`

    def apply(self, fields: Fields) -> Fields:
        n, half, count = math.isqrt(len(fields)), self.along_x.shape[2] // 2, fields.shape[1]
        parts = _by_parity(jnp.stack([fields.real, fields.imag]).reshape(2, n, n, count))
        modes = matmul(self.analysis, parts.reshape(4, 2 * half, half * count))
        modes = matmul(self.along_x, modes.reshape(4, -1, 2 * half, count))
        parts = matmul(self.synthesis, modes.reshape(4, -1, half * count)).reshape(4, 2, half, half, count)
        return jax.lax.complex(*_from_parities(parts, n).reshape(2, n * n, count))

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


class GreenSpectrum(NamedTuple):
    """K of a volume, as the FFT convolution of `green.free_space`. It has no factors either."""

    spectrum: Any  # on the doubled grid
    factors: None = None

    def apply(self, fields: Fields) -> Fields:
        n, axes = round(math.cbrt(len(fields))), (1, 2, 3)
        values = fields.T.reshape(-1, n, n, n)
        for axis in axes:
            values = jnp.fft.fft(values, len(self.spectrum), axis)
        values *= self.spectrum
        for axis in reversed(axes):
            values = jax.lax.slice_in_dim(jnp.fft.ifft(values, axis=axis), 0, n, axis=axis)
        return values.reshape(-1, len(fields)).T


AnyMatrices = GreenMatrices | MatricesWithGradient | GreenSpectrum


class Operators(NamedTuple):
    green: AnyMatrices
    transposed: AnyMatrices
    incident: Any  # (pixel, source)
    sensitivity: Any  # (pixel, receiver)


def operator_bytes(acquisition: Acquisition, double: bool) -> float:
    """The memory of the Green's operators and their transposes, at all the acquisition's frequencies."""
    n = acquisition.grid_size
    if is_volume(acquisition):  # and three copies of each source's field on the doubled grid, while K is applied
        return (len(acquisition.frequencies) + 3 * len(acquisition.sources)) * (2 * n) ** 3 * (16 if double else 8)
    return 2 * 4 * (n / 2 + LAYER) * n**2 * (8 if double else 4) * len(acquisition.frequencies)


def operators_of(problem: Scattering, double: bool) -> Operators:
    """One frequency's Green's operator and antenna fields as NumPy's arrays, which any trace or device can take."""
    n, green = problem.acquisition.grid_size, problem.green()
    real, kind = (np.float64, complex) if double else (np.float32, np.complex64)
    needed = operator_bytes(problem.acquisition, double)
    for require in (require_device_memory, require_memory):  # they are made on the host, and kept on the device
        require(f'The solver "jax" on a {problem.grid} grid', needed, 'Use a smaller grid, or the solver "host".')
    pair: Sequence[AnyMatrices]
    if isinstance(green, FreeSpace):
        pair = 2 * [GreenSpectrum(green.spectrum(kind))]
    elif isinstance(green, Green):
        pair = _matrices(problem, green, real, with_factors=n <= _FACTORS_UP_TO and not double)
    else:
        along_y, along_x = (
            np.array([one.toarray() for one in own], real) for own in axis_factors(n, problem.omega, problem.order)
        )
        of_values = _matrices(problem, green.of_values, real, with_factors=False)
        pair = [MatricesWithGradient(own, along_y, along_x) for own in of_values]
    incident, sensitivity = (fields.T.astype(kind, order="C") for fields in (problem.incident, problem.sensitivity))
    return Operators(pair[0], pair[1], incident, sensitivity)


def _matrices(problem: Scattering, green: Green, real: type, with_factors: bool) -> list[GreenMatrices]:
    """K = −ω² (L⊗I + I⊗L + ω²)⁻¹ on the points of `green`, and its transpose."""
    laplacian = stretched_laplacian(problem.acquisition.grid_size, problem.omega.real, problem.order)
    kept, omega = slice((len(laplacian) - green.grid_size) // 2, None), problem.omega

    def matrices(operator: np.ndarray, factors: Any) -> GreenMatrices:
        bases, parts = [np.linalg.eig(_on_half(operator, sign)) for sign in (1, -1)], []
        for (y_values, y_modes), (x_values, x_modes) in itertools.product(bases, bases):
            gain = -(omega**2) / (y_values[:, None] + x_values + omega**2) / 4  # `_by_parity` gives 4 times the parts
            along_x = (x_modes[kept] * gain[:, None]) @ np.linalg.inv(x_modes)[:, kept]
            analysis, synthesis = _as_real(np.linalg.inv(y_modes)[:, kept]), _as_real(y_modes[kept])
            by_mode = np.arange(len(analysis)).reshape(2, -1).T.ravel()
            parts.append((analysis[by_mode], _as_real(along_x), synthesis[:, by_mode]))
        analyses, alongs_x, syntheses = zip(*parts, strict=True)
        return GreenMatrices(np.array(analyses, real), np.array(alongs_x, real), np.array(syntheses, real), factors)

    factors = _padded(green.kronecker_factors) if with_factors else None
    return [matrices(laplacian, factors), matrices(laplacian.T, factors and tuple(f.swapaxes(0, 1) for f in factors))]


def _on_half(operator: np.ndarray, sign: int) -> np.ndarray:
    """An operator that commutes with the mirror, on the first half of a vector that is even (1) or odd (−1)."""
    size, half = len(operator), (len(operator) + 1) // 2
    whole_vector = np.sign(np.eye(size, half) + sign * np.eye(size, half)[::-1])  # a middle point counts once, or is 0
    return operator[:half] @ whole_vector


def _by_parity(images: Float[Array, "part y x field"]) -> Float[Array, "4 part half half field"]:
    """Four times the parts that are even or odd in y, and then in x, on the first quarter of the grid."""
    half = (images.shape[1] + 1) // 2
    quarters = [images[:, ::along_y, ::along_x][:, :half, :half] for along_y in (1, -1) for along_x in (1, -1)]
    return _with_signs(quarters)


def _from_parities(parts: Float[Array, "4 part half half field"], n: int) -> Float[Array, "part y x field"]:
    quarters, rest = _with_signs(list(parts)), slice(n % 2, None)  # a middle line is in both halves
    top, bottom = (jnp.concatenate([quarters[at], quarters[at + 1][:, :, ::-1][:, :, rest]], 2) for at in (0, 2))
    return jnp.concatenate([top, bottom[:, ::-1][:, rest]], 1)


def _with_signs(four: Sequence[Array]) -> Array:
    """The sums and differences that take mirrored quarters to parities, and parities back to quarters."""
    signs = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]).astype(np.float32)[..., None, None, None, None]
    return functools.reduce(jnp.add, (sign * one for sign, one in zip(signs, four, strict=True)))


def _padded(factors: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
    """The Kronecker factors padded with zero terms, so that most frequencies share shapes and a compiled program."""
    return tuple(np.pad(factor, ((0, 0), (0, 0), (0, -factor.shape[2] % _TERMS_AT_ONCE))) for factor in factors)


def _as_real(matrix: np.ndarray) -> np.ndarray:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
