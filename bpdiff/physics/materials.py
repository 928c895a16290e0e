"""What η says of a material: at each frequency, in physical units, and whether it amplifies.

The medium's wavenumber is k √(1 + η), where k is the background's. `absorption` is Im η under exp(−iωt).
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.constants

from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import Acquisition, time_sign, wavenumbers
from bpdiff.physics.bath import METRES, complex_permittivity

# Ranges of the background's speed, in metres a second: from gases to solids, and from water to vacuum.
_SOUND, _LIGHT = (100, 2e4), (scipy.constants.c / 12, 1.001 * scipy.constants.c)
_DECIBELS_A_NEPER = 20 / np.log(10)
_ALIKE = 0.05  # about the noise of a careful measurement
PROPERTIES = ("permittivity", "conductivity", "sound_speed")


def loss_factor(acquisition: Acquisition, frequency: float, lowest: float | None = None) -> complex:
    """L, with which the contrast at that frequency is Re η + i L Im η. η is that at the `lowest` frequency, f₀.

    Without a bath, L = (f / f₀)ᵖ for the `loss_exponent` p. In a bath of complex permittivity b(f), the medium's is
    (1 + η) b(f₀) at f₀. Its real part stays and its imaginary part falls as 1/f, which gives

        L = ((f₀ / f) Re b(f₀) + i Im b(f₀)) / b(f).
    """
    lowest = lowest or acquisition.frequencies[0]
    if acquisition.permittivity is None:
        return float((frequency / lowest) ** acquisition.loss_exponent)
    first, here = complex_permittivity(acquisition.permittivity, acquisition.conductivity, [lowest, frequency])
    factor = (lowest / frequency * first.real + 1j * first.imag) / here
    return complex(factor.real, time_sign(acquisition) * factor.imag)


def contrast_at(eta: np.ndarray, factor: complex) -> np.ndarray:
    """At the frequency whose `loss_factor` is given."""
    return eta.real + 1j * factor * eta.imag if np.iscomplexobj(eta) else eta


def least_absorption(eta: np.ndarray | float, acquisition: Acquisition) -> np.ndarray:
    """That of a lossless material whose Re η is `eta`. A passive one has Im[k²(1 + η)] ≥ 0, so

        absorption ≥ −(1 + Re η) Im k² / Re k²,

    which is 0 in a lossless background. In a lossy one, a material with a lower loss tangent has an absorption below 0.
    """
    squared = wavenumbers(acquisition)[0] ** 2
    # A background with α ≥ ω/c carries no wave, and has no loss tangent.
    loss_tangent = float(squared.imag / squared.real) if squared.real > 0 else 0.0
    return np.asarray(0 - loss_tangent * np.maximum(1 + eta, 0))


def made_passive(absorption: np.ndarray, eta: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    return np.maximum(absorption, least_absorption(eta, acquisition))


class Quantity(NamedTuple):
    name: str  # of a result's attribute
    label: str  # in a picture
    values: np.ndarray


def quantities(eta: np.ndarray, absorption: np.ndarray | float, acquisition: Acquisition) -> tuple[Quantity, Quantity]:
    """One for the real part and one for the loss, at the lowest frequency and with the background's own loss.

    For light, the square of the medium's wavenumber is (ω/c)² (ε + iσ/ωε₀). For sound, it is itself ω/speed + iα.
    Where the acquisition's units are not physical, they are η's own two parts.
    """
    plain = Quantity("eta", "η", eta), Quantity("absorption", "absorption", absorption + 0 * eta)
    if acquisition.length_unit not in METRES:
        return plain
    omega = 2 * np.pi * acquisition.frequencies[0]
    k = complex(wavenumbers(acquisition)[0]) / METRES[acquisition.length_unit]
    speed = omega / k.real
    if acquisition.permittivity or _LIGHT[0] <= speed <= _LIGHT[1]:
        permittivity = (k * scipy.constants.c / omega) ** 2 * (1 + eta + 1j * absorption)
        conductivity = omega * scipy.constants.epsilon_0 * permittivity.imag
        return (
            Quantity("permittivity", "permittivity", permittivity.real),
            Quantity("conductivity", "conductivity (S/m)", conductivity),
        )
    if _SOUND[0] <= speed <= _SOUND[1]:
        inside = k * np.sqrt(np.maximum(1 + eta, 0.01) + 1j * absorption)
        return (
            Quantity("sound_speed", "sound speed (m/s)", omega / inside.real),
            Quantity("attenuation", "attenuation (dB/cm)", _DECIBELS_A_NEPER * inside.imag / 100),
        )
    return plain


def unstated_bath(acquisition: Acquisition) -> Iterator[str]:
    """A doubt where the background's speeds and losses are those of a conducting bath, and the media's law is not."""
    permittivity, conductivity = quantities(np.zeros(()), 0, acquisition)
    if acquisition.permittivity or permittivity.name != "permittivity" or not acquisition.attenuation:
        return
    bath: dict[str, Any] = {"permittivity": float(permittivity.values), "conductivity": float(conductivity.values)}
    omega = 2 * np.pi * np.array(acquisition.frequencies)
    own = (wavenumbers(acquisition) / METRES[acquisition.length_unit] * scipy.constants.c / omega) ** 2
    if not np.allclose(own, complex_permittivity(hertz=acquisition.frequencies, **bath), rtol=_ALIKE):
        return
    stated = dataclasses.replace(acquisition, wave_speed=1.0, attenuation=0.0, loss_exponent=0.0, **bath)
    if any(abs(loss_factor(stated, f) - loss_factor(acquisition, f)) > _ALIKE for f in acquisition.frequencies):
        yield (
            "The background has one permittivity and conductivity over the band. If the target's materials do too, "
            f"their values come out wrong. Give permittivity = {bath['permittivity']:.4g} and conductivity = "
            f"{bath['conductivity']:.4g} in place of wave_speed, attenuation and loss_exponent."
        )


class Properties:
    """The attributes of a result that give its media in physical units, each shaped like η."""

    def _parts(self) -> tuple[np.ndarray, np.ndarray, list[Acquisition]]:
        """Re η, the absorption, and each medium's acquisition at the wave speed that was found for it."""
        raise NotImplementedError

    def _property(self, name: str) -> np.ndarray:
        eta, absorption, acquisitions = self._parts()
        real, loss = (np.reshape(part, (len(acquisitions), -1)) for part in (eta, absorption))
        each = [{found.name: found.values for found in pair} for pair in map(quantities, real, loss, acquisitions)]
        if not all(name in known for known in each):
            raise NoSuchPropertyError(
                f"This result has no {name}, only {' and '.join(each[0])}. For physical units, give the acquisition "
                "frequencies in hertz, a length_unit of m, cm or mm, and a permittivity or the true wave_speed."
            )
        return np.reshape([known[name] for known in each], eta.shape)

    @property
    def permittivity(self) -> np.ndarray:
        """ε, relative to the vacuum's, for microwaves."""
        return self._property("permittivity")

    @property
    def conductivity(self) -> np.ndarray:
        """σ in S/m, for microwaves."""
        return self._property("conductivity")

    @property
    def sound_speed(self) -> np.ndarray:
        """In m/s, for sound."""
        return self._property("sound_speed")


class NoSuchPropertyError(BpdiffError, AttributeError):
    """So that `hasattr` and a notebook's inspection work."""


def physical_arrays(result: Properties) -> dict[str, np.ndarray]:
    """Those of its properties that its acquisition has, for a file."""
    return {name: getattr(result, name) for name in PROPERTIES if hasattr(result, name)}
