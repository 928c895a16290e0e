"""What the heading of a long-form table says: which column holds what, and in which unit."""

import dataclasses
import itertools
import re
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from bpdiff.errors import BpdiffError
from bpdiff.io.readers.text_table import Table, headings

_NAMES = {
    "frequency": ("frequency", "freq", "f"),
    "source": ("source", "src", "transmitter", "tx", "portin", "inport"),
    "receiver": ("receiver", "rec", "rx", "portout", "outport"),
    "real": ("real", "re"),
    "imaginary": ("imaginary", "imag", "im"),
    "magnitude": ("magnitude", "mag", "amplitude", "amp", "ampl", "modulus", "abs"),
    "phase": ("phase", "angle", "ang", "arg"),
}
_CARTESIAN, _POLAR = ("real", "imaginary"), ("magnitude", "phase")
_PAIR = ("frequency", "source", "receiver")
USUAL_ORDER = (*_PAIR, *_CARTESIAN)

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_RADIANS = dict.fromkeys(("deg", "degree", "degrees", "°"), np.pi / 180) | dict.fromkeys(
    ("rad", "radian", "radians"), 1.0
)
_DECIBELS = ("db", "logmag")
_UNITS = {"magnitude": _DECIBELS, "phase": tuple(_RADIANS)}  # which name a column by themselves, as in "S21 (dB)"
_NAMES_OF_A_HEADING = 2  # a line with fewer of these names may be a mere title


@dataclasses.dataclass(frozen=True)
class Columns:
    """The indices of the columns for frequency, source, receiver and the value's two parts, and their units."""

    places: tuple[int, ...]
    hertz: float | None = None  # how many hertz the frequencies' unit is, if the heading states it
    radians: float | None = None  # how many radians the phase's unit is. None for real and imaginary parts
    in_decibels: bool = False

    def values(
        self, first: Float[np.ndarray, " row"], second: Float[np.ndarray, " row"]
    ) -> Complex[np.ndarray, " row"]:
        if self.radians is None:
            return first + 1j * second
        return (10 ** (first / 20) if self.in_decibels else first) * np.exp(1j * self.radians * second)


def long_form_columns(table: Table) -> Columns | None:
    """The columns of a long-form table, found by their names or, without a heading, taken in their usual order.

    None if the table is of another kind.
    """
    width, lines = table.values.shape[1], headings(table.header)
    above = [names for line in reversed(table.header[:-2]) for names in headings([line])]
    for names in (*_with_units(lines), table.names, *lines, *above):
        found = _places(names)
        if all(len(places) == 1 for places in found.values()):
            if len(names) == width:
                return _in_units(table, names, found)
            if len(names) == len(USUAL_ORDER) > width:
                raise table.refuse(0, f"it has no value in the column {names[width]!r}. Fill in all five columns.")
    if width != len(USUAL_ORDER):
        return None
    for names in (*lines, *above):
        if len(names) == width or _places(names).keys() >= set(_POLAR):
            require_all_columns(table.path, names)
            if is_heading(names):
                raise BpdiffError(
                    f"{table.path} has {width} columns, and its heading names {len(names)}: {', '.join(names)}. "
                    "Separate the names by commas."
                )
    # Words between blanks may be a title, as may cells with numbers in them. Names such as Var1 to Var5 say nothing.
    has_marks = table.header and re.search(r"[,;\t]", table.header[-1]) and lines[0] == table.names
    is_title = any(word.isdigit() for name in table.names for word in name.split())
    if has_marks and not is_title and len({name.rstrip("0123456789") for name in table.names}) > 1:
        raise BpdiffError(
            f"{table.path} names its columns {', '.join(table.names)}, which is not understood. Name them "
            f"{', '.join(USUAL_ORDER)}, or the last two magnitude (dB) and phase (deg) if they are that."
        )
    return Columns(tuple(range(width)))


def is_heading(names: tuple[str, ...]) -> bool:
    """Whether a line's `names` are those of a long-form table's columns, and not the words of a title.

    A title may well speak of an amplitude and a phase, so those count only beside a source or a receiver.
    """
    found = _places(names)
    counted = found if found["source"] or found["receiver"] else USUAL_ORDER
    return sum(bool(found.get(column)) for column in counted) >= _NAMES_OF_A_HEADING


def require_all_columns(path: Path, names: tuple[str, ...]) -> None:
    """Refuses a heading that names some of the five columns, and not each of them once."""
    if not is_heading(names):
        return
    found = _places(names)
    start = f"{path} names its columns {', '.join(names)}"
    if found.get("magnitude") and not found["phase"]:
        raise BpdiffError(f"{start}, so it holds moduli without their phase, which bpdiff needs. Add a column 'phase'.")
    if missing := [repr(column) for column, places in found.items() if not places]:
        raise BpdiffError(
            f"{start}, so it has no column {' and no '.join(missing)}. Each row needs {', '.join(found)}. "
            "Add what is missing, or rename the column that holds it."
        )
    if repeated := [repr(column) for column, places in found.items() if len(places) > 1]:
        raise BpdiffError(f"{start}, which leaves it unclear which is {repeated[0]}. Keep one column of that name.")


def _with_units(lines: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """A line of names joined with the line of units below it, if there are these two."""
    if len(lines) < 2 or len(lines[0]) > len(lines[1]) or any(_places(lines[0])[column] for column in _PAIR):
        return []
    return [tuple(f"{name} {unit}".strip() for unit, name in itertools.zip_longest(*lines, fillvalue=""))]


def _words(name: str) -> list[str]:
    """The words of a column's name, with "port in" as one word.

    dBm, dBµV and their kin all become "db", since their reference level is only one more gain.
    """
    joined = re.sub(r"(port)[\W_](in|out)\b|\b(in|out)[\W_](port)", r"\1\2\3\4", name)
    return ["db" if word.startswith("db") else word for word in re.findall(r"[^\W_]+|°", joined)]


def _places(names: tuple[str, ...]) -> dict[str, list[int]]:
    """For each of the five quantities, the indices of the columns whose names could mean it.

    A column goes by its first word. If no column starts with a quantity's name, a later word or a unit serves too.
    """
    words = [_words(name) or [""] for name in names]
    unnamed = [at for at, own in enumerate(words) if not any(own[0] in known for known in _NAMES.values())]
    found = {
        column: [at for at, own in enumerate(words) if own[0] in known]
        or [at for at in unnamed if {*known, *_UNITS.get(column, ())} & set(words[at])]
        for column, known in _NAMES.items()
    }
    cartesian, polar = (sum(bool(found[part]) for part in parts) for parts in (_CARTESIAN, _POLAR))
    return {column: found[column] for column in (*_PAIR, *(_POLAR if polar > cartesian else _CARTESIAN))}


def _in_units(table: Table, names: tuple[str, ...], found: dict[str, list[int]]) -> Columns:
    places = tuple(at for (at,) in found.values())
    frequency, _, _, first, second = (set(_words(names[at])) for at in places)
    hertz = next((factor for unit, factor in _HERTZ.items() if unit in frequency), None)
    radians = next((factor for unit, factor in _RADIANS.items() if unit in second), None)
    in_decibels, both = bool(first & set(_DECIBELS)), f"{names[places[3]]!r} and {names[places[4]]!r}"
    if "real" in found and (in_decibels or radians):
        raise BpdiffError(f"The columns {both} of {table.path} have units of magnitude or phase. Name them so.")
    if "phase" in found and not radians:
        raise BpdiffError(f"{table.path} does not give the unit of {names[places[4]]!r}. Add (deg) or (rad) to it.")
    if "phase" in found and not in_decibels and (negative := np.flatnonzero(table.values[:, places[3]] < 0)).size:
        raise table.refuse(
            negative[0], f"the magnitude is negative. If it is in decibels, add (dB) to the first of {both}."
        )
    return Columns(places, hertz, radians, in_decibels)
