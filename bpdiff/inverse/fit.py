"""What an inversion finds of one measurement: the medium, the instrument's errors, the noise, and warnings."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from bpdiff.inverse.instrument import AXIS_OFFSET, RECEIVER_OFFSET, STRETCH, Instrument, Unknown
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import SOLVER_ERROR, Noise, PerDatum, residual_variances
from bpdiff.inverse.reading import AS_GIVEN, Reading
from bpdiff.inverse.wiring import Wiring
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, measured, time_sign
from bpdiff.physics.forward import modelled_data
from bpdiff.physics.scattering import Scattering
from bpdiff.physics.waves import about_empty_space
from bpdiff.typing import Image, Measurement


class Gains(NamedTuple):
    """What self-calibration found, for each medium of a batch. All that it did not free is 1, or 0 for an offset.

        recorded[f, r, s] = frequency[f] · receiver[f, r] · source[f, s] · what the true antennas would record

    Attributes:
        frequency: complex, (..., frequency).
        receiver: complex, (..., frequency, receiver), with a geometric mean of 1.
        source: complex, (..., frequency, source), with a geometric mean of 1.
        radius: the antennas' true distances from the square's centre over the stated ones, (...).
        wave_speed: the background's true wave speed over the stated one, (...).
        receiver_offset: (x, y) by which the receivers stand off their stated places, (..., 2).
        axis_offset: from a turntable's axis to the centre of the receivers' circle, (..., 2): along the way from the
            source to the axis, and to the left of that.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> eta = np.pad(np.full((6, 6), 0.3), 5)
        >>> doubled = 2 * bpdiff.simulate(3 * eta, ring)
        >>> result = bpdiff.invert(doubled, ring, method="gauss_newton", self_calibrate=["gains"])
        >>> print(abs(result.gains.frequency).round())
        [2. 2.]
    """

    frequency: Complex[np.ndarray, "*batch frequency"]
    receiver: Complex[np.ndarray, "*batch frequency receiver"]
    source: Complex[np.ndarray, "*batch frequency source"]
    radius: Float[np.ndarray, "*batch"]
    wave_speed: Float[np.ndarray, "*batch"]
    receiver_offset: Float[np.ndarray, "*batch 2"]
    axis_offset: Float[np.ndarray, "*batch 2"]


class Fault(NamedTuple):
    """What is wrong with some antennas. The inversion that found it has allowed for it.

    Attributes:
        kind: "noisy", "dead", "inverted" or "exchanged".
        role: "receiver", "source", or "transceiver" for both.
        antennas: their indices in the data: one, or all that are exchanged with each other.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> eta = np.pad(np.full((6, 6), 0.3), 5)
        >>> data = bpdiff.add_noise(bpdiff.simulate(eta, ring), 0.02)
        >>> data[:, 3] *= -1
        >>> bpdiff.invert(data, ring, method="gauss_newton").faults[0]
        (Fault(kind='inverted', role='receiver', antennas=(3,)),)
    """

    kind: str
    role: str
    antennas: tuple[int, ...]


class Residual(NamedTuple):
    """One measurement's residual, as each datum's noise `std` and the share of the data `unexplained` beyond it."""

    std: PerDatum
    unexplained: float


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """All that an inversion has found of one medium. The defaults stand for a model that makes no inversion.

    `warnings` are the reasons not to trust the fit, and `notes` say what was decided or mended. All that describes the
    instrument refers to the data as their `reading` has them, except for the `noise`, which is laid out as given.
    """

    acquisition: Acquisition  # with this medium's own pairs
    eta: Image | None = None  # the real part of the contrast
    absorption: Image | None = None
    density: Image | None = None  # None unless it was estimated
    is_lossy: bool = False  # whether the absorption was estimated, and not merely given
    has_scale: bool = True  # whether the medium's values mean anything, or only its shape
    tells_density: bool = False  # whether the data could tell a density from η

    reading: Reading = AS_GIVEN
    polarisation: str | None = None  # the polarisation that the data decided on, if they did
    instrument: Instrument | None = None
    wiring: Wiring | None = None
    faults: tuple[Fault, ...] = ()
    noise: PerDatum | None = None  # the standard deviation that the fit ended with
    beyond_grid: Measurement | None = None  # the part of the prediction that only a wider or finer grid gives

    converged: bool = False
    report: str = ""  # how the iteration ended, in a line
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    rival: "Fit | None" = None  # a clearly different medium that explains the data as well

    likelihood: Likelihood | None = None  # about the fitted medium, with the fields that a model needs for sampling

    def without_fields(self) -> "Fit":
        return dataclasses.replace(self, likelihood=None, rival=None)

    def with_warnings(self, *reasons: str) -> "Fit":
        return dataclasses.replace(self, warnings=(*self.warnings, *reasons))

    def with_notes(self, *notes: str) -> "Fit":
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    @property
    def gains(self) -> tuple[Any, ...]:
        """The fields of `Gains` for this medium."""
        instrument, acquisition = self.instrument or Instrument.perfect(self.acquisition), self.acquisition
        stretch = 1 + instrument.lengths[STRETCH].item()
        radius, speed = (1.0, 1 / stretch) if Unknown.SPEED in instrument.free else (stretch, 1.0)
        offsets = (
            acquisition.width * instrument.lengths[RECEIVER_OFFSET],
            acquisition.width * instrument.lengths[AXIS_OFFSET],
        )
        gains = (
            np.conj(g) if self.reading.conjugated else g
            for g in (instrument.gains, instrument.receiver_gains, instrument.source_gains)
        )
        return *gains, radius, speed, *offsets

    def predicted(self, eta: Image) -> Measurement:
        """What the instrument would record of a medium with this Re η, and the absorption and density that were found.

        It is laid out as the data were given, with 0 for the pairs that they lack.
        """
        eta, instrument, wiring = (
            np.maximum(eta, LOWEST_CONTRAST),
            self.instrument or Instrument.perfect(self.acquisition),
            self.wiring,
        )
        contrast = eta if self.absorption is None else eta + 1j * time_sign(self.acquisition) * self.absorption
        # An exchanged cable may have recorded a pair that the mask leaves out.
        heard = dataclasses.replace(instrument.acquisition, mask=None) if wiring else instrument.acquisition
        heard = dataclasses.replace(heard, polarisation=self.polarisation) if self.polarisation else heard
        data = instrument.factors * modelled_data(contrast, heard, self.density)
        data = wiring.by_port(wiring.signs * data) if wiring else data
        return self.reading.of(measured(self.acquisition) * data) + (
            0 if self.beyond_grid is None else self.beyond_grid
        )

    def residual_of(self, prediction: Measurement, data: Measurement) -> Residual:
        """Splits data − prediction into noise and an unexplained share, for any estimate of this medium.

        If the fit has found a noise, that sets the relative weights of the data. The noise's level is estimated afresh.
        """
        read, heard = self.reading.of, measured(self.acquisition)
        noise = Noise() if self.noise is None else Noise.of_shape(read(self.noise))
        data = data.astype(complex)  # the squares of data of a wrong scale overflow single precision
        residuals = list(read(data - prediction))
        powers = noise.powers(about_empty_space(self.acquisition, Scattering), residuals, list(read(data)))
        whitened = [noise.whitened(values, index) for index, values in enumerate(residuals)]
        variances = residual_variances(powers, whitened, heard, SOLVER_ERROR)
        return Residual(read(noise.std(variances, heard)), powers.unexplained_share)
