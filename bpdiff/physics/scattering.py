"""Scattering at one frequency, solved on the medium's support alone: (I − K η) u = u_inc."""

import functools
import warnings

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Inexact

from bpdiff.physics import antennas, sparse_lu
from bpdiff.physics.acquisition import Acquisition, has_transceivers, measured, receivers_move, wavelengths_across
from bpdiff.physics.free_space import free_space, is_large
from bpdiff.physics.green import Green, green_operator
from bpdiff.physics.krylov import solve_block
from bpdiff.physics.materials import contrast_at, loss_factor
from bpdiff.physics.products import born_data
from bpdiff.physics.skeleton import WORTH_IT_FROM, Skeleton, expanded, reduced, skeleton, whole
from bpdiff.physics.threads import in_parallel, in_pieces
from bpdiff.resources import require_memory
from bpdiff.typing import Contrast

TOLERANCE = 2e-5
FIELDS_TOGETHER = 6  # that share a search space on a large grid, where more would cost more than they save
_LOOSE_TOLERANCE = 1e-3
_WORKING_COPIES = 5  # of one frequency's fields, during a solve
_DENSE_UP_TO = 700  # points of support; the iteration is faster beyond
_NEGLIGIBLE = 1e-7  # of the peak contrast: below single-precision rounding


class Scattering:
    """Everything about one frequency of an acquisition that does not depend on the medium."""

    def __init__(self, acquisition: Acquisition, frequency: float, order: int) -> None:
        self.acquisition, self.order = acquisition, order
        self.omega = antennas.angular_frequency(acquisition, frequency)
        index = acquisition.frequencies.index(frequency)
        self.measured, self.loss_factor = measured(acquisition)[index], loss_factor(acquisition, frequency)
        self._on_grid = antennas.receivers_on_grid(acquisition)
        self.sources = self._sources()
        self.receivers = self._receivers()
        # The solvers see the skeletons alone. Between those, the data are sensitivity @ (η u).
        self.incident, self.sensitivity = self.sources.fields, self.receivers.fields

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

    def green(self, transpose: bool = False) -> Green:
        return green_operator(self.acquisition.grid_size, self.omega, self.order, transpose)

    def at_antennas(self, values: np.ndarray) -> Complex[np.ndarray, "receiver source"]:
        """From data between the skeletons, with 0 for the pairs that are not measured."""
        return self.measured * expanded(self.receivers.weights, self.sources.weights, values)

    def to_skeletons(self, data: Complex[np.ndarray, "receiver source"]) -> np.ndarray:
        """Its adjoint."""
        return reduced(self.receivers.weights, self.sources.weights, self.measured * data)

    def _sources(self) -> Skeleton:
        acquisition, count = self.acquisition, len(self.acquisition.sources)
        waves = functools.partial(antennas.incident_fields, acquisition, self.omega)
        if _has_skeletons(acquisition)[1]:
            return skeleton(waves, count, acquisition.grid_size)
        return whole(waves, np.arange(count), acquisition.grid_size)

    def _receivers(self) -> Skeleton:
        acquisition, n, on_grid = self.acquisition, self.acquisition.grid_size, self._on_grid
        waves = functools.partial(antennas.radiation_matrix, acquisition, self.omega)
        if self.reciprocity:
            return self.sources._replace(fields=np.complex64(self.reciprocity) * self.sources.fields)
        if _has_skeletons(acquisition)[0]:
            weights, fields = skeleton(waves, on_grid.size, n)
            return Skeleton(weights.reshape(*on_grid.shape, -1), fields)
        fields = np.empty((len(on_grid), n * n), np.complex64)
        fields[~on_grid] = whole(waves, np.flatnonzero(~on_grid), n).fields
        if on_grid.any():
            probes = antennas.interpolation_matrix(acquisition).astype(np.complex64).toarray().reshape(-1, n, n)
            fields[on_grid] = self.green(transpose=True).apply(probes).reshape(-1, n * n)
        return Skeleton(None, fields)

    def contrast(self, eta: Inexact[np.ndarray, "*shape"]) -> Inexact[np.ndarray, "*shape"]:
        """η at this frequency, from η at the lowest. The other methods take the former."""
        return contrast_at(eta, self.loss_factor)

    def contrast_adjoint(self, gradient: Complex[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
        """A gradient with respect to η at the lowest frequency, from one with respect to η at this."""
        return gradient.real + 1j * (self.loss_factor.conjugate() * gradient).imag

    def data(self, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        support, currents = self._currents(eta, self.incident, False, TOLERANCE)
        return self.at_antennas(self.sensitivity[:, support] @ currents.T)

    def data_in_free_space(self, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        """With the operator that inversions use on a large grid, to about 1e-3."""
        contrast, fields = eta.ravel().astype(np.complex64), self.incident.copy()

        def solve(some: slice) -> bool:
            scale = np.abs(fields[some]).max()
            found = solve_block(lambda u: u - self.scatter(contrast * u, False), fields[some] / scale, _LOOSE_TOLERANCE)
            fields[some] = 0 if found is None else scale * found
            return found is not None

        if not all(in_pieces(solve, len(fields), FIELDS_TOGETHER)):
            return self.data(eta)
        return self.at_antennas(born_data(self.sensitivity, fields, contrast))

    def data_by_sparse_lu(self, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        scattered = sparse_lu.scattered_fields(eta, self.incident, self.omega, self.order)
        data = self.sensitivity @ (eta.ravel() * (self.incident + scattered)).T
        if self._on_grid.any():
            data[self._on_grid] = antennas.interpolation_matrix(self.acquisition) @ scattered.T
        return self.at_antennas(data)

    def source_fields_by_sparse_lu(self, eta: Contrast) -> Complex[np.ndarray, "source pixel"]:
        return self.incident + sparse_lu.scattered_fields(eta, self.incident, self.omega, self.order)

    def source_fields(self, eta: Contrast, tolerance: float = TOLERANCE) -> Complex[np.ndarray, "source pixel"]:
        """The total field u_s of each source of the skeleton."""
        return self._total_fields(eta, self.incident, False, tolerance)

    def receiver_fields(self, eta: Contrast, tolerance: float = TOLERANCE) -> Complex[np.ndarray, "receiver pixel"]:
        """The adjoint field v_r of each receiver: ∂Λ[r, s]/∂η = v_r u_s, pixel by pixel."""
        return self._total_fields(eta, self.sensitivity, True, tolerance)

    def scatter(self, currents: np.ndarray, transpose: bool) -> Complex[np.ndarray, "field pixel"]:
        """The fields that currents η·u radiate, in single precision: good to 1e-3 at worst."""
        n = self.acquisition.grid_size
        if is_large(self.acquisition):
            return free_space(n, self.omega).apply(currents.reshape(-1, n, n)).reshape(currents.shape)
        return self.green(transpose).apply(currents.reshape(-1, n, n), precise=False).reshape(currents.shape)

    def _total_fields(self, eta: Contrast, waves: np.ndarray, transpose: bool, tolerance: float) -> np.ndarray:
        support, currents = self._currents(eta, waves, transpose, tolerance)
        on_grid = np.zeros_like(waves)
        on_grid[:, support] = currents
        green = self.green(transpose)
        return waves + green.apply(on_grid.reshape(-1, *eta.shape), precise=tolerance <= TOLERANCE).reshape(waves.shape)

    def _currents(
        self, eta: Contrast, waves: np.ndarray, transpose: bool, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The medium's support, and η·u on it for each of the incident `waves`."""
        support = np.flatnonzero(np.abs(eta) > _NEGLIGIBLE * np.abs(eta).max())
        single = np.complex64 if np.iscomplexobj(eta) else np.float32
        contrast, rhs = eta.ravel()[support].astype(single), waves.take(support, axis=1)
        green = self.green(transpose)
        if not support.size:
            return support, rhs
        if support.size <= _DENSE_UP_TO:
            fields = _solve_directly(green, support, contrast, rhs)
        elif (iterated := _solve_iteratively(green, support, contrast, rhs, tolerance)) is not None:
            fields = iterated
        else:
            warnings.warn("The iterative solve did not converge, so the slower sparse LU takes over.", stacklevel=2)
            fields = rhs + sparse_lu.scattered_fields(eta, waves, self.omega, self.order, transpose)[:, support]
        return support, contrast * fields


def _solve_directly(green: Green, support: np.ndarray, contrast: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    system = green.matrix(support)
    system *= -contrast
    system[np.diag_indices_from(system)] += 1
    factors = scipy.linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.lu_solve(factors, rhs.T, trans=1, check_finite=False).T


def _solve_iteratively(
    green: Green, support: np.ndarray, contrast: np.ndarray, rhs: np.ndarray, tolerance: float
) -> np.ndarray | None:
    y, x = np.divmod(support, green.grid_size)
    rows, columns = slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1)
    box = (rows.stop - rows.start, columns.stop - columns.start)
    in_box = (y - rows.start) * box[1] + x - columns.start
    # The unknown is √|η|·u, so that the residual counts each point by how much it scatters.
    weight = np.sqrt(np.abs(contrast) / np.abs(contrast).max())

    def operator(fields: np.ndarray, precise: bool) -> np.ndarray:
        currents = np.zeros((len(fields), box[0] * box[1]), np.complex64)
        currents[:, in_box] = fields * (contrast / weight)
        scattered = green.apply(currents.reshape(-1, *box), rows, columns, precise).reshape(currents.shape)
        return fields - weight * scattered.take(in_box, axis=1)

    scale = np.abs(rhs).max()
    rhs = rhs * (weight / scale)
    rounding = np.linalg.norm(operator(rhs[:1], False) - operator(rhs[:1], True)) / np.linalg.norm(rhs[0])
    solution = solve_block(functools.partial(operator, precise=bool(rounding > tolerance / 4)), rhs, tolerance)
    return None if solution is None else solution * (scale / weight)


def _has_skeletons(acquisition: Acquisition) -> tuple[bool, bool]:
    """Of the receivers, and of the sources."""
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


@functools.lru_cache(maxsize=3)
def scattering_problems(acquisition: Acquisition, order: int) -> tuple[Scattering, ...]:
    """One problem a frequency, set up once and kept. The acquisition is `solvable`."""
    needed = field_bytes(acquisition) * (1 + _WORKING_COPIES / len(acquisition.frequencies))
    require_memory(f"Solving for {acquisition}", needed, "Use a smaller grid, or fewer frequencies or antennas.")
    return tuple(in_parallel(lambda frequency: Scattering(acquisition, frequency, order), acquisition.frequencies))
