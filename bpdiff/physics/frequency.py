"""What every model of the waves knows of one frequency: its wavenumber, its detector, and the medium's potential."""

from typing import Any

import numpy as np

from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition, measured, receivers_move
from bpdiff.physics.detector import detector_of
from bpdiff.physics.materials import contrast_at, loss_factor

# The derivative of the potential in one channel of the medium: an image for each component that the channel changes.
Slopes = dict[int, Any]


class AtFrequency:
    """One frequency of an acquisition. A model of the waves is a subclass."""

    def __init__(self, acquisition: Acquisition, frequency: float) -> None:
        self.acquisition, self.grid = acquisition, acquisition.grid
        self.omega = antennas.angular_frequency(acquisition, frequency)
        self.measured = measured(acquisition)[acquisition.frequencies.index(frequency)]
        self.loss_factor, self.detector = loss_factor(acquisition, frequency), detector_of(acquisition, frequency)

    @property
    def is_complete(self) -> bool:
        """Whether the same receivers record the field of every source, so that the data are a product of modes."""
        acquisition = self.acquisition
        return bool(self.measured.all()) and not receivers_move(acquisition) and acquisition.detector == "field"

    def potential(self, eta: Any, density: Any = None) -> Any:
        """The scattering potential at this frequency, for one medium whose η is that of the lowest frequency.

        It is what the solvers take, and may be in NumPy or in JAX.
        """
        return self.contrast(eta)

    def potential_slopes(self, eta: Any, density: Any = None) -> tuple[Slopes, Slopes]:
        """The derivatives of `potential` in η at this frequency, and in the density."""
        return {0: np.ones(self.grid.shape, np.float32)}, {}

    def slopes(self, eta: Any, density: Any = None, loss_sign: int = 1) -> tuple[Slopes, Slopes, Slopes]:
        """The derivatives of `potential` in Re η, in `loss_sign` · Im η at the lowest frequency, and in the density."""
        by_contrast, by_density = self.potential_slopes(eta, density)
        by_loss = {component: 1j * loss_sign * self.loss_factor * slope for component, slope in by_contrast.items()}
        return by_contrast, by_loss, by_density

    def contrast(self, eta: Any) -> Any:
        """η at this frequency, from η at the lowest."""
        return contrast_at(eta, self.loss_factor)
