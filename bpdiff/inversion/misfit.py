"""The negative log-likelihood of one measurement about the current medium, with the noise that its residual shows."""

import dataclasses
import functools

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Bool, Complex, Float

from bpdiff.physics.linearisation import Linearisation
from bpdiff.typing import Image, Spectrum

_LEAST_SILENT_MODES = 50


@dataclasses.dataclass(frozen=True)
class Misfit:
    """Σ_f ‖Λ_f − simulate_f(η)‖² / variance_f over the first frequencies, as many as there are `parts`."""

    eta: Image
    parts: tuple[Linearisation, ...]
    data: Complex[np.ndarray, "frequency receiver source"]
    floor: float  # the share of the data that counts as noise however well they are fitted
    patience: float = 1.0  # the share of the rest of the residual's power that does

    def about(self, eta: Image) -> "Misfit":
        return dataclasses.replace(self, eta=eta, parts=tuple(part.about(eta.ravel()) for part in self.parts))

    def including(self, parts: tuple[Linearisation, ...]) -> "Misfit":
        return dataclasses.replace(self, parts=(*self.parts, *(part.about(self.eta.ravel()) for part in parts)))

    @functools.cached_property
    def residuals(self) -> list[np.ndarray]:
        return [part.residual(raw) for part, raw in zip(self.parts, self.data, strict=False)]

    @functools.cached_property
    def energies(self) -> Float[np.ndarray, " frequency"]:
        return np.array([_energy(residual) for residual in self.residuals])

    @functools.cached_property
    def variances(self) -> Float[np.ndarray, " frequency"]:
        """The residual's power in each of the modes that a medium can excite. For white noise that is its variance."""
        white, excess, signal = self._powers
        return np.maximum(white + self.patience * excess + self.floor**2 * signal, 1e-30)

    @property
    def unexplained(self) -> float:
        """The share of the data's norm that the residual holds beyond white noise, at the worst frequency."""
        _, excess, signal = self._powers
        return float(np.sqrt(np.max(excess / np.maximum(signal, 1e-30))))

    @functools.cached_property
    def _powers(self) -> Float[np.ndarray, "3 frequency"]:
        """In one such mode: of white noise, which the other modes show, of the residual's rest, and of the data."""
        result = []
        for part, residual, raw in zip(self.parts, self.residuals, self.data, strict=False):
            pairs = part.problem.measured.sum()
            modes = part.predicted.size * pairs / residual.size
            inside = _energy(part.to_modes(residual))
            white = (_energy(residual) - inside) / (pairs - modes) if pairs - modes > _LEAST_SILENT_MODES else 0
            white = np.clip(white, 0, inside / modes)
            result.append((white, inside / modes - white, _energy(raw) / modes))
        return np.transpose(result)

    def descent(self) -> Image:
        """The negative gradient."""
        return self._sum([part.adjoint(residual) for part, residual in zip(self.parts, self.residuals, strict=True)])

    def hessian(self, change: Image) -> Image:
        """Gauss and Newton's, applied to an image."""
        return self._sum([part.normal(change.ravel()) for part in self.parts])

    def hessian_matrix(self, region: Bool[np.ndarray, "y x"]) -> Float[np.ndarray, "point point"]:
        """Its lower triangle between the pixels of `region`."""
        pixels = np.flatnonzero(region)
        total = np.zeros((len(pixels), len(pixels)), np.float32)
        for part, variance in zip(self.parts, self.variances, strict=True):
            part.add_normal_matrix(total, pixels, 2 / variance)
        return total

    def noise(self, rng: np.random.Generator) -> Image:
        """A draw of the gradient's own noise, whose covariance is the Hessian."""
        draws = rng.standard_normal((len(self.parts), *self.data.shape[1:], 2), np.float32).view(np.complex64)[..., 0]
        draws *= np.sqrt(self.variances / 2)[:, None, None]
        return self._sum([part.adjoint(draw) for part, draw in zip(self.parts, draws, strict=True)])

    def spectrum(self, probes: int) -> Spectrum:
        """Of the convolution that resembles the Hessian, from the power of `noise`."""
        rng, taper = np.random.default_rng(0), np.sin(np.linspace(0, np.pi, len(self.eta), dtype=np.float32))
        window = np.outer(taper, taper) / np.mean(taper**2)
        transforms = scipy.fft.fft2([window * self.noise(rng) for _ in range(probes)], norm="ortho")
        return smoothed(np.mean(np.abs(transforms) ** 2, axis=0))[:, : len(taper) // 2 + 1]

    def _sum(self, images: list[np.ndarray]) -> Image:
        return ((2 / self.variances).astype(np.float32) @ np.stack(images)).reshape(self.eta.shape)


def smoothed(power: Image) -> Image:
    """Each wavenumber averaged with its neighbours."""
    return scipy.ndimage.uniform_filter(power, 3, mode="wrap").clip(0)


def _energy(values: np.ndarray) -> float:
    return float(np.sum(np.abs(values).astype(float) ** 2))
