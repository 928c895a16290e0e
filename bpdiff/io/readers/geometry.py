"""The geometry file: the arguments of `Acquisition` and `Layout` in TOML, for data that do not state their own."""

import contextlib
import dataclasses
import inspect
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bpdiff import files
from bpdiff.errors import BpdiffError, require_choice, require_integer, require_positive
from bpdiff.io.readers.layout import LAYOUT_KEYS, Layout
from bpdiff.io.readers.text_table import read_text
from bpdiff.physics.acquisition import MAX_GRID_SIZE, Acquisition, wavelengths_across
from bpdiff.physics.arguments import MAX_ANTENNAS, checked_frequencies, sign_of_positions, spread_around

SAME_FREQUENCY = 1e-5  # relative: messages print six digits, and a user may copy them

_MAX_BYTES = 2**20
_FEWEST_WAVELENGTHS = 0.01  # across the square, at the highest frequency
_ANTENNAS = ("sources", "receivers")


@dataclasses.dataclass(frozen=True)
class Geometry:
    """A parsed geometry file. `fields` are the arguments of `Acquisition`, as the file writes them."""

    path: Path
    fields: dict[str, Any]
    layout: Layout

    def with_defaults(self, defaults: dict[str, Any]) -> "Geometry":
        return dataclasses.replace(self, fields=defaults | self.fields)

    def with_arrays(self, load: Callable[[str], np.ndarray]) -> "Geometry":
        """The geometry with the arrays that it names for the frequencies and antennas replaced by their values."""
        fields = dict(self.fields)
        for key, names in self._array_names().items():
            arrays = [load(name) for name in names]
            fields[key] = (np.concatenate(arrays, axis=None) if key == "frequencies" else _rows(key, arrays)).tolist()
        return dataclasses.replace(self, fields=fields)

    def acquisition(self, **known: Any) -> Acquisition:
        """The acquisition that the file describes. `known` arguments, from the data or from flags, override it."""
        path, given = self.path, {name: value for name, value in known.items() if value is not None}
        if unread := [key for key in self._array_names() if known.get(key) is None]:
            raise BpdiffError(f"{path} names an array for {unread[0]}, and there is no file of arrays. Give numbers.")
        with self._checked():
            fields = with_frequencies(self.fields, given.get("frequencies")) | given
            arcs: dict[str, Any] = {
                name: _arc(name, fields[name], _is_volume(fields))
                for name in _ANTENNAS
                if isinstance(fields.get(name), dict)
            }
            _require_source_kind(fields)
            acquisition = Acquisition(**fields | arcs)
        wavelengths = wavelengths_across(acquisition).max()
        if wavelengths < _FEWEST_WAVELENGTHS:
            raise BpdiffError(
                f"By {path}, the imaged {acquisition.grid.name} is only {wavelengths:.1g} wavelengths wide. Give "
                "frequency, width and wave_speed in matching units: hertz with metres a second, or gigahertz with a "
                "speed of 0.2998."
            )
        return acquisition

    def is_in_hertz(self, frequency: float) -> bool:
        """Whether the file's units expect frequencies in hertz, judged by a `frequency` that is in hertz.

        A bath always does. With a wave speed meant for gigahertz, such as 0.2998, that many hertz would make the square
        more wavelengths wide than any grid holds.
        """
        with self._checked():
            speed = np.max(self.fields.get("wave_speed", 1.0))
            return "permittivity" in self.fields or bool(
                frequency * self.fields.get("width", 1.0) <= MAX_GRID_SIZE * speed
            )

    def chosen(self, kept: Callable[[np.ndarray], list[int]]) -> tuple["Geometry", np.ndarray, list[int]]:
        """The geometry with only the frequencies that `kept` selects, the whole sweep, and the selected indices.

        The limits of an `Acquisition` then apply to the selected frequencies alone.
        """
        with self._checked():
            sweep = np.ravel(self.fields.get("frequencies", Acquisition().frequencies)).astype(float)
        if len(places := kept(sweep)) == len(sweep):
            return self, sweep, places
        with self._checked():
            fields = with_frequencies(self.fields | {"frequencies": sweep}, sweep[places].tolist())
            if np.ndim(mask := fields.get("mask", ())) == 3 and len(mask) == len(sweep):
                fields["mask"] = np.asarray(mask)[places]
        return dataclasses.replace(self, fields=fields), sweep, places

    @contextlib.contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except BpdiffError as error:
            raise BpdiffError(f"{self.path}: {error}") from None
        except (TypeError, ValueError) as error:
            raise BpdiffError(
                f"{self.path} has a value of the wrong form ({error}). Give numbers, and rows of [x, y]."
            ) from None

    def _array_names(self) -> dict[str, list[str]]:
        names: dict[str, Any] = {key: self.fields.get(key) for key in ("frequencies", *_ANTENNAS)}
        lists = {key: value if isinstance(value, list) else [value] for key, value in names.items()}
        return {key: items for key, items in lists.items() if items and all(isinstance(item, str) for item in items)}


def with_frequencies(fields: dict[str, Any], frequencies: Any) -> dict[str, Any]:
    """The arguments of an acquisition at other `frequencies`, with any listed speeds and attenuations to match."""
    if frequencies is None:
        return fields
    listed = [name for name in ("wave_speed", "attenuation") if np.size(fields.get(name, 0)) > 1]
    if not listed or "frequencies" not in fields:
        return fields | {"frequencies": frequencies}
    own = np.ravel(fields["frequencies"])
    matches = np.isclose(np.reshape(frequencies, (-1, 1)), own, rtol=SAME_FREQUENCY, atol=0)
    if not matches.any(1).all() or any(np.size(fields[name]) != len(own) for name in listed):
        raise BpdiffError(
            f"{listed[0]} is listed for the frequencies {own.tolist()}, and is needed at "
            f"{np.ravel(frequencies).tolist()}. List one value for each of those."
        )
    return fields | {name: np.ravel(fields[name])[matches.argmax(1)] for name in listed} | {"frequencies": frequencies}


def read_keys(path: Path) -> dict[str, Any]:
    """The keys of a geometry file, in lower case, with their values."""
    files.require_exists(path)
    if path.stat().st_size > _MAX_BYTES or (text := read_text(path)) is None:
        raise BpdiffError(f"{path} is not a geometry file, which is TOML text of 1 MB at most. Check the path.")
    try:
        fields = {name.lower(): value for name, value in tomllib.loads(text).items()}
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise BpdiffError(f"{path} is not valid TOML: {error}. Write lines such as: width = 0.15") from None
    if not fields:
        raise BpdiffError(f"{path} is empty. Describe the sources and receivers in it.")
    return fields


def read_geometry(path: Path) -> Geometry:
    fields = read_keys(path)
    try:
        if "wavelengths" in fields:  # all else knows only frequencies
            frequencies = checked_frequencies(fields.pop("frequencies", None), fields.pop("wavelengths"))
            fields = {"refractive_index": 1.0} | fields | {"frequencies": list(frequencies)}
        for name in fields:
            require_choice("key", name, [*inspect.signature(Acquisition).parameters, *LAYOUT_KEYS])
        layout = Layout.from_keys({name: fields.pop(name) for name in LAYOUT_KEYS if name in fields}, path.parent)
    except BpdiffError as error:
        raise BpdiffError(f"{path}: {error}") from None
    return Geometry(path, fields, layout)


def _rows(key: str, arrays: list[np.ndarray]) -> np.ndarray:
    """Antennas as rows of (x, y), from an array of such rows or columns, one of x + iy, or one of x and one of y.

    In a volume there is z too.
    """
    if key == "receivers" and arrays[0].ndim == 3 and arrays[0].shape[2] in (2, 3) and len(arrays) == 1:
        return arrays[0]  # of a moving detector
    if len(arrays) in (2, 3) and len({values.size for values in arrays}) == 1:
        return np.stack([values.ravel() for values in arrays], axis=1)
    if len(arrays) == 1 and np.iscomplexobj(arrays[0]):
        return np.stack([arrays[0].real.ravel(), arrays[0].imag.ravel()], axis=1)
    if (
        len(arrays) == 1
        and arrays[0].ndim == 2
        and arrays[0].shape.count(count := 2 if 2 in arrays[0].shape else 3) == 1
    ):
        return arrays[0] if arrays[0].shape[1] == count else arrays[0].T
    raise BpdiffError(
        f"The arrays named for {key} have the shapes {[values.shape for values in arrays]}, which do not tell x from "
        f'y. Name an array of rows (x, y), or one for each, as in {key} = ["x", "y"].'
    )


def _require_source_kind(fields: dict[str, Any]) -> None:
    """Refuses positions that would silently be taken for the directions of plane waves."""
    sources = fields.get("sources")
    sign = (
        "the sources have a radius" if isinstance(sources, dict) and "radius" in sources else sign_of_positions(sources)
    )
    if sign and "source_kind" not in fields:
        kind = "point" if _is_volume(fields) else "line"
        raise BpdiffError(
            f'{sign}, as positions do, and no source_kind says what they are. Add source_kind = "{kind}" for {kind} '
            'sources at those places, or source_kind = "plane" for plane waves that travel in those directions.'
        )


def _is_volume(fields: dict[str, Any]) -> bool:
    """Whether the file has point sources, or three coordinates anywhere."""
    shapes = [np.shape(fields.get(name, ())) for name in ("centre", *_ANTENNAS)]
    return str(fields.get("source_kind")).lower() == "point" or any(shape[-1:] == (3,) for shape in shapes)


def _arc(name: str, given: dict[str, Any], is_volume: bool) -> np.ndarray:
    """Evenly spaced antennas: on a sphere, or on an arc whose angles are in degrees from the x axis."""
    for key in given:
        require_choice(
            f"key of {name}", key, ("count", "radius") if is_volume else ("count", "radius", "start", "step")
        )
    count, radius = given.get("count"), given.get("radius", 1.0)
    require_integer(f"{name}.count", count, 1, MAX_ANTENNAS)
    require_positive(f"{name}.radius", radius)
    if is_volume:
        return radius * spread_around(given["count"], 3)
    angles = np.radians(given.get("start", 0) + given.get("step", 360 / given["count"]) * np.arange(given["count"]))
    return radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
