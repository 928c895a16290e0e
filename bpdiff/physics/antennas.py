"""Sources and receivers as arrays over the grid. Inside this module the imaged square has width 1."""

import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Bool, Complex, Float

from bpdiff.physics.acquisition import Acquisition

# H0 is singular where an antenna sits on a grid point. At this many spacings it equals its mean over the cell.
_CELL_RADIUS = 0.346


def angular_frequency(acquisition: Acquisition, frequency: float) -> float:
    """ω of the equation on the unit square. It is negative under exp(+iωt), which conjugates every operator."""
    sign = -1 if acquisition.time_convention == "exp(+iwt)" else 1
    return sign * 2 * np.pi * frequency * acquisition.width / acquisition.wave_speed


def incident_fields(acquisition: Acquisition, omega: float) -> Complex[np.ndarray, "source pixel"]:
    sources = np.array(acquisition.sources)
    if acquisition.source_kind == "plane":
        return plane_waves(sources, acquisition.grid_size, omega)
    return _line_sources(sources / acquisition.width, acquisition.grid_size, omega)


def receivers_on_grid(acquisition: Acquisition) -> Bool[np.ndarray, " receiver"]:
    inside = np.abs(acquisition.receivers).max(axis=1) <= acquisition.width / 2 * (1 + 1e-9)
    return inside & (acquisition.receiver_kind == "point")


def interpolation_matrix(acquisition: Acquisition) -> scipy.sparse.csr_array:
    """Bilinear interpolation from the pixels to those receivers that lie on the grid."""
    n = acquisition.grid_size
    position = (np.array(acquisition.receivers)[receivers_on_grid(acquisition)] / acquisition.width + 0.5) * (n - 1)
    cell = np.clip(np.floor(position).astype(int), 0, n - 2)
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    weights = np.where(corners, position - cell, 1 - (position - cell)).prod(axis=-1)
    pixels = (cell + corners) @ [1, n]
    rows = np.broadcast_to(np.arange(len(cell)), pixels.shape)
    return scipy.sparse.csr_array((weights.ravel(), (rows.ravel(), pixels.ravel())), shape=(len(cell), n * n))


def radiation_matrix(acquisition: Acquisition, omega: float) -> Complex[np.ndarray, "receiver pixel"]:
    """From η·u on the pixels to the receivers off the grid, by the free-space integral ω² ∫ G η u."""
    n = acquisition.grid_size
    receivers = np.array(acquisition.receivers)[~receivers_on_grid(acquisition)]
    if acquisition.receiver_kind == "far":
        amplitude = np.sqrt(1j * acquisition.width / (8 * np.pi * omega))
        green = amplitude * plane_waves(-receivers, n, omega)
    else:
        green = _line_sources(receivers / acquisition.width, n, omega)
    return (omega / (n - 1)) ** 2 * green


def pixel_positions(n: int) -> Float[np.ndarray, "2 pixel"]:
    return np.reshape(np.meshgrid(*2 * [np.linspace(-0.5, 0.5, n)]), (2, -1))


def plane_waves(directions: np.ndarray, n: int, omega: float) -> np.ndarray:
    return np.exp(1j * omega * (directions @ pixel_positions(n)))


def _line_sources(positions: np.ndarray, n: int, omega: float) -> np.ndarray:
    x, y = pixel_positions(n)
    return line_source_field(np.hypot(positions[:, :1] - x, positions[:, 1:] - y), n, omega)


def line_source_field(distances: np.ndarray, n: int, omega: float) -> np.ndarray:
    """(i/4) H0(ω r), for a grid of n points a side."""
    phase = abs(omega) * np.maximum(distances, _CELL_RADIUS / (n - 1))
    return 0.25j * np.sign(omega) * scipy.special.j0(phase) - 0.25 * scipy.special.y0(phase)
