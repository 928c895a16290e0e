"""A sinogram in a file of arrays. The arguments of `from_sinogram` come from a geometry file, or from flags."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bpdiff.errors import BpdiffError, require_choice, require_positive
from bpdiff.io.measurements import Measurements, in_memory
from bpdiff.io.raw.sinogram import from_sinogram
from bpdiff.io.readers.arrays import ArrayFile, open_arrays
from bpdiff.io.readers.layout import contents
from bpdiff.io.readers.recording import named
from bpdiff.physics.intensities import Intensities

_NEEDED = ("wavelength", "pixel_size", "refractive_index")
_ARRAYS = ("fields", "phase", "amplitude", "real", "imag", "total", "incident")  # keys, and the arrays' usual names


def describes_sinogram(keys: Mapping[str, Any]) -> bool:
    """Whether these keys of a geometry file have one that only a sinogram has."""
    return "pixel_size" in keys or "angles" in keys


def read_sinogram(path: Path, keys: Mapping[str, Any]) -> Measurements:
    """`keys` are the arguments of `from_sinogram`, and the names of the file's arrays."""
    if not (arrays := open_arrays(path)):
        raise BpdiffError(f"{path} is not a file of arrays. Save a sinogram as .npz, .npy, .mat or .h5.")
    for name in keys:
        require_choice(
            "key of a sinogram", name, dict.fromkeys([*inspect.signature(from_sinogram).parameters, *_ARRAYS])
        )
    if lacking := [name for name in _NEEDED if name not in keys]:
        raise BpdiffError(
            f"A sinogram needs its {' and '.join(lacking)}. Give --{lacking[0]}, or that key in a geometry file."
        )
    arguments = {name: value for name, value in keys.items() if name not in (*_ARRAYS, "angles")}
    try:
        fields = _fields(arrays, keys)
        views = len(np.atleast_1d(fields.total if isinstance(fields, Intensities) else fields))
        data, acquisition = from_sinogram(fields, _angles(arrays, keys.get("angles"), views), **arguments)
    except BpdiffError as error:
        raise BpdiffError(f"{path}: {error}") from None
    return in_memory(str(path), acquisition, data[None], notes=(f"{path} is a sinogram, for {acquisition}.",))


def _fields(arrays: ArrayFile, keys: Mapping[str, Any]) -> np.ndarray | Intensities:
    """The field, from whichever parts there are, over the incident one if that is given as an array or a number."""
    stated = {key for key in _ARRAYS if key in keys} - {"incident", "amplitude"}

    def load(key: str) -> Any:
        if key not in keys:
            name = None if stated and key not in ("incident", "amplitude") else arrays.find(key)
            return name and arrays.load(name)
        if isinstance(keys[key], str):
            return arrays.load(named(arrays, keys[key]))
        require_positive(f"{key}, unless it names an array,", keys[key])
        return keys[key]

    fields, phase, amplitude, real, imag, total, incident = map(load, _ARRAYS)
    try:
        if total is not None and incident is not None and not np.iscomplexobj(total):
            return Intensities(total, incident)
        if phase is not None:
            fields = (1 if amplitude is None else amplitude) * np.exp(1j * phase)
        elif real is not None and imag is not None:
            fields = real + np.complex64(1j) * imag
        elif fields is None:
            fields = total if total is not None else arrays.load(_only_stack(arrays))
        return np.asarray(fields if incident is None else fields / incident)
    except BpdiffError:
        raise
    except ValueError:
        raise BpdiffError(f"The parts of the field have different shapes. {contents(arrays)}") from None


def _only_stack(arrays: ArrayFile) -> str:
    try:
        return arrays.choose("fields", "the sinogram", other="incident")
    except BpdiffError:
        raise BpdiffError(
            f"It is unclear which arrays are the field. {contents(arrays)} Name them in a geometry file, with the key "
            "fields, or phase and amplitude, or real and imag, or total and incident."
        ) from None


def _angles(arrays: ArrayFile, given: Any, views: int) -> Any:
    """In radians: a list, an array's name, or { start, step } in degrees, as for an arc of antennas."""
    if isinstance(given, dict):
        for key, value in given.items():
            require_choice("key of angles", key, ("start", "step"))
            if not isinstance(value, int | float):
                raise BpdiffError(f"angles.{key} is {value!r}. Give a number of degrees.")
        return np.radians(given.get("start", 0) + given.get("step", 360 / views) * np.arange(views))
    if given is None and not arrays.find("angles"):
        raise BpdiffError(
            "There is no array 'angles'. Save them in radians under that name, or state even steps in a geometry "
            "file, in degrees: angles = { start = 0, step = 2 }"
        )
    return arrays.load(named(arrays, given or "angles")) if isinstance(given, str | None) else given
