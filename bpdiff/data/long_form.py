"""One measurement as rows of frequency, source, receiver, real part and imaginary part."""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bpdiff.data.measurements import Measurements, in_memory
from bpdiff.data.text_table import Table, headings
from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import MAX_ANTENNAS, MAX_FREQUENCIES, Acquisition, measured

_NAMES = {
    "frequency": ("frequency", "freq", "f"),
    "source": ("source", "src", "transmitter", "tx"),
    "receiver": ("receiver", "rec", "rx"),
    "real": ("real", "re"),
    "imaginary": ("imaginary", "imag", "im"),
}
_NAMES_OF_A_HEADING = 2  # a line with fewer of these names may be a mere title


def long_form_columns(table: Table) -> list[int] | None:
    """Where the five stand, by name or else in their usual order. None for a table of another kind."""
    width = table.values.shape[1]
    for names in (table.names, *headings(table.header)):
        found = _places(names)
        if all(len(places) == 1 for places in found.values()):
            if len(names) == width:
                return [places[0] for places in found.values()]
            if len(names) == len(_NAMES) > width:
                raise table.refuse(0, f"it has no value in the column {names[width]!r}. Fill in all five columns.")
    if width != len(_NAMES):
        return None
    require_all_columns(table.path, table.names)
    return list(range(len(_NAMES)))


def is_heading(names: tuple[str, ...]) -> bool:
    return sum(map(bool, _places(names).values())) >= _NAMES_OF_A_HEADING


def require_all_columns(path: Path, names: tuple[str, ...]) -> None:
    """Refuses a heading that names some of the five columns, and not each of them once."""
    if not is_heading(names):
        return
    found = _places(names)
    start = f"{path} names its columns {', '.join(names)}"
    if missing := [repr(column) for column, places in found.items() if not places]:
        raise BpdiffError(
            f"{start}, so it has no column {' and no '.join(missing)}. Each row needs {', '.join(_NAMES)}. "
            "Add what is missing, or rename the column that holds it."
        )
    if repeated := [repr(column) for column, places in found.items() if len(places) > 1]:
        raise BpdiffError(f"{start}, which leaves it unclear which is {repeated[0]}. Keep one column of that name.")


def _places(names: tuple[str, ...]) -> dict[str, list[int]]:
    words = [re.split(r"[\W_]", name)[0] for name in names]
    return {column: [at for at, word in enumerate(words) if word in known] for column, known in _NAMES.items()}


def read_long_form(table: Table, columns: list[int], geometry: Callable[[list[float]], Acquisition]) -> Measurements:
    """`geometry` gives the acquisition at the file's frequencies. Pairs with no row, or with NaN, are unmeasured."""
    table = dataclasses.replace(table, values=table.values[:, columns])
    if (odd := np.flatnonzero(~((table.values[:, 0] > 0) & (table.values[:, 0] < np.inf)))).size:
        raise table.refuse(odd[0], f"the frequency is {table.values[odd[0], 0]:g}. Give a number above 0.")
    frequencies, frequency = np.unique(table.values[:, 0], return_inverse=True)
    if len(frequencies) > MAX_FREQUENCIES:
        raise BpdiffError(
            f"{table.path} has {len(frequencies):,} frequencies, and the limit is {MAX_FREQUENCIES}. "
            f"Keep fewer, and check that the columns are {', '.join(_NAMES)}."
        )
    acquisition = geometry(frequencies.tolist())
    source, receiver = _from_zero(table, acquisition)
    rows = table.distinct_rows(np.ravel_multi_index((frequency, receiver, source), acquisition.data_shape))
    data = np.full(acquisition.data_shape, np.nan, np.complex64)
    with np.errstate(over="ignore", invalid="ignore"):
        data[frequency[rows], receiver[rows], source[rows]] = table.values[rows, 3] + 1j * table.values[rows, 4]
    mask = np.isfinite(data) & measured(acquisition)
    notes = []
    if (lines := table.lines[~np.isfinite(data[frequency, receiver, source])]).size:
        notes += [f"Left out {len(lines)} values that are not finite, at lines {', '.join(map(str, lines[:20]))}."]
    if absent := measured(acquisition).sum() - len(rows):
        notes += [f"{absent:,} pairs have no row and count as unmeasured. If all were measured, the file is cut short."]
    acquisition = dataclasses.replace(acquisition, mask=mask)  # type: ignore[arg-type]
    return in_memory(str(table.path), acquisition, np.where(mask, data, 0)[None], notes=tuple(notes))


def _from_zero(table: Table, acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
    """A file counts from 0 if it has an antenna 0, and from 1 if it has one of the geometry's last number."""
    counts = {"source": len(acquisition.sources), "receiver": acquisition.data_shape[1]}
    numbers = np.stack([table.whole_numbers(1 + at, what, 0, MAX_ANTENNAS) for at, what in enumerate(counts)], axis=1)
    first = int(numbers.min() > 0)
    if (past := np.argwhere(numbers - first >= list(counts.values()))).size:
        row, what = past[0, 0], list(counts)[past[0, 1]]
        raise table.refuse(
            row,
            f"the {what} is {numbers[tuple(past[0])]}, and the geometry has {counts[what]}, counted from {first}. "
            "Mend the geometry file, or name the columns if source and receiver are swapped.",
        )
    if first and not (numbers == list(counts.values())).any():
        raise BpdiffError(
            f"{table.path} has neither an antenna 0 nor the geometry's last, so it is unclear whether it counts from 0 "
            "or from 1. List only the antennas in use in the geometry file."
        )
    return numbers[:, 0] - first, numbers[:, 1] - first
