"""A camera's pixels as receivers of the whole wave equation. Each is a sum of far-field receivers."""

from typing import Any

import numpy as np

from bpdiff.physics import antennas
from bpdiff.physics.low_rank import Antennas, skeleton
from bpdiff.physics.optics.window import Window
from bpdiff.physics.products import gram, mixed, single

_UNSEEN = 1e-3  # of the largest singular value: a combination of far fields that the pixels do not tell apart


def pixel_antennas(window: Window) -> Antennas:
    """The pixels of every view, as combinations of a few plane waves."""
    acquisition, (views, _) = window.acquisition, window.beams.shape
    x, z = np.moveaxis(window.wavevectors() / window.k + window.beams[:, None], -1, 0)
    y = np.broadcast_to(window.kappas[1][window.passed[1]] / window.k, x.shape)
    directions = np.stack([x, y, z] if acquisition.grid.dimensions == 3 else [x, z], axis=-1).reshape(x.size, -1)
    places = antennas.pixel_positions(acquisition.grid_size, dimensions=acquisition.grid.dimensions)
    places = places + np.divide(acquisition.centre, acquisition.width)[:, None]

    def waves(which: Any, points: Any) -> np.ndarray:
        return antennas.plane_waves(-directions[which], acquisition.grid_size, window.omega, places[:, points])

    of_directions, fields = skeleton(waves, len(directions), acquisition.grid.shape, acquisition.grid.size)
    transfer, by_view = single(window.transfer()), of_directions.reshape(views, -1, len(fields))
    weights = np.stack([window.pictures_of_waves(transfer * own.T) for own in by_view])
    # The pixels see only some combinations of those plane waves. Orthonormal weights keep just these.
    powers, vectors = np.linalg.eigh(gram(weights.reshape(-1, len(fields)).T).conj())
    is_seen = powers > _UNSEEN**2 * powers[-1]
    vectors, sizes = vectors[:, is_seen], np.sqrt(powers[is_seen])
    return Antennas(weights @ single(vectors / sizes), mixed(single((vectors * sizes).conj().T), fields))
