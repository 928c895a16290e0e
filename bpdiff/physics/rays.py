"""The straight path from each source to each point receiver, and the field that takes it when there is no target."""

import functools

import numpy as np
from jaxtyping import Bool, Complex, Float

from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition, is_volume, wavelengths_across

# Neighbouring antennas couple, and their field changes fast with distance. A pair is near if within both distances.
_NEAR_WAVELENGTHS, _NEAR_WIDTHS = 2.0, 0.1
_TARGET_RADIUS = 0.499  # widths: the circle in the square, less a hair so that the paper's receivers lie outside it


class Rays:
    """The direct paths of an acquisition. Points are in widths from the imaged square's centre."""

    def __init__(self, acquisition: Acquisition) -> None:
        self._acquisition, self.are_plane = acquisition, acquisition.source_kind == "plane"
        receivers = antennas.receiver_points(acquisition)
        self._receivers = receivers.reshape(-1, *receivers.shape[-2:]).swapaxes(0, 1)  # (receiver, source or 1, ·)
        self._sources = antennas.source_points(acquisition)
        self._centre = np.divide(acquisition.centre, acquisition.width)

    @functools.cached_property
    def lengths(self) -> Float[np.ndarray, "receiver source"]:
        """The distance from each source to each receiver, in widths. It is infinite for plane waves."""
        apart = _length(self._receivers - self._sources)
        return np.full_like(apart, np.inf) if self.are_plane else apart

    @property
    def turns(self) -> Float[np.ndarray, "receiver source"]:
        """The scattering angle of a wave that goes by way of the centre: 0 straight through, and π straight back.

        In the plane it is negative for a turn to the right.
        """
        incoming, outgoing = self._sources if self.are_plane else -self._sources, self._receivers
        if is_volume(self._acquisition):
            across = _length(np.cross(incoming, outgoing))
        else:
            across = incoming[..., 0] * outgoing[..., 1] - incoming[..., 1] * outgoing[..., 0]
        return np.arctan2(across, np.vecdot(incoming, outgoing))

    @property
    def detours(self) -> Float[np.ndarray, "receiver source"]:
        """How much longer the path by way of the square's centre is than the direct one, in widths."""
        if self.are_plane:
            return _length(self._receivers) - np.vecdot(self._receivers, self._sources)
        return _length(self._receivers) + _length(self._sources) - self.lengths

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
        back = -self._sources if self.are_plane else unit_vectors(self._sources - self._receivers)
        along = np.clip(-np.vecdot(self._receivers, back), 0, self.lengths)
        return _length(self._receivers + along[..., None] * back) >= radius

    def free_field(self, frequency: float) -> Complex[np.ndarray, "receiver source"]:
        """The direct wave of unit sources at the receivers. It is 0, not infinite, at a source's own position."""
        omega = antennas.angular_frequency(self._acquisition, frequency)
        if self.are_plane:
            return np.exp(1j * omega * np.vecdot(self._receivers + self._centre, self._sources))
        apart = self.lengths > 0
        return apart * antennas.unit_source_field(np.where(apart, self.lengths, 1), self._acquisition, omega)

    def field_by_way_of_centre(self, frequency: float) -> Complex[np.ndarray, "receiver source"]:
        """The phase and attenuation exp(ik · path) of a wave that is scattered at the square's centre."""
        omega = antennas.angular_frequency(self._acquisition, frequency)
        inwards = self._sources @ self._centre if self.are_plane else _length(self._sources)
        return np.exp(1j * omega * (inwards + _length(self._receivers)))


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """The directions of vectors (..., coordinate). One of length 0 is taken to point along x."""
    lengths = _length(vectors)[..., None]
    return np.where(lengths > 0, vectors / np.where(lengths > 0, lengths, 1), np.eye(vectors.shape[-1])[0])


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(vectors, vectors))
