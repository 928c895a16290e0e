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

from bpdiff.physics.linearisation import Linearisation, Pixels
from bpdiff.typing import Image, Measurement, Spectrum

Pairs = Complex[np.ndarray, "receiver source"]  # values at one frequency

_LEAST_SILENT_MODES = 50  # the mean power of so many is uncertain by 1/√50 = 14%
_LEAST_POWER = 1e-30  # keeps quotients finite where the data are all zero
_SMOOTHING_WIDTH = 3  # wavenumbers: a tapered image's transform is about this blurred already


class ModePowers(NamedTuple):
    """Mean powers in one of the modes that a medium can excite, at one frequency."""

    white_noise: float
    unexplained: float  # the residual's, less the white noise: what is yet to be fitted, and the model's error
    data: float


@dataclasses.dataclass(frozen=True)
class Misfit:
    """Σ_f ‖Λ_f − simulate_f(η)‖² / σ_f², with its gradient and Gauss–Newton Hessian at `eta`.

    Args:
        eta: the medium.
        parts: the forward map's linearisation J_f about `eta`, for each of the first few frequencies. Only those count.
        data: Λ, at all frequencies.
        floor: the share of the data's amplitude that counts as noise, however well they are fitted.
        unexplained_weight: how much of the residual's power beyond white noise counts as noise too. More gives the
            penalty more say while the fit is poor.
    """

    eta: Image
    parts: tuple[Linearisation, ...]
    data: Measurement
    floor: float
    unexplained_weight: float = 1.0

    def about(self, eta: Image) -> "Misfit":
        """At another medium. This solves for the fields."""
        return dataclasses.replace(self, eta=eta, parts=tuple(part.about(eta.ravel()) for part in self.parts))

    def including(self, parts: tuple[Linearisation, ...]) -> "Misfit":
        """With the next frequencies too."""
        return dataclasses.replace(self, parts=(*self.parts, *(part.about(self.eta.ravel()) for part in parts)))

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
        variances = [
            power.white_noise + self.unexplained_weight * power.unexplained + self.floor**2 * power.data
            for power in self.powers
        ]
        return np.maximum(variances, _LEAST_POWER)

    @property
    def unexplained(self) -> float:
        """The share of the data's norm that the residual holds beyond white noise, at the worst frequency."""
        return float(np.sqrt(np.max([power.unexplained / max(power.data, _LEAST_POWER) for power in self.powers])))

    @property
    def unexplained_overall(self) -> float:
        """That share of all the frequencies together. It is 0 for data that are all zero."""
        energies = [energy(data) for data in self.data[: len(self.parts)]]
        unexplained = sum(
            total * (power.unexplained / power.data)
            for total, power in zip(energies, self.powers, strict=True)
            if total
        )
        return float(np.sqrt(unexplained / sum(energies))) if any(energies) else 0.0

    def descent(self) -> Image:
        """The negative gradient, Σ_f (2/σ_f²) Re J_fᴴ r_f."""
        return self._back_project(self.residuals)

    def hessian(self, change: Image) -> Image:
        """H change, where H = Σ_f (2/σ_f²) Re J_fᴴ J_f."""
        return self._weighted_sum([part.normal(change.ravel()) for part in self.parts])

    def hessian_matrix(self, region: Bool[np.ndarray, "y x"]) -> Float[np.ndarray, "point point"]:
        """The lower triangle of H between the pixels of `region`."""
        pixels = np.flatnonzero(region)
        total = np.zeros((len(pixels), len(pixels)), np.float32)
        for part, variance in zip(self.parts, self.variances, strict=True):
            part.add_normal_matrix(total, pixels, 2 / variance)
        return total

    def gradient_noise(self, rng: np.random.Generator) -> Image:
        """The gradient that a draw of white noise of variance σ_f² would cause. Its covariance is H."""
        shape = (len(self.parts), *self.data.shape[1:])
        real_and_imaginary = rng.standard_normal((*shape, 2), np.float32)
        noise = real_and_imaginary.view(np.complex64).reshape(shape)
        noise *= np.sqrt(self.variances / 2)[:, None, None]
        return self._back_project(list(noise))

    def spectrum(self, probes: int) -> Spectrum:
        """Of the convolution that resembles H: the mean periodogram of `probes` draws of `gradient_noise`."""
        rng, n = np.random.default_rng(0), len(self.eta)
        window = _sine_window(n)
        transforms = scipy.fft.fft2([window * self.gradient_noise(rng) for _ in range(probes)], norm="ortho")
        periodogram = np.mean(np.abs(transforms) ** 2, axis=0)
        return smoothed(periodogram)[:, : n // 2 + 1]

    def _back_project(self, residuals: list[Pairs]) -> Image:
        """Σ_f (2/σ_f²) Re J_fᴴ residuals_f."""
        return self._weighted_sum([part.adjoint(values) for part, values in zip(self.parts, residuals, strict=True)])

    def _weighted_sum(self, images: list[Pixels]) -> Image:
        """Σ_f (2/σ_f²) images_f."""
        return ((2 / self.variances).astype(np.float32) @ np.stack(images)).reshape(self.eta.shape)


def smoothed(power: Image) -> Image:
    """A power spectrum in the layout of `fft2`, with each wavenumber averaged with its neighbours."""
    return scipy.ndimage.uniform_filter(power, _SMOOTHING_WIDTH, mode="wrap").clip(0)


def energy(values: np.ndarray) -> float:
    """Σ |values|², in double precision, so that no single-precision values overflow it."""
    return float(np.sum(np.abs(values).astype(float) ** 2))


def _mode_powers(part: Linearisation, residual: Pairs, data: Pairs) -> ModePowers:
    """Splits the residual's energy between the excited modes and the silent ones."""
    pairs = int(part.problem.measured.sum())
    excited_modes = part.predicted.size * pairs / residual.size  # gaps remove modes in proportion
    excited_energy = energy(part.to_modes(residual))
    residual_power = excited_energy / excited_modes
    noise_power = _white_noise_power(energy(residual) - excited_energy, pairs - excited_modes, at_most=residual_power)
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
