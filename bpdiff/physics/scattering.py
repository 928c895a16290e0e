"""Scattering at one frequency, solved on the medium's support alone: (I − K η) u = u_inc."""

import functools
import warnings

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Inexact

from bpdiff.physics import antennas, sparse_lu
from bpdiff.physics.acquisition import Acquisition, loss_factors, measured, receivers_move
from bpdiff.physics.green import Green, green_operator
from bpdiff.physics.krylov import solve_block
from bpdiff.physics.threads import in_parallel
from bpdiff.resources import require_memory
from bpdiff.typing import Contrast

TOLERANCE = 2e-5
_DENSE_UP_TO = 700  # points of support; the iteration is faster beyond
_NEGLIGIBLE = 1e-7  # of the peak contrast: below single-precision rounding


class Scattering:
    """Everything about one frequency of an acquisition that does not depend on the medium."""

    def __init__(self, acquisition: Acquisition, frequency: float, order: int) -> None:
        self.acquisition, self.order = acquisition, order
        self.omega = antennas.angular_frequency(acquisition, frequency)
        index = acquisition.frequencies.index(frequency)
        self.measured, self.loss_factor = measured(acquisition)[index], float(loss_factors(acquisition)[index])
        n = acquisition.grid_size
        self._green = green_operator(n, self.omega, order, False)
        self._transposed_green = green_operator(n, self.omega, order, True)
        self._on_grid = antennas.receivers_on_grid(acquisition)
        self._interpolation = antennas.interpolation_matrix(acquisition)
        self.incident = antennas.incident_fields(acquisition, self.omega).astype(np.complex64)
        # The data are sensitivity @ (η u).
        self.sensitivity = np.empty((len(self._on_grid), n * n), np.complex64)
        self.sensitivity[~self._on_grid] = antennas.radiation_matrix(acquisition, self.omega)
        probes = self._interpolation.astype(np.complex64).toarray().reshape(-1, n, n)
        self.sensitivity[self._on_grid] = self._transposed_green.apply(probes).reshape(-1, n * n)

    def contrast(self, eta: Inexact[np.ndarray, "*shape"]) -> Inexact[np.ndarray, "*shape"]:
        """η at this frequency, from η at the lowest. The other methods take the former.

        The map is its own adjoint, so it also takes a gradient with respect to the former to one for the latter.
        """
        return eta.real + 1j * self.loss_factor * eta.imag if np.iscomplexobj(eta) else eta

    def data(self, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        support, currents = self._currents(eta, self.incident, False, TOLERANCE)
        return self.measured * (self.sensitivity[:, support] @ currents.T)

    def data_by_sparse_lu(self, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        scattered = sparse_lu.scattered_fields(eta, self.incident, self.omega, self.order)
        data = self.sensitivity @ (eta.ravel() * (self.incident + scattered)).T
        data[self._on_grid] = self._interpolation @ scattered.T
        return self.measured * data

    def source_fields_by_sparse_lu(self, eta: Contrast) -> Complex[np.ndarray, "source pixel"]:
        return self.incident + sparse_lu.scattered_fields(eta, self.incident, self.omega, self.order)

    def source_fields(self, eta: Contrast, tolerance: float = TOLERANCE) -> Complex[np.ndarray, "source pixel"]:
        """The total field u_s of each source."""
        return self._total_fields(eta, self.incident, False, tolerance)

    def receiver_fields(self, eta: Contrast, tolerance: float = TOLERANCE) -> Complex[np.ndarray, "receiver pixel"]:
        """The adjoint field v_r of each receiver: ∂Λ[r, s]/∂η = v_r u_s, pixel by pixel."""
        return self._total_fields(eta, self.sensitivity, True, tolerance)

    def scatter(self, currents: np.ndarray, transpose: bool) -> Complex[np.ndarray, "field pixel"]:
        """The fields that currents η·u radiate, in single precision: good to 1e-3 at worst."""
        green, n = self._transposed_green if transpose else self._green, self.acquisition.grid_size
        return green.apply(currents.reshape(-1, n, n), precise=False).reshape(currents.shape)

    def _total_fields(self, eta: Contrast, waves: np.ndarray, transpose: bool, tolerance: float) -> np.ndarray:
        support, currents = self._currents(eta, waves, transpose, tolerance)
        on_grid = np.zeros_like(waves)
        on_grid[:, support] = currents
        green = self._transposed_green if transpose else self._green
        return waves + green.apply(on_grid.reshape(-1, *eta.shape), precise=tolerance <= TOLERANCE).reshape(waves.shape)

    def _currents(
        self, eta: Contrast, waves: np.ndarray, transpose: bool, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The medium's support, and η·u on it for each of the incident `waves`."""
        support = np.flatnonzero(np.abs(eta) > _NEGLIGIBLE * np.abs(eta).max())
        single = np.complex64 if np.iscomplexobj(eta) else np.float32
        contrast, rhs = eta.ravel()[support].astype(single), waves.take(support, axis=1)
        green = self._transposed_green if transpose else self._green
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


@functools.lru_cache(maxsize=3)
def scattering_problems(acquisition: Acquisition, order: int) -> tuple[Scattering, ...]:
    """One problem a frequency, set up once and kept."""
    assert not receivers_move(acquisition), "Solve for its `Standing` equivalent."
    frequencies, receivers, sources = acquisition.data_shape
    needed = (8 * frequencies + 48) * (receivers + sources) * acquisition.grid_size**2
    require_memory(f"Solving for {acquisition}", needed, "Use a smaller grid, or fewer frequencies or antennas.")
    return tuple(in_parallel(lambda frequency: Scattering(acquisition, frequency, order), acquisition.frequencies))
