"""The negative log-likelihood of one measurement about the current medium, as Gauss–Newton needs it."""

import dataclasses
import functools

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Bool, Float

from bpdiff.inverse.instrument import ANY_GAIN, Rig, Unknown
from bpdiff.inverse.noise import LEAST_POWER, Noise, PerFrequency, Powers, has_structure
from bpdiff.physics.equations.scalar import Scalar
from bpdiff.physics.linearisation import Linearisation, Pairs, Points, about_empty_space
from bpdiff.physics.products import best_gain, energy
from bpdiff.typing import Contrast, Image, Images, Measurement

_STRONG_NOISE = 0.1  # of the data's norm: weaker noise is kept out of a fit by the `floor` alone
_SMOOTHING_WIDTH = 3  # wavenumbers: a tapered image's transform is about this blurred already


@dataclasses.dataclass(frozen=True)
class Misfit:
    """Σ_f ‖Λ_f − waves_f(η)‖²_W / σ_f², with its gradient and Gauss–Newton Hessian at `eta`.

    Args:
        recorded: the data at all frequencies. Λ is these divided by the rig's `pair_factors`.
        rig: the present estimate of the gains and of the antennas' places.
        equation: the wave equation, which says what each image in `eta` means.
        eta: the unknown images.
        noise: the noise model, whose weights are W.
        parts: the linearisation J_f about `eta`, for each of the lowest few frequencies. Only those frequencies
            enter the sum. The parts hold the gains of the rig's antennas.
        floor: the share of the data's amplitude that counts as noise, however well they are fitted.
        unexplained_weight: how much of the residual's power beyond white noise counts as noise too. More gives the
            penalty more say while the fit is poor. With None, the variances are the noise model's own.
        is_whole: whether the prediction includes what lies beyond the modes of the `parts`. That costs time, and
            changes no step while all data weigh alike. With weights it is always included.
    """

    recorded: Measurement
    rig: Rig
    equation: Scalar
    eta: Images
    noise: Noise = dataclasses.field(default_factory=Noise)
    parts: tuple[Linearisation, ...] = ()
    floor: float = 0.0
    unexplained_weight: float | None = 1.0
    is_whole: bool = False

    @classmethod
    def starting_at(cls, data: Measurement, rig: Rig, eta: Images | None = None) -> "Misfit":
        """The misfit of the scalar equation under white noise, at `eta` or empty space, with no frequency included."""
        equation = Scalar(rig.stated, Unknown.ABSORPTION in rig.free)
        return cls(data, rig, equation, equation.images(eta))

    def about(self, eta: Images, rig: Rig | None = None) -> "Misfit":
        """The misfit linearised about another medium, and on another `rig` if given. This solves for the fields."""
        moved = dataclasses.replace(self, eta=eta, rig=rig or self.rig)
        parts = self.parts
        if rig and (Unknown.ANTENNAS in rig.free or (rig.settled != self.rig.settled).any()):
            parts = tuple(moved._empty_part(index).guessing(part) for index, part in enumerate(parts))
        fitted = moved._with_parts(tuple(self.equation.solved(part, eta) for part in parts))
        if not self.rig.free & ANY_GAIN:
            return fitted
        # The gains' common modulus may not grow. It would make good what the penalty has shrunk, the next step would
        # shrink the medium again, and so on until no multiple scattering is left.
        growth = max(np.exp(np.log(np.abs(fitted.rig.gains / moved.rig.gains)[: len(parts)]).mean()), 1)
        return dataclasses.replace(fitted, rig=dataclasses.replace(fitted.rig, gains=fitted.rig.gains / growth))

    def with_antennas_moved(self) -> "Misfit":
        rig = self.rig.with_antennas_moved() if self.rig.free_lengths else self.rig
        return self if rig is self.rig else self.about(self.eta, rig)

    def including(self, count: int) -> "Misfit":
        """The misfit extended to the lowest `count` frequencies. This solves for the fields of those that are new."""
        added = (self.equation.solved(self._empty_part(index), self.eta) for index in range(len(self.parts), count))
        return self._with_parts((*self.parts, *added))

    def _empty_part(self, index: int) -> Linearisation:
        rig, part = self.rig, about_empty_space(self.rig.acquisition, self.equation.scattering)[index]
        has_gains = Unknown.ANTENNAS in rig.free
        return part.with_gains(rig.receiver_gains[index], rig.source_gains[index]) if has_gains else part

    def _with_parts(self, parts: tuple[Linearisation, ...]) -> "Misfit":
        """A copy with these linearisations, and with each free gain g at its least-squares value.

        That value has a closed form, so it is exact however far it lies from the previous one.
        """
        rig, whitened = self.rig, self.noise.whitened
        if rig.free & ANY_GAIN:
            gains = rig.gains.copy()
            for at, (part, phases) in enumerate(zip(parts, rig.pair_factors / gains[:, None, None], strict=False)):
                predicted = whitened(phases * part.at_antennas(), at)
                gains[at] = best_gain(predicted, whitened(self.recorded[at], at)) or gains[at]
            rig = dataclasses.replace(rig, gains=gains)
        return dataclasses.replace(self, parts=parts, rig=rig)

    @property
    def has_all_frequencies(self) -> bool:
        return len(self.parts) == len(self.recorded)

    @functools.cached_property
    def contrast(self) -> Contrast:
        """The contrast η of the whole medium, with its absorption and background, as `simulate` takes it."""
        return self.equation.contrast(self.eta)

    @property
    def density(self) -> Image | None:
        """The density ρ as `simulate` takes it, or None if the equation has none."""
        return self.equation.density(self.eta)

    @property
    def stack(self) -> Images:
        """Re η, the absorption and ρ − 1, with zeros for those not estimated. Any equation can start from this."""
        return self.equation.stack(self.eta)

    @functools.cached_property
    def calibrated_data(self) -> Measurement:
        """Λ: the recorded data, divided by the gains and the phases that were estimated for the rig."""
        return (self.recorded / self.rig.pair_factors).astype(np.complex64) if self.rig.is_free else self.recorded

    @functools.cached_property
    def residuals(self) -> list[Pairs]:
        """r_f = Λ_f − waves_f(η)."""
        residuals = [part.residual(data) for part, data in zip(self.parts, self.calibrated_data, strict=False)]
        if not self.is_whole and self.noise.weights is None:
            return residuals
        return [residual - rest for residual, rest in zip(residuals, self._beyond_modes, strict=True)]

    @functools.cached_property
    def _beyond_modes(self) -> list[Pairs | float]:
        gains = zip(self.parts, self.rig.receiver_gains, self.rig.source_gains, strict=False)
        return [part.beyond_modes(receivers, sources) for part, receivers, sources in gains]

    @property
    def prediction(self) -> Measurement:
        """What the rig should have recorded at all pairs, measured or not. It is 0 at frequencies not included."""
        waves = np.zeros(self.recorded.shape, complex)
        for index, (part, rest) in enumerate(zip(self.parts, self._beyond_modes, strict=True)):
            waves[index] = part.at_all_pairs() + rest
        return self.rig.pair_factors * waves

    @property
    def whitened_residuals(self) -> list[Pairs]:
        return [self.noise.whitened(residual, index) for index, residual in enumerate(self.residuals)]

    @functools.cached_property
    def energies(self) -> PerFrequency:
        """The weighted squared norm ‖r_f‖²_W of each frequency's residual."""
        return np.array([energy(residual) for residual in self.whitened_residuals])

    @functools.cached_property
    def powers(self) -> Powers:
        return self.noise.powers(self.parts, self.residuals, list(self.calibrated_data), self.rig.gains)

    @property
    def residual_share(self) -> float:
        """The relative residual ‖r‖_W / ‖Λ‖_W, with the noise included."""
        return self.powers.share(self.energies)

    def leaves_a_pattern(self, share: float) -> bool:
        """Whether the whole residual exceeds `share` of the data's norm, and is not white."""
        return self.residual_share > share and has_structure(self.whitened_residuals)

    @functools.cached_property
    def variances(self) -> PerFrequency:
        """σ_f² = white noise + unexplained_weight · unexplained + floor² · data, in the terms of `Powers`.

        The shipped networks were trained on evidence that was computed with these variances.
        """
        powers = self.powers
        if self.unexplained_weight is None:
            return powers.variances(self.floor)
        # Silent modes also hold what is yet to be learnt of the rig, so they count only up to the residual's power.
        measured = np.minimum(powers.white, powers.residual) if self.noise.white is None else powers.white
        presumed = powers.white * (powers.white > _STRONG_NOISE**2 * powers.data)
        white = np.where(powers.is_shown, measured, presumed)
        unexplained = np.maximum(powers.residual - white, 0)
        return np.maximum(white + self.unexplained_weight * unexplained + self.floor**2 * powers.data, LEAST_POWER)

    def descent(self) -> Images:
        """The negative gradient, Σ_f (2/σ_f²) Re J_fᴴ W r_f."""
        return self._back_project([self.noise.weighted(values, index) for index, values in enumerate(self.residuals)])

    def hessian(self, change: Images) -> Images:
        """H change, where H = Σ_f (2/σ_f²) Re J_fᴴ W J_f."""
        data = (part.derivative(self.equation.derivative(part, self.eta, change)) for part in self.parts)
        return self._back_project([self.noise.weighted(values, index) for index, values in enumerate(data)])

    def descents(self) -> list[Images]:
        """Each frequency's term of `descent`."""
        each = enumerate(zip(self.parts, self.residuals, self.variances, strict=True))
        gradients = [(part, 2 / variance, part.adjoint(self.noise.weighted(r, at))) for at, (part, r, variance) in each]
        return [
            scale * self.equation.adjoint(part, self.eta, g).reshape(self.eta.shape) for part, scale, g in gradients
        ]

    def curvatures(self, change: Images) -> PerFrequency:
        """Each frequency's term of changeᵀ H change."""
        data = (
            one.problem.measured * one.derivative(self.equation.derivative(one, self.eta, change)) for one in self.parts
        )
        return 2 / self.variances * [energy(self.noise.whitened(values, index)) for index, values in enumerate(data)]

    def hessian_matrix(self, region: Bool[np.ndarray, "y x"]) -> Float[np.ndarray, "point point"]:
        """The lower triangle of H between the pixels of `region`, one channel after the other."""
        pixels = np.flatnonzero(region)
        total = np.zeros(2 * (len(self.equation.channels) * len(pixels),), np.float32)
        for index, (part, variance) in enumerate(zip(self.parts, self.variances, strict=True)):
            slopes = self.equation.slopes(part, self.eta)
            part.add_normal_matrix(total, pixels, slopes, float(np.sqrt(2 / variance)), self.noise.at(index))
        return total

    def gradient_noise(self, rng: np.random.Generator) -> Images:
        """The gradient that a draw of the noise would cause, at the variances σ_f². Its covariance is H."""
        shape = (len(self.parts), *self.recorded.shape[1:])
        real_and_imaginary = rng.standard_normal((*shape, 2), np.float32)
        noise = real_and_imaginary.view(np.complex64).reshape(shape)
        noise *= np.sqrt(self.variances / 2)[:, None, None]
        return self._back_project([self.noise.whitened(values, index) for index, values in enumerate(noise)])

    def spectrum(self, probes: int) -> Float[np.ndarray, "*channel y half"]:
        """The spectrum of a convolution that resembles H: the mean periodogram of `probes` `gradient_noise` draws."""
        rng, n = np.random.default_rng(0), self.eta.shape[-1]
        window = _sine_window(n)
        transforms = scipy.fft.fft2([window * self.gradient_noise(rng) for _ in range(probes)], norm="ortho")
        periodogram = np.mean(np.abs(transforms) ** 2, axis=0)
        return smoothed(periodogram)[..., : n // 2 + 1]

    def _back_project(self, data: list[Pairs]) -> Images:
        """Σ_f (2/σ_f²) Re J_fᴴ data_f, in the channels of `eta`."""
        images: list[Points] = [part.adjoint(values) for part, values in zip(self.parts, data, strict=True)]
        rows = [self.equation.adjoint(part, self.eta, image) for part, image in zip(self.parts, images, strict=True)]
        return ((2 / self.variances).astype(np.float32) @ np.stack(rows)).reshape(self.eta.shape)


def smoothed(power: Images) -> Images:
    """A power spectrum in the layout of `fft2`, with each wavenumber averaged with its neighbours."""
    return scipy.ndimage.uniform_filter(power, _SMOOTHING_WIDTH, mode="wrap", axes=(-2, -1)).clip(0)


def _sine_window(n: int) -> Image:
    """sin(πy) sin(πx) over the unit square, scaled to a mean square of 1. It stops the edges from leaking power."""
    taper = np.sin(np.linspace(0, np.pi, n, dtype=np.float32))
    return np.outer(taper, taper) / np.mean(taper**2)
