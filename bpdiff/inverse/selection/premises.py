"""What every hypothesis of one selection takes for granted: how the data are read, the polarisation, and the grid."""

import dataclasses
from typing import NamedTuple

import numpy as np

from bpdiff.inverse.instrument import NOTHING, Unknown
from bpdiff.inverse.reading import AS_GIVEN, Reading
from bpdiff.inverse.selection.hypotheses import Task
from bpdiff.physics.acquisition import Acquisition, with_propagation
from bpdiff.physics.refinement import cell_means, refined_medium


class FittingGrid(NamedTuple):
    """A grid to fit on: the stated one, with a `margin` of its pixels on each side, and `factor` times as fine."""

    margin: int = 0
    factor: int = 1

    def width(self, stated: Acquisition) -> float:
        return stated.width * (1 + 2 * self.margin / (stated.grid_size - 1))

    def acquisition(self, stated: Acquisition) -> Acquisition:
        if self == STATED_GRID:
            return stated
        steps = stated.grid_size - 1 + 2 * self.margin
        return dataclasses.replace(stated, width=self.width(stated), grid_size=self.factor * steps + 1)

    def from_stated(self, image: np.ndarray) -> np.ndarray:
        """An image of the stated grid on this one, with empty space in the margin."""
        padded = np.pad(image, self.margin)
        return padded if self.factor == 1 else refined_medium(padded, self.factor)

    def to_stated(self, images: np.ndarray) -> np.ndarray:
        """The means of each channel of `images` over the cells of the stated grid."""
        size = (images.shape[-1] - 1) // self.factor + 1
        inside = (images.ndim - 1) * [slice(self.margin, size - self.margin)]
        return (images if self.factor == 1 else cell_means(images, size, len(inside)))[:, *inside]


STATED_GRID = FittingGrid()


class Premises(NamedTuple):
    """The defaults are the data and the acquisition as they were given."""

    reading: Reading = AS_GIVEN
    polarisation: str | None = None  # in place of the acquisition's
    grid: FittingGrid = STATED_GRID
    unknowns: Unknown = NOTHING  # optional ones that are now required, for a method that does not try them by itself
    propagation: str | None = None  # in place of the camera's

    def acquisition(self, stated: Acquisition) -> Acquisition:
        taken = self.grid.acquisition(self.reading.with_its_pairs(stated))
        taken = with_propagation(taken, self.propagation) if self.propagation else taken
        return dataclasses.replace(taken, polarisation=self.polarisation) if self.polarisation else taken

    def in_polarisation(self, polarisation: str | None) -> "Premises":
        """These premises without a density, which may have stood in for the other polarisation."""
        return self._replace(polarisation=polarisation, unknowns=self.unknowns & ~Unknown.DENSITY)

    def applied(self, task: Task) -> Task:
        """The task as it stands under these premises. Its images have the size of their grid."""
        data, _, request, noise = task.read_as(self.reading)
        acquisition = self.acquisition(task.acquisition)
        if request.background is not None:
            request = dataclasses.replace(request, background=self.grid.from_stated(request.background))
        request = dataclasses.replace(request, required=request.required | self.unknowns)
        return Task(data, acquisition, request.for_acquisition(acquisition), noise)


AS_STATED = Premises()
