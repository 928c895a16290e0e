"""The negative log-likelihood of one measurement about the current medium, with the noise that its residual shows.

A medium on the grid excites only some combinations of the sources and receivers: the modes of `Linearisation`. The
other combinations are silent. White noise has the same power in both, so the silent ones measure it.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Bool, Complex, Float

from bpdiff.inversion.rig import ANY_GAIN, Rig, Unknown
from bpdiff.physics.acquisition import time_sign
from bpdiff.physics.linearisation import Linearisation, Pixels, about_empty_space
from bpdiff.typing import Contrast, Image, Images, Measurement

Pairs = Complex[np.ndarray, "receiver source"]  # values at one frequency

_LEAST_SILENT_MODES = 50  # the mean power of so many is uncertain by 1/√50 = 14%
_LOST_IN_NOISE = 0.8  # few silent modes at the other frequencies tell the noise no better than this
_STRONG_NOISE, _TOO_CLOSE = 0.1, 0.15  # a share of the data's norm, and a share of that noise
_MOST_PRESUMED = 4  # times the residual's power, so that a frequency that is cleaner than the others keeps its say
_LEAST_POWER = 1e-30  # keeps quotients finite where the data are all zero
_SMOOTHING_WIDTH = 3  # wavenumbers: a tapered image's transform is about this blurred already


class ModePowers(NamedTuple):
    """Mean powers in one of the modes that a medium can excite, at one frequency."""

    white_noise: float
    unexplained: float  # the residual's, less the white noise: what is yet to be fitted, and the model's error
    data: float

    def presuming(self, noise_share: float) -> "ModePowers":
        """Without silent modes, all noise looks like signal that is yet to be fitted, and so it would be fitted.

        Such a frequency is taken to have the others' noise, as this share of its power, if that is strong. The `floor`
        of a `Misfit` keeps a fit from weak noise.
        """
        if self.white_noise or noise_share <= _STRONG_NOISE**2:
            return self
        noise = min(noise_share * self.data, _MOST_PRESUMED * self.unexplained)
        return ModePowers(noise, max(self.unexplained - noise, 0), self.data)


@dataclasses.dataclass(frozen=True)
class Misfit:
    """Σ_f ‖Λ_f − simulate_f(η)‖² / σ_f², with its gradient and Gauss–Newton Hessian at `eta`.

    Args:
        eta: the medium less the `background`. With two channels, the second is the absorption.
        parts: the forward map's linearisation J_f about it, for each of the first few frequencies. Only those count.
            They hold the gains of the rig's antennas.
        recorded: the data at all frequencies. Λ is these over the rig's other factors.
        rig: as far as it is known.
        floor: the share of the data's amplitude that counts as noise, however well they are fitted.
        unexplained_weight: how much of the residual's power beyond white noise counts as noise too. More gives the
            penalty more say while the fit is poor.
        background: the part of the medium that is known, if any.
    """

    eta: Images
    parts: tuple[Linearisation, ...]
    recorded: Measurement
    rig: Rig
    floor: float
    unexplained_weight: float = 1.0
    background: Contrast | None = None

    def about(self, eta: Images, rig: Rig | None = None) -> "Misfit":
        """At another medium, and on another rig if one is given. This solves for the fields."""
        moved = dataclasses.replace(self, eta=eta, rig=rig or self.rig)
        parts = self.parts
        if rig and (Unknown.ANTENNAS in rig.free or (rig.settled != self.rig.settled).any()):
            parts = tuple(moved._empty_part(index).guessing(part) for index, part in enumerate(parts))
        return moved._with_parts(tuple(map(moved._solved, parts)))

    def with_antennas_moved(self) -> "Misfit":
        rig = self.rig.with_antennas_moved() if self.rig.free_lengths else self.rig
        return self if rig is self.rig else self.about(self.eta, rig)

    def including(self, count: int) -> "Misfit":
        """With the first `count` frequencies."""
        added = (self._solved(self._empty_part(index)) for index in range(len(self.parts), count))
        return self._with_parts((*self.parts, *added))

    def _empty_part(self, index: int) -> Linearisation:
        rig, part = self.rig, about_empty_space(self.rig.acquisition)[index]
        has_gains = Unknown.ANTENNAS in rig.free
        return part.with_gains(rig.receiver_gains[index], rig.source_gains[index]) if has_gains else part

    def _solved(self, part: Linearisation) -> Linearisation:
        return part.about(part.problem.contrast(self.contrast).ravel())

    def _with_parts(self, parts: tuple[Linearisation, ...]) -> "Misfit":
        """And with each free g at its least-squares value, which is exact however far it is from the last."""
        rig = self.rig
        if rig.free & ANY_GAIN:
            gains = rig.gains.copy()
            for index, (part, phases) in enumerate(zip(parts, rig.pair_factors / gains[:, None, None], strict=False)):
                gains[index] = best_gain(phases * part.at_antennas(), self.recorded[index]) or gains[index]
            rig = dataclasses.replace(rig, gains=gains)
        return dataclasses.replace(self, parts=parts, rig=rig)

    @functools.cached_property
    def contrast(self) -> Contrast:
        """The whole medium, as `simulate` takes it."""
        eta = self.eta if self.eta.ndim == 2 else self.eta[0] + 1j * time_sign(self.rig.stated) * self.eta[1]
        return eta if self.background is None else eta + self.background

    @functools.cached_property
    def data(self) -> Measurement:
        """Λ."""
        return (self.recorded / self.rig.pair_factors).astype(np.complex64) if self.rig.is_free else self.recorded

    def of_real_part(self) -> "Misfit":
        """The same, with the absorption counted as known."""
        if self.eta.ndim == 2:
            return self
        return dataclasses.replace(self, eta=self.eta[0], background=self.contrast - self.eta[0])

    def channels(self, gradient: Pixels, part: Linearisation) -> Float[np.ndarray, "*channel pixel"]:
        """A gradient with respect to `eta`, from one with respect to the complex η of that part's frequency."""
        return (
            gradient.real
            if self.eta.ndim == 2
            else np.stack([gradient.real, (_loss(part).conjugate() * gradient).imag])
        )

    @functools.cached_property
    def residuals(self) -> list[Pairs]:
        """r_f = Λ_f − simulate_f(η)."""
        return [part.residual(data) for part, data in zip(self.parts, self.data, strict=False)]

    @functools.cached_property
    def energies(self) -> Float[np.ndarray, " part"]:
        """‖r_f‖²."""
        return np.array([energy(residual) for residual in self.residuals])

    @functools.cached_property
    def powers(self) -> list[ModePowers]:
        return [
            _mode_powers(part, residual, data)
            for part, residual, data in zip(self.parts, self.residuals, self.data, strict=False)
        ]

    @functools.cached_property
    def variances(self) -> Float[np.ndarray, " part"]:
        """σ_f² = white noise + unexplained_weight · unexplained + floor² · data, in the terms of `ModePowers`."""
        noise_share = max(self._noise_shares(), default=0)
        variances = [
            power.white_noise + self.unexplained_weight * power.unexplained + self.floor**2 * power.data
            for power in (measured.presuming(noise_share) for measured in self.powers)
        ]
        return np.maximum(variances, _LEAST_POWER)

    @property
    def unexplained(self) -> float:
        """The share of the data's norm that the residual holds beyond white noise, at the worst frequency."""
        return float(np.sqrt(np.max([power.unexplained / max(power.data, _LEAST_POWER) for power in self.powers])))

    @property
    def unexplained_overall(self) -> float:
        """That share of all the frequencies together. It is 0 for data that are all zero."""
        return self._overall([power.unexplained / power.data if power.data else 0 for power in self.powers])

    @property
    def noise_overall(self) -> float:
        """The white noise's share of the data's norm."""
        return self._overall(self._noise_shares())

    def _noise_shares(self) -> list[float]:
        """Of each frequency's energy."""
        each = zip(self.parts, self.powers, self.data, strict=False)
        return [power.white_noise * part.problem.measured.sum() / (energy(data) or 1) for part, power, data in each]

    @property
    def systematic_overall(self) -> float:
        """`unexplained_overall`, where a frequency without silent modes is taken to be as noisy as the others."""
        noise = self._noise_shares()
        left = [power.unexplained / (power.data or 1) for power in self.powers]
        return self._overall(
            [share if own else max(share - max(noise), 0) for share, own in zip(left, noise, strict=True)]
        )

    @property
    def presumed_noise(self) -> float:
        """`noise_overall`, with the noise of those frequencies too."""
        return float(np.sqrt(self.noise_overall**2 + max(self.unexplained_overall**2 - self.systematic_overall**2, 0)))

    @property
    def is_mostly_noise(self) -> bool:
        """Whether such unmeasured noise is so strong that a search for faults would only fit it."""
        left = self.systematic_overall
        return left < self.unexplained_overall and left < _LOST_IN_NOISE * self.presumed_noise

    @property
    def fits_noise(self) -> bool:
        """Whether a frequency without silent modes is fitted far more closely than the others' strong noise allows.

        With fewer data than unknowns, each closer fit lowers the variance that is assumed there, and so the next.
        """
        noise = self._noise_shares()
        left = [
            power.unexplained / power.data
            for power, own in zip(self.powers, noise, strict=True)
            if power.data and not own
        ]
        nearest = next(filter(None, reversed(noise)), 0)  # a poor lowest frequency says little about the highest
        return nearest > _STRONG_NOISE**2 and min(left, default=1) < _TOO_CLOSE**2 * nearest

    @property
    def shortfall(self) -> float:
        """The share of the data's norm by which the prediction is too faint. A fit without a penalty leaves none."""
        data = np.concatenate([values.ravel() for values in self.data[: len(self.parts)]]).astype(complex)
        residual = np.concatenate([values.ravel() for values in self.residuals])
        predicted = data - residual
        return float(np.vdot(predicted, residual).real / (np.sqrt(energy(predicted) * energy(data)) or np.inf))

    def _overall(self, power_shares: list[float]) -> float:
        energies = [energy(data) for data in self.data[: len(self.parts)]]
        return float(np.sqrt(np.average(power_shares, weights=energies))) if any(energies) else 0.0

    def descent(self) -> Images:
        """The negative gradient, Σ_f (2/σ_f²) Re J_fᴴ r_f."""
        return self._back_project(self.residuals)

    def hessian(self, change: Images) -> Images:
        """H change, where H = Σ_f (2/σ_f²) Re J_fᴴ J_f."""
        changes = [change if change.ndim == 2 else change[0] + 1j * _loss(part) * change[1] for part in self.parts]
        return self._weighted_sum([part.normal(one.ravel()) for part, one in zip(self.parts, changes, strict=True)])

    def hessian_matrix(self, region: Bool[np.ndarray, "y x"]) -> Float[np.ndarray, "point point"]:
        """The lower triangle of H between the pixels of `region`, one channel after the other."""
        channels, count = self.eta.size // region.size, int(region.sum())
        pixels, total = np.tile(np.flatnonzero(region), channels), np.zeros(2 * (channels * count,), np.float32)
        for part, variance in zip(self.parts, self.variances, strict=True):
            units = [1, 1j * _loss(part)][:channels]
            part.add_normal_matrix(total, pixels, np.sqrt(2 / variance) * np.repeat(units, count))
        return total

    def gradient_noise(self, rng: np.random.Generator) -> Images:
        """The gradient that a draw of white noise of variance σ_f² would cause. Its covariance is H."""
        shape = (len(self.parts), *self.data.shape[1:])
        real_and_imaginary = rng.standard_normal((*shape, 2), np.float32)
        noise = real_and_imaginary.view(np.complex64).reshape(shape)
        noise *= np.sqrt(self.variances / 2)[:, None, None]
        return self._back_project(list(noise))

    def spectrum(self, probes: int) -> Float[np.ndarray, "*channel y half"]:
        """Of the convolution that resembles H: the mean periodogram of `probes` draws of `gradient_noise`."""
        rng, n = np.random.default_rng(0), self.eta.shape[-1]
        window = _sine_window(n)
        transforms = scipy.fft.fft2([window * self.gradient_noise(rng) for _ in range(probes)], norm="ortho")
        periodogram = np.mean(np.abs(transforms) ** 2, axis=0)
        return smoothed(periodogram)[..., : n // 2 + 1]

    def _back_project(self, residuals: list[Pairs]) -> Images:
        """Σ_f (2/σ_f²) Re J_fᴴ residuals_f."""
        return self._weighted_sum([part.adjoint(values) for part, values in zip(self.parts, residuals, strict=True)])

    def _weighted_sum(self, images: list[Pixels]) -> Images:
        """Σ_f (2/σ_f²) images_f, in the channels of `eta`."""
        rows = [self.channels(image, part).ravel() for image, part in zip(images, self.parts, strict=True)]
        return ((2 / self.variances).astype(np.float32) @ np.stack(rows)).reshape(self.eta.shape)


def _loss(part: Linearisation) -> complex:
    """η / i at that part's frequency, for an absorption of 1."""
    return time_sign(part.problem.acquisition) * part.problem.loss_factor


def best_gain(predicted: np.ndarray, recorded: np.ndarray) -> complex:
    """The g that minimises ‖recorded − g · predicted‖, or 0 where nothing is predicted."""
    return complex(np.vdot(predicted.astype(complex), recorded)) / (energy(predicted) or np.inf)


def smoothed(power: Images) -> Images:
    """A power spectrum in the layout of `fft2`, with each wavenumber averaged with its neighbours."""
    return scipy.ndimage.uniform_filter(power, _SMOOTHING_WIDTH, mode="wrap", axes=(-2, -1)).clip(0)


def energy(values: np.ndarray) -> float:
    """Σ |values|², in double precision, so that no single-precision values overflow it."""
    return float(np.sum(np.abs(values).astype(float) ** 2))


def unexplained_energy(part: Linearisation, residual: Pairs) -> float:
    """What the residual holds beyond white noise."""
    powers = _mode_powers(part, residual, residual)
    return energy(residual) * powers.unexplained / max(powers.data, _LEAST_POWER)


def _mode_powers(part: Linearisation, residual: Pairs, data: Pairs) -> ModePowers:
    """Splits the residual's energy between the excited modes and the silent ones."""
    pairs, excited_modes = int(part.problem.measured.sum()), part.excited_modes
    if part.problem.is_complete:
        excited_energy = energy(part.to_modes(residual))
        silent_energy, silent_modes = energy(residual) - excited_energy, pairs - excited_modes
    else:
        heard = part.problem.measured
        silent = np.concatenate(
            [rows @ residual[heard[:, at], at][: rows.shape[1]] for at, rows in part.silent.items()]
        )
        silent_energy, silent_modes = energy(silent), len(silent)
        noise_outside = (pairs - excited_modes) * _white_noise_power(
            silent_energy, silent_modes, energy(residual) / pairs
        )
        excited_energy = energy(residual) - noise_outside
    residual_power = excited_energy / excited_modes
    noise_power = _white_noise_power(silent_energy, silent_modes, at_most=residual_power)
    return ModePowers(
        white_noise=noise_power, unexplained=residual_power - noise_power, data=energy(data) / excited_modes
    )


def _white_noise_power(silent_energy: float, silent_modes: float, at_most: float) -> float:
    """The mean power of the silent modes, or 0 where they are too few to tell."""
    if silent_modes <= _LEAST_SILENT_MODES:
        return 0.0
    return float(np.clip(silent_energy / silent_modes, 0, at_most))


def _sine_window(n: int) -> Image:
    """sin(πy) sin(πx) over the unit square, scaled to a mean square of 1. It stops the edges from leaking power."""
    taper = np.sin(np.linspace(0, np.pi, n, dtype=np.float32))
    return np.outer(taper, taper) / np.mean(taper**2)
