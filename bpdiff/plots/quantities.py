"""What pictures show of a medium: η itself or, where the units are physical, the properties that a user knows."""

from typing import NamedTuple

import numpy as np
import scipy.constants

from bpdiff.physics.acquisition import Acquisition, wavenumbers

_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
# Ranges of the background's speed, in metres a second: from gases to solids, and from water to vacuum.
_SOUND, _LIGHT = (100, 2e4), (scipy.constants.c / 12, 1.001 * scipy.constants.c)
_DECIBELS_A_NEPER = 20 / np.log(10)


class Quantity(NamedTuple):
    name: str
    values: np.ndarray


def quantities(eta: np.ndarray, absorption: np.ndarray | float, acquisition: Acquisition) -> tuple[Quantity, Quantity]:
    """One for the real part and one for the loss, at the lowest frequency and with the background's own loss.

    The medium's wavenumber is k √(1 + η). For light, its square is (ω/c)² (ε + iσ/ωε₀). For sound, it is ω/speed + iα.
    """
    plain = Quantity("η", eta), Quantity("absorption", absorption + 0 * eta)
    if acquisition.length_unit not in _METRES:
        return plain
    omega, k = 2 * np.pi * acquisition.frequencies[0], wavenumbers(acquisition)[0] / _METRES[acquisition.length_unit]
    speed, squared = omega / k.real, k**2 * (1 + eta + 1j * absorption)
    if _LIGHT[0] <= speed <= _LIGHT[1]:
        permittivity = squared * (scipy.constants.c / omega) ** 2
        conductivity = omega * scipy.constants.epsilon_0 * permittivity.imag
        return Quantity("permittivity", permittivity.real), Quantity("conductivity (S/m)", conductivity)
    if _SOUND[0] <= speed <= _SOUND[1]:
        inside = k * np.sqrt(np.maximum(1 + eta, 0.01) + 1j * absorption)
        attenuation = _DECIBELS_A_NEPER * inside.imag / 100
        return Quantity("sound speed (m/s)", omega / inside.real), Quantity("attenuation (dB/cm)", attenuation)
    return plain
