"""The solvers, behind one interface. All solve the same discrete problem, which `Scattering` sets up."""

import abc
from typing import ClassVar

import numpy as np
from jaxtyping import Complex

from bpdiff.physics.scattering import Scattering
from bpdiff.typing import Contrast


class Solver(abc.ABC):
    """Solves for one medium at one frequency."""

    side_by_side: ClassVar[int | None] = None  # how many solves may run at once; None for one a core

    @abc.abstractmethod
    def data(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        """The scattered field at the receivers, and 0 for the pairs that are not measured."""

    @abc.abstractmethod
    def total_fields(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "source pixel"]:
        """The incident and the scattered field together, on the grid."""


class OnSupport(Solver):
    """Inverts the background exactly, and solves on the points where the medium is."""

    def data(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        return problem.data(eta)

    def total_fields(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "source pixel"]:
        return problem.source_fields(eta)


class SparseLU(Solver):
    """Factorises the whole grid, as the paper does."""

    side_by_side = 1  # each factorisation may take gigabytes

    def data(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "receiver source"]:
        return problem.data_by_sparse_lu(eta)

    def total_fields(self, problem: Scattering, eta: Contrast) -> Complex[np.ndarray, "source pixel"]:
        return problem.source_fields_by_sparse_lu(eta)


SOLVERS: dict[str, Solver] = {"auto": OnSupport(), "sparse_lu": SparseLU()}
