"""Antennas on one line cannot tell its two sides apart: a medium and its mirror image give them the same data."""

import numpy as np

from bpdiff.physics.acquisition import Acquisition, wavelengths_across
from bpdiff.typing import Image

_STRAIGHT = 0.01  # wavelengths: an antenna so near the line hears the two sides a few degrees apart
_CLEAR_SHARE = 0.1  # of the image's norm

_MIRRORED = (
    "All antennas lie on one line through the imaged square, so the data cannot tell its sides apart. Each object may "
    "be on either side, or shared between them, and no error bar shows that. Move the square to the target's side with "
    "`centre`, or add an antenna off the line."
)


def mirror_ambiguity(eta: Image, acquisition: Acquisition) -> list[str]:
    """A warning if a clear share of the image has a mirror image in the square that no antenna could tell from it."""
    places, directions = _places_and_directions(acquisition)
    origin = places.mean(0) if len(places) else np.array(acquisition.centre)
    # A plane wave or a far receiver is symmetric about the line if it runs along it, all across the square.
    offsets = np.concatenate([places - origin, acquisition.width * directions])
    normal = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
    wavelength = acquisition.width / wavelengths_across(acquisition).max()
    if np.abs(offsets @ normal).max() > _STRAIGHT * wavelength:
        return []
    pixels = np.stack(np.meshgrid(acquisition.x, acquisition.y), axis=-1)
    heights = (pixels - origin) @ normal
    mirrored = pixels - 2 * heights[..., None] * normal
    has_image = (np.abs(mirrored - acquisition.centre) <= acquisition.width / 2).all(-1)
    is_resolved = 2 * np.abs(heights) > wavelength / 2
    image = eta.astype(float)
    return [_MIRRORED] * bool(np.linalg.norm(image[has_image & is_resolved]) > _CLEAR_SHARE * np.linalg.norm(image))


def _places_and_directions(acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
    """The positions of line sources and point receivers, and the directions of the other antennas, as rows (x, y)."""
    rows = [np.reshape(antennas, (-1, 2)) for antennas in (acquisition.sources, acquisition.receivers)]
    are_placed = [acquisition.source_kind == "line", acquisition.receiver_kind == "point"]
    is_placed = np.repeat(are_placed, [len(own) for own in rows])
    return np.concatenate(rows)[is_placed], np.concatenate(rows)[~is_placed]
