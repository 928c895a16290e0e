"""The signs that an image has outgrown its grid: it ends at the edge, or its waves are too short for the spacing."""

import math

import numpy as np
import scipy.ndimage

from bpdiff.inverse.selection.premises import FittingGrid
from bpdiff.physics.acquisition import Acquisition, at_frequencies
from bpdiff.physics.antennas import has_many_places, receiver_points
from bpdiff.physics.forward import modelled_data
from bpdiff.physics.materials import contrast_at, loss_factor
from bpdiff.physics.products import energy
from bpdiff.physics.refinement import coarseness, finer_acquisition, refined_medium
from bpdiff.physics.waves import takes_slices
from bpdiff.typing import Contrast, Image, Images

_STRONG = 0.25  # of the image's peak, over three neighbouring pixels of its edge. Noise seldom reaches that
_CLEAR = 0.51  # widths from the centre, along an axis: self-calibration may yet move the receivers a little
_WIDEST = 2.2  # times the stated width. A target that lies further out is another target
_WORTH_A_CHECK = 4  # `coarseness`, below which the grid's error harms an image less than its pixels do


def reaches_the_edge(stack: Images) -> bool:
    """Whether the medium, in any of its images, is still strong at the edge of the square."""
    size = np.abs(stack).sum(0)
    faces = [size.take(end, axis) for axis in range(size.ndim) for end in (0, -1)]
    edges = scipy.ndimage.uniform_filter(faces, 3, axes=range(1, size.ndim))
    return bool(edges.max() > _STRONG * scipy.ndimage.uniform_filter(size, 3).max())


def share_in_margin(stack: Images, margin: int) -> float:
    """The share of the images' energy that lies within `margin` pixels of the edge."""
    return 1 - energy(stack[:, *(stack.ndim - 1) * [slice(margin, -margin)]]) / energy(stack) if stack.any() else 0.0


def wider_grid(grid: FittingGrid, stated: Acquisition, widening: float) -> FittingGrid | None:
    """The `grid` with a margin that makes it about `widening` times as wide, or None if there is no room for one.

    A receiver inside the square is modelled less exactly, so the margin first stops short of the nearest one outside.
    It always stops short of a moving detector with many places.
    """
    steps, are_many = stated.grid_size - 1, has_many_places(stated)
    margin = min(grid.margin + math.ceil((widening - 1) / 2 * steps), math.floor((_WIDEST - 1) / 2 * steps))
    if stated.receiver_kind == "point":
        widths = np.abs(receiver_points(stated)).max(-1) / (_CLEAR if are_many else 0.5)  # of a square that meets each
        distances = steps * (widths - 1) / 2  # in pixels beyond the stated edge
        clear = math.ceil(distances[distances > grid.margin].min(initial=margin + 1)) - 1
        margin = min(margin, clear) if clear > grid.margin or are_many else margin
    return grid._replace(margin=margin) if margin > grid.margin else None


def error_of_grid(contrast: Contrast, density: Image | None, acquisition: Acquisition) -> float:
    """The share by which the medium's data at the highest frequency change on a grid that is twice as fine.

    It is 0, and costs no solve, unless the grid is plainly coarse for the medium's waves. Multi-slice propagation
    follows only their envelope.
    """
    if takes_slices(acquisition):
        return 0.0
    highest = at_frequencies(acquisition, [len(acquisition.frequencies) - 1])
    contrast = contrast_at(contrast, loss_factor(acquisition, highest.frequencies[0]))
    if coarseness(contrast, density, highest, 0) <= _WORTH_A_CHECK:
        return 0.0
    coarse = modelled_data(contrast, highest, density)
    fine = modelled_data(
        refined_medium(contrast, 2),
        finer_acquisition(highest, 2),
        None if density is None else refined_medium(density, 2),
    )
    return math.sqrt(energy(coarse - fine) / energy(fine))
