"""The data of a changing medium and their derivative, cheaply enough to be needed at every step of an iteration.

Three things make it cheap. The antennas are replaced by the few combinations of them that reach the medium. The fields
start from those of the last medium. And the data come from a variational formula, whose error is the product of the
errors of the source and the receiver fields, so that both may be rough.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float, Inexact

from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.antennas import pixel_positions
from bpdiff.physics.free_space import is_large
from bpdiff.physics.krylov import improve_block
from bpdiff.physics.products import back_project, born_data, gram, mixed
from bpdiff.physics.scattering import FIELDS_TOGETHER, Scattering, field_bytes, scattering_problems
from bpdiff.physics.skeleton import Skeleton, expanded, reduced
from bpdiff.physics.threads import in_pieces
from bpdiff.resources import require_memory

Pixels = Inexact[np.ndarray, " pixel"]

_FIELD_TOLERANCE = 0.02
_CENTRAL_RADIUS = 0.44  # of the width
_WEAKEST_MODE, _WEAKEST_MODE_WITH_GAPS = 0.05, 2e-3  # relative to the strongest
_SILENT = 0.02  # likewise
_SOURCES_FOR_NOISE, _RECEIVERS_FOR_NOISE = 24, 600  # each source costs an eigendecomposition of that size
_COPIES = 6  # of the fields: the skeletons, the modes, and those of the present, a trial and the best medium
_CONTRAST_FLOOR = 0.01  # of the peak: every pixel counts this much in the residual of a field


class Modes(NamedTuple):
    """The antennas' fields are about basis @ fields, with orthonormal columns in `basis`."""

    basis: Complex[np.ndarray, "*source antenna mode"]  # a detector that moves has rows for each source
    fields: Complex[np.ndarray, "mode pixel"]

    def hearing(self, source: int) -> Complex[np.ndarray, "antenna mode"]:
        """The rows of `basis` for the receivers as they stand for that source."""
        return self.basis if self.basis.ndim == 2 else self.basis[source]

    def times(self, gains: Complex[np.ndarray, " antenna"]) -> "Modes":
        basis, triangle = np.linalg.qr(_single(gains)[:, None] * self.basis)
        return Modes(basis, triangle @ self.fields)

    def imitate(self, other: "Modes", total: np.ndarray) -> Complex[np.ndarray, "mode pixel"]:
        """Total fields of these modes, from the combinations of the `other` modes that resemble them most."""
        available = other.fields.astype(complex)
        mixing = np.linalg.lstsq(available.conj() @ available.T, available.conj() @ self.fields.T, rcond=1e-9)[0]
        return self.fields + _single(mixing.T) @ (total - other.fields)


def _modes(antennas: Skeleton, problem: Scattering) -> Modes:
    """Complete data can be projected on any modes without bias. Data with gaps need all that the grid can excite.

    On a small grid the modes of a central disc reach well beyond it. Over many wavelengths they end abruptly.
    """
    complete = problem.is_complete
    is_central = complete and not is_large(problem.acquisition)
    weights, fields = antennas
    n = round(np.sqrt(fields.shape[1]))
    products = gram(fields[:, np.hypot(*pixel_positions(n)) <= _CENTRAL_RADIUS] if is_central else fields)
    # With weights = Q R and orthonormal columns in Q, the antennas' fields are Q (R fields).
    rows = None if weights is None else weights.reshape(-1, len(fields))
    triangle = np.eye(len(fields)) if rows is None else np.linalg.cholesky(gram(rows.T).conj(), upper=True)
    powers, vectors = np.linalg.eigh(triangle @ products @ triangle.conj().T)
    weakest = _WEAKEST_MODE if complete else _WEAKEST_MODE_WITH_GAPS
    vectors = vectors[:, powers > weakest**2 * powers[-1]]
    basis = _single(vectors) if weights is None else weights @ _single(np.linalg.solve(triangle, vectors))
    return Modes(basis, mixed(_single(vectors.conj().T @ triangle), fields))


@dataclasses.dataclass(frozen=True)
class Linearisation:
    """One frequency about one medium. Data are (receiver mode, source mode) unless they are said to be raw."""

    problem: Scattering
    receivers: Modes
    sources: Modes
    receiver_fields: Complex[np.ndarray, "receiver_mode pixel"]
    source_fields: Complex[np.ndarray, "source_mode pixel"]
    predicted: Complex[np.ndarray, "receiver_mode source_mode"]
    # Where there are gaps: for some sources, the silent modes of the receivers that hear it.
    silent: dict[int, np.ndarray]

    @property
    def excited_modes(self) -> float:
        """How many independent numbers the data of a medium on the grid can hold."""
        heard = self.problem.measured
        if self.receivers.basis.ndim == 2:
            return float(self.predicted.size * heard.mean())  # gaps remove modes in proportion
        each = [heard[:, source].sum() * (1 - len(modes) / modes.shape[1]) for source, modes in self.silent.items()]
        return float(np.mean(each) * len(self.source_fields))

    def about(self, eta: Pixels) -> "Linearisation":
        eta = _single(eta)
        rough, source_fields = self._solve(eta, self.sources.fields, self.source_fields, transpose=False)
        if self.receivers.basis is self.sources.basis:
            receiver_fields = np.complex64(self.problem.reciprocity) * source_fields
        else:
            _, receiver_fields = self._solve(eta, self.receivers.fields, self.receiver_fields, transpose=True)
        predicted = np.zeros_like(self.predicted)
        if eta.any():
            predicted = born_data(self.receivers.fields, rough, eta)
            predicted += born_data(receiver_fields, np.subtract(source_fields, rough, out=rough), eta)
        return dataclasses.replace(
            self, receiver_fields=receiver_fields, source_fields=source_fields, predicted=predicted
        )

    def with_gains(
        self, receivers: Complex[np.ndarray, " receiver"], sources: Complex[np.ndarray, " source"]
    ) -> "Linearisation":
        """About empty space, with each antenna's field multiplied by its gain."""
        return _empty(self.problem, self.receivers.times(receivers), self.sources.times(sources))

    def guessing(self, other: "Linearisation") -> "Linearisation":
        """With fields to start `about` from, taken from `other`, whose antennas differ a little."""
        return dataclasses.replace(
            self,
            receiver_fields=self.receivers.imitate(other.receivers, other.receiver_fields),
            source_fields=self.sources.imitate(other.sources, other.source_fields),
        )

    def at_antennas(self) -> Complex[np.ndarray, "receiver source"]:
        """The raw prediction, and 0 for the pairs that are not measured."""
        return self.problem.measured * expanded(self.receivers.basis, self.sources.basis, self.predicted)

    def residual(self, raw: Complex[np.ndarray, "receiver source"]) -> Complex[np.ndarray, "receiver source"]:
        """Data minus prediction, at the antennas."""
        return self.problem.measured * raw - self.at_antennas()

    def to_modes(self, raw: Complex[np.ndarray, "receiver source"]) -> Complex[np.ndarray, "receiver_mode source_mode"]:
        return reduced(self.receivers.basis, self.sources.basis, raw)

    def adjoint(self, raw: Complex[np.ndarray, "receiver source"]) -> Pixels:
        """Jᴴ raw."""
        return back_project(self.receiver_fields, self.source_fields, self.to_modes(raw * self.problem.measured))

    def adjoint_by_antenna(self, raw: Complex[np.ndarray, "receiver source"]) -> Complex[np.ndarray, "antenna pixel"]:
        """Jᴴ of each row of `raw` alone, and then of each column."""
        receivers, sources = self.receivers.basis @ self.receiver_fields, self.sources.basis @ self.source_fields
        values = (raw * self.problem.measured).conj()
        return np.concatenate([receivers * (values @ sources), sources * (values.T @ receivers)]).conj()

    def normal(self, change: Pixels) -> Pixels:
        """JᴴJ change."""
        data = born_data(self.receiver_fields, self.source_fields, _single(change))
        return self.adjoint(expanded(self.receivers.basis, self.sources.basis, data))

    def add_normal_matrix(
        self, total: Float[np.ndarray, "point point"], pixels: np.ndarray, factors: np.ndarray
    ) -> None:
        """Adds Re JᴴJ to the lower triangle of `total`, for the columns of J at `pixels` times their `factors`."""
        receivers = _single(factors) * self.receiver_fields[:, pixels]
        sources = self.source_fields[:, pixels]
        if self.problem.is_complete:
            # J is a Khatri–Rao product, so JᴴJ is the elementwise product of two Gram matrices.
            for rows, columns in _lower_blocks(len(pixels)):
                block = receivers[:, rows].conj().T @ receivers[:, columns]
                block *= sources[:, rows].conj().T @ sources[:, columns]
                total[rows, columns] += block.real
            return
        for index, source in enumerate(self.sources.basis @ sources):
            heard = self.receivers.hearing(index)[self.problem.measured[:, index]]
            jacobian = (np.linalg.qr(heard, mode="r") @ receivers) * source
            real = np.concatenate([jacobian.real, jacobian.imag])
            scipy.linalg.blas.ssyrk(1.0, real.T, beta=1.0, c=total.T, overwrite_c=True)

    def _solve(self, eta: Pixels, waves: np.ndarray, guess: np.ndarray, transpose: bool) -> tuple[np.ndarray, ...]:
        """u with u ≈ waves + K η u, and that right-hand side."""
        if not eta.any():
            return waves, waves
        weight = np.sqrt(np.abs(eta) / np.abs(eta).max() + np.float32(_CONTRAST_FLOOR))
        strength, (rough, improved) = eta / weight, (np.empty_like(waves) for _ in range(2))

        def operator(fields: np.ndarray) -> np.ndarray:
            return fields - weight * self.problem.scatter(fields * strength, transpose)

        def solve(some: slice) -> None:
            # The strong and the weak modes are solved to the same relative accuracy.
            scale = weight / np.linalg.norm(waves[some], axis=1, keepdims=True)
            solution, residual = improve_block(operator, waves[some] * scale, guess[some] * scale, _FIELD_TOLERANCE)
            rough[some], improved[some] = solution / scale, (solution + residual) / scale

        in_pieces(solve, len(waves), FIELDS_TOGETHER if is_large(self.problem.acquisition) else len(waves))
        return rough, improved


def _single(values: np.ndarray) -> np.ndarray:
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)


def _empty(problem: Scattering, receivers: Modes, sources: Modes) -> Linearisation:
    nothing = np.zeros((len(receivers.fields), len(sources.fields)), np.complex64)
    silent = {} if problem.is_complete else _silent_modes(receivers, problem.measured)
    return Linearisation(problem, receivers, sources, receivers.fields, sources.fields, nothing, silent)


def _silent_modes(receivers: Modes, measured: np.ndarray) -> dict[int, np.ndarray]:
    """In rows. The modes of the whole array are not orthogonal on a part of it, so each part needs its own."""
    products, silent = gram(receivers.fields), {}
    active = np.flatnonzero(measured.any(0))
    for source in active[:: -(-len(active) // _SOURCES_FOR_NOISE)]:
        some = np.flatnonzero(measured[:, source])[:_RECEIVERS_FOR_NOISE]
        heard = receivers.hearing(source)[some]
        powers, vectors = np.linalg.eigh(heard @ products @ heard.conj().T)
        silent[int(source)] = vectors[:, powers < _SILENT**2 * powers[-1]].conj().T
    return silent


def _lower_blocks(size: int) -> list[tuple[slice, slice]]:
    """Small enough to stay in cache."""
    spans = [slice(start, start + 256) for start in range(0, size, 256)]
    return [(rows, columns) for index, rows in enumerate(spans) for columns in spans[: index + 1]]


@functools.lru_cache(maxsize=3)
def about_empty_space(acquisition: Acquisition) -> tuple[Linearisation, ...]:
    """One a frequency."""
    remedy = "Use a smaller grid or square, or fewer frequencies."
    require_memory(f"Gauss–Newton for {acquisition}", _COPIES * field_bytes(acquisition), remedy)

    def start(problem: Scattering) -> Linearisation:
        sources = _modes(problem.sources, problem)
        if problem.reciprocity and is_large(acquisition):  # the finite differences are not quite symmetric
            return _empty(problem, Modes(sources.basis, np.complex64(problem.reciprocity) * sources.fields), sources)
        return _empty(problem, _modes(problem.receivers, problem), sources)

    return tuple(map(start, scattering_problems(acquisition, 8)))
