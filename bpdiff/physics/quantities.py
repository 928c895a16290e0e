"""A medium in the physical units that a user knows, for results and their pictures."""

from typing import NamedTuple

import numpy as np
import scipy.constants

from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import Acquisition, is_volume, wavenumbers
from bpdiff.physics.bath import METRES, SPEEDS_OF_LIGHT

_SPEEDS_OF_SOUND = (100, 2e4)  # in metres a second, from gases to solids
_DECIBELS_A_NEPER = 20 / np.log(10)
PROPERTIES = ("permittivity", "conductivity", "sound_speed", "refractive_index")


class Quantity(NamedTuple):
    name: str  # of a result's attribute
    label: str  # in a picture
    values: np.ndarray


def quantities(eta: np.ndarray, absorption: np.ndarray | float, acquisition: Acquisition) -> tuple[Quantity, Quantity]:
    """The medium as two physical quantities: permittivity and conductivity, or sound speed and attenuation.

    With the background's refractive index n₀, they are the two parts of the complex index n₀ √(1 + η). Both are
    at the lowest frequency, and include the background's own loss.

    For light, the square of the medium's wavenumber is (ω/c)² (ε + iσ/ωε₀). For sound, it is itself ω/speed + iα.
    Where the acquisition's units are not physical, the two quantities are Re η and the absorption.
    """
    plain = Quantity("eta", "η", eta), Quantity("absorption", "absorption", absorption + 0 * eta)
    if not (waves := kind_of_waves(acquisition)):
        return plain
    if acquisition.refractive_index:
        background = complex(wavenumbers(acquisition)[0]) / (2 * np.pi * acquisition.frequencies[0])
        index = background * np.sqrt(np.maximum(1 + eta, 0.01) + 1j * absorption)
        return Quantity("refractive_index", "refractive index", index.real), Quantity(
            "extinction", "extinction coefficient", index.imag
        )
    omega = 2 * np.pi * acquisition.frequencies[0]
    k = complex(wavenumbers(acquisition)[0]) / METRES[acquisition.length_unit]
    if waves == "light":
        permittivity = (k * scipy.constants.c / omega) ** 2 * (1 + eta + 1j * absorption)
        conductivity = omega * scipy.constants.epsilon_0 * permittivity.imag
        return (
            Quantity("permittivity", "permittivity", permittivity.real),
            Quantity("conductivity", "conductivity (S/m)", conductivity),
        )
    inside = k * np.sqrt(np.maximum(1 + eta, 0.01) + 1j * absorption)
    return (
        Quantity("sound_speed", "sound speed (m/s)", omega / inside.real),
        Quantity("attenuation", "attenuation (dB/cm)", _DECIBELS_A_NEPER * inside.imag / 100),
    )


def kind_of_waves(acquisition: Acquisition, unstated_unit: str = "") -> str | None:
    """Either "light" or "sound", by the background's speed. None where the units are not physical."""
    speed = np.ravel(acquisition.wave_speed)[0] * METRES.get(acquisition.length_unit or unstated_unit, np.nan)
    if acquisition.refractive_index or acquisition.permittivity or SPEEDS_OF_LIGHT[0] <= speed <= SPEEDS_OF_LIGHT[1]:
        return "light"
    return "sound" if _SPEEDS_OF_SOUND[0] <= speed <= _SPEEDS_OF_SOUND[1] else None


def seems_to_be_sound(acquisition: Acquisition) -> bool:
    """Whether the background's speed is one of sound. Without a unit of length, it is taken to be in m/s."""
    return kind_of_waves(acquisition, "m") == "sound"


def may_be_sound(acquisition: Acquisition) -> bool:
    """Whether the waves are scalar, in a plane, and not known to be electromagnetic. Only then is there a density."""
    has_equation = not is_volume(acquisition) and not acquisition.camera
    return has_equation and acquisition.polarisation == "TM" and kind_of_waves(acquisition, "m") != "light"


def in_units(name: str, eta: np.ndarray, absorption: np.ndarray, acquisitions: list[Acquisition]) -> np.ndarray:
    """One of the `PROPERTIES`, shaped like `eta`. Its leading axes count the media, each with its own acquisition."""
    real, loss = (np.reshape(part, (len(acquisitions), -1)) for part in (eta, absorption))
    each = [{found.name: found.values for found in pair} for pair in map(quantities, real, loss, acquisitions)]
    if not all(name in known for known in each):
        raise NoSuchPropertyError(
            f"This result has no {name}, only {' and '.join(each[0])}. For physical units, give the acquisition "
            "frequencies in hertz, a length_unit of m, cm or mm, and a permittivity or the true wave_speed. For a "
            "refractive index, give it wavelengths and the background's refractive_index."
        )
    return np.reshape([known[name] for known in each], eta.shape)


class Properties:
    """The attributes of a result that give its media in physical units, each shaped like η."""

    def _parts(self) -> tuple[np.ndarray, np.ndarray, list[Acquisition]]:
        """Re η, the absorption, and each medium's acquisition at the wave speed that was found for it."""
        raise NotImplementedError

    @property
    def permittivity(self) -> np.ndarray:
        """ε, relative to the vacuum's, for microwaves."""
        return in_units("permittivity", *self._parts())

    @property
    def conductivity(self) -> np.ndarray:
        """σ in S/m, for microwaves."""
        return in_units("conductivity", *self._parts())

    @property
    def sound_speed(self) -> np.ndarray:
        """The speed of sound in the medium, in m/s, for acoustic data."""
        return in_units("sound_speed", *self._parts())

    @property
    def refractive_index(self) -> np.ndarray:
        """The medium's refractive index, for light whose acquisition states the background's."""
        return in_units("refractive_index", *self._parts())


class NoSuchPropertyError(BpdiffError, AttributeError):
    """A result lacks this physical property. As an `AttributeError`, it lets `hasattr` and notebooks work."""
