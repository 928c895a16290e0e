"""Scattering at one frequency: the Lippmann–Schwinger equation (I − K η) u = u_inc, between antennas."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse
from jaxtyping import Complex

from bpdiff.errors import BpdiffError
from bpdiff.physics import antennas
from bpdiff.physics.acquisition import (
    Acquisition,
    has_transceivers,
    is_volume,
    receivers_move,
    require_fine_grid,
    wavelengths_across,
)
from bpdiff.physics.arguments import MAX_ANTENNAS
from bpdiff.physics.frequency import AtFrequency
from bpdiff.physics.green.finite_differences import Green, green_operator
from bpdiff.physics.green.free_space import FreeSpace, free_space, is_large
from bpdiff.physics.green.stencil import LAYER, inner_square
from bpdiff.physics.green.with_gradient import GreenWithGradient
from bpdiff.physics.grid import VOXEL_SHARPENING, at_centres
from bpdiff.physics.low_rank import WORTH_IT_FROM, Antennas, Waves, expanded, skeleton, whole
from bpdiff.physics.memory import require_room
from bpdiff.physics.optics.pixels import pixel_antennas
from bpdiff.physics.optics.window import Window
from bpdiff.physics.threads import in_parallel

Kept = TypeVar("Kept")
Function = TypeVar("Function", bound=Callable[..., Any])
AnyGreen = Green | GreenWithGradient | FreeSpace

_WORKING_COPIES = 5  # of one frequency's fields, during a solve
_BYTES_OF_TRANSFORMS = 400  # for each voxel: on the doubled grid, the kernel's spectrum and each core's field


class Scattering(AtFrequency):
    """Everything about one frequency of an acquisition that does not depend on the medium.

    A field is an array over *points*: the pixels of each of its components in turn. Here the one component is u. An
    equation with more of them is a subclass, and the solvers serve it as they are.
    """

    components = 1

    def __init__(self, acquisition: Acquisition, frequency: float, order: int) -> None:
        super().__init__(acquisition, frequency)
        self.order, self.sharpening = order, VOXEL_SHARPENING if is_volume(acquisition) else None
        self._points = self.components * self.grid.size
        self._kept: dict[Hashable, Any] = {}
        self._on_grid = antennas.interpolated_receivers(acquisition)
        self.sources = self._sources()
        self.receivers = self._receivers()
        # The solvers see the skeletons alone. Between those, the data are sensitivity @ (η u).
        self.incident, self.sensitivity = self.sources.fields, self.receivers.fields

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a potential: the grid's, after an axis for the field's components if it has several."""
        return (self.components,) * (self.components > 1) + self.grid.shape

    @functools.cached_property
    def reciprocity(self) -> complex | None:
        """The factor from the sources' fields to the receivers', if they are the same antennas outside the square."""
        acquisition = self.acquisition
        are_same = has_transceivers(acquisition) and not self._on_grid.any()
        return antennas.cell_strength(acquisition, self.omega) if are_same else None

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """The result of `make`, cached under `key` as long as this problem lives.

        A global cache of any fixed size would thrash on a band with more frequencies than it holds.
        """
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def green(self, transpose: bool = False) -> AnyGreen:
        if is_volume(self.acquisition):
            return self._free_space
        make = functools.partial(green_operator, self.acquisition.grid_size, self.omega, self.order, transpose)
        return self.kept((Green, transpose), make)

    def values(self, fields: Complex[np.ndarray, "field point"]) -> Complex[np.ndarray, "field pixel"]:
        """The first component of each field, which is the wave u itself."""
        return fields[:, : self.grid.size]

    def at_points(self, waves: Callable[[Any, antennas.Places], np.ndarray]) -> Waves:
        """Turns a function for the antennas' fields at any places into one for their fields at indexed points."""
        places = antennas.pixel_positions(self.acquisition.grid_size, dimensions=self.grid.dimensions)
        return lambda which, points: waves(which, places[:, points])

    def from_extended_grid(self) -> scipy.sparse.csr_array:
        """The matrix that takes u, on the grid with its absorbing layers, to the points."""
        return inner_square(self.acquisition.grid_size + 2 * LAYER, LAYER)

    def at_antennas(self, values: Any) -> Complex[Any, "receiver source"]:
        """The record of all receivers and sources, from the field between the skeletons. Unmeasured pairs are 0."""
        return self.measured * self.detector.recorded(expanded(self.receivers, self.sources, values))

    def _sources(self) -> Antennas:
        acquisition, count = self.acquisition, len(self.acquisition.sources)
        waves = self.at_points(functools.partial(antennas.incident_fields, acquisition, self.omega))
        if _has_skeletons(acquisition)[1]:
            return skeleton(waves, count, self.grid.shape, self._points)
        return whole(waves, np.arange(count), self._points)

    def _receivers(self) -> Antennas:
        if self.acquisition.camera:
            return pixel_antennas(Window(self.acquisition, self.omega))
        if self.reciprocity:
            return self.sources._replace(fields=np.complex64(self.reciprocity) * self.sources.fields)
        weights, fields = self._at_receiver_places()
        if not receivers_move(self.acquisition):
            return Antennas(weights, fields)
        _, places = antennas.receiver_places(self.acquisition)
        return Antennas((np.eye(len(fields), dtype=np.complex64) if weights is None else weights)[places], fields)

    def _at_receiver_places(self) -> Antennas:
        acquisition, on_grid = self.acquisition, self._on_grid
        waves = self.at_points(functools.partial(antennas.radiation_matrix, acquisition, self.omega))
        if _has_skeletons(acquisition)[0]:
            return skeleton(waves, len(on_grid), self.grid.shape, self._points)
        fields = np.empty((len(on_grid), self._points), np.complex64)
        fields[~on_grid] = whole(waves, np.flatnonzero(~on_grid), self._points).fields
        if on_grid.any():
            probes = np.zeros((on_grid.sum(), self._points), np.complex64)
            self.values(probes)[:] = antennas.interpolation_matrix(acquisition).toarray()
            fields[on_grid] = self.green(transpose=True).apply(probes.reshape(-1, *self.shape)).reshape(probes.shape)
        return Antennas(None, fields)

    def potential(self, eta: Any, density: Any = None) -> Any:
        return at_centres(self.contrast(eta), self.sharpening, self.grid.dimensions)

    def scatter(self, currents: np.ndarray, transpose: bool) -> Complex[np.ndarray, "field point"]:
        """The fields that currents η·u radiate, in single precision: good to 1e-3 at worst."""
        images = currents.reshape(-1, *self.shape)
        if is_large(self.acquisition):
            return self.in_free_space(images).reshape(currents.shape)
        return self.green(transpose).apply(images, precise=False).reshape(currents.shape)

    def in_free_space(self, currents: np.ndarray) -> np.ndarray:
        return self._free_space.apply(currents)

    @functools.cached_property
    def _free_space(self) -> FreeSpace:
        return free_space(self.acquisition.grid_size, self.omega, self.grid.dimensions)


def _has_skeletons(acquisition: Acquisition) -> tuple[bool, bool]:
    """Whether the receivers, and whether the sources, are compressed to a skeleton of a few of them."""
    receivers, sources = antennas.receivers_on_grid(acquisition), antennas.sources_on_grid(acquisition)
    # Many more independent waves reach a cube than a square.
    many = max(WORTH_IT_FROM, _ranks(acquisition).max()) if is_volume(acquisition) else WORTH_IT_FROM
    are_many = receivers.size >= many or receivers_move(acquisition)
    return are_many and not receivers.any(), sources.size >= many and not sources.any()


def _ranks(acquisition: Acquisition) -> np.ndarray:
    """About how many antennas a skeleton has at each frequency.

    2ka cylindrical harmonics reach a square's corners, and a few more are not yet negligible there. In a cube, the
    spherical ones are as many as the square of their highest degree.
    """
    across = wavelengths_across(acquisition)
    return (5 * across + 12) ** 2 if is_volume(acquisition) else 1.15 * np.sqrt(8) * np.pi * across + 40


def field_bytes(acquisition: Acquisition) -> float:
    """An estimate for one copy of the fields of both skeletons, with their weights, at all frequencies."""
    total, (frequencies, receivers, sources) = 0.0, acquisition.data_shape
    counts = receivers * sources if acquisition.camera else antennas.receivers_on_grid(acquisition).size, sources
    rows = (receivers * sources if receivers_move(acquisition) else counts[0]), sources  # of the weights
    for count, weights, has_skeleton in zip(counts, rows, _has_skeletons(acquisition), strict=True):
        modes = np.minimum(_ranks(acquisition), count).sum() if has_skeleton else frequencies * count
        total += modes * (acquisition.grid.size + weights / 2)
    return 8 * total


def solving_bytes(acquisition: Acquisition, kind: type[Scattering]) -> float:
    """An estimate of the memory that solving takes: all the antennas' fields, and a few copies at one frequency."""
    of_fields = kind.components * field_bytes(acquisition) * (1 + _WORKING_COPIES / len(acquisition.frequencies))
    return of_fields + is_volume(acquisition) * _BYTES_OF_TRANSFORMS * acquisition.grid.size


def keeping_latest(function: Function) -> Function:
    """A cache of the four latest results, which leaves the function its signature."""
    return cast(Function, functools.lru_cache(maxsize=4)(function))


@keeping_latest
def scattering_problems(acquisition: Acquisition, order: int, kind: type[Scattering], /) -> tuple[Scattering, ...]:
    """A cached `Scattering` of this `kind` for each frequency."""
    if (on_grid := antennas.receivers_on_grid(acquisition)).any() and on_grid.size > MAX_ANTENNAS:
        raise BpdiffError(
            f"The moving receivers stand at {on_grid.size:,} places in all, and the limit is {MAX_ANTENNAS:,} where "
            "some are in the imaged square. Narrow the square, propagate the field outwards, or keep fewer sources or "
            "receivers: two a wavelength are enough."
        )
    require_fine_grid(acquisition)
    remedy = "Use a smaller grid, or fewer frequencies or antennas."
    require_room("Solving for", acquisition, lambda resized: solving_bytes(resized, kind), remedy)
    return tuple(in_parallel(lambda frequency: kind(acquisition, frequency, order), acquisition.frequencies))
