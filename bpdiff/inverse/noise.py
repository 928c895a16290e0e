"""The one model of a measurement's noise. It is given, or else estimated from the residual of a fit:

    E|noise[f, r, s]|² = white_f / weight[f, r, s].

A medium on the grid excites only some combinations of the sources and receivers: the modes of `Linearisation`. The
other combinations are the noise subspace. White noise has the same power in both, so the noise subspace measures it,
and what the modes hold beyond that is unexplained. The weights are 1, except for a noisy antenna, and 0 for an outlier.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bpdiff.arrays import namespace
from bpdiff.errors import BpdiffError
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.physics.acquisition import Acquisition, measured
from bpdiff.physics.inputs import zero_pairs
from bpdiff.physics.intensities import Intensities
from bpdiff.physics.linearisation import Linearisation, Pairs
from bpdiff.physics.products import energy
from bpdiff.typing import Data, Measurement

PerFrequency = Float[np.ndarray, " frequency"]
PerDatum = Float[np.ndarray, "frequency receiver source"]

_LEAST_NOISE_MODES = 50  # the mean power of this many modes is uncertain by 1/√50 = 14%
_MOST_PRESUMED = 4  # times the residual's power, so that a frequency that is cleaner than the others keeps its say
# The share of the data's norm that the discretisation gets wrong, on a grid of about eight points a wavelength. Every
# other allowance for the solver is a multiple of it.
SOLVER_ERROR = 0.02
FINEST_ERROR = SOLVER_ERROR / 2  # no solve is more exact, so no datum deserves more weight than this gives it
SHRINKAGE = 1 / 3  # of the noise's norm: the penalty may leave this much unexplained, which raises χ² by a ninth
_STANDS_OUT = 1.5  # times the largest power that white noise has in one pattern, which gaps raise a little
_POWER_ITERATIONS = 10  # enough to find a pattern that stands out so far
LEAST_POWER = 1e-30  # keeps quotients finite where the data are all zero


class Powers(NamedTuple):
    """How the whitened residual divides into white noise and an unexplained part, at each frequency.

    The powers `data` and `residual` are means over the excited modes.
    """

    pairs: PerFrequency  # the number of pairs that are measured and not set aside
    modes: PerFrequency  # the number of modes that a medium can excite
    data: PerFrequency
    residual: PerFrequency
    white: PerFrequency  # the power of the white noise, or 0 if it is neither given nor measurable
    is_shown: Bool[np.ndarray, " frequency"]  # whether `white` was given or measured there, and not presumed

    @property
    def unexplained(self) -> PerFrequency:
        """The residual's power beyond the white noise: signal that is yet to be fitted, and the model's error."""
        return np.maximum(self.residual - self.white, 0)

    @property
    def has_noise_subspace(self) -> bool:
        return bool((self.pairs - self.modes > _LEAST_NOISE_MODES).any())

    @property
    def noise_at_most(self) -> PerFrequency:
        """The white noise's power, or the whole residual's if the noise is given or measured at no frequency."""
        return self.white if self.is_shown.any() else self.residual

    @property
    def unexplained_share(self) -> float:
        """The norm of the unexplained residual over that of all the data. It is 0 for data that are all zero."""
        return self.share(self.modes * self.unexplained)

    @property
    def noise_share(self) -> float:
        """The norm of the white noise over that of all the data."""
        return self.share(self.pairs * self.white)

    @property
    def noise_level(self) -> float:
        """The white noise over the signal, as the `level` of `add_noise`. It is the median over the frequencies."""
        noise, whole = self.pairs * self.white, self.modes * self.data
        return float(np.sqrt(np.median(noise / np.maximum(whole - noise, 1e-4 * noise + LEAST_POWER))))

    def leaves_more_than(self, share: float) -> bool:
        """True if the unexplained share exceeds both `share` and what the penalty's shrinkage leaves in this noise.

        A share of NaN counts as exceeding them.
        """
        return not self.unexplained_share <= max(share, SHRINKAGE * self.noise_share)

    def is_poor(self, share: float) -> bool:
        """True if the unexplained share exceeds both `share` and the noise's share, the latter capped at `POOR_FIT`.

        A coarse fit may leave as much as the noise unexplained, merely by shrinking the medium.
        """
        return not self.unexplained_share <= max(share, min(self.noise_share, POOR_FIT))

    def share(self, energies: PerFrequency) -> float:
        total = self.modes @ self.data
        return float(np.sqrt(energies.sum() / total)) if total else 0.0

    def variances(self, solver_error: float) -> PerFrequency:
        """The variance of a datum of weight 1: the white noise, plus the unexplained power up to the solver's error."""
        by_solver = np.clip(self.residual - self.noise_at_most, 0, solver_error**2 * self.data)
        return np.maximum(self.noise_at_most + by_solver * self.modes / self.pairs, LEAST_POWER)

    def presuming(self) -> "Powers":
        """A copy in which each frequency without a noise subspace is presumed as noisy as the noisiest that has one."""
        shares = self.white * self.pairs / np.maximum(self.modes * self.data, LEAST_POWER)
        presumed = np.minimum(shares.max() * self.data, _MOST_PRESUMED * self.residual)
        return self._replace(white=np.where(self.is_shown, self.white, presumed))


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """The noise model: a weight for each datum, and the power of the white noise at each frequency.

    `weights` is None if all are 1. `white` is None unless the user gave it, and is in the units of the recorded data.
    """

    weights: PerDatum | None = None
    white: PerFrequency | None = None

    @classmethod
    def given(cls, std: PerDatum, data: Measurement) -> "Noise":
        """The model for a user's standard deviations `std`, which are infinite for the data that do not count."""
        counted = np.isfinite(std)
        variances = np.ma.masked_array(std.astype(float) ** 2, ~counted).reshape(len(std), -1)
        finest = FINEST_ERROR**2 * np.array([energy(values) for values in data * counted]) / variances.count(axis=1)
        weights = (np.ma.median(variances, axis=1) + finest)[:, None] / (variances + finest[:, None])
        return cls(weights.filled(0).reshape(std.shape).astype(np.float32), np.asarray((weights * variances).mean(1)))

    @classmethod
    def of_shape(cls, std: PerDatum) -> "Noise":
        """The model with the relative weights that `std` implies, and a white level that is yet to be estimated."""
        usual = np.ma.median(np.ma.masked_invalid(std).reshape(len(std), -1), axis=1)
        return cls(np.asarray((usual[:, None, None] / std) ** 2, np.float32))

    def std(self, variances: PerFrequency, heard: np.ndarray) -> PerDatum:
        """The standard deviation of each datum, from the `variances` at weight 1. It is infinite where not `heard`."""
        with np.errstate(divide="ignore"):
            return np.sqrt(variances[:, None, None] / (heard if self.weights is None else heard * self.weights))

    def weighted(self, values: Pairs, frequency: int) -> Pairs:
        return values if self.weights is None else self.weights[frequency] * values

    def whitened(self, values: np.ndarray, frequency: int) -> np.ndarray:
        return values if self.weights is None else np.sqrt(self.weights[frequency]) * values

    def powers(
        self, parts: Sequence[Linearisation], residuals: Sequence[Pairs], data: Sequence[Pairs], gains: ArrayLike = 1.0
    ) -> Powers:
        """Splits the residual into white noise and the rest, at the lowest frequencies, one for each of the `parts`.

        Both `residuals` and `data` must already be divided by the `gains`.
        """
        rows = []
        for index, (part, residual, values) in enumerate(zip(parts, residuals, data, strict=False)):
            heard, residual = part.problem.measured, self.whitened(residual, index)
            pairs = int(np.count_nonzero(heard if self.weights is None else heard * self.weights[index]))
            kept = pairs / heard.sum()  # a datum that is set aside takes its share of the noise from every mode
            noise_energy, noise_modes = part.energy_in_noise_subspace(residual)
            modes, is_shown = kept * part.excited_modes, noise_modes > _LEAST_NOISE_MODES
            white = noise_energy / (kept * noise_modes) if is_shown else 0.0
            outside = (
                noise_energy if part.problem.is_complete else (pairs - modes) * min(white, energy(residual) / pairs)
            )
            rows += [
                (
                    pairs,
                    modes,
                    energy(self.whitened(values, index)) / modes,
                    (energy(residual) - outside) / modes,
                    white,
                )
            ]
        pairs, modes, whole, left, white = np.array(rows, float).T
        if self.white is not None:
            given = (self.white / np.abs(gains) ** 2)[: len(rows)]
            return Powers(pairs, modes, whole, left, given, np.ones(len(rows), bool))
        return Powers(pairs, modes, whole, left, white, white > 0).presuming()


def chi_square(residual: Any, std: np.ndarray) -> Any:
    """The mean of |residual / std|² over the data that count, for each medium. The residual may be JAX's."""
    whitened = residual * (1 / std).astype(residual.real.dtype)
    return namespace(residual).sum(whitened.real**2 + whitened.imag**2, axis=(-3, -2, -1)) / counted(std)


def counted(std: np.ndarray) -> np.ndarray:
    """The number of each medium's data that are measured and not set aside."""
    return np.asarray(np.isfinite(std).sum((-3, -2, -1)))


def residual_variances(
    powers: Powers, whitened: Sequence[Pairs], heard: np.ndarray, solver_error: float
) -> PerFrequency:
    """The variance of a datum of weight 1, as a result reports it.

    Where no noise can be measured, the whole residual counts as noise. That would give even a poor fit a χ² of 1, so
    for such a fit only the white part of the residual counts.
    """
    variances = powers.variances(solver_error)
    is_poor = not powers.is_shown.any() and POOR_FIT < powers.unexplained_share < np.inf
    return np.minimum(variances, _white_at_most(whitened, heard)) if is_poor else variances


def has_structure(whitened: Sequence[Pairs]) -> bool:
    """True if, at any frequency, the residual's largest singular value is more than white noise could have.

    By Marchenko and Pastur, the largest singular value of an R × S matrix of white noise is σ (√R + √S). The noise
    subspace cannot replace this test, since a scatterer outside the square excites it too.
    """

    def stands_out(residual: Pairs) -> bool:
        noise = residual.astype(complex) / np.sqrt(energy(residual) / residual.size + LEAST_POWER)
        adjoint = noise.conj().T
        pattern = adjoint[:, np.abs(noise).sum(1).argmax()]
        for _ in range(_POWER_ITERATIONS):
            pattern = adjoint @ (noise @ pattern) / (np.linalg.norm(pattern) or 1)
        return bool(np.linalg.norm(pattern) > _STANDS_OUT * np.sqrt(noise.shape).sum() ** 2)

    return any(map(stands_out, whitened))


def _white_at_most(whitened: Sequence[Pairs], heard: np.ndarray) -> PerFrequency:
    """An upper bound on the power of the white noise in a residual that may hold a pattern too.

    A pattern adds to every singular value, but least to the smaller half of them. So their energy is compared with that
    of white noise on the same `heard` pairs.
    """
    unit = heard * (np.random.default_rng(0).normal(size=(*heard.shape, 2)) @ [1, 1j]) / np.sqrt(2)
    of_residual, of_unit = (np.linalg.svdvals(values) ** 2 for values in (np.array(whitened), unit))
    ranks = np.linalg.matrix_rank(unit)[:, None]
    is_small = np.arange(of_unit.shape[1]) >= ranks // 2
    return np.sum(is_small * of_residual, 1) / np.sum(is_small * of_unit, 1) + LEAST_POWER


def checked_std(noise: ArrayLike, data: Data, acquisition: Acquisition, given: Any = None) -> np.ndarray:
    """A user's `noise` in the shape of the `data`, and infinite for the pairs that a medium lacks.

    If the data were `given` as `Intensities`, the noise is theirs, and is converted as they were.
    """
    shape, meaning = data.shape, "Give √E|n|², the root mean square of the complex noise"
    try:
        std = np.asarray(noise)
    except ValueError:
        raise BpdiffError(f"noise has rows of unequal lengths. {meaning}, as one array.") from None
    if std.dtype.kind not in "iuf":
        raise BpdiffError(f"noise holds values of type {std.dtype}. {meaning}, as real numbers.")
    fits = std.ndim <= len(shape) and all(
        own in (1, size) for own, size in zip(std.shape[::-1], shape[::-1], strict=False)
    )
    # One axis would stand for the sources, though it may well be meant for the frequencies or the receivers.
    if not fits or (std.ndim == 1 and std.size > 1):
        raise BpdiffError(
            f"noise has shape {std.shape}, and the data have {shape}. {meaning}: one number, or an array that "
            "broadcasts to them with its axes in place, such as (frequency, 1, 1) or (1, source)."
        )
    std = np.where(measured(acquisition) & ~zero_pairs(data), np.broadcast_to(std, shape), np.inf)
    if not (std > 0).all():
        raise BpdiffError(f"noise holds {std[~(std > 0)][0]:g}. {meaning}: above 0, or infinite to set a datum aside.")
    if not np.isfinite(std).any((-2, -1)).all():
        raise BpdiffError("noise is infinite for every pair at some frequency. Leave that frequency out.")
    return given.std_of_data(std, acquisition) if isinstance(given, Intensities) else std
