"""The arguments of an `Acquisition`, checked and turned into values that can be hashed and written as JSON."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_finite, require_integer, require_positive
from bpdiff.physics.bath import METRES, bath_fields, follows_law_of_bath
from bpdiff.physics.camera import Camera

MAX_ANTENNAS = 4096
MAX_FREQUENCIES = 256
PAPERS_FREQUENCIES = (2.5, 5.0, 10.0)

_MOST_LOSS_EXPONENT = 3
_UNIT_LENGTH_TOLERANCE = 0.02  # lets a direction be typed as [0.7, 0.7]

Points = tuple[tuple[float, ...], ...]
PerFrequency = float | tuple[float, ...]  # one value for all frequencies, or one for each


def ring(count: int) -> Float[np.ndarray, "count 2"]:
    """`count` points spaced evenly on the unit circle, anticlockwise from the x axis."""
    angles = 2 * np.pi * np.arange(count) / count
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def spread_around(count: int, dimensions: int) -> Float[np.ndarray, "count coordinate"]:
    """A `ring`, or a Fibonacci lattice on the unit sphere: equal steps in z, each a golden angle further round."""
    if dimensions == 2:
        return ring(count)
    z, angles = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.stack([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z], axis=1)


def sign_of_positions(sources: Any) -> str | None:
    """A phrase for a message if rows of coordinates look like positions, not being unit vectors. Otherwise None."""
    if np.ndim(sources) != 2:
        return None
    lengths = np.linalg.norm(sources, axis=1)
    if (odd := np.flatnonzero(np.abs(lengths - 1) > _UNIT_LENGTH_TOLERANCE)).size:
        return f"the sources have lengths other than 1 ({lengths[odd[0]]:.3g} for {sources[odd[0]]})"
    return None


def checked_frequencies(values: Sequence[float] | None, wavelengths: Sequence[float] | None) -> tuple[float, ...]:
    """Those that are given, or one over each of the vacuum's `wavelengths`, or else the paper's."""
    if wavelengths is not None:
        if values is not None:
            raise BpdiffError("wavelengths stand in place of frequencies. Leave one of the two out.")
        values = _of_wavelengths(np.ravel(wavelengths).tolist())
    frequencies = np.atleast_1d(PAPERS_FREQUENCIES if values is None else values).tolist()
    if len(frequencies) > MAX_FREQUENCIES:
        raise BpdiffError(
            f"There are {len(frequencies):,} frequencies, and the limit is {MAX_FREQUENCIES}. Choose a few: from a "
            "file, with --frequencies."
        )
    for frequency in frequencies:
        require_positive("A frequency", frequency)
    if not frequencies or frequencies != sorted(set(frequencies)):
        raise BpdiffError(f"The frequencies are {frequencies}. Give one or more, each once, in ascending order.")
    return tuple(float(frequency) for frequency in frequencies)


def _of_wavelengths(wavelengths: list[float]) -> list[float]:
    for wavelength in wavelengths:
        require_positive("A wavelength", wavelength)
    if wavelengths != sorted(set(wavelengths), reverse=True):
        raise BpdiffError(
            f"The wavelengths are {wavelengths}. Give each once, from the longest to the shortest, and put the data "
            "in that order too."
        )
    return [1 / wavelength for wavelength in wavelengths]


class _OfIndex(float):
    """Marks a speed that came from a refractive index, so that `dataclasses.replace` can change the index alone."""


def speed_of_light_in(refractive_index: float, wave_speed: Any, permittivity: float | None) -> float:
    """1 / n, since the vacuum's speed is 1 where a frequency is one over a wavelength."""
    require_positive("refractive_index", refractive_index)
    agrees = isinstance(wave_speed, _OfIndex) or any(
        np.all(np.equal(wave_speed, speed)) for speed in (1, 1 / refractive_index)
    )
    if permittivity is not None or not agrees:
        raise BpdiffError("refractive_index stands in place of wave_speed and of permittivity. Give one of the three.")
    return _OfIndex(1 / refractive_index)


def _array(what: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given)
    except ValueError:
        raise BpdiffError(
            f"{what} has rows of unequal lengths. Make them equal, and mark any pair that is added as unmeasured."
        ) from None
    if np.iscomplexobj(values):
        raise BpdiffError(f"{what} is complex. Give real numbers, and points as rows of (x, y) or (x, y, z).")
    return values


def background_fields(
    frequencies: tuple[float, ...],
    wave_speed: Any,
    attenuation: Any,
    loss_exponent: Any,
    length_unit: Any,
    permittivity: float | None,
    conductivity: float,
) -> dict[str, Any]:
    unit = str(length_unit).lower() if str(length_unit).lower() in METRES else str(length_unit)
    exponent = 0.0 if loss_exponent is None else _loss_exponent(loss_exponent)
    if permittivity is not None:
        stated = {"wave_speed": wave_speed, "attenuation": attenuation, "loss_exponent": exponent}
        return bath_fields(permittivity, conductivity, frequencies, length_unit=unit, **stated)
    if np.any(conductivity):
        raise BpdiffError("conductivity is that of a bath, which has a permittivity too. Give both.")
    speeds = per_frequency("wave_speed", wave_speed, len(frequencies))
    losses = per_frequency("attenuation", attenuation, len(frequencies), or_zero=True)
    is_bath = loss_exponent is None and follows_law_of_bath(frequencies, speeds, losses, unit)
    return {
        "wave_speed": wave_speed if isinstance(wave_speed, _OfIndex) else speeds,
        "attenuation": losses,
        "loss_exponent": None if is_bath else exponent,
        "length_unit": unit,
        "permittivity": None,
        "conductivity": 0.0,
    }


def per_frequency(what: str, given: Any, count: int, or_zero: bool = False) -> PerFrequency:
    values = _array(what, given).ravel().tolist()
    for value in values:
        require_positive(what, value, or_zero=or_zero)
    if len(values) not in (1, count):
        raise BpdiffError(f"{what} has {len(values)} values, for {count} frequencies. Give one, or one a frequency.")
    return float(values[0]) if len(set(values)) == 1 else tuple(map(float, values))


def _loss_exponent(given: Any) -> float:
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not abs(float(given)) <= _MOST_LOSS_EXPONENT:
        raise BpdiffError(f"loss_exponent is {given!r}. Give a number within ±{_MOST_LOSS_EXPONENT}, such as -1.")
    return float(given)


def checked_centre(given: Any, sources: Any, receivers: Any) -> tuple[float, ...]:
    """The centre of the imaged region, with three coordinates if it or any row of the antennas has three."""
    point = _array("centre", given)
    if point.shape not in ((2,), (3,)) or point.dtype.kind not in "iuf" or not np.isfinite(point).all():
        raise BpdiffError(f"centre is {given!r}. Give two numbers, (x, y), or three for a volume.")
    rows = [_array(what, antennas) for what, antennas in (("sources", sources), ("receivers", receivers))]
    if len(point) == 2 and any(own.ndim > 1 and own.shape[-1] == 3 for own in rows):
        if point.any():
            raise BpdiffError(f"centre is {given!r}, and the antennas have three coordinates. Give (x, y, z).")
        point = np.zeros(3)
    return tuple(point.astype(float).tolist())


def checked_camera(given: Any) -> Camera | None:
    """A stored acquisition holds its camera's fields."""
    if given is not None and not isinstance(given, Camera | Mapping):
        raise BpdiffError(f"camera is {given!r:.40}. Give a bpdiff.Camera(shape, pixel_size).")
    return Camera(**given) if isinstance(given, Mapping) else given


def checked_receivers(given: Any, radius: float | None, centre: Sequence[float]) -> Points | tuple[Points, ...]:
    if _array("receivers", given).ndim == 3 and len(given):
        return tuple(checked_points("receivers", rows, radius, centre) for rows in given)
    return checked_points("receivers", given, radius, centre)


def checked_points(what: str, given: Any, radius: float | None, centre: Sequence[float]) -> Points:
    """The antennas' positions, or their unit directions if `radius` is None. A count is spread evenly around."""
    if _array(what, given).ndim == 0:
        require_integer(f"The number of {what}", given, 1, MAX_ANTENNAS)
        directions = spread_around(given, len(centre))
        points = directions if radius is None else centre + radius * directions
    else:
        points = np.asarray(given)
        require_finite(what, points)
        if points.ndim != 2 or points.shape[1] != len(centre) or not 1 <= len(points) <= MAX_ANTENNAS:
            row = "(x, y)" if len(centre) == 2 else "(x, y, z), as all of a volume's are"
            raise BpdiffError(f"{what} has shape {points.shape}. Give a count, or 1 to {MAX_ANTENNAS} rows of {row}.")
        if radius is None:
            lengths = np.linalg.norm(points, axis=1, keepdims=True)
            if not lengths.all():
                zero = (0,) * len(centre)
                raise BpdiffError(f"One of the directions in {what} is {zero}. Give vectors of non-zero length.")
            points = points / np.where(np.abs(lengths - 1) < 1e-9, 1, lengths)
    # Rounded, so that the same set-up compares equal on machines whose sines differ in the last bit.
    decimals = 12 - math.floor(math.log10(radius or 1.0))
    return tuple(map(tuple, (np.round(points, decimals) + 0.0).tolist()))


def checked_mask(given: ArrayLike | None, shape: tuple[int, int, int]) -> tuple[Any, ...] | None:
    """The mask as nested tuples, which can be hashed and written as JSON, or None if every pair is measured.

    It keeps its frequency axis only if the frequencies have different pairs.
    """
    if given is None:
        return None
    mask = np.asarray(given)
    if mask.shape not in (shape, shape[1:]) or not np.isin(mask, (0, 1)).all():
        raise BpdiffError(
            f"The mask has shape {mask.shape} and type {mask.dtype}. Give True or False for each (receiver, source) "
            f"= {shape[1:]}, or for each (frequency, receiver, source) = {shape}."
        )
    mask = np.broadcast_to(mask.astype(bool), shape)
    if not mask.any((1, 2)).all():
        raise BpdiffError("The mask leaves a frequency with no pair. Set it True where a pair was measured.")
    layers = tuple(tuple(map(tuple, layer)) for layer in mask.tolist())
    return None if mask.all() else layers[0] if len(set(layers)) == 1 else layers
