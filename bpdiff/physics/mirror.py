"""Antennas on one line cannot tell its two sides apart: a medium and its mirror image give them the same data.

In a volume, the same holds for antennas in one plane.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float

from bpdiff.physics.acquisition import Acquisition, wavelengths_across
from bpdiff.typing import Image, Media

_STRAIGHT = 0.01  # wavelengths: an antenna so near the line hears the two sides a few degrees apart
_CLEAR_SHARE = 0.1  # of an image's norm: less is within the errors of a fit


class Mirror(NamedTuple):
    """The reflection in the antennas' line.

    Attributes:
        places: the indices along each axis of each pixel's mirror image.
        is_resolved: whether a pixel is so far from the line that the waves would tell it from its image elsewhere.
    """

    places: Float[np.ndarray, "axis *z y x"]
    is_resolved: Bool[np.ndarray, "*z y x"]

    @classmethod
    def of(cls, acquisition: Acquisition) -> "Mirror | None":
        """None unless all antennas lie on one line, or in one plane of a volume."""
        if acquisition.camera:
            return None
        places, directions = _places_and_directions(acquisition)
        origin = places.mean(0) if len(places) else np.array(acquisition.centre)
        # A plane wave or a far receiver is symmetric about the line if it runs along it, all across the square.
        offsets = np.concatenate([places - origin, acquisition.width * directions])
        normal = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
        wavelength = acquisition.width / wavelengths_across(acquisition).max()
        if np.abs(offsets @ normal).max() > _STRAIGHT * wavelength:
            return None
        grid = acquisition.grid
        pixels = np.stack(np.meshgrid(*map(grid.coordinates, grid.axes), indexing="ij")[::-1], axis=-1)
        heights = (pixels - origin) @ normal
        columns_and_rows = (pixels - 2 * heights[..., None] * normal - grid.origin[::-1]) / grid.spacing
        return cls(np.moveaxis(columns_and_rows, -1, 0)[::-1], 2 * np.abs(heights) > wavelength / 2)

    def image_of(self, media: Media) -> Media:
        """The mirror images, interpolated by cubic splines. Beyond the square is empty space."""
        each = media.reshape(-1, *self.is_resolved.shape)
        images = [scipy.ndimage.map_coordinates(one, self.places, mode="grid-constant") for one in each]
        return np.reshape(images, media.shape)

    def is_ambiguous(self, medium: Image) -> bool:
        """Whether a clear share of the medium could as well be at another place in the square."""
        return _is_clear(medium[self._stays_inside & self.is_resolved], medium)

    def keeps_inside(self, medium: Image) -> bool:
        """Whether the mirror image of the whole medium lies in the square."""
        return not _is_clear(medium[~self._stays_inside], medium)

    @property
    def _stays_inside(self) -> Bool[np.ndarray, "*z y x"]:
        return np.logical_and.reduce((self.places >= -0.5) & (self.places <= len(self.is_resolved) - 0.5))


def _is_clear(part: np.ndarray, whole: Image) -> bool:
    return bool(np.linalg.norm(part.astype(complex)) > _CLEAR_SHARE * np.linalg.norm(whole.astype(complex)))


def _places_and_directions(acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the antennas that have one, and the directions of the others, as rows."""
    rows = [
        np.reshape(antennas, (-1, len(acquisition.centre))) for antennas in (acquisition.sources, acquisition.receivers)
    ]
    are_placed = [acquisition.source_kind != "plane", acquisition.receiver_kind == "point"]
    is_placed = np.repeat(are_placed, [len(own) for own in rows])
    return np.concatenate(rows)[is_placed], np.concatenate(rows)[~is_placed]
