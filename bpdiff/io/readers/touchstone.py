"""A network analyser's multi-port Touchstone file. S[i, j] is the total field at port i when port j transmits."""

import io
import numbers
import re
from pathlib import Path

import numpy as np
import scipy.constants

from bpdiff import files
from bpdiff.errors import BpdiffError
from bpdiff.io.measurements import Measurements
from bpdiff.io.readers.fields import from_total
from bpdiff.io.readers.geometry import SAME_FREQUENCY, Geometry
from bpdiff.io.readers.imaging import Imaging, listed
from bpdiff.io.readers.text_table import read_text
from bpdiff.physics.acquisition import unstated
from bpdiff.physics.bath import METRES

# Small antennas, and the convention of every network analyser. The geometry file may say otherwise.
_DEFAULTS = {"source_kind": "line", "time_convention": unstated("exp(+iwt)")}
# The unit, the parameter, its form and the reference resistance, each with the format's default. Since version 1.1,
# each port may have a resistance of its own.
_RESISTANCES = r"r\s+\S+(?:\s+[\d.]\S*)*"
_OPTIONS = {"[kmg]?hz": "ghz", "[syzhg]": "s", "db|ma|ri": "ma", _RESISTANCES: "r 50"}
_MOST_UNCHOSEN = 16  # frequencies. A sweep has hundreds, and each costs a solve of the wave equation


def is_touchstone(path: Path) -> bool:
    """Whether the path ends in .sNp or .ts. In version 1 of the format, only that ending gives the number of ports."""
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def read_touchstone(path: Path, geometry: Geometry | None, imaging: Imaging) -> Measurements:
    sweep, total = _parse(path)
    ports = total.shape[-1]
    if geometry is None or "sources" not in geometry.fields or not (imaging.width or "width" in geometry.fields):
        raise BpdiffError(
            f"{path} holds {ports} ports at {_span(sweep)}, and not where they and the target were. Write lines such "
            f"as these in {path.with_suffix('.toml').name} beside it, or in a file named with --geometry:\n"
            f"    sources = {{ count = {ports}, radius = 0.2 }}  # or rows of [x, y], in metres, port by port\n"
            "    width = 0.15  # of the imaged square\n"
            f"    frequencies = [{sweep[0]:g}, {sweep[-1]:g}]\n"
            f'    incident_file = "empty{path.suffix}"  # the rig without the target'
        )
    geometry.layout.require_only(path, "incident_file")
    chosen = geometry.fields.get("frequencies", imaging.frequencies)
    if chosen is None and len(sweep) > _MOST_UNCHOSEN:
        raise BpdiffError(
            f"{path} holds {_span(sweep)}. Choose a few, in hertz, with --frequencies or in the geometry file: "
            f"frequencies = [{listed(sweep[np.linspace(0, len(sweep) - 1, 4).astype(int)])}]"
        )
    kept = _places(sweep if chosen is None else chosen, sweep, path)
    defaults = _DEFAULTS | {"receivers": geometry.fields["sources"], "width": imaging.width}
    if not geometry.fields.keys() & {"wave_speed", "permittivity"}:
        defaults |= _in_air(geometry)
    acquisition = geometry.with_defaults(defaults).acquisition(frequencies=sweep[kept], grid_size=imaging.grid_size)
    pairs = _port_pairs(len(acquisition.sources), acquisition.data_shape[1], ports, path)
    incident = None
    if empty_path := geometry.layout.incident_file:
        empty_sweep, empty = _parse(empty_path)
        if empty.shape[-1] != ports:
            raise BpdiffError(
                f"{path} has {ports} ports and {empty_path} {empty.shape[-1]}. Give the same rig's files."
            )
        incident = empty[_places(sweep[kept], empty_sweep, empty_path)][pairs]
    note = (
        f"Touchstone: {ports} ports at {listed(sweep[kept])} Hz, under {acquisition.time_convention}, with a wave "
        f"speed of {listed(np.ravel(acquisition.wave_speed))}."
    )
    return from_total(path, total[kept][pairs], incident, acquisition, imaging, (note,))


def _parse(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The file's frequencies in hertz, and its S-parameters as (frequency, port, port)."""
    try:
        from skrf.io import Touchstone  # not skrf.Network, which would try to unpickle the file
    except ImportError:
        raise BpdiffError(
            "Touchstone files need the package scikit-rf. In the bpdiff folder, run: pip install '.[touchstone]'"
        ) from None
    if not is_touchstone(path) or (text := read_text(path)) is None:
        raise BpdiffError(f"{path} is not a Touchstone file, which is text named like scan.s16p. Check the path.")
    if not (options := re.search(r"^[ \t]*#([^!\n]*)", text, re.MULTILINE)):
        raise BpdiffError(f"{path} does not state its units and form. Restore its line such as: # GHz S RI R 50")
    if re.search(r"(?im)^\s*\[mixed-mode order\]", text):
        raise BpdiffError(f"{path} holds mixed-mode parameters, whose ports are no antennas. Save single-ended ones.")
    text = text[: options.start()] + _full_option_line(options[1], path) + text[options.end() :]
    # scikit-rf takes this block of remarks, which version 2 allows, for numbers.
    before, found, rest = re.split(r"(?i)(\[begin information\]|\Z)", text, maxsplit=1)
    stream = io.StringIO(before + (re.split(r"(?i)\[end information\]", rest, maxsplit=1)[-1] if found else ""))
    stream.name = path.name
    with files.reading(path):
        parsed = Touchstone(stream)
        sweep, parameters = parsed.get_sparameter_arrays()
    if parsed.parameter != "s":
        raise BpdiffError(f"{path} holds {str(parsed.parameter).upper()}-parameters. Save S-parameters.")
    if parsed.frequency_nb not in (None, len(sweep)):
        raise BpdiffError(f"{path} has {len(sweep)} of its {parsed.frequency_nb} frequencies. Copy it again.")
    if not len(sweep) or not (np.diff(sweep) > 0).all():
        raise BpdiffError(
            f"The frequencies of {path} are missing or do not rise. Check that it is whole, and that its name gives "
            "its number of ports."
        )
    if sweep[-1] <= 0:
        raise BpdiffError(f"{path} holds no frequency above 0. Save a sweep that has some.")
    return sweep[sweep > 0], parameters[sweep > 0]  # no wave travels at 0 Hz, where many sweeps start


def _full_option_line(given: str, path: Path) -> str:
    """The option line with all four options in the usual order, as scikit-rf needs it.

    The format itself lets options stand in any order, or be left out.
    """
    words = re.findall(rf"\b{_RESISTANCES}|\S+", given.lower())
    options = [[word for word in words if re.fullmatch(kind, word)] or [usual] for kind, usual in _OPTIONS.items()]
    if any(len(found) > 1 for found in options) or not {*words} <= {found[0] for found in options}:
        raise BpdiffError(f"The option line of {path}, #{given:.60}, is not valid. Write one such as: # GHz S RI R 50")
    return f"# {' '.join(found[0] for found in options)} "


def _in_air(geometry: Geometry) -> dict[str, object]:
    unit = str(geometry.fields.get("length_unit", "m")).lower()
    if unit not in METRES:
        raise BpdiffError(f"{geometry.path} has a length_unit other than m, cm or mm. Give the wave_speed in it too.")
    return {"length_unit": unit, "wave_speed": scipy.constants.c / METRES[unit]}


def _span(sweep: np.ndarray) -> str:
    return f"{len(sweep)} frequencies from {sweep[0]:g} to {sweep[-1]:g} Hz"


def _places(wanted: object, sweep: np.ndarray, path: Path) -> np.ndarray:
    frequencies = np.ravel(np.asarray(wanted, object))
    if not frequencies.size or not all(isinstance(value, numbers.Real) for value in frequencies):
        raise BpdiffError(f"The frequencies are {wanted!r}. Give a list of numbers: {path} holds {_span(sweep)}.")
    frequencies = frequencies.astype(float)
    nearest = np.abs(frequencies[:, None] - sweep).argmin(1)
    if (absent := np.flatnonzero(~np.isclose(frequencies, sweep[nearest], rtol=SAME_FREQUENCY, atol=0))).size:
        raise BpdiffError(
            f"{path} holds {_span(sweep)}, and {frequencies[absent[0]]:g} is not among them. "
            f"The nearest is {sweep[nearest[absent[0]]]:g}."
        )
    return np.unique(nearest)


def _port_pairs(sources: int, receivers: int, ports: int, path: Path) -> tuple[slice, slice, slice]:
    if sources == receivers == ports:
        return np.s_[:, :, :]
    if sources + receivers == ports:
        return np.s_[:, sources:, :sources]
    raise BpdiffError(
        f"{path} has {ports} ports, and the geometry file {sources} sources and {receivers} receivers. List all ports "
        "as sources and leave out the receivers. Or list the first ports as sources, and the rest as receivers."
    )
