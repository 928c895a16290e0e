"""The straight path from each source to each point receiver, and the field that takes it when there is no target."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition, wavelengths_across

# Neighbouring antennas couple, and their field changes fast with distance. A pair is near if within both distances.
_NEAR_WAVELENGTHS, _NEAR_WIDTHS = 2.0, 0.1
_TARGET_RADIUS = 0.499  # widths: the circle in the square, less a hair so that the paper's receivers lie outside it


class Rays:
    """The direct paths of an acquisition. Points are x + iy, in widths from the imaged square's centre."""

    def __init__(self, acquisition: Acquisition) -> None:
        self._acquisition, self.are_plane = acquisition, acquisition.source_kind == "plane"
        self._receivers = np.atleast_2d(antennas.receiver_points(acquisition) @ [1, 1j]).T
        self._sources = antennas.source_points(acquisition) @ [1, 1j]

    @property
    def lengths(self) -> Float[np.ndarray, "receiver source"]:
        """The distance from each source to each receiver, in widths. It is infinite for plane waves."""
        apart = np.abs(self._receivers - self._sources)
        return np.full_like(apart, np.inf) if self.are_plane else apart

    @property
    def turns(self) -> Float[np.ndarray, "receiver source"]:
        """The scattering angle of a wave that goes by way of the centre: 0 straight through, and ±π straight back."""
        incoming = self._sources if self.are_plane else -self._sources
        return np.angle(self._receivers * incoming.conj())

    @property
    def detours(self) -> Float[np.ndarray, "receiver source"]:
        """How much longer the path by way of the square's centre is than the direct one, in widths."""
        if self.are_plane:
            return np.abs(self._receivers) - (self._receivers * self._sources.conj()).real
        return np.abs(self._receivers) + np.abs(self._sources) - self.lengths

    def apart(self, frequency: float) -> Bool[np.ndarray, "receiver source"]:
        """The pairs that are not near neighbours."""
        wavelength = 1 / wavelengths_across(self._acquisition)[self._acquisition.frequencies.index(frequency)]
        return self.lengths > min(_NEAR_WAVELENGTHS * wavelength, _NEAR_WIDTHS)

    def passing(self, frequency: float) -> Bool[np.ndarray, "receiver source"]:
        """The pairs whose direct wave a target disturbs least, and which can therefore calibrate the antennas.

        They are not near neighbours, their path misses the circle inscribed in the square, and their scattering angle
        is over 90°: a target scatters forwards far more than back, and casts a shadow.
        """
        return self.apart(frequency) & self.clear_of(_TARGET_RADIUS) & (abs(self.turns) > np.pi / 2)

    def clear_of(self, radius: float) -> Bool[np.ndarray, "receiver source"]:
        """The paths that stay outside the circle of this radius about the centre."""
        back = -self._sources if self.are_plane else np.exp(1j * np.angle(self._sources - self._receivers))
        along = np.clip((-self._receivers * back.conj()).real, 0, self.lengths)
        return np.abs(self._receivers + along * back) >= radius

    def free_field(self, frequency: float) -> Complex[np.ndarray, "receiver source"]:
        """The direct wave of unit sources at the receivers. It is 0, not infinite, at a line source's own position."""
        omega = antennas.angular_frequency(self._acquisition, frequency)
        if self.are_plane:
            from_origin = self._receivers + complex(*self._acquisition.centre) / self._acquisition.width
            return np.exp(1j * omega * (from_origin * self._sources.conj()).real)
        apart = self.lengths > 0
        return apart * antennas.free_green(np.where(apart, self.lengths, 1), omega)

    def field_by_way_of_centre(self, frequency: float) -> Complex[np.ndarray, "receiver source"]:
        """The phase and attenuation exp(ik · path) of a wave that is scattered at the square's centre."""
        omega = antennas.angular_frequency(self._acquisition, frequency)
        centre = complex(*self._acquisition.centre) / self._acquisition.width
        inwards = (centre * self._sources.conj()).real if self.are_plane else np.abs(self._sources)
        return np.exp(1j * omega * (inwards + np.abs(self._receivers)))
