"""Quick fits of a smooth medium on a coarse grid, cheap enough to be tried from many starts.

The medium is a sum of a few hundred bumps, so the Jacobian is a small dense matrix. Each step is one of Levenberg and
Marquardt's, projected onto the bounds. The objective is the mean over the frequencies of ‖residual‖² / ‖data‖².
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from bpdiff.inversion.misfit import best_gain, energy, unexplained_energy
from bpdiff.inversion.reduction import resolved_contrast
from bpdiff.inversion.rig import ANY_GAIN, AXIS_OFFSET, Rig, Unknown, path_changes
from bpdiff.physics.acquisition import LOWEST_CONTRAST, time_sign, wavelengths_across
from bpdiff.physics.linearisation import Linearisation, about_empty_space
from bpdiff.physics.materials import least_absorption
from bpdiff.typing import Contrast, Images, Measurement

Weights = Float[np.ndarray, "channel bump bump"]  # of Re η, and of the absorption if it is free

_BUMPS_A_WAVELENGTH = 6
_FEWEST_BUMPS, _MOST_BUMPS = 16, 20  # a side
_BUMP_WIDTH = 0.5  # standard deviation over spacing: about the least at which equal weights give a flat medium
# The damping, relative to the mean of the normal matrix's diagonal.
_FIRST_DAMPING, _LEAST_DAMPING = 1.0, 3e-3
_EASING, _STIFFENING = 3, 6  # its factors after a step that succeeded, and after one that failed
_TRIES = 3  # of a step
_MOST_ABSORPTION = 50.0  # its skin depth is then far below a pixel


@dataclasses.dataclass(frozen=True)
class SmoothProblem:
    """With `transverse_electric`, the field obeys ∇·(∇u/ε) + k²u = 0."""

    data: Measurement
    rig: Rig
    background: Contrast | None = None
    transverse_electric: bool = False

    @functools.cached_property
    def bumps(self) -> Float[np.ndarray, "point bump"]:
        """Along one side. They add up to 1 at each point, so bounds on the weights bound the medium."""
        acquisition = self.rig.stated
        count = int(np.clip(_BUMPS_A_WAVELENGTH * wavelengths_across(acquisition)[-1], _FEWEST_BUMPS, _MOST_BUMPS))
        offsets = np.linspace(0, count - 1, acquisition.grid_size)[:, None] - np.arange(count)
        bumps = np.exp(-((offsets / _BUMP_WIDTH) ** 2) / 2)
        return (bumps / bumps.sum(1, keepdims=True)).astype(np.float32)

    @property
    def highest(self) -> float:
        return resolved_contrast(self.rig.stated)

    def with_lengths(self, lengths: np.ndarray) -> "SmoothProblem":
        return dataclasses.replace(self, rig=dataclasses.replace(self.rig, lengths=lengths))

    def start(self, eta: Images, bounds: tuple[float, float] = (0.0, np.inf)) -> "SmoothFit":
        """At the smoothed `eta`, with Re η kept within `bounds` from then on."""
        mean = self.bumps / self.bumps.sum(0)
        weights = np.zeros((2 if Unknown.ABSORPTION in self.rig.free else 1, *2 * mean.shape[1:]), np.float32)
        given = (mean.T @ eta @ mean).reshape(-1, *weights.shape[1:])
        weights[: len(given)] = given
        lowest = bounds[0] if self.background is None else max(bounds[0], LOWEST_CONTRAST - self.background.real.min())
        least = least_absorption(0.0, self.rig.stated)
        limits = np.array([(lowest, least), (min(bounds[1], self.highest), _MOST_ABSORPTION)], np.float32)
        first = SmoothFit(
            self, weights, self.rig, about_empty_space(self.rig.stated), limits[:, : len(weights), None, None]
        )
        return first.at(weights, self.rig)


class _Linear(NamedTuple):
    """The normal equations of a step."""

    matrix: Float[np.ndarray, "unknown unknown"]
    descent: Float[np.ndarray, " unknown"]


@dataclasses.dataclass(frozen=True)
class SmoothFit:
    """Of the rig's lengths it frees only the axis offset. The others are nearly a gain, or a shift of the image."""

    problem: SmoothProblem
    weights: Weights
    rig: Rig
    parts: tuple[Linearisation, ...]
    bounds: Float[np.ndarray, "2 channel 1 1"]  # the lowest weights and the highest
    damping: float = _FIRST_DAMPING
    at_rest: bool = False

    @property
    def eta(self) -> Float[np.ndarray, "channel y x"]:
        return self.problem.bumps @ self.weights @ self.problem.bumps.T

    @functools.cached_property
    def residuals(self) -> list[Complex[np.ndarray, "receiver source"]]:
        return [part.residual(data) for part, data in zip(self.parts, self._data, strict=True)]

    @functools.cached_property
    def misfit(self) -> float:
        """The root of the objective."""
        return self._share([energy(residual) for residual in self.residuals])

    @functools.cached_property
    def unexplained(self) -> float:
        """The same beyond white noise."""
        return self._share(list(map(unexplained_energy, self.parts, self.residuals)))

    def at(self, weights: Weights, rig: Rig) -> "SmoothFit":
        """Solves for the fields there, and gives each free gain its least-squares value."""
        moved = dataclasses.replace(self, weights=np.clip(weights, *self.bounds), rig=rig)
        parts = tuple(part.about(moved._potential(part).ravel()) for part in self.parts)
        if rig.free & ANY_GAIN:
            phases = rig.pair_factors / rig.gains[:, None, None]
            gains = [
                best_gain(p * part.at_antennas(), d) or 1
                for p, part, d in zip(phases, parts, self.problem.data, strict=True)
            ]
            rig = dataclasses.replace(rig, gains=np.array(gains, complex))
        return dataclasses.replace(moved, parts=parts, rig=rig)

    def stepped(self) -> "SmoothFit":
        """After one step, or at rest if no damping finds a lower objective."""
        (matrix, descent), size, damping = self.normal_equations(), self.weights.size, self.damping
        lowest, highest = (np.broadcast_to(bound, self.weights.shape).ravel() for bound in self.bounds)
        weights, free = self.weights.ravel(), np.ones(len(descent), bool)
        free[:size] = ((weights > lowest) | (descent[:size] > 0)) & ((weights < highest) | (descent[:size] < 0))
        scales = np.append(np.full(size, matrix.diagonal()[:size].mean()), _LEAST_DAMPING * matrix.diagonal()[size:])
        for _ in range(_TRIES if np.isfinite(matrix).all() and scales[0] > 0 else 0):
            step = np.zeros(len(descent))
            damped = (matrix + np.diag(damping * scales + 1e-30))[np.ix_(free, free)]
            step[free] = scipy.linalg.lu_solve(scipy.linalg.lu_factor(damped), descent[free])
            lengths = self.rig.lengths.copy()
            lengths[AXIS_OFFSET] += step[size:] if len(step) > size else 0
            changed = (weights + step[:size]).reshape(self.weights.shape).astype(np.float32)
            trial = self.at(changed, dataclasses.replace(self.rig, lengths=lengths))
            if trial.misfit < self.misfit:
                return dataclasses.replace(trial, damping=max(damping / _EASING, _LEAST_DAMPING))
            damping *= _STIFFENING
        return dataclasses.replace(self, at_rest=True)

    @functools.cached_property
    def _data(self) -> Measurement:
        return (self.problem.data / self.rig.pair_factors).astype(np.complex64)

    def _share(self, energies: list[float]) -> float:
        return float(np.sqrt(np.mean([left / energy(data) for left, data in zip(energies, self._data, strict=True)])))

    def _potential(self, part: Linearisation) -> Contrast:
        """What the scalar solver takes for η at that part's frequency.

        For TE waves, w = u/√ε obeys the scalar equation with η − √ε Δ(1/√ε)/k² in place of η.
        """
        real, *absorption = self.eta
        eta = real + 1j * time_sign(self.rig.stated) * absorption[0] if absorption else real
        eta = part.problem.contrast(eta if self.problem.background is None else eta + self.problem.background)
        if not self.problem.transverse_electric:
            return eta
        index = np.sqrt(1 + eta)
        return eta - index * _laplacian(1 / index - 1) / np.float32(abs(part.problem.omega) ** 2)

    def _jacobian(self, part: Linearisation) -> Complex[np.ndarray, "pair weight"]:
        """At the measured pairs."""
        bumps, n = self.problem.bumps, len(self.problem.bumps)
        by_pixel = (part.receiver_fields[:, None] * part.source_fields).reshape(-1, n, n)
        if self.problem.transverse_electric:  # the chain rule through `_potential`
            index, k_squared = np.sqrt(1 + self.eta[0]), np.float32(abs(part.problem.omega) ** 2)
            local = 1 - _laplacian(1 / index - 1) / (2 * index * k_squared)
            by_pixel = local * by_pixel + _laplacian(index * by_pixel) / (2 * index**3 * k_squared)
        by_bump = (bumps.T @ (by_pixel.reshape(-1, n) @ bumps).reshape(len(by_pixel), n, -1)).reshape(
            *part.predicted.shape, -1
        )
        by_source = np.tensordot(part.sources.basis, by_bump, (1, 1))  # (source, receiver mode, bump)
        columns = (part.receivers.basis @ by_source).swapaxes(0, 1)[part.problem.measured]
        loss = np.complex64(1j * time_sign(self.rig.stated) * part.problem.loss_factor)
        return np.hstack([columns, loss * columns][: len(self.weights)])

    def normal_equations(self) -> _Linear:
        terms = []
        for part, data, residual in zip(self.parts, self._data, self.residuals, strict=True):
            heard, jacobian = part.problem.measured, self._jacobian(part)
            predicted = part.at_antennas()[heard][:, None]
            if Unknown.CENTRE in self.rig.free:
                paths = path_changes(self.rig.stated)[heard][:, AXIS_OFFSET]
                jacobian = np.hstack(
                    [jacobian, (1j * part.problem.omega.real * paths * predicted).astype(np.complex64)]
                )
            if self.rig.free & ANY_GAIN and predicted.any():  # what a gain can do, the others need not
                jacobian -= predicted * (predicted.conj().T @ jacobian / np.float32(energy(predicted)))
            system = np.hstack([jacobian, residual[heard][:, None]]) / np.float32(np.sqrt(energy(data)))
            real = np.concatenate([system.real, system.imag])
            terms.append(real.T @ real)
        total = np.sum(terms, axis=0, dtype=float)
        return _Linear(total[:-1, :-1], total[:-1, -1])


def _laplacian(images: np.ndarray) -> np.ndarray:
    """By five points, on the unit square with zeros around it. It is symmetric."""
    total = -4 * images
    total[..., 1:, :] += images[..., :-1, :]
    total[..., :-1, :] += images[..., 1:, :]
    total[..., 1:] += images[..., :-1]
    total[..., :-1] += images[..., 1:]
    return total * (images.shape[-1] - 1) ** 2


def resampled(images: np.ndarray, grid_size: int) -> np.ndarray:
    """On another grid of the same square: by linear interpolation, which averages where the new grid is coarser."""
    old, new = np.linspace(0, 1, images.shape[-1]), np.linspace(0, 1, grid_size)
    hats = (1 - np.abs(new[:, None] - old) / max(old[1], new[1])).clip(0)
    weights = (hats / hats.sum(1, keepdims=True)).astype(np.float32)
    return weights @ images @ weights.T
