"""A background for microwaves that is given by its permittivity ε and conductivity σ, both constant over the band.

Under exp(−iωt) its complex permittivity is b = ε + iσ/(ωε₀), and its wavenumber k = (ω/c) √b.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.constants
from jaxtyping import Complex
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_positive

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}  # in each unit of length that bpdiff knows
SPEEDS_OF_LIGHT = (scipy.constants.c / 12, 1.001 * scipy.constants.c)  # in metres a second, from water to vacuum

_ALIKE = 0.05  # the relative difference of two permittivities that a careful measurement could not tell


class _OfBath(tuple[float, ...]):
    """Marks values that were derived from a bath's permittivity and conductivity.

    `dataclasses.replace` passes them on as if a user had given them. The mark lets a changed bath derive them anew.
    """


def complex_permittivity(permittivity: float, conductivity: float, hertz: ArrayLike) -> Complex[np.ndarray, "*shape"]:
    return np.asarray(permittivity + 1j * conductivity / (2 * np.pi * np.asarray(hertz) * scipy.constants.epsilon_0))


def follows_law_of_bath(hertz: Sequence[float], speeds: ArrayLike, losses: ArrayLike, unit: str) -> bool:
    """Whether these are the speeds and attenuations of light in a conducting bath of one ε and σ over the band.

    Its (k/ω)², which is b/c², then has a constant real part, and an imaginary part that falls as 1/ω. Without a unit,
    lengths are taken to be in metres.
    """
    speed = np.ravel(speeds)[0] * METRES.get(unit or "m", np.nan)
    if not np.any(losses) or not SPEEDS_OF_LIGHT[0] <= speed <= SPEEDS_OF_LIGHT[1]:
        return False
    omega = 2 * np.pi * np.array(hertz)
    squared = (1 / np.asarray(speeds) + 1j * np.asarray(losses) / omega) ** 2
    return np.allclose(squared, squared[0].real + 1j * squared[0].imag * omega[0] / omega, rtol=_ALIKE, atol=0)


def bath_fields(permittivity: float, conductivity: float, hertz: Sequence[float], **given: Any) -> dict[str, Any]:
    """The attributes of an `Acquisition` that follow from a bath's permittivity and conductivity.

    A wave speed, attenuation or loss exponent in `given` must be the default, or agree with the bath.
    """
    require_positive("permittivity", permittivity)
    require_positive("conductivity", conductivity, or_zero=True)
    if (unit := given["length_unit"] or "m") not in METRES:
        raise BpdiffError(f"A permittivity needs lengths in m, cm or mm, and length_unit is {unit!r}. Choose one.")
    omega, light = 2 * np.pi * np.array(hertz), scipy.constants.c / METRES[unit]
    k = omega / light * np.sqrt(complex_permittivity(permittivity, conductivity, hertz))
    settled = {
        "wave_speed": _OfBath((omega / k.real).tolist()),
        "attenuation": _OfBath(k.imag.tolist()) if conductivity else 0.0,
        "loss_exponent": 0.0,
    }
    for name, default in (("wave_speed", 1.0), ("attenuation", 0.0), ("loss_exponent", 0.0)):
        if not isinstance(given[name], _OfBath) and not any(_agree(given[name], v) for v in (default, settled[name])):
            raise BpdiffError(f"permittivity and conductivity stand in place of {name}, which differs. Leave it out.")
    return settled | {"length_unit": unit, "permittivity": float(permittivity), "conductivity": float(conductivity)}


def _agree(given: Any, value: Any) -> bool:
    numbers = np.asarray(given)
    has_shape = numbers.shape in ((), np.shape(value)) or np.ndim(value) == 0
    return numbers.dtype.kind in "iuf" and has_shape and np.allclose(numbers, value, atol=0)
