"""The ways in which the array in a file can differ from bpdiff's conventions."""

import dataclasses
from typing import NamedTuple

import numpy as np

from bpdiff.physics.acquisition import Acquisition, has_transceivers, measured, other_time_convention, receivers_move

# What a misreading adds to the score's K. It is a little cheaper than a gain, since the conjugated data of a weak
# target are nearly its mirror image's times one.
_MISREADING = 0.9


class Reading(NamedTuple):
    """One way to read the array. Reading it twice in that way gives back what was in the file."""

    conjugated: bool = False
    transposed: bool = False

    def of(self, values: np.ndarray) -> np.ndarray:
        """Data (..., receiver, source) read in this way, or any array of their shape, such as their noise."""
        values = np.ascontiguousarray(values.swapaxes(-1, -2)) if self.transposed else values
        return values.conj() if self.conjugated and np.iscomplexobj(values) else values

    def with_its_pairs(self, acquisition: Acquisition) -> Acquisition:
        """The acquisition with the mask of the data as they are read."""
        if not self.transposed:
            return acquisition
        return dataclasses.replace(acquisition, mask=self.of(measured(acquisition)))  # type: ignore[arg-type]

    def then(self, other: "Reading") -> "Reading":
        return Reading(self.conjugated != other.conjugated, self.transposed != other.transposed)

    @property
    def assumptions(self) -> float:
        return _MISREADING + (1 - _MISREADING) * all(self) if any(self) else 0.0

    @property
    def name(self) -> str:
        return " and ".join(["conjugated"] * self.conjugated + ["transposed"] * self.transposed)

    def remedy(self, acquisition: Acquisition) -> str:
        """What to change, so that the data need no such reading."""
        remedies = [f'set time_convention = "{other_time_convention(acquisition)}"'] * self.conjugated
        remedies += ["swap sources and receivers: arrays are (frequency, receiver, source)"] * self.transposed
        return ", and ".join(remedies)

    def notes(self, acquisition: Acquisition) -> list[str]:
        """What the report of an inversion says, if the data have decided on this reading."""
        conjugated = f"took the time convention {other_time_convention(acquisition)}, since none was stated"
        transposed = "took the array to be transposed, as (frequency, source, receiver)"
        return [conjugated] * self.conjugated + [transposed] * self.transposed


AS_GIVEN = Reading()


def other_readings(acquisition: Acquisition) -> list[Reading]:
    """The ways in which the data may have been misread. Reciprocal data, of transceivers, equal their transpose.

    Intensities equal their conjugate.
    """
    if acquisition.camera:
        return []
    is_square = len(acquisition.receivers) == len(acquisition.sources) and not receivers_move(acquisition)
    transposed = [Reading(False, True), Reading(True, True)] if is_square and not has_transceivers(acquisition) else []
    return [Reading(conjugated=True), *transposed] if acquisition.detector == "field" else transposed[:1]
