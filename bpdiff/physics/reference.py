"""A recording without the target that may yet hold a known medium, such as a container."""

import dataclasses
from typing import Any

from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.forward import simulate
from bpdiff.physics.inputs import checked_background
from bpdiff.physics.intensities import Intensities
from bpdiff.typing import Data


def echoes_of(background: ArrayLike, acquisition: Acquisition) -> Data:
    """The scattered field of the known medium."""
    if acquisition.polarisation is None:
        raise BpdiffError('The echoes of the background depend on the polarisation. State it, as "TM" or "TE".')
    with_phase = dataclasses.replace(acquisition, detector="field")
    return simulate(checked_background(background, acquisition), with_phase, solver="host")


def relative_to_empty_rig(data: Any, acquisition: Acquisition, background: ArrayLike | None) -> Any:
    """`Intensities` with the background taken out of `incident`, if that holds it. Other data stay as they are."""
    if background is None or not isinstance(data, Intensities):
        return data
    return data.beside_empty_rig(echoes_of(background, acquisition), acquisition)
