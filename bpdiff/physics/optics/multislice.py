"""The `Linearisation` of a camera's pictures by multi-slice propagation, for objects tens of wavelengths across.

Its Jacobian is Rytov's: a change of the medium multiplies the predicted field by exp(`Diffraction` of the change).
That leaves out the medium's effect on the change's own waves. It sets only the direction of a step, which is then
judged by the multi-slice prediction, and it costs as little as a few FFTs.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Complex, Float

from bpdiff.physics.acquisition import Acquisition, wavelengths_across
from bpdiff.physics.camera import RIM, aperture
from bpdiff.physics.frequency import AtFrequency, Slopes
from bpdiff.physics.grid import distances_from_zero
from bpdiff.physics.jacobian import Change, change_of_potential, gradient_in_channels
from bpdiff.physics.linearisation import Linearisation, Pairs
from bpdiff.physics.memory import require_room
from bpdiff.physics.optics.diffraction import Diffraction
from bpdiff.physics.optics.slices import Slices
from bpdiff.physics.optics.window import Window
from bpdiff.physics.products import energy, single
from bpdiff.typing import Contrast, Potential

# The `strength` up to which the pictures of spheres err by 3% or less: an index 5% off the background's. At twice that
# they err by about a tenth.
STRONGEST = 0.1

_BYTES_A_VOXEL = 400  # of Gauss–Newton's images, which are most of the memory
_BYTES_A_DATUM = 600  # at each frequency, most of it for `Diffraction`


class OneWay(AtFrequency):
    """The one-way wave equation at one frequency. Its potential is 2 (√(1 + η) − 1), which is η in a weak medium."""

    def __init__(self, acquisition: Acquisition, frequency: float) -> None:
        super().__init__(acquisition, frequency)
        self.window = Window(acquisition, self.omega)
        self.slices = Slices(self.window)

    @functools.cached_property
    def diffraction(self) -> Diffraction:
        return Diffraction(self.window)

    def potential(self, eta: Any, density: Any = None) -> Any:
        contrast = self.contrast(eta)
        return 2 * contrast / (1 + np.sqrt(1 + contrast))

    def potential_slopes(self, eta: Any, density: Any = None) -> tuple[Slopes, Slopes]:
        return {0: single(1 / np.sqrt(1 + self.contrast(eta)))}, {}


class RytovJacobian(NamedTuple):
    """J δ = weights · total · `Diffraction`(δ), where `total` is the predicted field over the incident one."""

    diffraction: Diffraction
    total: Complex[np.ndarray, "pixel view"]
    slopes: Sequence[Slopes]
    weights: Float[np.ndarray, "pixel view"]

    def __call__(self, change: Change) -> Pairs:
        return self.weights * self.total * self.diffraction(change_of_potential(self.slopes, change, 1)[0])

    def adjoint(self, data: Pairs) -> Change:
        return gradient_in_channels(
            self.slopes, self.diffraction.adjoint(self.weights * self.total.conj() * data)[None]
        )


@dataclasses.dataclass(frozen=True)
class MultiSlice(Linearisation):
    problem: OneWay
    predicted: Pairs

    @classmethod
    def about_empty_space(cls, acquisition: Acquisition) -> tuple["MultiSlice", ...]:
        remedy = "Use a smaller width or grid_size, or fewer views."
        require_room("Multi-slice propagation for", acquisition, _bytes, remedy)
        nothing = np.zeros(acquisition.data_shape[1:], np.complex64)
        return tuple(cls(OneWay(acquisition, frequency), nothing) for frequency in acquisition.frequencies)

    def about(self, eta: Potential) -> "MultiSlice":
        return MultiSlice(self.problem, self.problem.slices.pictures(single(eta)) if eta.any() else 0 * self.predicted)

    def scattered_field(self) -> Pairs:
        return self.predicted

    def jacobian_of_field(self, slopes: Sequence[Slopes], weights: Any) -> RytovJacobian:
        return RytovJacobian(self.problem.diffraction, 1 + self.predicted, slopes, weights)

    @property
    def modes_of_field(self) -> float:
        return float(np.mean(aperture(self._sines) ** 2) * self.problem.measured.sum())

    def noise_subspace_of_field(self, raw: Pairs) -> tuple[float, float]:
        """The pictures' waves beyond the aperture's rim, which are too short to have come through a lens."""
        shape, is_evanescent = self.problem.window.camera.shape, self._sines > 1 + RIM
        waves = scipy.fft.dctn(raw.reshape(*shape, -1), norm="ortho", axes=range(len(shape)))
        return energy(waves[is_evanescent]), float(is_evanescent.mean() * self.problem.measured.sum())

    @property
    def _sines(self) -> np.ndarray:
        """|κ| / k for each term of a picture's cosine series."""
        window = self.problem.window
        return distances_from_zero(*(np.pi * np.arange(n) / (n * window.pixel * window.k) for n in window.camera.shape))


def strength(contrast: Contrast, acquisition: Acquisition) -> float:
    """The peak of |η|, once what is finer than about half a wavelength has been averaged out. It scatters little."""
    pixels = (acquisition.grid_size - 1) / wavelengths_across(acquisition).max() / 4
    return float(scipy.ndimage.gaussian_filter(np.abs(contrast), pixels).max())


def _bytes(acquisition: Acquisition) -> float:
    return _BYTES_A_VOXEL * acquisition.grid.size + _BYTES_A_DATUM * math.prod(acquisition.data_shape)
