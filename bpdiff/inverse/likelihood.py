"""The likelihood of one measurement, about one medium:

    data = detector(instrument(waves(medium))) + noise.

The `equation` makes the waves, the instrument multiplies them by its gains, the acquisition's detector records them,
and the `noise` weighs the residual. Every
method fits or samples this one likelihood, through its value and its `gaussian` approximation.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from bpdiff.inverse.gaussian import GaussianLikelihood, hessian_spectrum
from bpdiff.inverse.instrument import ANY_GAIN, Instrument, Unknown
from bpdiff.inverse.noise import LEAST_POWER, Noise, PerDatum, PerFrequency, Powers, has_structure
from bpdiff.physics.detector import real_numbers_a_datum
from bpdiff.physics.equations.scalar import Scalar
from bpdiff.physics.full_wave import as_full_wave, linearised
from bpdiff.physics.grid import Grid
from bpdiff.physics.jacobian import Jacobian
from bpdiff.physics.linearisation import Linearisation, Pairs
from bpdiff.physics.normal_matrix import add_normal_matrix
from bpdiff.physics.products import best_gain, energy
from bpdiff.physics.waves import about_empty_space
from bpdiff.typing import Contrast, Image, Images, Measurement

_STRONG_NOISE = 0.1  # of the data's norm: weaker noise is kept out of a fit by the `floor` alone


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """Σ_f ‖Λ_f − waves_f(η)‖²_W / σ_f², with its gradient and Gauss–Newton Hessian at `eta`.

    Args:
        recorded: the data at all frequencies. Λ is these divided by the instrument's `pair_factors`.
        instrument: the present estimate of the gains and of the antennas' places.
        equation: the wave equation, which says what each image in `eta` means.
        eta: the unknown images.
        noise: the noise model, whose weights are W.
        parts: the linearisation J_f about `eta`, for each of the lowest few frequencies. Only those frequencies
            enter the sum. The parts hold the gains of the instrument's antennas.
        floor: the share of the data's amplitude that counts as noise, however well they are fitted.
        unexplained_weight: how much of the residual's power beyond white noise counts as noise too. More gives the
            penalty more say while the fit is poor. With None, the variances are the noise model's own.
        is_whole: whether the prediction includes what lies beyond the modes of the `parts`. That costs time, and
            changes no step while all data weigh alike. With weights it is always included.
        is_exact: whether the `parts` have every antenna and exact solves, in place of modes and inexact ones.
        given_variances: σ_f², where they are not to follow the residual.
    """

    recorded: Measurement
    instrument: Instrument
    equation: Scalar
    eta: Images
    noise: Noise = dataclasses.field(default_factory=Noise)
    parts: tuple[Linearisation, ...] = ()
    floor: float = 0.0
    unexplained_weight: float | None = 1.0
    is_whole: bool = False
    is_exact: bool = False
    given_variances: PerFrequency | None = None

    @classmethod
    def starting_at(cls, data: Measurement, instrument: Instrument, eta: Images | None = None) -> "Likelihood":
        """The likelihood of the scalar equation under white noise, at `eta` or empty space, with no frequency yet."""
        equation = Scalar(instrument.stated, Unknown.ABSORPTION in instrument.free)
        return cls(data, instrument, equation, equation.images(eta))

    def about(self, eta: Images, instrument: Instrument | None = None) -> "Likelihood":
        """The likelihood about another medium, and on another `instrument` if given. This solves for the fields."""
        moved = dataclasses.replace(self, eta=eta, instrument=instrument or self.instrument)
        parts = self.parts
        if instrument and (
            Unknown.ANTENNAS in instrument.free or (instrument.settled != self.instrument.settled).any()
        ):
            parts = tuple(
                as_full_wave(moved._empty_part(at)).guessing(as_full_wave(one)) for at, one in enumerate(parts)
            )
        fitted = moved._with_parts(tuple(self.equation.solved(part, eta) for part in parts))
        if not self.instrument.free & ANY_GAIN:
            return fitted
        # The gains' common modulus may not grow. It would make good what the penalty has shrunk, the next step would
        # shrink the medium again, and so on until no multiple scattering is left.
        growth = max(np.exp(np.log(np.abs(fitted.instrument.gains / moved.instrument.gains)[: len(parts)]).mean()), 1)
        return dataclasses.replace(
            fitted, instrument=dataclasses.replace(fitted.instrument, gains=fitted.instrument.gains / growth)
        )

    def with_antennas_moved(self) -> "Likelihood":
        instrument = self.instrument.with_antennas_moved() if self.instrument.free_lengths else self.instrument
        return self if instrument is self.instrument else self.about(self.eta, instrument)

    def including(self, count: int) -> "Likelihood":
        """The likelihood extended to the lowest `count` frequencies. This solves for the fields of the new ones."""
        added = (self.equation.solved(self._empty_part(index), self.eta) for index in range(len(self.parts), count))
        return self._with_parts((*self.parts, *added))

    def with_known_instrument(self, std: PerDatum) -> "Likelihood":
        """The exact likelihood of the medium alone, with the instrument as estimated and this noise on the recording.

        It has no frequency included yet.
        """
        factors = self.instrument.factors
        data = (self.recorded / np.where(factors == 0, 1, factors)).astype(np.complex64)
        with np.errstate(divide="ignore"):
            noise = Noise(np.asarray((np.abs(factors) / std) ** 2, np.float32))
        instrument, variances = Instrument.perfect(self.instrument.acquisition), np.ones(len(data))
        return Likelihood(data, instrument, self.equation, self.eta, noise, is_exact=True, given_variances=variances)

    def _empty_part(self, index: int) -> Linearisation:
        instrument, kind = self.instrument, self.equation.scattering
        part = (
            linearised(instrument.acquisition, 8, kind)
            if self.is_exact
            else about_empty_space(instrument.acquisition, kind)
        )[index]
        if Unknown.ANTENNAS not in instrument.free:
            return part
        return as_full_wave(part).with_gains(instrument.receiver_gains[index], instrument.source_gains[index])

    def _with_parts(self, parts: tuple[Linearisation, ...]) -> "Likelihood":
        """A copy with these linearisations, and with each free gain g at its least-squares value.

        That value has a closed form, so it is exact however far it lies from the previous one.
        """
        instrument, whitened = self.instrument, self.noise.whitened
        if instrument.free & ANY_GAIN:
            gains = instrument.gains.copy()
            for at, (part, phases) in enumerate(
                zip(parts, instrument.pair_factors / gains[:, None, None], strict=False)
            ):
                predicted = whitened(phases * part.at_antennas(), at)
                gains[at] = best_gain(predicted, whitened(self.recorded[at], at)) or gains[at]
            instrument = dataclasses.replace(instrument, gains=gains)
        return dataclasses.replace(self, parts=parts, instrument=instrument)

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
        """Λ: the recorded data, divided by the gains and the phases that were estimated for the instrument."""
        return (
            (self.recorded / self.instrument.pair_factors).astype(np.complex64)
            if self.instrument.is_free
            else self.recorded
        )

    @functools.cached_property
    def residuals(self) -> list[Pairs]:
        """r_f = Λ_f − waves_f(η)."""
        residuals = [part.residual(data) for part, data in zip(self.parts, self.calibrated_data, strict=False)]
        if self.is_exact or (not self.is_whole and self.noise.weights is None):
            return residuals
        return [residual - rest for residual, rest in zip(residuals, self._beyond_modes, strict=True)]

    @functools.cached_property
    def _beyond_modes(self) -> list[Pairs | float]:
        gains = zip(self.parts, self.instrument.receiver_gains, self.instrument.source_gains, strict=False)
        return [part.beyond_modes(receivers, sources) for part, receivers, sources in gains]

    @property
    def prediction(self) -> Measurement:
        """What the instrument should have recorded at all pairs, measured or not. Frequencies left out get 0."""
        waves = np.zeros(self.recorded.shape, complex)
        for index, (part, rest) in enumerate(zip(self.parts, self._beyond_modes, strict=True)):
            waves[index] = part.at_all_pairs() + rest
        return self.instrument.pair_factors * waves

    @property
    def whitened_residuals(self) -> list[Pairs]:
        return [self.noise.whitened(residual, index) for index, residual in enumerate(self.residuals)]

    @functools.cached_property
    def energies(self) -> PerFrequency:
        """The weighted squared norm ‖r_f‖²_W of each frequency's residual."""
        return np.array([energy(residual) for residual in self.whitened_residuals])

    @functools.cached_property
    def powers(self) -> Powers:
        return self.noise.powers(self.parts, self.residuals, list(self.calibrated_data), self.instrument.gains)

    @property
    def residual_share(self) -> float:
        """The relative residual ‖r‖_W / ‖Λ‖_W, with the noise included."""
        return self.powers.share(self.energies)

    def leaves_a_pattern(self, share: float) -> bool:
        """Whether the whole residual exceeds `share` of the data's norm, and is not white."""
        return self.residual_share > share and has_structure(self.whitened_residuals)

    @functools.cached_property
    def variances(self) -> PerFrequency:
        """σ_f², such that ‖r‖² / σ_f² is the negative log-likelihood. For real data it is twice the noise's power."""
        return self._noise_powers * (2 // real_numbers_a_datum(self.instrument.stated))

    @property
    def _noise_powers(self) -> PerFrequency:
        """white noise + unexplained_weight · unexplained + floor² · data, in the terms of `Powers`.

        The shipped networks were trained on evidence that was computed with these variances.
        """
        if self.given_variances is not None:
            return self.given_variances[: len(self.parts)]
        powers = self.powers
        if self.unexplained_weight is None:
            return powers.variances(self.floor)
        # Uncorrected antenna gains leak signal into the noise subspace and inflate this estimate, so we cap it at the
        # residual.
        measured = np.minimum(powers.white, powers.residual) if self.noise.white is None else powers.white
        presumed = powers.white * (powers.white > _STRONG_NOISE**2 * powers.data)
        white = np.where(powers.is_shown, measured, presumed)
        unexplained = np.maximum(powers.residual - white, 0)
        return np.maximum(white + self.unexplained_weight * unexplained + self.floor**2 * powers.data, LEAST_POWER)

    @functools.cached_property
    def gaussian(self) -> GaussianLikelihood:
        """The likelihood of a change δ of `eta`, to first order in the waves: ½ ‖b − A δ‖².

        A = s J and b = s r, with s = √(2W) / σ, so the real and the imaginary part of the noise have unit variance.
        """
        scales = np.sqrt(2 / self.variances, dtype=float)
        weights = [self.noise.whitened(np.full((1, 1), scale, np.float32), at) for at, scale in enumerate(scales)]
        each = zip(self.parts, weights, strict=True)
        jacobian = Jacobian([part.jacobian(self.equation.slopes(part, self.eta), own) for part, own in each])
        residuals = [one.weights * values for one, values in zip(jacobian.frequencies, self.residuals, strict=True)]
        return GaussianLikelihood(jacobian, np.stack(residuals))

    def descent(self) -> Images:
        """The negative gradient, Σ_f (2/σ_f²) Re J_fᴴ W r_f."""
        return self.gaussian.back_projected(self.gaussian.data, self.eta.shape)

    def hessian(self, change: Images) -> Images:
        """H change, where H = Σ_f (2/σ_f²) Re J_fᴴ W J_f."""
        return self.gaussian.hessian(change)

    def hessian_matrix(self, region: Bool[np.ndarray, "*z y x"]) -> Float[np.ndarray, "point point"]:
        """The lower triangle of H between the pixels of `region`, one channel after the other."""
        pixels = np.flatnonzero(region)
        total = np.zeros(2 * (len(self.eta) * len(pixels),), np.float32)
        for part, jacobian in zip(self.parts, self.gaussian.operator.frequencies, strict=True):
            add_normal_matrix(total, jacobian, pixels, part.problem.is_complete)
        return total

    def gradient_noise(self, rng: np.random.Generator) -> Images:
        """The gradient that a draw of the noise would cause, at the variances σ_f². Its covariance is H."""
        real_and_imaginary = rng.standard_normal((*self.gaussian.data.shape, 2), np.float32)
        return self.gaussian.back_projected(real_and_imaginary.view(np.complex64)[..., 0], self.eta.shape)

    def spectrum(self, probes: int) -> Float[np.ndarray, "channel *z y half"]:
        """The spectrum of a convolution that resembles H, from `probes` draws of the `gradient_noise`."""
        rng, window = np.random.default_rng(0), _sine_window(grid := self.instrument.stated.grid)
        return hessian_spectrum(np.stack([window * self.gradient_noise(rng) for _ in range(probes)]), grid.dimensions)


def _sine_window(grid: Grid) -> Image:
    """The product of sin(πx) along the axes, scaled to a mean square of 1. It stops the edges from leaking power."""
    taper = np.sin(np.linspace(0, np.pi, grid.shape[0], dtype=np.float32))
    return functools.reduce(np.multiply.outer, grid.dimensions * [taper]) / np.mean(taper**2) ** (grid.dimensions / 2)
