"""Where the waves come from, where they are recorded, and on which grid the medium lives."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, choice, require_finite, require_integer, require_positive
from bpdiff.physics.bath import METRES, bath_fields, follows_law_of_bath
from bpdiff.physics.grid import Grid

MIN_POINTS_PER_WAVELENGTH = 4
MAX_GRID_SIZE = 512
MAX_ANTENNAS = 4096
MAX_FREQUENCIES = 256
MAX_PAIRS = 2**26  # frequencies × receivers × sources
POLARISATIONS = ("TM", "TE")
TIME_CONVENTIONS = ("exp(-iwt)", "exp(+iwt)")
LOWEST_CONTRAST = -0.99  # estimates are held above this before they are simulated

_MOST_NEPERS = 12  # of one-way loss: the power of a wave that goes there and back then stays within single precision
_MOST_LOSS_EXPONENT = 3
_UNIT_LENGTH_TOLERANCE = 0.02  # lets a direction be typed as [0.7, 0.7]

Points = tuple[tuple[float, float], ...]
PerFrequency = float | tuple[float, ...]  # one value for all frequencies, or one for each


class _Unstated(str):
    """A default that can be told from the same word when a user gives it. It equals that word in every other way."""


def is_stated(value: str | None) -> bool:
    """Whether the user chose this field of an acquisition. Otherwise it is a default, which the data may overrule."""
    return not isinstance(value, _Unstated)


def unstated(default: str) -> str:
    """The word, marked as a default that the user has not chosen."""
    return _Unstated(default)


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Acquisition:
    """A scattering experiment. The defaults are the paper's.

    Lengths are in any one unit. The background's wavenumber is k = 2π · frequency / wave_speed + i · attenuation.

    Args:
        frequencies: in ascending order. The wavelength is `wave_speed / frequency`.
        grid_size: points a side of the imaged square, both edges included.
        sources: a count, spaced evenly around the circle from the x axis, or (x, y) rows: the directions of travel
            of plane waves, or the positions of line sources. The default is `grid_size` plane waves.
        receivers: a count, spaced evenly on the circle that touches the square, or (x, y) rows: positions inside or
            outside the square, or the directions of far-field receivers. The default is `grid_size`. For a detector
            that moves with the source, give each source its own rows, as (source, receiver, 2).
        source_kind: "plane" for exp(ik s·x), or "line" for (i/4) H0(k|x − s|).
        receiver_kind: "point" for the scattered field u, or "far" for the limit of √r exp(−ikr) u.
        width: side of the imaged square.
        wave_speed: of the background: one value, or one a frequency.
        mask: True where a pair was measured, shaped (receiver, source) or (frequency, receiver, source). Simulated
            data are 0 elsewhere, and whatever given data hold there, NaN included, is ignored.
        time_convention: "exp(-iwt)", or "exp(+iwt)" as in network analysers, which conjugates every field. If it
            is left out, it is the first, unless an inversion finds that the data have the second.
        length_unit: its name, such as "m" or "mm", for the axes of pictures.
        attenuation: of the background, in nepers a unit length: one value, or one a frequency.
        loss_exponent: p, where a medium's Im η is that of the lowest frequency times (frequency / lowest)ᵖ. It is −1
            for a constant conductivity in a lossless background. By default it is 0, unless the speeds and losses are
            those of light in a bath of constant permittivity and conductivity. It then stays None, and every medium
            keeps its own two over the band, as with `permittivity`.
        centre: (x, y) of the imaged square. The phases of plane waves and far fields refer to the origin.
        permittivity: of a bath for microwaves, relative to the vacuum's, in place of `wave_speed`, `attenuation` and
            `loss_exponent`. Frequencies are then in hertz, and lengths in metres unless `length_unit` is "cm" or "mm".
            Every medium keeps its permittivity and conductivity over the band, and η is its contrast at the lowest
            frequency.
        conductivity: of that bath, in S/m.
        polarisation: "TM" for the scalar equation, which is also that of sound. With "TE" the fields are H_z, line
            sources are magnetic, and η is still ε − 1. If it is left out, it is "TM", unless an inversion leaves a
            residual that "TE" explains. With None an inversion always tries both, and all else takes "TM".

    Examples:
        Eight line sources and eight receivers about a square of 10 cm, at 3 GHz:

        >>> angles = np.linspace(0, 2 * np.pi, 8, endpoint=False)
        >>> ring = 0.2 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
        >>> antennas = {"source_kind": "line", "sources": ring, "receivers": 1.1 * ring}
        >>> bpdiff.Acquisition(frequencies=[3e9], wave_speed=3e8, width=0.1, grid_size=16, **antennas).data_shape
        (1, 8, 8)
    """

    frequencies: tuple[float, ...]
    grid_size: int
    sources: Points
    receivers: Points | tuple[Points, ...]
    source_kind: str
    receiver_kind: str
    width: float
    wave_speed: PerFrequency
    mask: tuple[Any, ...] | None
    time_convention: str
    length_unit: str
    attenuation: PerFrequency
    loss_exponent: float | None
    centre: tuple[float, float]
    permittivity: float | None
    conductivity: float
    polarisation: str | None

    def __init__(
        self,
        *,
        frequencies: Sequence[float] = (2.5, 5.0, 10.0),
        grid_size: int = 80,
        sources: ArrayLike | None = None,
        receivers: ArrayLike | None = None,
        source_kind: str = _Unstated("plane"),
        receiver_kind: str = "point",
        width: float = 1.0,
        wave_speed: float | Sequence[float] = 1.0,
        mask: ArrayLike | None = None,
        time_convention: str = _Unstated("exp(-iwt)"),
        length_unit: str = "",
        attenuation: float | Sequence[float] = 0.0,
        loss_exponent: float | None = None,
        centre: Sequence[float] = (0.0, 0.0),
        permittivity: float | None = None,
        conductivity: float = 0.0,
        polarisation: str | None = _Unstated("TM"),
    ) -> None:
        require_integer("grid_size", grid_size, 8, MAX_GRID_SIZE)
        source_kind = choice("source_kind", source_kind, ("plane", "line"))
        receiver_kind = choice("receiver_kind", receiver_kind, ("point", "far"))
        time_convention = choice("time_convention", time_convention, TIME_CONVENTIONS)
        if polarisation is not None:
            polarisation = choice("polarisation", polarisation, POLARISATIONS)
        require_positive("width", width)
        frequencies, centre = _frequencies(frequencies), _centre(centre)
        source_radius = None if source_kind == "plane" else width / 2
        receiver_radius = None if receiver_kind == "far" else width / 2
        self.__dict__.update(
            frequencies=frequencies,
            grid_size=int(grid_size),
            sources=_points("sources", grid_size if sources is None else sources, source_radius, centre),
            receivers=_receivers(grid_size if receivers is None else receivers, receiver_radius, centre),
            source_kind=str(source_kind),
            receiver_kind=receiver_kind,
            width=float(width),
            time_convention=time_convention,
            centre=centre,
            polarisation=polarisation,
            **_background(frequencies, wave_speed, attenuation, loss_exponent, length_unit, permittivity, conductivity),
        )
        if receivers_move(self) and len(self.receivers) != len(self.sources):
            raise BpdiffError(
                f"receivers has shape {np.shape(self.receivers)}, and there are {len(self.sources)} sources. "
                "Give a moving detector as (source, receiver, 2)."
            )
        if (size := math.prod(self.data_shape)) > MAX_PAIRS:
            raise BpdiffError(f"One measurement would hold {size:,} values. Keep {MAX_PAIRS:,} at most.")
        self.__dict__.update(mask=_mask(mask, self.data_shape))
        self._require_fine_grid()
        self._require_penetrable()
        if not is_stated(source_kind) and (sign := sign_of_positions(sources)):
            warnings.warn(
                f"Here {sign}, as positions do, but they are taken for the directions of plane waves. Pass "
                'source_kind="line" for line sources at those places, or source_kind="plane" if they are directions.',
                stacklevel=2,
            )

    @property
    def grid(self) -> Grid:
        """The points of the imaged square, with their `shape`, `spacing` and `origin`."""
        origin = tuple(middle - self.width / 2 for middle in reversed(self.centre))
        return Grid((self.grid_size, self.grid_size), self.width / (self.grid_size - 1), origin)

    @property
    def coordinates(self) -> Float[np.ndarray, " n"]:
        """The grid's x values, which are also its y values, measured from the square's centre."""
        return np.linspace(-self.width / 2, self.width / 2, self.grid_size)

    @property
    def x(self) -> Float[np.ndarray, " n"]:
        """The grid's x values, measured from the origin."""
        return self.grid.coordinates(-1)

    @property
    def y(self) -> Float[np.ndarray, " n"]:
        """The grid's y values, measured from the origin."""
        return self.grid.coordinates(-2)

    @property
    def data_shape(self) -> tuple[int, int, int]:
        """The shape of one medium's data: (frequency, receiver, source)."""
        receivers = self.receivers[0] if receivers_move(self) else self.receivers
        return len(self.frequencies), len(receivers), len(self.sources)

    def __repr__(self) -> str:
        width = f"{self.width:g} {self.length_unit}".strip()
        gaps = "" if self.mask is None else f", {measured(self).mean():.0%} of the pairs measured"
        convention = "" if self.time_convention == TIME_CONVENTIONS[0] else f", {self.time_convention}"
        convention += {"TM": "", "TE": ", TE", None: ", TM or TE"}[self.polarisation]
        moving = "moving " if receivers_move(self) else ""
        place = " about ({:g}, {:g})".format(*self.centre) if any(self.centre) else ""
        loss = ", a lossy background" if self.attenuation else ""
        loss += f", loss exponent {self.loss_exponent:g}" if self.loss_exponent else ""
        if self.permittivity:
            loss = f", a bath of permittivity {self.permittivity:g} and {self.conductivity:g} S/m"
        return (
            f"Acquisition({len(self.sources)} {self.source_kind} sources, {self.data_shape[1]} {moving}"
            f"{self.receiver_kind} receivers, frequencies {', '.join(f'{f:g}' for f in self.frequencies)}, "
            f"{self.grid_size}×{self.grid_size} grid of width {width}{place}{loss}{gaps}{convention})"
        )

    def _require_fine_grid(self) -> None:
        wavelengths = wavelengths_across(self).max()
        points = (self.grid_size - 1) / wavelengths
        if MIN_POINTS_PER_WAVELENGTH * wavelengths > MAX_GRID_SIZE - 1:
            raise BpdiffError(
                f"At the frequency {self.frequencies[-1]:g} the square is {wavelengths:,.0f} wavelengths wide, and no "
                f"grid holds more than {(MAX_GRID_SIZE - 1) // MIN_POINTS_PER_WAVELENGTH}. Check that width and "
                "wave_speed share their unit: lengths in mm need a speed in mm/s, which is 1,000 times that in m/s. "
                "If they do, image a smaller square or take lower frequencies."
            )
        if points < MIN_POINTS_PER_WAVELENGTH:
            raise BpdiffError(
                f"Frequency {self.frequencies[-1]:g} leaves {points:.1f} grid points per wavelength, and at least "
                f"{MIN_POINTS_PER_WAVELENGTH} are needed. Use a grid of "
                f"{math.ceil(MIN_POINTS_PER_WAVELENGTH * wavelengths) + 1} points or more, or frequencies up to "
                f"{0.995 * self.frequencies[-1] * points / MIN_POINTS_PER_WAVELENGTH:.3g}."
            )

    def _require_penetrable(self) -> None:
        points = [self.receivers] * (self.receiver_kind == "point") + [self.sources] * (self.source_kind == "line")
        reach = max([self.width, *(np.linalg.norm(np.subtract(p, self.centre), axis=-1).max() for p in points)])
        if (nepers := np.max(self.attenuation) * reach) > _MOST_NEPERS:
            raise BpdiffError(
                f"With an attenuation of {np.max(self.attenuation):g}, a wave loses {8.686 * nepers:.0f} dB over the "
                f"rig's {reach:g} {self.length_unit or 'units'}, and the limit is {8.686 * _MOST_NEPERS:.0f} dB. Give "
                "it in nepers a unit length: decibels divided by 8.686."
            )


def ring(count: int) -> Float[np.ndarray, "count 2"]:
    """`count` points spaced evenly on the unit circle, anticlockwise from the x axis."""
    angles = 2 * np.pi * np.arange(count) / count
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def sign_of_positions(sources: Any) -> str | None:
    """A phrase for a message if rows of (x, y) look like positions, not being unit vectors. Otherwise None."""
    if np.ndim(sources) != 2:
        return None
    lengths = np.linalg.norm(sources, axis=1)
    if (odd := np.flatnonzero(np.abs(lengths - 1) > _UNIT_LENGTH_TOLERANCE)).size:
        return f"the sources have lengths other than 1 ({lengths[odd[0]]:.3g} for {sources[odd[0]]})"
    return None


def _frequencies(values: Sequence[float]) -> tuple[float, ...]:
    frequencies = np.atleast_1d(values).tolist()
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


def _array(what: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given)
    except ValueError:
        raise BpdiffError(
            f"{what} has rows of unequal lengths. Make them equal, and mark any pair that is added as unmeasured."
        ) from None
    if np.iscomplexobj(values):
        raise BpdiffError(f"{what} is complex. Give real numbers, and points as rows of (x, y).")
    return values


def _background(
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
    speeds = _per_frequency("wave_speed", wave_speed, len(frequencies))
    losses = _per_frequency("attenuation", attenuation, len(frequencies), or_zero=True)
    is_bath = loss_exponent is None and follows_law_of_bath(frequencies, speeds, losses, unit)
    return {
        "wave_speed": speeds,
        "attenuation": losses,
        "loss_exponent": None if is_bath else exponent,
        "length_unit": unit,
        "permittivity": None,
        "conductivity": 0.0,
    }


def _per_frequency(what: str, given: Any, count: int, or_zero: bool = False) -> PerFrequency:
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


def _centre(given: Any) -> tuple[float, float]:
    point = _array("centre", given)
    if point.shape != (2,) or point.dtype.kind not in "iuf" or not np.isfinite(point).all():
        raise BpdiffError(f"centre is {given!r}. Give two numbers, (x, y).")
    return float(point[0]), float(point[1])


def _receivers(given: Any, radius: float | None, centre: Sequence[float]) -> Points | tuple[Points, ...]:
    if _array("receivers", given).ndim == 3 and len(given):
        return tuple(_points("receivers", rows, radius, centre) for rows in given)
    return _points("receivers", given, radius, centre)


def _points(what: str, given: Any, radius: float | None, centre: Sequence[float]) -> Points:
    """The antennas' positions, or their unit directions if `radius` is None. A count gives an even ring."""
    if _array(what, given).ndim == 0:
        require_integer(f"The number of {what}", given, 1, MAX_ANTENNAS)
        points = ring(given) if radius is None else centre + radius * ring(given)
    else:
        points = np.asarray(given)
        require_finite(what, points)
        if points.ndim != 2 or points.shape[1] != 2 or not 1 <= len(points) <= MAX_ANTENNAS:
            raise BpdiffError(f"{what} has shape {points.shape}. Give a count, or 1 to {MAX_ANTENNAS} rows of (x, y).")
        if radius is None:
            lengths = np.linalg.norm(points, axis=1, keepdims=True)
            if not lengths.all():
                raise BpdiffError(f"One of the directions in {what} is (0, 0). Give vectors of non-zero length.")
            points = points / np.where(np.abs(lengths - 1) < 1e-9, 1, lengths)
    # Rounded, so that the same set-up compares equal on machines whose sines differ in the last bit.
    decimals = 12 - math.floor(math.log10(radius or 1.0))
    return tuple((x + 0.0, y + 0.0) for x, y in np.round(points, decimals).tolist())


def _mask(given: ArrayLike | None, shape: tuple[int, int, int]) -> tuple[Any, ...] | None:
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


def measured(acquisition: Acquisition) -> Bool[np.ndarray, "frequency receiver source"]:
    return np.broadcast_to(True if acquisition.mask is None else acquisition.mask, acquisition.data_shape)


def receivers_move(acquisition: Acquisition) -> bool:
    """Whether each source has receivers of its own."""
    return isinstance(acquisition.receivers[0][0], tuple)


def has_transceivers(acquisition: Acquisition) -> bool:
    """Whether each antenna both sends and receives, so that data[r, s] = data[s, r] by reciprocity."""
    kinds = acquisition.source_kind, acquisition.receiver_kind
    return kinds == ("line", "point") and acquisition.sources == acquisition.receivers


def time_sign(acquisition: Acquisition) -> int:
    """The sign of Im η in a medium that absorbs: 1 under exp(−iωt), and −1 under exp(+iωt)."""
    return 1 if acquisition.time_convention == TIME_CONVENTIONS[0] else -1


def other_time_convention(acquisition: Acquisition) -> str:
    return TIME_CONVENTIONS[1 - TIME_CONVENTIONS.index(acquisition.time_convention)]


def is_conducting_bath(acquisition: Acquisition) -> bool:
    """Whether the background conducts, and every material keeps its permittivity and conductivity over the band."""
    return bool(acquisition.conductivity) or acquisition.loss_exponent is None


def wavelengths_across(acquisition: Acquisition) -> Float[np.ndarray, " frequency"]:
    """The width of the imaged square, in wavelengths of the background."""
    return np.array(acquisition.frequencies) * acquisition.width / acquisition.wave_speed


def wavenumbers(acquisition: Acquisition) -> Complex[np.ndarray, " frequency"]:
    """The background's complex wavenumber k at each frequency, under exp(−iωt)."""
    return 2 * np.pi * np.array(acquisition.frequencies) / acquisition.wave_speed + 1j * np.array(
        acquisition.attenuation
    )


def at_speed(acquisition: Acquisition, divisor: float) -> Acquisition:
    """The acquisition with the background's wave speed divided by `divisor`. A bath keeps its loss tangent."""
    if acquisition.permittivity is None:
        speeds = np.divide(acquisition.wave_speed, divisor).tolist()
        losses = np.multiply(acquisition.attenuation, divisor if is_conducting_bath(acquisition) else 1).tolist()
        return dataclasses.replace(acquisition, wave_speed=speeds, attenuation=losses)
    permittivity, conductivity = divisor**2 * acquisition.permittivity, divisor**2 * acquisition.conductivity
    return dataclasses.replace(acquisition, permittivity=permittivity, conductivity=conductivity)


def at_frequencies(acquisition: Acquisition, kept: Sequence[int], **changes: Any) -> Acquisition:
    """The acquisition with only the frequencies whose indices are `kept`, and with any other `changes`."""
    indices, count = list(kept), len(acquisition.frequencies)
    names = ("frequencies",) if acquisition.permittivity else ("frequencies", "wave_speed", "attenuation")
    fields: dict[str, Any] = {name: np.broadcast_to(getattr(acquisition, name), count)[indices] for name in names}
    fields["mask"] = measured(acquisition)[indices]
    return dataclasses.replace(acquisition, **fields | changes)


def is_paper_ring(acquisition: Acquisition) -> bool:
    """Whether the antennas are the paper's: `grid_size` plane waves and as many receivers, on an even ring."""
    free = ["frequencies", "grid_size", "width", "wave_speed", "length_unit", "attenuation", "loss_exponent"]
    free += ["permittivity", "conductivity", "polarisation"]
    return acquisition == Acquisition(**{name: getattr(acquisition, name) for name in free})
