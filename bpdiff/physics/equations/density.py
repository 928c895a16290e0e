"""The wave equation with a density ρ, relative to the background's. TE waves are its case ρ = 1 + η, for u = H_z.

    ρ ∇·(∇u / ρ) + k² (1 + η) u = 0.

Divided by ρ, and with the contrasts κ = (1 + η)/ρ − 1 of compressibility and β = 1/ρ − 1 of buoyancy, it is

    Δu + k² u = −k² κ u − ∇·(β ∇u).

That is the scalar Lippmann–Schwinger equation again, for the three components of `green.with_gradient` and the
potential (κ, −β, −β). So every solver serves it.

A pixel on an edge should hold the means of η and ρ over its area. Its 1/ρ is then the harmonic mean, which is exact
for the flux across the edge. Along the edge the arithmetic mean would be, but that needs the edge's direction, and
gains only about a sixth of the error at contrasts up to 0.6.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from bpdiff.arrays import namespace
from bpdiff.physics import antennas
from bpdiff.physics.equations.scalar import DENSITY, Channel, Scalar
from bpdiff.physics.frequency import Slopes
from bpdiff.physics.green.finite_differences import green_operator
from bpdiff.physics.green.free_space import FreeSpace, free_space
from bpdiff.physics.green.stencil import LAYER, inner_square
from bpdiff.physics.green.with_gradient import (
    MARGIN,
    GreenWithGradient,
    applied,
    component_matrix,
    rows_and_reach,
    through_components,
)
from bpdiff.physics.low_rank import Waves
from bpdiff.physics.scattering import Scattering
from bpdiff.typing import Image, Images


class DensityScattering(Scattering):
    """The Lippmann–Schwinger equation at one frequency, for fields with the components (u, ∂u/∂y, ∂u/∂x)."""

    components = 3

    def potential(self, eta: Any, density: Any = None) -> Any:
        dipoles = self.dipole_factor * (1 / density - 1)
        return namespace(eta, density).stack([(self.contrast(eta) + (1 - density)) / density, dipoles, dipoles])

    def potential_slopes(self, eta: Any, density: Any = None) -> tuple[Slopes, Slopes]:
        dipoles = -self.dipole_factor / density**2
        return {0: 1 / density}, {0: -(1 + self.contrast(eta)) / density**2, 1: dipoles, 2: dipoles}

    @property
    def dipole_factor(self) -> complex:
        """The factor −(|ω|/ω)² of β in the potential, which is −1 in a lossless background.

        It arises because the gradient components are divided by |ω|, where the equation has ω.
        """
        return -((abs(self.omega) / self.omega) ** 2)

    def green(self, transpose: bool = False) -> GreenWithGradient:
        make = functools.partial(green_operator, self.acquisition.grid_size, self.omega, self.order, transpose, MARGIN)
        return GreenWithGradient(self.kept((GreenWithGradient, transpose), make), self._component_matrix)

    def in_free_space(self, currents: np.ndarray) -> np.ndarray:
        n = self.acquisition.grid_size
        widened = functools.partial(free_space, n + 2 * MARGIN, self.omega * (1 + 2 * MARGIN / (n - 1)))
        return through_components(self._component_matrix, self.kept(FreeSpace, widened).apply, currents)

    def at_points(self, waves: Callable[[Any, antennas.Places], np.ndarray]) -> Waves:
        places = antennas.pixel_positions(self.acquisition.grid_size, MARGIN)

        def components(which: Any, points: Any) -> np.ndarray:
            rows, reached = rows_and_reach(self._component_matrix, points)
            return applied(rows, waves(which, places[:, reached]))

        return components

    def from_extended_grid(self) -> scipy.sparse.csr_array:
        return self._component_matrix @ inner_square(self.acquisition.grid_size + 2 * LAYER, LAYER - MARGIN)

    @functools.cached_property
    def _component_matrix(self) -> scipy.sparse.csr_array:
        return component_matrix(self.acquisition.grid_size, self.omega, self.order)


class TransverseElectricScattering(DensityScattering):
    """TE waves at one frequency. Their ρ is 1 + η, so κ vanishes and only the dipole term scatters."""

    def potential(self, eta: Any, density: Any = None) -> Any:
        contrast = self.contrast(eta)
        dipoles = self.dipole_factor * -contrast / (1 + contrast)
        return namespace(eta).stack([0 * dipoles, dipoles, dipoles])

    def potential_slopes(self, eta: Any, density: Any = None) -> tuple[Slopes, Slopes]:
        dipoles = -self.dipole_factor / (1 + self.contrast(eta)) ** 2
        return {1: dipoles, 2: dipoles}, {}


class TransverseElectric(Scalar):
    """The equation of TE waves in an inversion. Its unknown images are those of the scalar equation."""

    scattering = TransverseElectricScattering


@dataclasses.dataclass(frozen=True, eq=False)
class WithDensity(Scalar):
    """The equation of sound in a medium of unknown density, with ρ − 1 as a further unknown image, the last."""

    scattering = DensityScattering

    @property
    def channels(self) -> tuple[Channel, ...]:
        return (*super().channels, DENSITY)

    def density(self, eta: Images) -> Image:
        return 1 + eta[-1]


def equation_for(polarisation: str | None, has_density: bool = False) -> type[Scalar]:
    return WithDensity if has_density else TransverseElectric if polarisation == "TE" else Scalar
