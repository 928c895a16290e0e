"""One measurement as rows of frequency, source, receiver and a complex value."""

import dataclasses
from collections.abc import Callable

import numpy as np

from bpdiff.errors import BpdiffError
from bpdiff.io.measurements import Measurements, in_memory
from bpdiff.io.readers.columns import USUAL_ORDER, Columns
from bpdiff.io.readers.geometry import Geometry
from bpdiff.io.readers.imaging import Imaging
from bpdiff.io.readers.text_table import Table
from bpdiff.physics.acquisition import Acquisition, measured
from bpdiff.physics.arguments import MAX_ANTENNAS, MAX_FREQUENCIES
from bpdiff.physics.inputs import require_phase


def in_usual_order(table: Table, columns: Columns, geometry: Geometry | None, imaging: Imaging) -> Table:
    """The table with the columns frequency, source, receiver, real and imaginary.

    If there is a `geometry`, the frequencies are converted to its unit, and only the chosen ones are kept.
    """
    frequency, source, receiver, *parts = table.values[:, columns.places].T
    if (odd := np.flatnonzero(~((frequency > 0) & (frequency < np.inf)))).size:
        raise table.refuse(odd[0], f"the frequency is {frequency[odd[0]]:g}. Give a number above 0.")
    with np.errstate(over="ignore", invalid="ignore"):
        values = columns.values(*parts)
    if not (geometry and geometry.layout.incident_file):  # with the empty rig's, moduli serve too
        require_phase(values, str(table.path))
    kept = np.ones(len(values), bool)
    if geometry:
        if columns.hertz and geometry.is_in_hertz(columns.hertz * frequency.min()):
            frequency = np.round(columns.hertz * frequency, 6)  # 1.1 GHz is then exactly 1.1e9
        sweep = np.unique(frequency)
        kept = np.isin(frequency, sweep[imaging.kept(sweep)])
    rows = np.stack([frequency, source, receiver, values.real, values.imag], axis=1)
    return dataclasses.replace(table, values=rows[kept], lines=table.lines[kept])


def read_long_form(table: Table, geometry: Callable[[list[float]], Acquisition]) -> Measurements:
    """One measurement from a table in the usual order. Pairs with no row, or with NaN, are unmeasured.

    `geometry` gives the acquisition at the table's frequencies.
    """
    frequencies, frequency = np.unique(table.values[:, 0], return_inverse=True)
    if len(frequencies) > MAX_FREQUENCIES:
        raise BpdiffError(
            f"{table.path} has {len(frequencies):,} frequencies, and the limit is {MAX_FREQUENCIES}. "
            f"Choose a few with --frequencies, and check that the columns are {', '.join(USUAL_ORDER)}."
        )
    acquisition = geometry(frequencies.tolist())
    source, receiver = _antenna_indices(table, acquisition)
    rows = table.distinct_rows(np.ravel_multi_index((frequency, receiver, source), acquisition.data_shape))
    data = np.full(acquisition.data_shape, np.nan, np.complex64)
    with np.errstate(over="ignore", invalid="ignore"):
        data[frequency[rows], receiver[rows], source[rows]] = table.values[rows, 3] + 1j * table.values[rows, 4]
    mask = np.isfinite(data) & measured(acquisition)
    notes = []
    if (lines := table.lines[~np.isfinite(data[frequency, receiver, source])]).size:
        listed = ", ".join(map(str, lines[:20]))
        notes += [f"Left out {len(lines)} values that are empty or not finite, at lines {listed}."]
    if absent := measured(acquisition).sum() - len(rows):
        notes += [f"{absent:,} pairs have no row and count as unmeasured. If all were measured, the file is cut short."]
    acquisition = dataclasses.replace(acquisition, mask=mask)  # type: ignore[arg-type]
    return in_memory(str(table.path), acquisition, np.where(mask, data, 0)[None], notes=tuple(notes))


def _antenna_indices(table: Table, acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
    """Each row's source and receiver, as indices from 0.

    A file counts from 0 if it has an antenna 0, and from 1 if its numbers reach the geometry's count of antennas.
    """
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
