"""The Institut Fresnel's microwave measurements: Belkebir and Saillard, Inverse Problems 17 (2001) 1565, and Geffrin,
Sabouroux and Eyraud, Inverse Problems 21 (2005) S117.

A row holds view, receiver, frequency in GHz, total field and incident field, under exp(+iωt). A TE file holds the
electric field along the receivers' circle. So far out that is H_z times a constant, which the calibration removes.
"""

import math
import re
from typing import NamedTuple

import numpy as np
import scipy.constants
import scipy.special

from bpdiff.errors import BpdiffError
from bpdiff.io.measurements import Measurements, in_memory
from bpdiff.io.readers import arcs
from bpdiff.io.readers.fields import from_moduli, has_phase
from bpdiff.io.readers.imaging import Imaging, listed
from bpdiff.io.readers.text_table import Table
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.arguments import MAX_FREQUENCIES, ring

COLUMNS = 7

_GAP = 60  # degrees between the emitter and the nearest receiver
_LOWEST_USABLE = 1.5  # GHz: the measurements at 1 GHz are poor
_POINTS_PER_WAVELENGTH = 10  # in air, which leaves six in plastic
_GRID_SIZE = 64
_MARGIN = 1.3  # the imaged square's half width over the target's radius
_LARGEST_TARGET = 0.075  # metres from the axis, in either series
_LARGEST_VALUE = 1e6
_MOST_MISSING = 0.005


class Series(NamedTuple):
    year: int
    emitter_radius: float  # metres
    receiver_radius: float
    positions: int  # of the receiver, around the whole circle
    views: tuple[int, ...]


SERIES = (Series(2001, 0.72, 0.76, 72, (36,)), Series(2005, 1.67, 1.67, 360, (8, 18)))


class _Recording(NamedTuple):
    """The contents of a Fresnel file. `total`, `incident` and `lines` are (frequency, view, place along its arc)."""

    series: Series
    gigahertz: np.ndarray
    receivers: np.ndarray  # (view, place): the position around the circle
    total: np.ndarray
    incident: np.ndarray
    lines: np.ndarray  # 0 where the file has no row


def read_fresnel(table: Table, imaging: Imaging) -> Measurements:
    """A Fresnel file's scattered field, calibrated to unit line sources, under exp(−iωt), in metres and hertz."""
    recording = _arrange(table)
    series, gigahertz, views = recording.series, recording.gigahertz, len(recording.receivers)
    wavenumbers, step = 2e9 * np.pi * gigahertz / scipy.constants.c, 2 * np.pi / series.positions
    if not has_phase(recording.total):
        return _without_phase(recording, table, imaging)
    scattered = recording.total - recording.incident
    radius = arcs.target_radius(scattered, step, wavenumbers)
    bad = arcs.corrupt(scattered, step, wavenumbers, radius)
    width, grid_size, kept = _region(gigahertz, radius, imaging)
    amplitudes = _amplitudes(recording, bad, wavenumbers, kept, table)

    data = _by_pair(recording, np.where(bad[kept], np.nan, scattered[kept] / amplitudes[..., None]))
    acquisition = _acquisition(recording, table, kept, width, grid_size, ~np.isnan(data))
    notes = [
        f"Institut Fresnel, {series.year} series: {views} views, calibrated by the incident field.",
        f"The target reaches about {1e3 * radius:.0f} mm from the axis. Imaging {1e3 * width:g} mm on {grid_size} "
        f"points at {listed(gigahertz[kept])} GHz, of the file's {listed(gigahertz)}. "
        "--width, --grid_size and --frequencies change that.",
    ]
    if acquisition.polarisation is None:
        notes += ["Neither its name nor its header says TM or TE, so gauss_newton, fwi and `general` try both."]
    if (lines := np.sort(recording.lines[bad & (recording.lines > 0)])).size:
        notes += [f"Left out {len(lines)} corrupt values, at lines {', '.join(map(str, lines[:20]))}."]
    if absent := np.sum(recording.lines == 0):
        notes += [f"The file lacks {absent} rows."]
    return in_memory(str(table.path), acquisition, np.nan_to_num(data)[None], notes=tuple(notes))


def _without_phase(recording: _Recording, table: Table, imaging: Imaging) -> Measurements:
    """A file whose real parts are the moduli. They do not show the target's size, so it may be the largest."""
    width, grid_size, kept = _region(recording.gigahertz, _LARGEST_TARGET, imaging)
    total, incident = (_by_pair(recording, field[kept]) for field in (recording.total, recording.incident))
    acquisition = _acquisition(recording, table, kept, width, grid_size, ~np.isnan(total + incident))
    note = f"Institut Fresnel, {recording.series.year} series. --width, --grid_size and --frequencies apply."
    return from_moduli(table.path, total, incident, acquisition, (note,))


def _by_pair(recording: _Recording, values: np.ndarray) -> np.ndarray:
    """Values (frequency, view, place along its arc) as (frequency, receiver, view), with NaN beyond the arcs."""
    views = len(recording.receivers)
    data = np.full((len(values), recording.series.positions, views), np.nan, np.complex64)
    data[:, recording.receivers, np.arange(views)[:, None]] = values
    return data


def _acquisition(
    recording: _Recording, table: Table, kept: list[int], width: float, grid_size: int, mask: np.ndarray
) -> Acquisition:
    series = recording.series
    return Acquisition(
        frequencies=1e9 * recording.gigahertz[kept],
        grid_size=grid_size,
        sources=series.emitter_radius * ring(len(recording.receivers)),
        receivers=series.receiver_radius * ring(series.positions),
        source_kind="line",
        width=width,
        wave_speed=scipy.constants.c,
        mask=mask,
        length_unit="m",
        polarisation=_stated_polarisation(table),
    )


def _stated_polarisation(table: Table) -> str | None:
    """The polarisation in the file's name, or else in its header. None if neither names exactly one of TM and TE."""
    for text in (table.path.stem, " ".join(table.header)):
        if len(named := set(re.findall(r"(?<![A-Z])T[EM](?![A-Za-z])", text))) == 1:
            return named.pop()
    return None


def _arrange(table: Table) -> _Recording:
    view = table.whole_numbers(0, "view", 1, 36) - 1
    receiver = table.whole_numbers(1, "receiver", 1, 360) - 1
    if (odd := np.flatnonzero(~((table.values[:, 2] > 0) & (table.values[:, 2] <= 100)))).size:
        raise table.refuse(odd[0], f"the frequency is {table.values[odd[0], 2]:g}. A Fresnel file gives it in GHz.")
    gigahertz, frequency = np.unique(table.values[:, 2], return_inverse=True)
    if len(gigahertz) > MAX_FREQUENCIES:
        raise BpdiffError(f"{table.path} has {len(gigahertz)} frequencies. Keep {MAX_FREQUENCIES} at most.")
    rows = table.distinct_rows((frequency * 36 + view) * 360 + receiver)

    # The arc of receivers turns with the emitter, so only one rig has most of the rows on its arcs.
    def places(series: Series, views: int) -> np.ndarray:
        place = (receiver - series.positions * view // views - series.positions * _GAP // 360) % series.positions
        return np.where((view < views) & (receiver < series.positions), place, series.positions)

    def arc_length(series: Series) -> int:
        return series.positions * (360 - 2 * _GAP) // 360 + 1

    rigs = [(series, views) for series in SERIES for views in series.views]
    series, views = max(rigs, key=lambda rig: np.sum(places(*rig) < arc_length(rig[0])))
    place, shape = places(series, views), (len(gigahertz), views, arc_length(series))
    if (astray := np.flatnonzero(place >= shape[2])).size:
        raise table.refuse(
            astray[0],
            f"view {view[astray[0]] + 1} has no receiver {receiver[astray[0]] + 1} in the Institut Fresnel's rig of "
            f"{series.year}. Mend the line, or give data of another rig in five columns with a geometry file.",
        )
    where = (frequency[rows], view[rows], place[rows])
    lines, fields = np.zeros(shape, int), np.full((*shape, 2), np.nan, complex)
    values = np.where(np.abs(table.values[rows, 3:]) < _LARGEST_VALUE, table.values[rows, 3:], np.nan)
    lines[where], fields[where] = table.lines[rows], values[:, ::2] - 1j * values[:, 1::2]
    receivers = series.positions * (np.arange(views)[:, None] * 360 // views + _GAP) // 360 + np.arange(shape[2])
    receivers %= series.positions
    if np.mean(lines == 0) > _MOST_MISSING or not lines[-1, -1, [-1, receivers[-1].argmax()]].all():
        raise table.refuse(
            -1,
            f"the file ends after {len(rows):,} of the {lines.size:,} rows of {views} views at {len(gigahertz)} "
            "frequencies, so it is cut short. Copy it again.",
        )
    return _Recording(series, gigahertz, receivers, fields[..., 0], fields[..., 1], lines)


def _region(gigahertz: np.ndarray, radius: float, imaging: Imaging) -> tuple[float, int, list[int]]:
    """The imaged square's width, its grid size, and the indices of the frequencies that are kept."""
    width = imaging.width or float(np.clip(math.ceil(200 * _MARGIN * radius) / 100, 0.06, 0.3))
    if width > 1:
        raise BpdiffError(f"The width is {width:g} m, which would hold the antennas. Give it in metres, such as 0.15.")
    wavelengths = 1e9 * gigahertz * width / scipy.constants.c
    kept = np.array(imaging.kept(gigahertz))
    if imaging.frequencies is None:
        usable = kept[gigahertz >= _LOWEST_USABLE] if gigahertz[-1] >= _LOWEST_USABLE else kept
        resolved = _POINTS_PER_WAVELENGTH * wavelengths[usable] <= (imaging.grid_size or _GRID_SIZE) - 1
        kept = usable[: max(resolved.sum(), 1 if imaging.grid_size else 2)]
    needed = 4 * math.ceil(_POINTS_PER_WAVELENGTH * wavelengths[kept[-1]] / 4)
    return width, imaging.grid_size or max(_GRID_SIZE, needed), kept.tolist()


def _amplitudes(
    recording: _Recording, bad: np.ndarray, wavenumbers: np.ndarray, kept: list[int], table: Table
) -> np.ndarray:
    """The emitter's complex amplitude for each (frequency, view), by which the scattered field is calibrated.

    It is the incident field divided by a unit line source's, at the good receiver most nearly opposite the emitter.
    """
    incident, series = recording.incident[kept], recording.series
    good, turns = ~bad[kept] & (np.abs(incident) > 0), np.arange(bad.shape[-1]) - bad.shape[-1] // 2
    if not good.any(-1).all():
        raise BpdiffError(f"{table.path} has a view with no incident field. Give it in the last two columns.")
    place = np.argmin(np.where(good, np.abs(turns), np.inf), axis=-1)
    apart = series.emitter_radius + series.receiver_radius * np.exp(2j * np.pi * turns[place] / series.positions)
    line_source = 0.25j * scipy.special.hankel1(0, wavenumbers[kept, None] * np.abs(apart))
    return np.take_along_axis(incident, place[..., None], -1)[..., 0] / line_source
