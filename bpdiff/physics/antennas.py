"""Sources and receivers as arrays over the grid. Inside this module the imaged square or cube has width 1, about 0."""

import functools
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Bool, Complex, Float, Int

from bpdiff.physics.acquisition import Acquisition, is_volume, receivers_move, time_sign

# G is singular where an antenna sits on a grid point. At this many grid spacings, it equals its mean over the cell.
_PIXEL_RADIUS, _VOXEL_RADIUS = 0.346, 0.420
_FEW_PLACES = 1024  # as many fields as the largest fixed arrays in use need
_ALL = slice(None)

Places = Float[np.ndarray, "coordinate place"] | None  # x, y and any z; None stands for all the pixels


def angular_frequency(acquisition: Acquisition, frequency: float) -> Any:
    """ω of the equation on the unit square: k times the width, and complex only in a lossy background.

    Under exp(+iωt) it is −conj(ω), which conjugates every operator.
    """
    index, count = acquisition.frequencies.index(frequency), len(acquisition.frequencies)
    speed, attenuation = (
        np.broadcast_to(v, count)[index].item() for v in (acquisition.wave_speed, acquisition.attenuation)
    )
    omega = time_sign(acquisition) * 2 * np.pi * frequency * acquisition.width / speed
    return complex(omega, attenuation * acquisition.width) if attenuation else omega


def source_points(acquisition: Acquisition) -> Float[np.ndarray, "source coordinate"]:
    """The plane waves' directions of travel, or the other sources' positions in widths from the square's centre."""
    sources = np.array(acquisition.sources)
    return sources if acquisition.source_kind == "plane" else (sources - acquisition.centre) / acquisition.width


@functools.lru_cache(maxsize=4)
def receiver_points(acquisition: Acquisition) -> Float[np.ndarray, "*source receiver coordinate"]:
    """The far-field receivers' directions, or the point receivers' positions in widths from the square's centre.

    The result is cached and read-only, since a moving detector has very many positions. A camera has none.
    """
    points = np.array(acquisition.receivers or np.empty((0, len(acquisition.centre))))
    points = points if acquisition.receiver_kind == "far" else (points - acquisition.centre) / acquisition.width
    points.flags.writeable = False
    return points


@functools.lru_cache(maxsize=4)
def receiver_places(
    acquisition: Acquisition,
) -> tuple[Float[np.ndarray, "place coordinate"], Int[np.ndarray, "*source receiver"]]:
    """The `receiver_points` as one list of places, and the index in it of each receiver.

    A detector that moves with the source may come to one place several times, and that place is listed once.
    """
    points = receiver_points(acquisition)
    if not receivers_move(acquisition):
        return points, np.arange(len(points))
    places, indices = np.unique(points.reshape(-1, points.shape[-1]), axis=0, return_inverse=True)
    return places, indices.reshape(points.shape[:-1])


def has_many_places(acquisition: Acquisition) -> bool:
    """True for a moving detector that must stay outside the square, since each place in it would cost a solve."""
    return receivers_move(acquisition) and len(receiver_places(acquisition)[0]) > _FEW_PLACES


def incident_fields(
    acquisition: Acquisition, omega: complex, which: Any = _ALL, places: Places = None
) -> Complex[np.ndarray, "source pixel"]:
    """The incident field u_inc of each source with an index in `which`, at `places` or else at all pixels."""
    points = source_points(acquisition)[which]
    waves = _waves_from_origin if acquisition.source_kind == "plane" else _spreading_waves
    return waves(points, acquisition, omega, places)


def sources_on_grid(acquisition: Acquisition) -> Bool[np.ndarray, " source"]:
    return _inside(source_points(acquisition)) & (acquisition.source_kind != "plane")


def receivers_on_grid(acquisition: Acquisition) -> Bool[np.ndarray, " place"]:
    """Whether each of the `receiver_places` lies within the imaged square."""
    return _inside(receiver_places(acquisition)[0]) & (acquisition.receiver_kind == "point")


def interpolated_receivers(acquisition: Acquisition) -> Bool[np.ndarray, " place"]:
    """Those on the grid of a square, which read the finite differences' field. In a volume all have their own G."""
    return receivers_on_grid(acquisition) & (not is_volume(acquisition))


def _inside(points: np.ndarray) -> np.ndarray:
    return np.abs(points).max(axis=-1) <= (1 + 1e-9) / 2


def interpolation_matrix(acquisition: Acquisition) -> scipy.sparse.csr_array:
    """Bilinear interpolation from the pixels to those receivers that lie on the grid."""
    n = acquisition.grid_size
    position = (receiver_places(acquisition)[0][receivers_on_grid(acquisition)] + 0.5) * (n - 1)
    cell = np.clip(np.floor(position).astype(int), 0, n - 2)
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    weights = np.where(corners, position - cell, 1 - (position - cell)).prod(axis=-1)
    pixels = (cell + corners) @ [1, n]
    rows = np.broadcast_to(np.arange(len(cell)), pixels.shape)
    return scipy.sparse.csr_array((weights.ravel(), (rows.ravel(), pixels.ravel())), shape=(len(cell), n * n))


def radiation_matrix(
    acquisition: Acquisition, omega: complex, which: Any = _ALL, places: Places = None
) -> Complex[np.ndarray, "receiver pixel"]:
    """The matrix from the contrast source η·u to the field ω² ∫ G η u at receivers off the grid.

    G is the Green's function of free space, or its far field.

    The indices `which` count the `receiver_places`.
    """
    receivers = receiver_places(acquisition)[0][which]
    if acquisition.receiver_kind == "far":
        width = acquisition.width
        amplitude = 1 / (4 * np.pi) if is_volume(acquisition) else np.sqrt(1j * width / (8 * np.pi * omega))
        green = amplitude * _waves_from_origin(-receivers, acquisition, omega, places)
    else:
        green = _spreading_waves(receivers, acquisition, omega, places)
    return cell_strength(acquisition, omega) * green


def cell_strength(acquisition: Acquisition, omega: complex) -> complex:
    """k² times the area of a pixel, or the volume of a voxel, in the acquisition's unit of length."""
    return (omega / (acquisition.grid_size - 1)) ** 2 * acquisition.grid.spacing ** (acquisition.grid.dimensions - 2)


def pixel_positions(n: int, margin: int = 0, dimensions: int = 2) -> Float[np.ndarray, "coordinate pixel"]:
    """The x, y and any z of every pixel of a grid with n points a side, extended by `margin` pixels on each side."""
    edge = 0.5 + margin / (n - 1)
    along_axes = np.meshgrid(*dimensions * [np.linspace(-edge, edge, n + 2 * margin)], indexing="ij")
    return np.reshape(along_axes[::-1], (dimensions, -1))


def plane_waves(directions: np.ndarray, n: int, omega: complex, places: Places = None) -> np.ndarray:
    places = pixel_positions(n, dimensions=directions.shape[-1]) if places is None else places
    return np.exp(1j * omega * (directions @ places))


def _waves_from_origin(directions: np.ndarray, acquisition: Acquisition, omega: complex, places: Places) -> np.ndarray:
    """Plane waves that are 1 at the acquisition's origin."""
    at_centre = np.exp(1j * omega * (directions @ acquisition.centre) / acquisition.width)
    return at_centre[:, None] * plane_waves(directions, acquisition.grid_size, omega, places)


def _spreading_waves(positions: np.ndarray, acquisition: Acquisition, omega: complex, places: Places) -> np.ndarray:
    """The fields of line sources or, in a volume, of point sources."""
    n = acquisition.grid_size
    places = pixel_positions(n, dimensions=positions.shape[-1]) if places is None else places
    distances = np.sqrt(sum((own[:, None] - along) ** 2 for own, along in zip(positions.T, places, strict=True)))
    nearest = (_VOXEL_RADIUS if is_volume(acquisition) else _PIXEL_RADIUS) / (n - 1)
    return unit_source_field(np.maximum(distances, nearest), acquisition, omega)


def unit_source_field(distances: np.ndarray, acquisition: Acquisition, omega: complex) -> np.ndarray:
    """The Green's function of free space at these distances in widths. In a volume it is exp(ikr) / 4πr."""
    if is_volume(acquisition):
        return np.exp(1j * omega * distances) / (4 * np.pi * acquisition.width * distances)
    return _hankel_green(distances, omega)


def line_source_field(distances: np.ndarray, n: int, omega: complex) -> np.ndarray:
    """The Green's function (i/4) H0(ω r), with its singularity replaced by its mean over a cell of the n × n grid."""
    return _hankel_green(np.maximum(distances, _PIXEL_RADIUS / (n - 1)), omega)


def _hankel_green(distances: np.ndarray, omega: complex) -> np.ndarray:
    """The Green's function of the plane, (i/4) H0(ω r), or its conjugate where Re ω < 0.

    For a real ω it is made from J0 and Y0, which are several times faster than the Hankel function.
    """
    if omega.imag:
        field = 0.25j * scipy.special.hankel1(0, complex(abs(omega.real), omega.imag) * distances)
        return field if omega.real > 0 else field.conj()
    phase = abs(omega) * distances
    return 0.25j * np.sign(omega.real) * scipy.special.j0(phase) - 0.25 * scipy.special.y0(phase)
