"""Detail inside a body that is finer than the waves resolve, and what it means for the error bars.

Of an inclusion under half a wavelength across, the data fix little more than its contrast times its area. The network
draws it wide and faint every time, though it may as well be small and strong. So wherever the estimate shows such a
bump or dip, the samples get a discrepancy of about the body's own contrast, of which only what the data cannot see is
kept. An object alone in empty space needs none, since the network knows that the space around it is empty.

All lengths here are in shortest wavelengths. The constants were chosen on validation scenes of `benchmarks.inclusions`
and `benchmarks.off_grid`.
"""

import numpy as np
import scipy.ndimage
from jaxtyping import Bool

from bpdiff.methods.gauss_newton.discrepancy import Discrepancy, cycles_a_pixel, of_unit_variance, pixels_a_wavelength
from bpdiff.metrics.regions import scatterers
from bpdiff.physics.acquisition import Acquisition
from bpdiff.typing import Image, Samples

_LONGEST = 0.6  # a bump that is longer in any direction is resolved, or is a wall or a layer
_DIRECTIONS = 8  # in which that is tried
_DEPTH = 0.15  # nearer to a body's edge, a bump is part of that edge
_FAINTEST = 0.04  # of the body's contrast: the estimate of a uniform body has ripples of up to half of this
_AMPLITUDE = 2.0  # times the body's contrast, before the data take out the part that they see
_CORRELATION = 0.07  # the radius of the smallest inclusion that is allowed for
_PIXEL_SMOOTHING = 0.7  # pixels: it takes out the steps of an edge that crosses the grid
_SOFTENING = 0.04  # of the envelope's rim
_TOLERANCE = 0.01  # of conjugate gradients: the discrepancy is large, so little of what the data see may be left
_DEVIATIONS = 3  # a shallower valley may be noise
_EDGE = 2  # pixels that a blurred edge takes, where a gap between two objects would pass for a valley


def of_inclusions(medium: Image, acquisition: Acquisition) -> Discrepancy:
    """The discrepancy whose envelope is 2 h d² / (d² + (0.04 h)²), for a bump or dip d in a body of contrast h."""
    wavelength = pixels_a_wavelength(acquisition)
    heights = scipy.ndimage.gaussian_filter(np.abs(medium, dtype=float), _PIXEL_SMOOTHING)
    bodies = _without_spots(heights, _LONGEST * wavelength) + np.finfo(np.float32).tiny
    inside = scipy.ndimage.grey_erosion(bodies, footprint=_disc(_DEPTH * wavelength))
    spots = np.abs(heights - bodies) * (inside / bodies) ** 2  # the last factor falls to 0 at a body's edge
    envelope = _AMPLITUDE * inside * spots**2 / (spots**2 + (_FAINTEST * inside) ** 2)
    colour = of_unit_variance(np.exp(-2 * (np.pi * _CORRELATION * wavelength * cycles_a_pixel(medium.shape)) ** 2))
    return Discrepancy(scipy.ndimage.gaussian_filter(envelope, _SOFTENING * wavelength), colour, _TOLERANCE)


def textured_share(samples: Samples, acquisition: Acquisition) -> float:
    """The share of the scatterers' area in valleys that are under half a wavelength wide, and over 3σ deep.

    A body with that much detail at the limit of resolution has more beyond it, which the network leaves out. Uniform
    bodies have no such valleys, and an inclusion lies within its own error bars.
    """
    heights = np.abs(samples.mean(0))
    bodies = scatterers(heights)
    spread = np.sqrt(scipy.ndimage.median_filter(samples.var(0, ddof=1), 3))  # steadier, where the samples are few
    depths = scipy.ndimage.grey_closing(heights, footprint=_disc(pixels_a_wavelength(acquisition) / 4)) - heights
    in_valleys = (depths > _DEVIATIONS * spread) & scipy.ndimage.binary_erosion(bodies, iterations=_EDGE)
    return float(in_valleys.sum() / bodies.sum())


def _without_spots(heights: Image, length: float) -> Image:
    """The image with every dip filled and every bump cut off that holds no straight line of this `length` in pixels.

    These are the closing and the opening of mathematical morphology. Edges, walls and layers stay as they are.
    """
    offsets = _offsets(length / 2 + 0.5)
    turned = (offsets * np.exp(-1j * np.pi * index / _DIRECTIONS) for index in range(_DIRECTIONS))
    lines = [(np.abs(points.imag) < 0.5) & (np.abs(points) <= length / 2 + 0.5) for points in turned]
    filled = np.min([scipy.ndimage.grey_closing(heights, footprint=line) for line in lines], axis=0)
    return np.max([scipy.ndimage.grey_opening(filled, footprint=line) for line in lines], axis=0)


def _disc(radius: float) -> Bool[np.ndarray, "side side"]:
    """The pixels whose centres lie within a third of a pixel of a disc with this radius in pixels."""
    return np.abs(_offsets(radius + 1 / 3)) <= radius + 1 / 3


def _offsets(reach: float) -> np.ndarray:
    """x + iy of the pixels up to `reach` from the central one, along each axis."""
    steps = np.arange(-int(reach), int(reach) + 1)
    return steps + 1j * steps[:, None]
