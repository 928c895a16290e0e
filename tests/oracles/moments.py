"""Fields of any shape, by Richmond's method of moments (IEEE Trans. Antennas Propag. 13 (1965) 334).

It solves u = u_incident + k² ∫ G η u with u constant on each square cell, and integrates G over the disc of equal area.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.sparse.linalg
from scipy.special import hankel1, jv

from tests.oracles.rig import Rig

Contrast = Callable[[np.ndarray], np.ndarray]  # η at any points
_POINTS_A_CELL = 6  # a side, over which η is averaged


def cell_means(contrast: Contrast, centres: np.ndarray) -> np.ndarray:
    """(y, x): η averaged over the square cells whose centres have these evenly spaced x and y."""
    offsets = (np.arange(_POINTS_A_CELL) + 0.5) / _POINTS_A_CELL - 0.5
    fine = (centres[:, None] + (centres[1] - centres[0]) * offsets).ravel()
    return contrast(fine + 1j * fine[:, None]).reshape(2 * (len(centres), _POINTS_A_CELL)).mean((1, 3))


def scattered(
    contrast: Contrast, rig: Rig, k: complex, cells: int = 240, width: float = 1.0, tolerance: float = 1e-6
) -> np.ndarray:
    """Of a medium within the square of this width about the origin, cut into `cells` a side."""
    side = width / cells
    centres = side * (np.arange(cells) + 0.5) - width / 2
    eta = cell_means(contrast, centres)
    filled = eta != 0
    points, strengths = (centres + 1j * centres[:, None])[filled], eta[filled]
    offsets = side * scipy.fft.fftfreq(2 * cells, 1 / (2 * cells))
    kernel = scipy.fft.fft2(_cell_field(k, side, np.hypot(offsets, offsets[:, None])))
    kernel = kernel.astype(np.complex64 if tolerance > 1e-5 else complex)

    def apply(field: np.ndarray) -> np.ndarray:
        currents = np.zeros(eta.shape, kernel.dtype)
        currents[filled] = strengths * field
        return field - scipy.fft.ifft2(kernel * scipy.fft.fft2(currents, kernel.shape))[:cells, :cells][filled]

    operator, fields = scipy.sparse.linalg.LinearOperator(2 * points.shape, apply, dtype=complex), []
    for incident in rig.incident(k, points).T:
        field, failed = scipy.sparse.linalg.gmres(operator, incident, rtol=tolerance, restart=200, maxiter=20)
        if failed:
            raise ArithmeticError("GMRES did not converge: the medium scatters too strongly.")
        fields.append(field)
    return _cell_field(k, side, np.abs(rig.receivers[:, None] - points)) * strengths @ np.transpose(fields)


def _cell_field(k: complex, side: float, distance: np.ndarray) -> np.ndarray:
    """k² ∫ G over a cell, at this distance from its centre."""
    radius = side / np.sqrt(np.pi)
    factor = 0.5j * np.pi * k * radius
    outside = factor * jv(1, k * radius) * hankel1(0, k * np.maximum(distance, radius))
    inside = factor * hankel1(1, k * radius) * jv(0, k * np.minimum(distance, radius)) - 1
    return np.where(distance < radius, inside, outside)
