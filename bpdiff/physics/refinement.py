"""Finer grids for media whose waves the stated grid does not resolve.

An acquisition guarantees four points a wavelength in the background. Inside a medium the wavelength is shorter by
√(1 + η), and where the density jumps, so does the gradient of the field. A grid that is `factor` times as fine keeps
every point of the stated one. Each stated pixel is taken to hold the medium's mean over its cell.
"""

import copy
import functools
import itertools

import numpy as np
import scipy.interpolate
import scipy.ndimage
from jaxtyping import Float

from bpdiff.physics.acquisition import Acquisition, is_volume, wavelengths_across
from bpdiff.physics.antennas import receiver_points
from bpdiff.physics.green.stencil import ORDERS, phase_lag
from bpdiff.physics.grid import along_each_axis
from bpdiff.typing import Contrast, Image

# Each grid is at least 1.5 times as fine as the last. Even an error of first order in the spacing is then at most twice
# the change from one to the next, so a change of 1.5% leaves the field within 3% of the converged one.
FACTORS = (2, 3, 5, 8, 12, 18)
CONVERGED = 0.015
MOST_LAG = 0.5  # radians by which the stencil's wave may stray from the true one across the square

_MOST_STRAIN = 2.0  # up to this `_strain`, discs and smooth bumps err by 3% or less
_STEEPEST_EDGE = 2.0  # the ratio of the densities at an edge, up to which discs err by 3% or less
_PAPERS_CONTRAST = 1.0  # the peak of its phantoms and brain slices. Its squares exceed that on a few pixels alone
_PAPERS_POINTS = 8  # a wavelength at its highest frequency: 80 points, and 10 wavelengths
_EDGE_SHARE = 0.8  # of the range of 5 × 5 pixels that the middle 3 × 3 span: 1 at a sharp edge, and 0.5 on a slope
_SWEEPS = 30  # that restore the pixels' means, after which further ones change next to nothing


def may_need_refinement(
    contrast: Contrast, density: Image | None, acquisition: Acquisition, frequency_index: int
) -> bool:
    """Whether the stated grid could err by over 3% for this medium at one frequency. It costs no solve."""
    omega = 2 * np.pi * wavelengths_across(acquisition)[frequency_index]
    strays = not is_volume(acquisition) and phase_lag(acquisition.grid_size, omega, max(ORDERS)) > MOST_LAG
    return strays or coarseness(contrast, density, acquisition, frequency_index) > 1


def coarseness(contrast: Contrast, density: Image | None, acquisition: Acquisition, frequency_index: int) -> float:
    """How coarse the grid is for the medium. Up to 1 the data err by 3% or less, and at 5 by about 10%.

    The paper defines its data by the stencil on the stated grid. So on its ring and at its sampling, only what
    exceeds its own contrasts counts.
    """
    omega, strength = 2 * np.pi * wavelengths_across(acquisition)[frequency_index], np.abs(contrast)
    if acquisition.polarisation == "TE":
        density = np.abs(1 + contrast)
    if density is None:
        allowed = _PAPERS_CONTRAST * _is_as_in_paper(acquisition, frequency_index)
        return _strain(np.maximum(strength - allowed, 0), omega) / _MOST_STRAIN
    steepness = np.max(scipy.ndimage.maximum_filter(density, 3) / scipy.ndimage.minimum_filter(density, 3))
    return max(_strain(np.maximum(strength, np.abs(density - 1)), omega) / _MOST_STRAIN, steepness / _STEEPEST_EDGE)


def _is_as_in_paper(acquisition: Acquisition, frequency_index: int) -> bool:
    """Whether the receivers lie on the circle that touches the square, and the grid is as fine as the paper's."""
    is_as_fine = _PAPERS_POINTS * wavelengths_across(acquisition)[frequency_index] <= acquisition.grid_size
    radii = np.linalg.norm(receiver_points(acquisition), axis=-1)
    return (
        is_as_fine and not is_volume(acquisition) and acquisition.receiver_kind == "point" and np.allclose(radii, 0.5)
    )


def _strain(strength: Image, omega: float) -> float:
    """Σ (kh)³ |η|² along the worst line of the grid, where h is the spacing.

    A pixel delays the wave by about kh η, and the grid misses a share of about (kh)² η of that.
    """
    squares = strength.astype(float) ** 2
    return float((omega / (len(strength) - 1)) ** 3 * max(squares.sum(axis).max() for axis in range(squares.ndim)))


def finer_acquisition(acquisition: Acquisition, factor: int) -> Acquisition:
    """The acquisition on a grid that is `factor` times as fine. Memory alone limits its size."""
    finer = copy.copy(acquisition)
    vars(finer)["grid_size"] = factor * (acquisition.grid_size - 1) + 1
    return finer


def cell_means(images: np.ndarray, grid_size: int, dimensions: int = 2) -> np.ndarray:
    """The means of `images` over the cells of a coarser grid of the same square or cube."""
    return along_each_axis(_overlaps(grid_size, images.shape[-1]).astype(np.float32), images, dimensions)


def refined_medium(image: Contrast, factor: int) -> np.ndarray:
    """An image on the finer grid whose `cell_means` are the given pixels.

    It is a cubic spline where the medium is smooth, and has a sharp edge within each cell that an edge cuts. No value
    lies outside the range of the neighbouring pixels, so empty space stays empty, and 1 + η and ρ stay positive. Linear
    interpolation would blur every edge, and make the data of a strong disc err by 20%.
    """
    if np.iscomplexobj(image):
        return refined_medium(image.real, factor) + 1j * refined_medium(image.imag, factor)
    n, resampled = len(image), functools.partial(along_each_axis, dimensions=image.ndim)
    places = np.arange(factor * (n - 1) + 1) / factor
    spline = scipy.interpolate.CubicSpline(np.arange(n), np.eye(n))(places)
    linear, means = (1 - np.abs(places[:, None] - np.arange(n))).clip(0), _overlaps(n, len(places))

    def least_of_cells(values: Image) -> np.ndarray:
        """Each fine point's value, which on the border between cells is the least of theirs."""
        cells = np.ceil(places - 0.5).astype(int), np.floor(places + 0.5).astype(int)
        return np.minimum.reduce([values[np.ix_(*own)] for own in itertools.product(cells, repeat=image.ndim)])

    near, far = (scipy.ndimage.morphological_gradient(image, size) for size in (3, 5))
    sharpness = np.clip((near / np.where(far > 0, far, 1) - _EDGE_SHARE) / (1 - _EDGE_SHARE), 0, 1)
    lowest = -least_of_cells(-scipy.ndimage.minimum_filter(image, 3))
    highest = least_of_cells(scipy.ndimage.maximum_filter(image, 3))
    # Steepened about the middle of its range and then clipped, an edge is one fine pixel wide.
    middle = (lowest + highest) / 2
    fine = middle + (1 + (factor - 1) * least_of_cells(sharpness)) * (resampled(spline, image) - middle)
    for _ in range(_SWEEPS):
        fine += resampled(linear, image - resampled(means, fine.clip(lowest, highest)))
    return fine.clip(lowest, highest).astype(np.float32)


def _overlaps(coarse: int, fine: int) -> Float[np.ndarray, "coarse fine"]:
    """The share of each coarse cell, along one axis, that each fine cell covers."""
    distances = np.abs(np.linspace(0, 1, coarse)[:, None] - np.linspace(0, 1, fine))
    lengths = np.clip((1 / (coarse - 1) + 1 / (fine - 1)) / 2 - distances, 0, 1 / (fine - 1))
    return lengths / lengths.sum(1, keepdims=True)
