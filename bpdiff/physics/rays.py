"""The straight path from each source to each point receiver, and the field that takes it when there is no target."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition


class Rays:
    """Points are x + iy, from the imaged square's centre and in units of its width."""

    def __init__(self, acquisition: Acquisition) -> None:
        self._acquisition, self.are_plane = acquisition, acquisition.source_kind == "plane"
        self._receivers = np.atleast_2d(antennas.receiver_points(acquisition) @ [1, 1j]).T
        self._sources = antennas.source_points(acquisition) @ [1, 1j]

    @property
    def lengths(self) -> Float[np.ndarray, "receiver source"]:
        """Infinite for plane waves."""
        apart = np.abs(self._receivers - self._sources)
        return np.full_like(apart, np.inf) if self.are_plane else apart

    @property
    def turns(self) -> Float[np.ndarray, "receiver source"]:
        """The scattering angle of a wave that goes by way of the centre: 0 straight through, and ±π straight back."""
        incoming = self._sources if self.are_plane else -self._sources
        return np.angle(self._receivers * incoming.conj())

    def clear_of(self, radius: float) -> Bool[np.ndarray, "receiver source"]:
        """The paths that stay outside the circle of this radius about the centre."""
        back = -self._sources if self.are_plane else np.exp(1j * np.angle(self._sources - self._receivers))
        along = np.clip((-self._receivers * back.conj()).real, 0, self.lengths)
        return np.abs(self._receivers + along * back) >= radius

    def free_field(self, frequency: float) -> Complex[np.ndarray, "receiver source"]:
        """Of sources of unit strength. It is 0 where a line source and a receiver coincide, in place of infinity."""
        omega = antennas.angular_frequency(self._acquisition, frequency)
        if self.are_plane:
            from_origin = self._receivers + complex(*self._acquisition.centre) / self._acquisition.width
            return np.exp(1j * omega * (from_origin * self._sources.conj()).real)
        apart = self.lengths > 0
        return apart * antennas.free_green(np.where(apart, self.lengths, 1), omega)
