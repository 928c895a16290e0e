"""Measurements without phase, and the data that stand for them."""

import dataclasses
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_finite
from bpdiff.physics.acquisition import Acquisition, measured
from bpdiff.physics.beams import Beams, fits_clearly_better
from bpdiff.physics.detector import direct_waves
from bpdiff.typing import Data

_SHADOWED = 0.1  # of the total intensity: an incident one below this changes the scattered amplitude by a third at most


@dataclasses.dataclass(frozen=True, eq=False)
class Intensities:
    """|u|² with and without the target, where no phase was measured. They go wherever data go.

    They may have any scale, and each antenna any gain, as long as both recordings share those. The phase of the
    incident wave follows from the acquisition, so the antennas' places must be right to a small part of a wavelength.

    A result's `data`, `residual` and `noise` are then those of |u_total| − |u_incident| for unit sources, and its
    acquisition has the detector "intensity". `noise=` is the standard deviation of `total`, in its own unit.

    Directional antennas show in `incident`. Outside their main beam the direct wave's phase is unknown, so those pairs
    count only where the scattered wave is much the stronger.

    Attributes:
        total: with the target, (..., frequency, receiver, source). NaN marks an unmeasured pair.
        incident: without it, which may hold the `background` of an inversion. It is of the same shape or one that
            broadcasts to it, and 1 if `total` is their ratio.

    Examples:
        >>> rig, eta = bpdiff.Acquisition(grid_size=24, frequencies=(1, 2, 3)), np.pad(np.full((8, 8), 0.3), 8)
        >>> phases = 2 * np.pi * np.multiply.outer(rig.frequencies, np.array(rig.receivers) @ np.array(rig.sources).T)
        >>> data = bpdiff.Intensities(abs(np.exp(1j * phases) + bpdiff.simulate(eta, rig)) ** 2, 1.0)
        >>> print(f"{bpdiff.invert(data, rig, method='gauss_newton').eta[12, 12]:.1f}")
        0.3
    """

    total: ArrayLike
    incident: ArrayLike

    def __post_init__(self) -> None:
        for name in ("total", "incident"):
            given = np.ma.asarray(getattr(self, name))
            if given.dtype.kind not in "iuf":
                raise BpdiffError(f"The {name} intensities are of type {given.dtype}. Give the real numbers |u|².")
            values = np.ma.filled(given.astype(float), np.nan)
            require_finite(f"the {name} intensities", np.where(np.isnan(values), 0, values))
            if np.sum(values < 0) > np.sum(values > 0):
                raise BpdiffError(
                    f"Most of the {name} intensities are negative. Give |u|² itself: from decibels, 10 ** (dB / 10)."
                )
            object.__setattr__(self, name, values.clip(0))  # noise may take a dark pixel below 0
        try:
            object.__setattr__(self, "incident", np.broadcast_to(self.incident, np.shape(self.total)))
        except ValueError:
            raise BpdiffError(
                f"The incident intensities have shape {np.shape(self.incident)} and the total ones "
                f"{np.shape(self.total)}. Give one recording without the target for all media, or one for each."
            ) from None

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise BpdiffError(
            "This needs the complex field, and Intensities have no phase. Give them to invert or sample, and a batch "
            "as one Intensities of stacked arrays."
        )

    def amplitudes(self) -> np.ndarray:
        """|u_total| / |u_incident|, and NaN where the incident intensity is 0."""
        return np.sqrt(np.divide(self.total, np.where(np.greater(self.incident, 0), self.incident, np.nan)))

    def beside_empty_rig(self, echoes: Data, acquisition: Acquisition) -> "Intensities":
        """These intensities, with `incident` as the empty rig would give it if it plainly holds a known medium.

        `echoes` are the scattered field of that medium.
        """
        direct, recorded = self._direct_and_recorded(acquisition)
        with_medium = np.abs(direct + echoes)
        if not fits_clearly_better(recorded, with_medium, np.abs(direct)):
            return self
        return Intensities(self.total, self.incident * np.abs(direct / np.where(with_medium, with_medium, np.nan)) ** 2)

    def as_data(self, acquisition: Acquisition) -> tuple[Data, Acquisition]:
        """The data of the `IntensityDetector`, with NaN for the pairs that do not count, and their acquisition."""
        scales, in_beam, acquisition = self._calibration(acquisition)
        # Outside the beam, the faint direct wave is taken to add its power alone.
        without_direct = np.sqrt(np.maximum(np.subtract(self.total, self.incident), 0))
        changes = np.where(in_beam, np.sqrt(self.total) - np.sqrt(self.incident), without_direct)
        return never_zero(scales * changes).astype(np.complex64), acquisition

    def std_of_data(self, noise: np.ndarray, acquisition: Acquisition) -> np.ndarray:
        """The standard deviation of the data, from that of the total intensities: √(I + σ/2) − √(I − σ/2)."""
        scales, _, _ = self._calibration(acquisition)
        middle = np.maximum(self.total, noise / 2)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(
                scales * noise / (np.sqrt(middle + noise / 2) + np.sqrt(middle - noise / 2)), nan=np.inf, posinf=np.inf
            )

    def _calibration(self, acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray, Acquisition]:
        """One over each pair's gain, whether it lies in the main beam, and the acquisition."""
        waves, incident = self._direct_and_recorded(acquisition)
        direct, acquisition = np.abs(waves), dataclasses.replace(acquisition, detector="intensity", beam_angle=None)
        if not (beams := Beams.of(incident, direct, acquisition)):
            return direct / incident, np.ones((), bool), acquisition
        is_shadowed = np.less(self.incident, _SHADOWED * np.asarray(self.total))
        scales = np.where(beams.is_inside, direct / incident, np.where(is_shadowed, 1 / beams.gains, np.nan))
        return scales, beams.is_inside, dataclasses.replace(acquisition, beam_angle=beams.angles)

    def _direct_and_recorded(self, acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
        """The direct waves of unit sources, and the modulus of the recorded ones, or NaN where it is of no use."""
        if np.shape(self.total)[-3:] != acquisition.data_shape or not np.size(self.total):
            raise BpdiffError(
                f"The intensities have shape {np.shape(self.total)}, and {acquisition} records (frequency, receiver, "
                f"source) = {acquisition.data_shape}. Give that acquisition's, with their axes in that order."
            )
        all_around = dataclasses.replace(acquisition, detector="intensity", beam_angle=None)
        direct = np.array([direct_waves(all_around, frequency) for frequency in acquisition.frequencies])
        is_known = measured(acquisition) & (direct != 0) & np.greater(self.incident, 0)
        return direct, np.sqrt(np.where(is_known, self.incident, np.nan))


def never_zero(data: np.ndarray) -> np.ndarray:
    """The data with each exact 0, which would mark a pair as unmeasured, raised by less than rounding would."""
    return np.where(data == 0, np.finfo(np.float32).eps * np.nanmax(np.abs(data), initial=0), data)
