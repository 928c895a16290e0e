"""Scattering at one frequency: the Lippmann–Schwinger equation (I − K η) u = u_inc, between antennas."""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse
from jaxtyping import Complex

from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition, has_transceivers, measured, receivers_move, wavelengths_across
from bpdiff.physics.green.finite_differences import Green, green_operator
from bpdiff.physics.green.free_space import FreeSpace, free_space, is_large
from bpdiff.physics.green.stencil import LAYER, inner_square
from bpdiff.physics.green.with_gradient import GreenWithGradient
from bpdiff.physics.materials import contrast_at, loss_factor
from bpdiff.physics.skeleton import WORTH_IT_FROM, Skeleton, Waves, expanded, skeleton, whole
from bpdiff.physics.threads import in_parallel
from bpdiff.resources import require_memory

Kept = TypeVar("Kept")
Function = TypeVar("Function", bound=Callable[..., Any])
AnyGreen = Green | GreenWithGradient
Slopes = dict[int, Any]  # ∂potential/∂image at each pixel, for each component of the potential that the image changes

_WORKING_COPIES = 5  # of one frequency's fields, during a solve


class Scattering:
    """Everything about one frequency of an acquisition that does not depend on the medium.

    A field is an array over *points*: the pixels of each of its components in turn. Here the one component is u. An
    equation with more of them is a subclass, and the solvers serve it as they are.
    """

    components = 1

    def __init__(self, acquisition: Acquisition, frequency: float, order: int) -> None:
        self.acquisition, self.order = acquisition, order
        self.omega = antennas.angular_frequency(acquisition, frequency)
        index = acquisition.frequencies.index(frequency)
        self.measured, self.loss_factor = measured(acquisition)[index], loss_factor(acquisition, frequency)
        self._points = self.components * acquisition.grid_size**2
        self._kept: dict[Hashable, Any] = {}
        self._on_grid = antennas.receivers_on_grid(acquisition)
        self.sources = self._sources()
        self.receivers = self._receivers()
        # The solvers see the skeletons alone. Between those, the data are sensitivity @ (η u).
        self.incident, self.sensitivity = self.sources.fields, self.receivers.fields

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a potential: (y, x), or (component, y, x) if the field has several components."""
        return (self.components,) * (self.components > 1) + (self.acquisition.grid_size,) * 2

    @property
    def is_complete(self) -> bool:
        """Whether the same receivers hear every source."""
        return bool(self.measured.all()) and not receivers_move(self.acquisition)

    @functools.cached_property
    def reciprocity(self) -> complex | None:
        """The factor from the sources' fields to the receivers', if they are the same antennas outside the square."""
        acquisition = self.acquisition
        are_same = has_transceivers(acquisition) and not self._on_grid.any()
        return (self.omega / (acquisition.grid_size - 1)) ** 2 if are_same else None

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """The result of `make`, cached under `key` as long as this problem lives.

        A global cache of any fixed size would thrash on a band with more frequencies than it holds.
        """
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def green(self, transpose: bool = False) -> AnyGreen:
        make = functools.partial(green_operator, self.acquisition.grid_size, self.omega, self.order, transpose)
        return self.kept((Green, transpose), make)

    def values(self, fields: Complex[np.ndarray, "field point"]) -> Complex[np.ndarray, "field pixel"]:
        """The first component of each field, which is the wave u itself."""
        return fields[:, : self.acquisition.grid_size**2]

    def at_points(self, waves: Callable[[Any, antennas.Places], np.ndarray]) -> Waves:
        """Turns a function for the antennas' fields at any (x, y) into one for their fields at indexed points."""
        places = antennas.pixel_positions(self.acquisition.grid_size)
        return lambda which, points: waves(which, places[:, points])

    def from_extended_grid(self) -> scipy.sparse.csr_array:
        """The matrix that takes u, on the grid with its absorbing layers, to the points."""
        return inner_square(self.acquisition.grid_size + 2 * LAYER, LAYER)

    def at_antennas(self, values: np.ndarray) -> Complex[np.ndarray, "receiver source"]:
        """Expands data between the skeletons to all receivers and sources, with 0 for the unmeasured pairs."""
        return self.measured * expanded(self.receivers.weights, self.sources.weights, values)

    def _sources(self) -> Skeleton:
        acquisition, count = self.acquisition, len(self.acquisition.sources)
        waves = self.at_points(functools.partial(antennas.incident_fields, acquisition, self.omega))
        if _has_skeletons(acquisition)[1]:
            return skeleton(waves, count, acquisition.grid_size, self._points)
        return whole(waves, np.arange(count), self._points)

    def _receivers(self) -> Skeleton:
        acquisition, n, on_grid = self.acquisition, self.acquisition.grid_size, self._on_grid
        waves = self.at_points(functools.partial(antennas.radiation_matrix, acquisition, self.omega))
        if self.reciprocity:
            return self.sources._replace(fields=np.complex64(self.reciprocity) * self.sources.fields)
        if _has_skeletons(acquisition)[0]:
            weights, fields = skeleton(waves, on_grid.size, n, self._points)
            return Skeleton(weights.reshape(*on_grid.shape, -1), fields)
        fields = np.empty((len(on_grid), self._points), np.complex64)
        fields[~on_grid] = whole(waves, np.flatnonzero(~on_grid), self._points).fields
        if on_grid.any():
            probes = np.zeros((on_grid.sum(), self._points), np.complex64)
            self.values(probes)[:] = antennas.interpolation_matrix(acquisition).toarray()
            fields[on_grid] = self.green(transpose=True).apply(probes.reshape(-1, *self.shape)).reshape(probes.shape)
        return Skeleton(None, fields)

    def potential(self, eta: Any, density: Any = None) -> Any:
        """The scattering potential at this frequency, for a medium (y, x) whose η is that of the lowest frequency.

        It is what the solvers take, and may be in NumPy or in JAX.
        """
        return self.contrast(eta)

    def slopes(self, eta: Any, density: Any = None) -> tuple[Slopes, Slopes]:
        """The derivatives of `potential` in η at this frequency, and in the density."""
        return {0: 1}, {}

    def contrast(self, eta: Any) -> Any:
        """η at this frequency, from η at the lowest."""
        return contrast_at(eta, self.loss_factor)

    def contrast_adjoint(self, gradient: Complex[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
        """A gradient with respect to η at the lowest frequency, from one with respect to η at this."""
        return gradient.real + 1j * (self.loss_factor.conjugate() * gradient).imag

    def along(self, slopes: Sequence[Slopes], changes: Sequence[Any]) -> Any:
        """The first-order change of the potential at the points: the sum over the images of slope · change."""
        terms = [
            [slope[component] * change for slope, change in zip(slopes, changes, strict=True) if component in slope]
            for component in range(self.components)
        ]
        images = [functools.reduce(operator.add, own) if own else 0 * changes[0] for own in terms]
        return stacked(images).ravel()

    def against(self, slopes: Slopes, gradient: Complex[np.ndarray, " point"]) -> Complex[np.ndarray, "y x"]:
        """The adjoint of `along`, for one image."""
        images = gradient.reshape(self.components, *self.shape[-2:])
        return functools.reduce(operator.add, (slope.conjugate() * images[at] for at, slope in slopes.items()))

    def scatter(self, currents: np.ndarray, transpose: bool) -> Complex[np.ndarray, "field point"]:
        """The fields that currents η·u radiate, in single precision: good to 1e-3 at worst."""
        images = currents.reshape(-1, *self.shape)
        if is_large(self.acquisition):
            return self.in_free_space(images).reshape(currents.shape)
        return self.green(transpose).apply(images, precise=False).reshape(currents.shape)

    def in_free_space(self, currents: np.ndarray) -> np.ndarray:
        return self.kept(FreeSpace, lambda: free_space(self.acquisition.grid_size, self.omega)).apply(currents)


def stacked(images: Sequence[Any]) -> Any:
    """Along a new first axis, in NumPy or, if any of them is JAX's, in JAX."""
    libraries = [image.__array_namespace__() for image in images if not isinstance(image, np.ndarray)]
    return (libraries[0] if libraries else np).stack(images)


def _has_skeletons(acquisition: Acquisition) -> tuple[bool, bool]:
    """Whether the receivers, and whether the sources, are compressed to a skeleton of a few of them."""
    receivers, sources = antennas.receivers_on_grid(acquisition), antennas.sources_on_grid(acquisition)
    are_many = receivers.size >= WORTH_IT_FROM or receivers_move(acquisition)
    return are_many and not receivers.any(), sources.size >= WORTH_IT_FROM and not sources.any()


def field_bytes(acquisition: Acquisition) -> float:
    """An estimate for one copy of the fields of both skeletons, with their weights, at all frequencies."""
    n, total = acquisition.grid_size, 0.0
    # 2ka harmonics reach the square's corners, and a few more are not yet negligible there.
    ranks = 1.15 * np.sqrt(8) * np.pi * wavelengths_across(acquisition) + 40
    counts = antennas.receivers_on_grid(acquisition).size, len(acquisition.sources)
    for count, has_skeleton in zip(counts, _has_skeletons(acquisition), strict=True):
        total += np.minimum(ranks, count).sum() * (n * n + count / 2) if has_skeleton else len(ranks) * count * n * n
    return 8 * total


def solving_bytes(acquisition: Acquisition, kind: type[Scattering]) -> float:
    """An estimate of the memory that solving takes: all the antennas' fields, and a few copies at one frequency."""
    return kind.components * field_bytes(acquisition) * (1 + _WORKING_COPIES / len(acquisition.frequencies))


def keeping_latest(function: Function) -> Function:
    """A cache of the four latest results, which leaves the function its signature."""
    return cast(Function, functools.lru_cache(maxsize=4)(function))


@keeping_latest
def scattering_problems(acquisition: Acquisition, order: int, kind: type[Scattering], /) -> tuple[Scattering, ...]:
    """A cached `Scattering` of this `kind` for each frequency. The acquisition must be one that `solvable` gives."""
    remedy = "Use a smaller grid, or fewer frequencies or antennas."
    require_memory(f"Solving for {acquisition}", solving_bytes(acquisition, kind), remedy)
    return tuple(in_parallel(lambda frequency: kind(acquisition, frequency, order), acquisition.frequencies))
