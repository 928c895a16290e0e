"""The solvers, behind one interface. All solve the same discrete problem, which `Scattering` sets up."""

import abc
import itertools
import warnings

import numpy as np
from jaxtyping import Complex

from bpdiff.physics.scattering import Scattering
from bpdiff.typing import Contrast


class Solver(abc.ABC):
    """Solves for one medium at one frequency."""

    def side_by_side(self) -> int | None:
        """How many solves may run at once; None for one a core."""
        return None

    @abc.abstractmethod
    def data(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        """The scattered field at the receivers, and 0 for the pairs that are not measured."""

    @abc.abstractmethod
    def total_fields(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "source pixel"]:
        """The incident and the scattered field together, on the grid, for each source of the skeleton."""


class OnSupport(Solver):
    """Inverts the background exactly, and solves on the points where the medium is."""

    def data(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        return problem.data(eta)

    def total_fields(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "source pixel"]:
        return problem.source_fields(eta)


class SparseLU(Solver):
    """Factorises the whole grid, as the paper does."""

    def side_by_side(self) -> int:
        return 1  # each factorisation may take gigabytes

    def data(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        return problem.data_by_sparse_lu(eta)

    def total_fields(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "source pixel"]:
        return problem.source_fields_by_sparse_lu(eta)


class OnDevice(Solver):
    """Runs in JAX, and gives each solve to the next of its devices."""

    def __init__(self) -> None:
        self._turns = itertools.count()

    def side_by_side(self) -> int | None:
        import jax

        return None if jax.default_backend() == "cpu" else 2 * jax.local_device_count()  # one runs, and one waits

    def data(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        from bpdiff.physics.device import host

        data = host.solved_data(problem, eta, next(self._turns))
        return problem.at_antennas(data) if self._converged(data) else problem.data(eta)

    def total_fields(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "source pixel"]:
        from bpdiff.physics.device import host

        fields = host.solved_fields(problem, eta, next(self._turns))
        return fields if self._converged(fields) else problem.source_fields(eta)

    def _converged(self, result: np.ndarray) -> bool:
        if np.isnan(result).any():
            warnings.warn('The solver "jax" did not converge, so the solver "auto" takes over.', stacklevel=2)
        return not np.isnan(result).any()


SOLVERS: dict[str, Solver] = {"auto": OnSupport(), "sparse_lu": SparseLU(), "jax": OnDevice()}
