"""Where the waves come from, where they are recorded, and on which grid the medium lives."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, choice, require_integer, require_positive
from bpdiff.physics import arguments
from bpdiff.physics.arguments import PerFrequency, Points
from bpdiff.physics.camera import Camera
from bpdiff.physics.grid import Grid

MIN_POINTS_PER_WAVELENGTH = 4
MAX_GRID_SIZE = 512
MAX_PAIRS = 2**26  # frequencies × receivers × sources
DETECTORS = ("field", "intensity")
POLARISATIONS = ("TM", "TE")
TIME_CONVENTIONS = ("exp(-iwt)", "exp(+iwt)")
LOWEST_CONTRAST = -0.99  # estimates are held above this before they are simulated

_MOST_NEPERS = 12  # of one-way loss: the power of a wave that goes there and back then stays within single precision
_PLACED_SOURCES = {2: "line", 3: "point"}  # by the number of dimensions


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

    Rows of (x, y, z) for the antennas, or such a `centre`, make it three-dimensional. The square is then a cube, media
    are (z, y, x), and a count of antennas is spread evenly over a sphere, whose radius is the cube's width.

    Args:
        frequencies: in ascending order. The wavelength is `wave_speed / frequency`. The default is (2.5, 5, 10).
        grid_size: points a side of the imaged square, both edges included.
        sources: a count, spaced evenly around the circle from the x axis, or (x, y) rows: the directions of travel
            of plane waves, or the positions of line sources. The default is `grid_size` plane waves.
        receivers: a count, spaced evenly on the circle that touches the square, or (x, y) rows: positions inside or
            outside the square, or the directions of far-field receivers. The default is `grid_size`. For a detector
            that moves with the source, give each source its own rows, as (source, receiver, 2).
        source_kind: "plane" for exp(ik s·x), or "line" for (i/4) H0(k|x − s|). In a volume, "point" for
            exp(ik|x − s|) / 4π|x − s|.
        receiver_kind: "point" for the scattered field u, or "far" for the limit of √r exp(−ikr) u, which in a volume
            is that of r exp(−ikr) u.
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
        wavelengths: of light in the vacuum, from the longest, in place of `frequencies`, which are one over them.
        refractive_index: of the background for that light, in place of `wave_speed`; 1 by default. Results then have a
            `refractive_index` too.
        camera: in place of `receivers`, a `Camera` that turns with the plane waves.
        detector: "field", or "intensity" for the data that `Intensities` stand for, which are |u_inc + u| − |u_inc|.
        beam_angle: for intensities, the scattering angle in radians beyond which no direct wave u_inc arrives: one
            value, or one a frequency. `Intensities` find it by themselves.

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
    centre: tuple[float, ...]
    permittivity: float | None
    conductivity: float
    polarisation: str | None
    refractive_index: float | None
    camera: Camera | None
    detector: str
    beam_angle: PerFrequency | None

    def __init__(
        self,
        *,
        frequencies: Sequence[float] | None = None,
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
        wavelengths: Sequence[float] | None = None,
        refractive_index: float | None = None,
        camera: Camera | Mapping[str, Any] | None = None,
        detector: str = "field",
        beam_angle: float | Sequence[float] | None = None,
    ) -> None:
        require_integer("grid_size", grid_size, 8, MAX_GRID_SIZE)
        centre = arguments.checked_centre(centre, sources, receivers)
        source_kind = choice(
            f"source_kind in {len(centre)} dimensions", source_kind, ("plane", _PLACED_SOURCES[len(centre)])
        )
        receiver_kind = "camera" if camera else choice("receiver_kind", receiver_kind, ("point", "far"))
        time_convention = choice("time_convention", time_convention, TIME_CONVENTIONS)
        if polarisation is not None:
            polarisation = choice("polarisation", polarisation, POLARISATIONS)
        require_positive("width", width)
        frequencies = arguments.checked_frequencies(frequencies, wavelengths)
        if wavelengths is not None or refractive_index is not None:
            refractive_index = 1.0 if refractive_index is None else refractive_index
            wave_speed = arguments.speed_of_light_in(refractive_index, wave_speed, permittivity)
        radius = width / 2 if len(centre) == 2 else width
        self.__dict__.update(
            frequencies=frequencies,
            grid_size=int(grid_size),
            sources=arguments.checked_points(
                "sources", grid_size if sources is None else sources, None if source_kind == "plane" else radius, centre
            ),
            receivers=()
            if camera
            else arguments.checked_receivers(
                grid_size if receivers is None else receivers, None if receiver_kind == "far" else radius, centre
            ),
            source_kind=str(source_kind),
            receiver_kind=receiver_kind,
            width=float(width),
            time_convention=time_convention,
            centre=centre,
            polarisation=polarisation,
            refractive_index=None if refractive_index is None else float(refractive_index),
            camera=arguments.checked_camera(camera),
            detector=choice("detector", detector, DETECTORS),
            beam_angle=None
            if beam_angle is None
            else arguments.per_frequency("beam_angle", beam_angle, len(frequencies)),
            **arguments.background_fields(
                frequencies, wave_speed, attenuation, loss_exponent, length_unit, permittivity, conductivity
            ),
        )
        self._require_parts_that_go_together()
        if (size := math.prod(self.data_shape)) > MAX_PAIRS:
            raise BpdiffError(f"One measurement would hold {size:,} values. Keep {MAX_PAIRS:,} at most.")
        self.__dict__.update(mask=arguments.checked_mask(mask, self.data_shape))
        if not self.camera:  # multi-slice propagation follows only the waves' envelope
            require_fine_grid(self)
        self._require_penetrable()
        if not is_stated(source_kind) and (sign := arguments.sign_of_positions(sources)):
            kind = _PLACED_SOURCES[len(centre)]
            warnings.warn(
                f"Here {sign}, as positions do, but they are taken for the directions of plane waves. Pass "
                f'source_kind="{kind}" for {kind} sources at those places, or source_kind="plane" if they are '
                "directions.",
                stacklevel=2,
            )

    @property
    def grid(self) -> Grid:
        """The points of the imaged square or cube, with their `shape`, `spacing` and `origin`."""
        origin = tuple(middle - self.width / 2 for middle in reversed(self.centre))
        return Grid((self.grid_size,) * len(origin), self.width / (self.grid_size - 1), origin)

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
    def z(self) -> Float[np.ndarray, " n"]:
        """A volume's z values, measured from the origin."""
        if not is_volume(self):
            raise AttributeError("This acquisition has two dimensions, x and y.")
        return self.grid.coordinates(-3)

    @property
    def data_shape(self) -> tuple[int, int, int]:
        """The shape of one medium's data: (frequency, receiver, source)."""
        if self.camera:
            return len(self.frequencies), math.prod(self.camera.shape), len(self.sources)
        receivers = self.receivers[0] if receivers_move(self) else self.receivers
        return len(self.frequencies), len(receivers), len(self.sources)

    def __repr__(self) -> str:
        width = f"{self.width:g} {self.length_unit}".strip()
        gaps = "" if self.mask is None else f", {measured(self).mean():.0%} of the pairs measured"
        convention = "" if self.time_convention == TIME_CONVENTIONS[0] else f", {self.time_convention}"
        convention += {"TM": "", "TE": ", TE", None: ", TM or TE"}[self.polarisation]
        convention += ", intensities" * (self.detector == "intensity")
        moving = "moving " if receivers_move(self) else ""
        receivers = self.camera or f"{self.data_shape[1]} {moving}{self.receiver_kind} receivers"
        waves = f"frequencies {', '.join(f'{f:g}' for f in self.frequencies)}"
        if self.refractive_index:
            lengths = ", ".join(f"{1 / f:g}" for f in self.frequencies)
            waves = f"wavelengths {lengths} in an index of {self.refractive_index:g}"
        place = f" about ({', '.join(f'{along:g}' for along in self.centre)})" if any(self.centre) else ""
        loss = ", a lossy background" if self.attenuation else ""
        loss += f", loss exponent {self.loss_exponent:g}" if self.loss_exponent else ""
        if self.permittivity:
            loss = f", a bath of permittivity {self.permittivity:g} and {self.conductivity:g} S/m"
        return (
            f"Acquisition({len(self.sources)} {self.source_kind} sources, {receivers}, {waves}, "
            f"{self.grid} grid of width {width}{place}{loss}{gaps}{convention})"
        )

    def _require_parts_that_go_together(self) -> None:
        if self.camera:
            self.camera.require_suits(np.array(self.sources), self.source_kind)
        elif receivers_move(self) and len(self.receivers) != len(self.sources):
            raise BpdiffError(
                f"receivers has shape {np.shape(self.receivers)}, and there are {len(self.sources)} sources. "
                f"Give a moving detector as (source, receiver, {len(self.centre)})."
            )
        if self.polarisation != "TM":
            require_plane(self, "The polarisation TE", "The waves in a volume are scalar. Leave out polarisation.")
        if self.camera and (self.polarisation != "TM" or self.attenuation or time_sign(self) < 0):
            raise BpdiffError("A camera sees scalar waves in a lossless background, under exp(-iwt). State no others.")
        if self.detector == "intensity" and self.receiver_kind == "far":
            raise BpdiffError(
                "Intensities need the incident wave to interfere with, and far-field receivers record none. Give "
                "their true positions as point receivers."
            )

    def _require_penetrable(self) -> None:
        points = [self.receivers] * (self.receiver_kind == "point") + [self.sources] * (self.source_kind != "plane")
        reach = max([self.width, *(np.linalg.norm(np.subtract(p, self.centre), axis=-1).max() for p in points)])
        if (nepers := np.max(self.attenuation) * reach) > _MOST_NEPERS:
            raise BpdiffError(
                f"With an attenuation of {np.max(self.attenuation):g}, a wave loses {8.686 * nepers:.0f} dB over the "
                f"rig's {reach:g} {self.length_unit or 'units'}, and the limit is {8.686 * _MOST_NEPERS:.0f} dB. Give "
                "it in nepers a unit length: decibels divided by 8.686."
            )


def require_fine_grid(acquisition: Acquisition) -> None:
    wavelengths = wavelengths_across(acquisition).max()
    points = (acquisition.grid_size - 1) / wavelengths
    if MIN_POINTS_PER_WAVELENGTH * wavelengths > MAX_GRID_SIZE - 1:
        raise BpdiffError(
            f"At the frequency {acquisition.frequencies[-1]:g} the {acquisition.grid.name} is {wavelengths:,.0f} "
            f"wavelengths wide, and no grid holds more than {(MAX_GRID_SIZE - 1) // MIN_POINTS_PER_WAVELENGTH}. "
            "Check that width and "
            "wave_speed share their unit: lengths in mm need a speed in mm/s, which is 1,000 times that in m/s. "
            "If they do, image a smaller square or take lower frequencies."
        )
    if points < MIN_POINTS_PER_WAVELENGTH and acquisition.camera:
        raise BpdiffError(
            f"This takes the whole wave equation, which needs {MIN_POINTS_PER_WAVELENGTH} grid points a wavelength, "
            f'and the camera\'s grid has {points:.1f}. Give from_sinogram propagation="full", or use a grid_size of '
            f"{math.ceil(MIN_POINTS_PER_WAVELENGTH * wavelengths) + 1} or more."
        )
    if points < MIN_POINTS_PER_WAVELENGTH:
        raise BpdiffError(
            f"Frequency {acquisition.frequencies[-1]:g} leaves {points:.1f} grid points per wavelength, and at least "
            f"{MIN_POINTS_PER_WAVELENGTH} are needed. Use a grid of "
            f"{math.ceil(MIN_POINTS_PER_WAVELENGTH * wavelengths) + 1} points or more, or frequencies up to "
            f"{0.995 * acquisition.frequencies[-1] * points / MIN_POINTS_PER_WAVELENGTH:.3g}."
        )


def measured(acquisition: Acquisition) -> Bool[np.ndarray, "frequency receiver source"]:
    return np.broadcast_to(True if acquisition.mask is None else acquisition.mask, acquisition.data_shape)


def receivers_move(acquisition: Acquisition) -> bool:
    """Whether each source has receivers of its own."""
    return bool(acquisition.camera) or isinstance(acquisition.receivers[0][0], tuple)


def is_volume(acquisition: Acquisition) -> bool:
    return len(acquisition.centre) == 3


def is_relative(acquisition: Acquisition) -> bool:
    """Whether the data are formed relative to a recording of the incident wave, so that the instrument drops out."""
    return bool(acquisition.camera) or acquisition.detector == "intensity"


def require_plane(acquisition: Acquisition, what: str, remedy: str) -> None:
    """Refuses a volume for something that exists in two dimensions alone."""
    if is_volume(acquisition):
        raise BpdiffError(f"{what} is two-dimensional, and this acquisition is three-dimensional. {remedy}")


def require_fields_at_antennas(acquisition: Acquisition, what: str, remedy: str) -> None:
    """Refuses all but complex fields at single receivers in two dimensions, which is what the paper's methods know."""
    require_plane(acquisition, what, remedy)
    if acquisition.camera or acquisition.detector != "field":
        data = "a camera's sinogram" if acquisition.camera else "intensities"
        raise BpdiffError(f"{what} needs complex fields at single receivers, and these data are {data}. {remedy}")


def with_propagation(acquisition: Acquisition, propagation: str) -> Acquisition:
    """The acquisition with that model of the waves for its camera, if it has one."""
    camera = acquisition.camera and dataclasses.replace(acquisition.camera, propagation=propagation)
    return acquisition if camera == acquisition.camera else dataclasses.replace(acquisition, camera=camera)


def has_transceivers(acquisition: Acquisition) -> bool:
    """Whether each antenna both sends and receives, so that data[r, s] = data[s, r] by reciprocity."""
    are_placed = acquisition.source_kind != "plane" and acquisition.receiver_kind == "point"
    return are_placed and acquisition.sources == acquisition.receivers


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
    if acquisition.refractive_index:
        return dataclasses.replace(acquisition, refractive_index=divisor * acquisition.refractive_index)
    if acquisition.permittivity is None:
        speeds = np.divide(acquisition.wave_speed, divisor).tolist()
        losses = np.multiply(acquisition.attenuation, divisor if is_conducting_bath(acquisition) else 1).tolist()
        return dataclasses.replace(acquisition, wave_speed=speeds, attenuation=losses)
    permittivity, conductivity = divisor**2 * acquisition.permittivity, divisor**2 * acquisition.conductivity
    return dataclasses.replace(acquisition, permittivity=permittivity, conductivity=conductivity)


def at_frequencies(acquisition: Acquisition, kept: Sequence[int], **changes: Any) -> Acquisition:
    """The acquisition with only the frequencies whose indices are `kept`, and with any other `changes`."""
    indices, count = list(kept), len(acquisition.frequencies)
    names = ["frequencies"] if acquisition.permittivity else ["frequencies", "attenuation"]
    names += ["wave_speed"] * (not acquisition.permittivity) + ["beam_angle"] * bool(acquisition.beam_angle)
    fields: dict[str, Any] = {name: np.broadcast_to(getattr(acquisition, name), count)[indices] for name in names}
    fields["mask"] = acquisition.mask and measured(acquisition)[indices]
    return dataclasses.replace(acquisition, **fields | changes)


def is_paper_ring(acquisition: Acquisition) -> bool:
    """Whether the antennas are the paper's: `grid_size` plane waves and as many receivers, on an even ring."""
    free = ["frequencies", "grid_size", "width", "wave_speed", "length_unit", "attenuation", "loss_exponent"]
    free += ["permittivity", "conductivity", "polarisation", "refractive_index"]
    return not acquisition.camera and acquisition == Acquisition(**{name: getattr(acquisition, name) for name in free})
