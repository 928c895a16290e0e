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
from bpdiff.physics.born import back_project
from bpdiff.physics.krylov import improve_block
from bpdiff.physics.scattering import Scattering, scattering_problems

Pixels = Inexact[np.ndarray, " pixel"]

_FIELD_TOLERANCE = 0.02
_CENTRAL_RADIUS = 0.44  # of the width
_WEAKEST_MODE, _WEAKEST_MODE_WITH_GAPS = 0.05, 2e-3  # relative to the strongest
_SILENT = 0.02  # likewise
_SOURCES_FOR_NOISE = 24  # each costs an eigendecomposition
_CONTRAST_FLOOR = 0.01  # of the peak: every pixel counts this much in the residual of a field


class Modes(NamedTuple):
    """The antennas' fields are about basis @ fields, with orthonormal columns in `basis`."""

    basis: Complex[np.ndarray, "antenna mode"]
    fields: Complex[np.ndarray, "mode pixel"]

    def times(self, gains: Complex[np.ndarray, " antenna"]) -> "Modes":
        basis, triangle = np.linalg.qr(_single(gains)[:, None] * self.basis)
        return Modes(basis, triangle @ self.fields)

    def imitate(self, other: "Modes", total: np.ndarray) -> Complex[np.ndarray, "mode pixel"]:
        """Total fields of these modes, from the combinations of the `other` modes that resemble them most."""
        available = other.fields.astype(complex)
        mixing = np.linalg.lstsq(available.conj() @ available.T, available.conj() @ self.fields.T, rcond=1e-9)[0]
        return self.fields + _single(mixing.T) @ (total - other.fields)


def _modes(fields: np.ndarray, complete: bool) -> Modes:
    """Complete data can be projected on any modes without bias. Data with gaps need all that the grid can excite."""
    n = round(np.sqrt(fields.shape[1]))
    seen = (fields[:, np.hypot(*pixel_positions(n)) <= _CENTRAL_RADIUS] if complete else fields).astype(complex)
    powers, vectors = np.linalg.eigh(seen @ seen.conj().T)
    weakest = _WEAKEST_MODE if complete else _WEAKEST_MODE_WITH_GAPS
    basis = vectors[:, powers > weakest**2 * powers[-1]].astype(np.complex64)
    return Modes(basis, basis.conj().T @ fields)


@dataclasses.dataclass(frozen=True)
class Linearisation:
    """One frequency about one medium. Data are (receiver mode, source mode) unless they are said to be raw."""

    problem: Scattering
    receivers: Modes
    sources: Modes
    receiver_fields: Complex[np.ndarray, "receiver_mode pixel"]
    source_fields: Complex[np.ndarray, "source_mode pixel"]
    predicted: Complex[np.ndarray, "receiver_mode source_mode"]
    silent: dict[
        int, np.ndarray
    ]  # where there are gaps: for some sources, the silent modes of the receivers that hear it

    def about(self, eta: Pixels) -> "Linearisation":
        eta = _single(eta)
        _, receiver_fields = self._solve(eta, self.receivers.fields, self.receiver_fields, transpose=True)
        rough, source_fields = self._solve(eta, self.sources.fields, self.source_fields, transpose=False)
        predicted = self.receivers.fields @ (eta * rough).T + receiver_fields @ (eta * (source_fields - rough)).T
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
        return self.problem.measured * (self.receivers.basis @ self.predicted @ self.sources.basis.T)

    def residual(self, raw: Complex[np.ndarray, "receiver source"]) -> Complex[np.ndarray, "receiver source"]:
        """Data minus prediction, at the antennas."""
        return self.problem.measured * raw - self.at_antennas()

    def to_modes(self, raw: Complex[np.ndarray, "receiver source"]) -> Complex[np.ndarray, "receiver_mode source_mode"]:
        return self.receivers.basis.conj().T @ raw @ self.sources.basis.conj()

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
        data = self.receiver_fields @ (self.source_fields * _single(change)).T
        return self.adjoint(self.receivers.basis @ data @ self.sources.basis.T)

    def add_normal_matrix(
        self, total: Float[np.ndarray, "point point"], pixels: np.ndarray, factors: np.ndarray
    ) -> None:
        """Adds Re JᴴJ to the lower triangle of `total`, for the columns of J at `pixels` times their `factors`."""
        receivers = _single(factors) * self.receiver_fields[:, pixels]
        sources = self.source_fields[:, pixels]
        if self.problem.measured.all():
            # J is a Khatri–Rao product, so JᴴJ is the elementwise product of two Gram matrices.
            for rows, columns in _lower_blocks(len(pixels)):
                block = receivers[:, rows].conj().T @ receivers[:, columns]
                block *= sources[:, rows].conj().T @ sources[:, columns]
                total[rows, columns] += block.real
            return
        for heard, source in zip(self.problem.measured.T, self.sources.basis @ sources, strict=True):
            jacobian = (np.linalg.qr(self.receivers.basis[heard], mode="r") @ receivers) * source
            real = np.concatenate([jacobian.real, jacobian.imag])
            scipy.linalg.blas.ssyrk(1.0, real.T, beta=1.0, c=total.T, overwrite_c=True)

    def _solve(self, eta: Pixels, waves: np.ndarray, guess: np.ndarray, transpose: bool) -> tuple[np.ndarray, ...]:
        """u with u ≈ waves + K η u, and that right-hand side."""
        if not eta.any():
            return waves, waves
        weight = np.sqrt(np.abs(eta) / np.abs(eta).max() + np.float32(_CONTRAST_FLOOR))
        # The strong and the weak modes are solved to the same relative accuracy.
        sizes = np.linalg.norm(waves, axis=1, keepdims=True)

        def operator(fields: np.ndarray) -> np.ndarray:
            return fields - weight * self.problem.scatter(fields * (eta / weight), transpose)

        solution, residual = improve_block(operator, waves * weight / sizes, guess * weight / sizes, _FIELD_TOLERANCE)
        return solution * sizes / weight, (solution + residual) * sizes / weight


def _single(values: np.ndarray) -> np.ndarray:
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)


def _empty(problem: Scattering, receivers: Modes, sources: Modes) -> Linearisation:
    nothing = np.zeros((len(receivers.fields), len(sources.fields)), np.complex64)
    silent = {} if problem.measured.all() else _silent_modes(receivers, problem.measured)
    return Linearisation(problem, receivers, sources, receivers.fields, sources.fields, nothing, silent)


def _silent_modes(receivers: Modes, measured: np.ndarray) -> dict[int, np.ndarray]:
    """In rows. The modes of the whole array are not orthogonal on a part of it, so each part needs its own."""
    fields = receivers.fields.astype(complex)
    gram, silent = receivers.basis @ (fields @ fields.conj().T) @ receivers.basis.conj().T, {}
    active = np.flatnonzero(measured.any(0))
    for source in active[:: -(-len(active) // _SOURCES_FOR_NOISE)]:
        powers, vectors = np.linalg.eigh(gram[np.ix_(measured[:, source], measured[:, source])])
        silent[int(source)] = vectors[:, powers < _SILENT**2 * powers[-1]].conj().T
    return silent


def _lower_blocks(size: int) -> list[tuple[slice, slice]]:
    """Small enough to stay in cache."""
    spans = [slice(start, start + 256) for start in range(0, size, 256)]
    return [(rows, columns) for index, rows in enumerate(spans) for columns in spans[: index + 1]]


@functools.lru_cache(maxsize=3)
def about_empty_space(acquisition: Acquisition) -> tuple[Linearisation, ...]:
    """One a frequency."""

    def start(problem: Scattering) -> Linearisation:
        return _empty(problem, *(_modes(f, problem.measured.all()) for f in (problem.sensitivity, problem.incident)))

    return tuple(map(start, scattering_problems(acquisition, 8)))
