"""A hypothesis about a measurement: an equation, the instrument's free parts, its faulty antennas, and a start."""

import dataclasses
from typing import NamedTuple

import numpy as np

from bpdiff.inverse.instrument import Instrument, Unknown, names_of
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import Noise
from bpdiff.inverse.reading import Reading
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.reduction import Selection, resampled
from bpdiff.inverse.wiring import Wiring
from bpdiff.physics.acquisition import Acquisition, measured
from bpdiff.physics.equations.density import equation_for
from bpdiff.physics.equations.scalar import Scalar
from bpdiff.typing import Contrast, Images, Measurement


class Task(NamedTuple):
    """One measurement to invert. `noise` is the user's, or else white and of unknown level."""

    data: Measurement
    acquisition: Acquisition
    request: Request
    noise: Noise = Noise()

    @classmethod
    def of(cls, data: Measurement, acquisition: Acquisition, request: Request) -> "Task":
        return cls(data, acquisition, request, Noise() if request.noise is None else Noise.given(request.noise, data))

    def read_as(self, reading: Reading) -> "Task":
        """The task with its data read in another way. Whatever was given for each datum goes with it."""
        data, acquisition, request, noise = self
        if request.noise is not None:
            request = dataclasses.replace(request, noise=reading.of(request.noise))
        if noise.weights is not None:
            noise = dataclasses.replace(noise, weights=reading.of(noise.weights))
        return Task(reading.of(data), reading.with_its_pairs(acquisition), request, noise)


@dataclasses.dataclass(frozen=True, eq=False)
class Start:
    """Where a fit starts: a `Likelihood.stack` on any grid of the square, with its `Instrument.lengths` and its gain.

    With a `sign` of 1 or −1, Re η keeps to that side of the background until the last steps.
    """

    eta: Images | None = None
    sign: int = 0
    lengths: np.ndarray | None = None
    gain: complex = 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Faults:
    """The antennas' faults: how they are really wired, and the noise weights that the data then call for."""

    wiring: Wiring | None = None
    weights: np.ndarray | None = None

    def applied(self, task: Task) -> tuple[Measurement, Noise]:
        """The task's data with the wiring repaired, and its noise model with these weights."""
        data, weights = task.data, task.noise.weights
        if self.wiring:
            heard = measured(task.acquisition)
            moved = self.wiring.by_antenna(heard if weights is None else heard * weights)
            data, weights = heard * self.wiring.repaired(data), np.where(heard, moved, 1).astype(np.float32)
        if self.weights is not None:
            weights = self.weights if weights is None else weights * self.weights
        return data, dataclasses.replace(task.noise, weights=None if np.all(weights == 1) else weights)


EMPTY_SPACE, POSITIVE, NEGATIVE = Start(), Start(sign=1), Start(sign=-1)
NO_FAULTS = Faults()


class Hypothesis(NamedTuple):
    """What one fit assumes. Starts and faults are compared by identity, so equal hypotheses hold the same objects."""

    free: Unknown
    start: Start = EMPTY_SPACE
    faults: Faults = NO_FAULTS
    polarisation: str | None = None  # in place of the acquisition's

    def in_other_polarisation(self, task: Task) -> "Hypothesis":
        """This hypothesis with TM and TE exchanged, from empty space and without a density.

        TE waves have no density, and a start that was found for one polarisation does not suit the other.
        """
        is_te = (self.polarisation or task.acquisition.polarisation) == "TE"
        return self._replace(free=self.free & ~Unknown.DENSITY, start=EMPTY_SPACE, polarisation="TM" if is_te else "TE")

    def taken(self, acquisition: Acquisition) -> Acquisition:
        """The acquisition with the polarisation that this hypothesis assumes."""
        return dataclasses.replace(acquisition, polarisation=self.polarisation) if self.polarisation else acquisition

    def equation(self, acquisition: Acquisition, background: Contrast | None) -> Scalar:
        kind = equation_for(self.polarisation or acquisition.polarisation, Unknown.DENSITY in self.free)
        return kind(acquisition, Unknown.ABSORPTION in self.free, background)

    def likelihood(self, task: Task) -> Likelihood:
        """The likelihood of `task` under this hypothesis, at its start, with no frequency included yet."""
        start, acquisition = self.start, task.acquisition
        instrument = Instrument.perfect(acquisition, self.free)
        if start.lengths is not None:
            instrument.lengths[instrument.free_lengths] = start.lengths[instrument.free_lengths]
        if Unknown.GAINS in self.free:
            instrument.gains[:] = start.gain
        equation = self.equation(acquisition, task.request.background)
        eta = equation.images(None if start.eta is None else resampled(start.eta, acquisition.grid_size))
        data, noise = self.faults.applied(task)
        return Likelihood(data, instrument, equation, eta, noise)

    def assumes(self) -> list[str]:
        return [f"{self.polarisation} waves"] * bool(self.polarisation) + names_of(self.free)

    def __str__(self) -> str:
        parts = self.assumes() + ["faulty antennas"] * (self.faults is not NO_FAULTS)
        return (" and ".join(parts) or "the stated instrument") + " from another start" * (
            self.start is not EMPTY_SPACE
        )


def part_of(task: Task, faults: Faults, selection: Selection) -> Task:
    """The `selection` of a task's data as a small task of its own, with `faults` already mended."""
    data, noise = faults.applied(task)
    weights = None if noise.weights is None else selection.of(noise.weights)
    white = None if noise.white is None else noise.white[selection.frequencies]
    known = task.request.background
    known = None if known is None else resampled(known[None], selection.grid_size)[0]
    request = dataclasses.replace(task.request, background=known, penalty=None)  # a user's may work on one grid only
    return Task(*selection.apply(data, task.acquisition), request, Noise(weights, white))
