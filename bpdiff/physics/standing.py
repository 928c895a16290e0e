"""A detector that moves with the source, as receivers that stand at all its places and hear one source each."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Int, Shaped

from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import MAX_ANTENNAS, Acquisition, measured, receivers_move
from bpdiff.physics.antennas import receiver_points

_FEW_PLACES = 1024
_CLEAR = 0.51  # widths from the centre, along an axis: self-calibration may yet move the receivers a little


@dataclasses.dataclass(frozen=True)
class Standing:
    """`acquisition` is the equivalent one. Receivers that do not move are their own."""

    acquisition: Acquisition
    places: Int[np.ndarray, "receiver source"] | None = None  # which of its receivers each pair has

    def spread(self, data: Shaped[np.ndarray, "*batch receiver source"]) -> Shaped[np.ndarray, "*batch place source"]:
        """From the detector's layout to the equivalent one, with 0 for the pairs that are not measured."""
        return data if self.places is None else _spread(data, self.places)

    def gather(self, data: Shaped[np.ndarray, "*batch place source"]) -> Shaped[np.ndarray, "*batch receiver source"]:
        """And back."""
        return data if self.places is None else data[..., self.places, np.arange(data.shape[-1])]


@functools.lru_cache(maxsize=3)
def solvable(acquisition: Acquisition) -> Standing:
    """What the solvers take. A detector with many places, all outside the square, stays as it is: see `skeleton`."""
    if receivers_move(acquisition):
        points = receiver_points(acquisition).reshape(-1, 2)
        is_outside = acquisition.receiver_kind == "far" or np.abs(points).max(axis=1).min() > _CLEAR
        if is_outside and len(np.unique(points, axis=0)) > _FEW_PLACES:
            return Standing(acquisition)
    return standing(acquisition)


@functools.lru_cache(maxsize=3)
def standing(acquisition: Acquisition) -> Standing:
    if not receivers_move(acquisition):
        return Standing(acquisition)
    _, receivers, sources = acquisition.data_shape
    every = np.reshape(acquisition.receivers, (-1, 2))
    points, places = np.unique(every, axis=0, return_inverse=True)
    if (np.diff(np.sort(places.reshape(sources, receivers)), axis=1) == 0).any():  # two that hear one source coincide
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
