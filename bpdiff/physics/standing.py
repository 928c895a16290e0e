"""A detector that moves with the source, as a fixed array of all its positions with a mask of the measured pairs."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Int, Shaped

from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import MAX_ANTENNAS, Acquisition, measured, receivers_move
from bpdiff.physics.antennas import receiver_points

_FEW_PLACES = 1024
CLEAR = 0.51  # widths from the centre, along an axis: self-calibration may yet move the receivers a little


@dataclasses.dataclass(frozen=True)
class Standing:
    """The `acquisition` that stands in for one with a moving detector, and the maps between their data.

    Where `places` is None, it is the original acquisition and both maps are the identity.
    """

    acquisition: Acquisition
    places: Int[np.ndarray, "receiver source"] | None = None  # each pair's receiver in the fixed array

    def spread(self, data: Shaped[np.ndarray, "*batch receiver source"]) -> Shaped[np.ndarray, "*batch place source"]:
        """Moves data from the detector's layout to the fixed array's, with 0 for the pairs that are not measured."""
        return data if self.places is None else _spread(data, self.places)

    def gather(self, data: Shaped[np.ndarray, "*batch place source"]) -> Shaped[np.ndarray, "*batch receiver source"]:
        """Moves data from the fixed array's layout back to the detector's. It undoes `spread`."""
        return data if self.places is None else data[..., self.places, np.arange(data.shape[-1])]


@functools.lru_cache(maxsize=3)
def solvable(acquisition: Acquisition) -> Standing:
    """The acquisition in the form that the solvers take, with a moving detector as a fixed array with a mask.

    A detector with very many positions, all outside the square, is left moving, since `skeleton` compresses it.
    """
    if receivers_move(acquisition):
        points = receiver_points(acquisition).reshape(-1, 2)
        is_outside = acquisition.receiver_kind == "far" or np.abs(points).max(axis=1).min() > CLEAR
        if is_outside and len(np.unique(points, axis=0)) > _FEW_PLACES:
            return Standing(acquisition)
    return standing(acquisition)


@functools.lru_cache(maxsize=3)
def standing(acquisition: Acquisition) -> Standing:
    """A moving detector as fixed receivers with a mask. An acquisition with fixed receivers stays as it is."""
    if not receivers_move(acquisition):
        return Standing(acquisition)
    _, receivers, sources = acquisition.data_shape
    every = np.reshape(acquisition.receivers, (-1, 2))
    points, places = np.unique(every, axis=0, return_inverse=True)
    if (
        np.diff(np.sort(places.reshape(sources, receivers)), axis=1) == 0
    ).any():  # two receivers of one source coincide
        points, places = every, np.arange(len(every))
    if len(points) > MAX_ANTENNAS:
        raise BpdiffError(
            f"The moving receivers stand at {len(points):,} places in all. The limit is {MAX_ANTENNAS:,} where some "
            "are in the imaged square or at its edge, and for the latent 'fbp'. Narrow the square, propagate the field "
            "outwards, or keep fewer sources or receivers: two a wavelength are enough."
        )
    places = places.reshape(sources, receivers).T
    mask = _spread(measured(acquisition), places)
    return Standing(dataclasses.replace(acquisition, receivers=points, mask=mask), places)  # type: ignore[arg-type]


def _spread(data: np.ndarray, places: Int[np.ndarray, "receiver source"]) -> np.ndarray:
    spread = np.zeros((*data.shape[:-2], places.max() + 1, data.shape[-1]), data.dtype)
    spread[..., places, np.arange(data.shape[-1])] = data
    return spread
