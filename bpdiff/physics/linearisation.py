"""One frequency solved about one medium: its predicted data and their Jacobian. It is all that a likelihood sees.

A model of the waves is a subclass, which gives the scattered field. The detector is applied to that here.
"""

import abc
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Complex

from bpdiff.physics.frequency import AtFrequency, Slopes
from bpdiff.typing import Potential

Pairs = Complex[np.ndarray, "receiver source"]


class Linearisation(abc.ABC):
    problem: AtFrequency

    @abc.abstractmethod
    def about(self, eta: Potential) -> Self:
        """The linearisation about another potential `eta`."""

    @abc.abstractmethod
    def scattered_field(self) -> Pairs:
        """For every pair of receiver and source, measured or not."""

    @abc.abstractmethod
    def jacobian_of_field(self, slopes: Sequence[Slopes], weights: Any) -> Any:
        """J of the scattered field, times these weights of the pairs."""

    @property
    @abc.abstractmethod
    def modes_of_field(self) -> float:
        """How many independent complex numbers the measured field of a medium on the grid can hold."""

    @abc.abstractmethod
    def noise_subspace_of_field(self, raw: Pairs) -> tuple[float, float]:
        """The energy of the field `raw` in the combinations of pairs that no medium excites, and their number."""

    @property
    def has_normal_matrix(self) -> bool:
        """Whether `add_normal_matrix` can form JᴴJ."""
        return False

    @property
    def products_a_pixel(self) -> float:
        """About how many multiplications J takes for each pixel. It is infinite where J has no modes to count."""
        return np.inf

    def beyond_modes(self, receiver_gains: np.ndarray, source_gains: np.ndarray) -> Pairs | float:
        """The part of the data that `at_all_pairs` leaves out to save time."""
        return 0.0

    def at_all_pairs(self) -> Pairs:
        """The predicted data for every pair of receiver and source, measured or not."""
        return self.problem.detector.recorded(self.scattered_field())

    def at_antennas(self) -> Pairs:
        """The predicted data, with 0 for the pairs that are not measured."""
        return self.problem.measured * self.at_all_pairs()

    def residual(self, raw: Pairs) -> Pairs:
        """Data minus prediction."""
        return self.problem.measured * raw - self.at_antennas()

    def jacobian(self, slopes: Sequence[Slopes], weights: Any = 1.0) -> Any:
        """J for the channels with these `slopes`, with each measured pair multiplied by its weight."""
        of_field = self.jacobian_of_field(slopes, (self.problem.measured * weights).astype(np.float32))
        return self.problem.detector.jacobian(of_field, self.scattered_field)

    @property
    def excited_modes(self) -> float:
        """How many independent data a medium on the grid can give. A complex mode fills two real data."""
        if self.problem.detector.real_numbers == 2:
            return self.modes_of_field
        return float(min(2 * self.modes_of_field, self.problem.measured.sum()))

    def energy_in_noise_subspace(self, raw: Pairs) -> tuple[float, float]:
        """As `noise_subspace_of_field`. Moduli are not linear in the field, so they have none."""
        return self.noise_subspace_of_field(raw) if self.problem.detector.real_numbers == 2 else (0.0, 0.0)
