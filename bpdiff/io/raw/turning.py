"""Whether a sinogram's views agree with the stated turn: with its sense, and with the place of its axis.

A full turn measures each of the medium's wavevectors twice. So no medium at all fits pictures whose turn is misstated,
and a least-squares fit of Rytov's approximation shows that. It takes the pictures' sums along the axis, which are the
sinogram of a plane, and so costs next to nothing.
"""

import numpy as np
import scipy.ndimage
import scipy.sparse.linalg
from jaxtyping import Complex, Float

from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import MAX_GRID_SIZE, Acquisition
from bpdiff.physics.antennas import angular_frequency
from bpdiff.physics.camera import Camera, centred
from bpdiff.physics.optics.diffraction import Diffraction
from bpdiff.physics.optics.window import Window

Logarithms = Complex[np.ndarray, "view column"]  # log(u / u_inc)

_POOR_FIT = 0.05  # of the norm: Rytov's approximation leaves a few percent by itself
_DECISIVE = 0.6  # the ratio of two residuals that decides
_ITERATIONS = 40  # of least squares
_CORE = 0.2  # of the deepest shadow: only deeper pixels count for its centroid, since a background may be uneven


def offset_of_axis(logarithms: Logarithms, angles: Float[np.ndarray, " view"], pixel: float) -> float:
    """The pixels by which the axis lies off the pictures' middle, or 0 unless that decisively fits better.

    `pixel` is in wavelengths. It raises if the object decisively turns the other way.
    """
    if not (stated := _unexplained(logarithms, angles, pixel)) > _POOR_FIT:
        return 0.0
    offset = _middle_of_sway(np.abs(logarithms.imag), angles)
    shifted = scipy.ndimage.shift(logarithms, (0, -offset), mode="nearest")
    on_axis, reversed_ = (_unexplained(shifted, turns, pixel) for turns in (angles, -angles))
    if reversed_ < _DECISIVE * min(stated, on_axis):
        remedy = (
            "Conjugate the fields, whose phase is negative too" if logarithms.imag.mean() < 0 else "Negate the angles"
        )
        raise BpdiffError(
            f"The views fit an object that turns the other way: they leave a residual of {reversed_:.0%} then, and of "
            f"{stated:.0%} as stated. {remedy}, or mirror the pictures' columns."
        )
    return offset if on_axis < _DECISIVE * stated else 0.0


def _middle_of_sway(depths: Float[np.ndarray, "view column"], angles: np.ndarray) -> float:
    """The shadow's centroid moves as c + a cos φ + b sin φ, where c is the axis."""
    core = np.maximum(depths - _CORE * depths.max(1, keepdims=True), 0) + np.finfo(np.float32).tiny
    centroids = core @ centred(depths.shape[1], 1) / core.sum(1)
    return float(np.linalg.lstsq(np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1), centroids)[0][0])


def _unexplained(logarithms: Logarithms, angles: np.ndarray, pixel: float) -> float:
    """The share of their norm that the best lossless medium leaves."""
    count, beams = logarithms.shape[1], np.stack([-np.sin(angles), np.cos(angles)], axis=1)
    size = int(np.clip(2 * count, 8, MAX_GRID_SIZE))
    plane = Acquisition(
        frequencies=[1], sources=beams, camera=Camera((count,), pixel), grid_size=size, width=count * pixel
    )
    diffraction = Diffraction(Window(plane, angular_frequency(plane, 1)))

    def forward(eta: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(diffraction(eta.reshape(size, size))).ravel().view(np.float32)

    def adjoint(parts: np.ndarray) -> np.ndarray:
        return diffraction.adjoint(parts.astype(np.float32).view(np.complex64).reshape(count, -1)).real.ravel()

    data = np.ascontiguousarray(logarithms.T, np.complex64).ravel().view(np.float32)
    operator = scipy.sparse.linalg.LinearOperator((len(data), size**2), forward, adjoint, dtype=np.float32)
    return float(scipy.sparse.linalg.lsqr(operator, data, iter_lim=_ITERATIONS)[3] / (np.linalg.norm(data) or 1))
