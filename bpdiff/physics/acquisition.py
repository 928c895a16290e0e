"""Where the waves come from, where they are recorded, and on which grid the medium lives."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_choice, require_finite, require_integer, require_positive
from bpdiff.typing import Data

MIN_POINTS_PER_WAVELENGTH = 4
MAX_GRID_SIZE = 512
MAX_ANTENNAS = 4096
MAX_FREQUENCIES = 256
MAX_PAIRS = 2**26  # frequencies × receivers × sources
TIME_CONVENTIONS = ("exp(-iwt)", "exp(+iwt)")
LOWEST_CONTRAST = -0.99  # estimates are held above this before they are simulated

Points = tuple[tuple[float, float], ...]


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Acquisition:
    """A scattering experiment. The defaults are the paper's.

    Lengths are in any one unit, with the origin at the centre of the imaged square.

    Args:
        frequencies: in ascending order. The wavelength is `wave_speed / frequency`.
        grid_size: points a side of the imaged square, both edges included.
        sources: a count, spaced evenly around the circle from the x axis, or (x, y) rows: the directions of travel
            of plane waves, or the positions of line sources. The default is `grid_size` plane waves.
        receivers: a count, spaced evenly on the circle that touches the square, or (x, y) rows: positions inside or
            outside the square, or the directions of far-field receivers. The default is `grid_size`.
        source_kind: "plane" for exp(ik s·x), or "line" for (i/4) H0(k|x − s|).
        receiver_kind: "point" for the scattered field u, or "far" for the limit of √r exp(−ikr) u.
        width: side of the imaged square.
        wave_speed: of the background.
        mask: True where a pair was measured, shaped (receiver, source) or (frequency, receiver, source). Simulated
            data are 0 elsewhere, and whatever given data hold there, NaN included, is ignored.
        time_convention: "exp(-iwt)", or "exp(+iwt)" as in network analysers, which conjugates every field.
        length_unit: its name, such as "m" or "mm", for the axes of pictures.
    """

    frequencies: tuple[float, ...]
    grid_size: int
    sources: Points
    receivers: Points
    source_kind: str
    receiver_kind: str
    width: float
    wave_speed: float
    mask: tuple[Any, ...] | None
    time_convention: str
    length_unit: str

    def __init__(
        self,
        *,
        frequencies: Sequence[float] = (2.5, 5.0, 10.0),
        grid_size: int = 80,
        sources: ArrayLike | None = None,
        receivers: ArrayLike | None = None,
        source_kind: str = "plane",
        receiver_kind: str = "point",
        width: float = 1.0,
        wave_speed: float = 1.0,
        mask: ArrayLike | None = None,
        time_convention: str = "exp(-iwt)",
        length_unit: str = "",
    ) -> None:
        require_integer("grid_size", grid_size, 8, MAX_GRID_SIZE)
        require_choice("source_kind", source_kind, ("plane", "line"))
        require_choice("receiver_kind", receiver_kind, ("point", "far"))
        require_choice("time_convention", time_convention, TIME_CONVENTIONS)
        require_positive("width", width)
        require_positive("wave_speed", wave_speed)
        source_radius = None if source_kind == "plane" else width / 2
        receiver_radius = None if receiver_kind == "far" else width / 2
        self.__dict__.update(
            frequencies=_frequencies(frequencies),
            grid_size=int(grid_size),
            sources=_points("sources", grid_size if sources is None else sources, source_radius),
            receivers=_points("receivers", grid_size if receivers is None else receivers, receiver_radius),
            source_kind=source_kind,
            receiver_kind=receiver_kind,
            width=float(width),
            wave_speed=float(wave_speed),
            time_convention=time_convention,
            length_unit=str(length_unit),
        )
        if (size := math.prod(self.data_shape)) > MAX_PAIRS:
            raise BpdiffError(f"One measurement would hold {size:,} values. Keep {MAX_PAIRS:,} at most.")
        self.__dict__.update(mask=_mask(mask, self.data_shape))
        self._require_fine_grid()

    @property
    def coordinates(self) -> Float[np.ndarray, " n"]:
        """The grid's x values, which are also its y values."""
        return np.linspace(-self.width / 2, self.width / 2, self.grid_size)

    @property
    def data_shape(self) -> tuple[int, int, int]:
        """(frequency, receiver, source)."""
        return len(self.frequencies), len(self.receivers), len(self.sources)

    def __repr__(self) -> str:
        width = f"{self.width:g} {self.length_unit}".strip()
        gaps = "" if self.mask is None else f", {measured(self).mean():.0%} of the pairs measured"
        convention = "" if self.time_convention == TIME_CONVENTIONS[0] else f", {self.time_convention}"
        return (
            f"Acquisition({len(self.sources)} {self.source_kind} sources, {len(self.receivers)} "
            f"{self.receiver_kind} receivers, frequencies {', '.join(f'{f:g}' for f in self.frequencies)}, "
            f"{self.grid_size}×{self.grid_size} grid of width {width}{gaps}{convention})"
        )

    def _require_fine_grid(self) -> None:
        wavelengths = self.frequencies[-1] * self.width / self.wave_speed
        points = (self.grid_size - 1) / wavelengths
        if points < MIN_POINTS_PER_WAVELENGTH:
            raise BpdiffError(
                f"Frequency {self.frequencies[-1]:g} leaves {points:.1f} grid points per wavelength, and at least "
                f"{MIN_POINTS_PER_WAVELENGTH} are needed. Use a grid of "
                f"{math.ceil(MIN_POINTS_PER_WAVELENGTH * wavelengths) + 1} points or more, or frequencies up to "
                f"{0.995 * self.frequencies[-1] * points / MIN_POINTS_PER_WAVELENGTH:.3g}."
            )


def ring(count: int) -> Float[np.ndarray, "count 2"]:
    """Evenly spaced on the unit circle, from the x axis."""
    angles = 2 * np.pi * np.arange(count) / count
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def _frequencies(values: Sequence[float]) -> tuple[float, ...]:
    frequencies = np.atleast_1d(values).tolist()
    require_integer("The number of frequencies", len(frequencies), 0, MAX_FREQUENCIES)
    for frequency in frequencies:
        require_positive("A frequency", frequency)
    if not frequencies or frequencies != sorted(set(frequencies)):
        raise BpdiffError(f"The frequencies are {frequencies}. Give one or more, each once, in ascending order.")
    return tuple(float(frequency) for frequency in frequencies)


def _points(what: str, given: Any, radius: float | None) -> Points:
    """Positions, or unit directions where `radius` is None."""
    if np.ndim(given) == 0:
        require_integer(f"The number of {what}", given, 1, MAX_ANTENNAS)
        points = (radius or 1.0) * ring(given)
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
    """Nested tuples, which can be hashed and written as JSON, with a frequency axis only where it is needed."""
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


def at_frequencies(acquisition: Acquisition, kept: Sequence[int]) -> Acquisition:
    """With only the frequencies of these indices."""
    frequencies = tuple(acquisition.frequencies[index] for index in kept)
    return dataclasses.replace(acquisition, frequencies=frequencies, mask=measured(acquisition)[list(kept)])  # type: ignore[arg-type]


def is_paper_ring(acquisition: Acquisition) -> bool:
    """Whether sources and receivers are the paper's: one of each a grid line, evenly spaced on the circle."""
    free = ("frequencies", "grid_size", "width", "wave_speed", "length_unit")
    return acquisition == Acquisition(**{name: getattr(acquisition, name) for name in free})


def require_grid(shape: tuple[int, ...], acquisition: Acquisition) -> None:
    n = acquisition.grid_size
    if shape[-2:] != (n, n):
        raise BpdiffError(
            f"The medium has shape {shape}, and the acquisition's grid is {n}×{n}. Give an array "
            f"(..., {n}, {n}), or an acquisition whose grid_size is the medium's."
        )


def checked_shape(eta: ArrayLike, acquisition: Acquisition) -> Float[np.ndarray, "*batch y x"]:
    """`eta` as an array, once it is known to be real, finite and on the acquisition's grid."""
    media = np.asarray(eta)
    require_finite("the medium", media)
    if np.iscomplexobj(media):
        raise BpdiffError(
            "The medium is complex, and only simulate, total_field, Born and forward_map in Python model absorption. "
            "Give a real one."
        )
    require_grid(media.shape, acquisition)
    return media.astype(np.float32, copy=False)


def checked_media(eta: ArrayLike, acquisition: Acquisition) -> Float[np.ndarray, "*batch y x"]:
    """As `checked_shape`, and physical too."""
    media = checked_shape(eta, acquisition)
    if media.size and media.min() <= -1:
        raise BpdiffError(
            f"The medium falls to {media.min():g}, and 1 + η must stay above 0. "
            "Give the contrast η = (background speed / speed)² − 1."
        )
    return media


def checked_contrast(eta: ArrayLike, acquisition: Acquisition) -> Inexact[np.ndarray, "*batch y x"]:
    """As `checked_media`, for media that may absorb."""
    media = np.asarray(eta)
    if not np.iscomplexobj(media):
        return checked_media(media, acquisition)
    require_finite("the medium", media)
    checked_media(media.real, acquisition)
    loss = media.imag if acquisition.time_convention == TIME_CONVENTIONS[0] else -media.imag
    if (loss < 0).any() and not (loss > 0).any():
        warnings.warn(
            f"Under {acquisition.time_convention} this medium amplifies the wave. If it should absorb, conjugate it: "
            "loss is Im η > 0 under exp(-iwt), and Im η < 0 under exp(+iwt).",
            stacklevel=4,
        )
    return media.astype(np.complex64, copy=False)


def checked_data(data: ArrayLike, acquisition: Acquisition) -> Data:
    """`data` as an array, once it is known to be finite and of the acquisition's size. Unmeasured pairs become 0."""
    values = complex_data(data, acquisition)
    if acquisition.mask is not None:
        values = np.where(measured(acquisition), values, 0)
    with np.errstate(over="ignore"):
        values = values.astype(np.complex64, copy=False)
    require_finite("the data", values)
    return values


def with_gaps(data: ArrayLike, acquisition: Acquisition) -> tuple[Data, Acquisition]:
    """`checked_data` of one medium or more, and the acquisition without the pairs that NaN marks as unmeasured."""
    values = complex_data(data, acquisition)
    if not values.size:
        raise BpdiffError("The data hold no medium. Give at least one.")
    flat = values.reshape(-1, *acquisition.data_shape)
    absent = np.isnan(flat) & measured(acquisition)
    if (differing := np.flatnonzero((absent != absent[0]).any((1, 2, 3)))).size:
        raise BpdiffError(
            f"NaN marks other pairs as unmeasured in medium {differing[0]} than in medium 0, and a batch shares one "
            "acquisition. Give those media one at a time, or mark the same pairs in all."
        )
    if absent.any():
        kept = measured(acquisition) & ~absent[0]
        if not kept.any((1, 2)).all():
            raise BpdiffError("The data are NaN for every pair at some frequency. Leave that frequency out.")
        acquisition = dataclasses.replace(acquisition, mask=kept)  # type: ignore[arg-type]
    if zeros := np.sum(silent_pairs(flat) & measured(acquisition)):
        warnings.warn(
            f"The data are exactly 0 for {zeros:,} pairs, and that is taken as measured. If those pairs were not "
            "measured, set them to NaN or give the acquisition a mask.",
            stacklevel=3,
        )
    return checked_data(values, acquisition), acquisition


def silent_pairs(data: Data) -> Bool[np.ndarray, "frequency receiver source"]:
    """Those that are exactly 0 for every medium while other pairs are not, which no scatterer brings about."""
    zero = (np.nan_to_num(data) == 0).reshape(-1, *data.shape[-3:]).all(0)
    return zero & ~zero.all((1, 2), keepdims=True) & ~np.isnan(data).reshape(-1, *zero.shape).all(0)


def complex_data(data: ArrayLike, acquisition: Acquisition) -> np.ndarray:
    values = np.asarray(data)
    if values.shape[-3:] != acquisition.data_shape:
        remedy = "Give that acquisition's data, or say what yours is: in a geometry file, or as `acquisition`."
        if sorted(values.shape[-3:]) == sorted(acquisition.data_shape):
            remedy = "They seem transposed: put their axes in that order."
        raise BpdiffError(
            f"The data have shape {values.shape}, and {acquisition} records (frequency, receiver, source) = "
            f"{acquisition.data_shape}. {remedy}"
        )
    if not np.iscomplexobj(values):
        raise BpdiffError(
            f"The data are real, of type {values.dtype}. Give the complex scattered field, with its phase."
        )
    return values
