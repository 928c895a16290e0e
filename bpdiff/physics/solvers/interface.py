"""The solvers, behind one interface. `simulate`, `Born` and the inversions all reach them through it."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex

from bpdiff import devices
from bpdiff.errors import choice
from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition, require_plane
from bpdiff.physics.green.free_space import is_large, media_at_once
from bpdiff.physics.products import born_data
from bpdiff.physics.scattering import Scattering
from bpdiff.physics.solvers import inexact, sparse_lu
from bpdiff.physics.solvers.on_support import currents_on_support
from bpdiff.typing import Potential

Fields = Complex[np.ndarray, "wave point"]

_TOLERANCE = 2e-5  # of the relative residual: close to what single precision allows
_DEVICE_BATCH = 32  # media


class Solver(abc.ABC):
    """Solves for one medium at one frequency. `eta` is its `Scattering.potential` there."""

    def side_by_side(self, acquisition: Acquisition) -> int | None:
        """How many solves may run at once; None for one a core."""
        return None

    @abc.abstractmethod
    def data(self, problem: Scattering, eta: Potential) -> Complex[np.ndarray, "receiver source"]:
        """The scattered field at the receivers, and 0 for the pairs that are not measured."""

    @abc.abstractmethod
    def fields(
        self, problem: Scattering, eta: Potential, waves: Fields, guess: Fields, transpose: bool = False
    ) -> tuple[Fields, Fields]:
        """The total fields u of the incident `waves`, and waves + K η u, which is u itself where the solve is exact.

        With `transpose` they are the adjoint fields of receivers. An iteration may start from the `guess`.
        """

    def total_fields(self, problem: Scattering, eta: Potential) -> Fields:
        """The total fields of the sources in the problem's skeleton."""
        return self.fields(problem, eta, problem.incident, problem.incident)[1]

    def batch_size(self, count: int) -> int:
        """How many of `count` media to give to the next two methods at once."""
        return 1

    def data_of_each(self, problem: Scattering, etas: Sequence[Potential]) -> list[np.ndarray]:
        return [self.data(problem, eta) for eta in etas]

    def fields_of_each(self, problem: Scattering, etas: Sequence[Potential]) -> list[Fields]:
        return [self.total_fields(problem, eta) for eta in etas]


@dataclasses.dataclass(frozen=True)
class OnSupport(Solver):
    """Inverts the background exactly, and solves on the points where the medium is."""

    tolerance: float = _TOLERANCE

    def data(self, problem: Scattering, eta: Potential) -> Complex[np.ndarray, "receiver source"]:
        support, currents = currents_on_support(problem, eta, problem.incident, False, self.tolerance)
        return problem.at_antennas(problem.sensitivity[:, support] @ currents.T)

    def fields(
        self, problem: Scattering, eta: Potential, waves: Fields, guess: Fields, transpose: bool = False
    ) -> tuple[Fields, Fields]:
        support, currents = currents_on_support(problem, eta, waves, transpose, self.tolerance)
        on_grid = np.zeros_like(waves)
        on_grid[:, support] = currents
        scattered = problem.green(transpose).apply(
            on_grid.reshape(-1, *eta.shape), precise=self.tolerance <= _TOLERANCE
        )
        total = waves + scattered.reshape(waves.shape)
        return total, total


class SparseLU(Solver):
    """Factorises the whole grid, as the paper does."""

    def side_by_side(self, acquisition: Acquisition) -> int:
        return 1  # each factorisation may take gigabytes

    def data(self, problem: Scattering, eta: Potential) -> Complex[np.ndarray, "receiver source"]:
        scattered = sparse_lu.scattered_fields(problem, eta, problem.incident)
        data = problem.sensitivity @ (eta.ravel() * (problem.incident + scattered)).T
        if (on_grid := antennas.receivers_on_grid(problem.acquisition)).any():
            data[on_grid] = antennas.interpolation_matrix(problem.acquisition) @ problem.values(scattered).T
        return problem.at_antennas(data)

    def fields(
        self, problem: Scattering, eta: Potential, waves: Fields, guess: Fields, transpose: bool = False
    ) -> tuple[Fields, Fields]:
        total = waves + sparse_lu.scattered_fields(problem, eta, waves, transpose)
        return total, total


class InexactSolver(Solver):
    """Gauss–Newton's inexact solver, which improves a guess at the fields until the residual is 2%.

    On a large grid it uses the FFT's Green's operator of free space in place of the finite differences.
    """

    def side_by_side(self, acquisition: Acquisition) -> int | None:
        return media_at_once(acquisition)

    def data(self, problem: Scattering, eta: Potential) -> Complex[np.ndarray, "receiver source"]:
        fields = inexact.source_fields(problem, eta.ravel()) if is_large(problem.acquisition) else None
        if fields is None:
            return OnSupport().data(problem, eta)
        return problem.at_antennas(born_data(problem.sensitivity, fields, eta.ravel().astype(np.complex64)))

    def fields(
        self, problem: Scattering, eta: Potential, waves: Fields, guess: Fields, transpose: bool = False
    ) -> tuple[Fields, Fields]:
        return inexact.improved_fields(problem, eta.ravel(), waves, guess, transpose)


class OnDevice(OnSupport):
    """Solves for a batch of media together in JAX, and gives each batch to the next of its devices."""

    _turns = itertools.count()

    def side_by_side(self, acquisition: Acquisition) -> int | None:
        import jax

        return None if jax.default_backend() == "cpu" else 2 * jax.local_device_count()  # one runs, and one waits

    def batch_size(self, count: int) -> int:
        import jax

        return min(math.ceil(count / jax.local_device_count()), _DEVICE_BATCH)

    def data_of_each(self, problem: Scattering, etas: Sequence[Potential]) -> list[np.ndarray]:
        from bpdiff.physics.solvers.device import host

        solved = zip(host.solved(host.batch_data, problem, etas, next(self._turns)), etas, strict=True)
        return [self.data(problem, eta) if data is None else problem.at_antennas(data) for data, eta in solved]

    def fields_of_each(self, problem: Scattering, etas: Sequence[Potential]) -> list[Fields]:
        from bpdiff.physics.solvers.device import host

        solved = zip(host.solved(host.batch_fields, problem, etas, next(self._turns)), etas, strict=True)
        return [self.total_fields(problem, eta) if fields is None else fields for fields, eta in solved]


SOLVERS: dict[str, Solver] = {"host": OnSupport(), "sparse_lu": SparseLU(), "jax": OnDevice()}
SOLVER_NAMES = ("auto", *SOLVERS)


def solver_named(name: str, acquisition: Acquisition) -> Solver:
    """The solver of that name. "auto" is the device's on a GPU that has the memory for it, and otherwise the host's."""
    if (name := choice("solver", name, SOLVER_NAMES)) == "sparse_lu":
        require_plane(acquisition, 'The solver "sparse_lu"', 'Use "host" or "jax".')
    if name != "auto":
        return SOLVERS[name]
    if not devices.uses_gpu():
        return SOLVERS["host"]
    from bpdiff.physics.solvers.device.solve import fits_on_device

    return SOLVERS["jax" if fits_on_device(acquisition) else "host"]
