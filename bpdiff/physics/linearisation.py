"""The data of a medium and their derivative J, which is the distorted Born approximation about that medium:

    (J δ)[r, s] = Σ_x v_r(x) δ(x) u_s(x),

where u_s is the total field of a source, v_r the adjoint field of a receiver, and δ a change of the potential at the
points x of `Scattering`. `Born`, L-BFGS and Gauss–Newton all use it. Three things make Gauss–Newton cheap. The
antennas are replaced by the few combinations of them that reach the medium. The fields start from those of the last
medium. And the data come from a variational formula, whose error is the product of the errors of the source and the
receiver fields, so that both may be rough.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float, Inexact

from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.antennas import pixel_positions
from bpdiff.physics.green.free_space import is_large
from bpdiff.physics.products import back_project, born_data, energy, gram, mixed, single
from bpdiff.physics.scattering import Scattering, Slopes, field_bytes, keeping_latest, scattering_problems
from bpdiff.physics.skeleton import Skeleton, expanded, reduced
from bpdiff.physics.solvers.interface import OnSupport, Rough, Solver
from bpdiff.physics.threads import in_parallel
from bpdiff.resources import require_memory
from bpdiff.typing import Contrast, Image, Potential

Points = Inexact[np.ndarray, " point"]
Pairs = Complex[np.ndarray, "receiver source"]
PairWeights = Float[np.ndarray, "receiver source"] | None  # None where all pairs count alike

_CENTRAL_RADIUS = 0.44  # of the width
_WEAKEST_MODE, _WEAKEST_MODE_WITH_GAPS = 0.05, 2e-3  # the least singular value kept, relative to the largest
_SILENT = 0.02  # a mode whose singular value is below this share of the largest is taken to hold noise alone
_SOURCES_FOR_NOISE, _RECEIVERS_FOR_NOISE = 24, 600  # each source costs an eigendecomposition of that size
_BLOCK = 256  # columns of J, whose products stay in the cache
_COPIES = 6  # of the fields: the skeletons, the modes, and those of the present, a trial and the best medium


class Modes(NamedTuple):
    """A low-rank factorisation of the antennas' fields, which are approximately basis @ fields.

    For Gauss–Newton it is a truncated singular value decomposition, so `basis` has orthonormal columns.
    """

    basis: Complex[np.ndarray, "*source antenna mode"]  # a detector that moves has rows for each source
    fields: Complex[np.ndarray, "mode point"]

    def hearing(self, source: int) -> Complex[np.ndarray, "antenna mode"]:
        """The rows of `basis` for the receivers, at the positions that they have while `source` transmits."""
        return self.basis if self.basis.ndim == 2 else self.basis[source]

    def times(self, gains: Complex[np.ndarray, " antenna"]) -> "Modes":
        """The modes with each antenna's field multiplied by its gain, and the basis made orthonormal again."""
        basis, triangle = np.linalg.qr(single(gains)[:, None] * self.basis)
        return Modes(basis, triangle @ self.fields)

    def imitate(self, other: "Modes", total: np.ndarray) -> Complex[np.ndarray, "mode point"]:
        """A guess at the total fields of these modes, from the `total` fields of the `other` modes.

        Each mode is fitted by least squares as a combination of the others, and takes their scattered fields.
        """
        available = other.fields.astype(complex)
        mixing = np.linalg.lstsq(available.conj() @ available.T, available.conj() @ self.fields.T, rcond=1e-9)[0]
        return self.fields + single(mixing.T) @ (total - other.fields)


def _takes_central_modes(problem: Scattering) -> bool:
    """Whether to choose the modes by their strength on a central disc instead of the whole square.

    That needs complete data and a small grid, where the disc's modes reach well beyond it. Over many wavelengths they
    end abruptly at its rim.
    """
    return problem.is_complete and not is_large(problem.acquisition)


def _modes(antennas: Skeleton, problem: Scattering) -> Modes:
    """The combinations of the antennas that reach the medium: the leading singular vectors of their fields.

    Complete data can be projected on any modes without bias. Data with gaps need all that the grid can excite.
    """
    complete, is_central = problem.is_complete, _takes_central_modes(problem)
    weights, fields = antennas
    values, radii = problem.values(fields), np.hypot(*pixel_positions(problem.acquisition.grid_size))
    products = gram(values[:, radii <= _CENTRAL_RADIUS] if is_central else values)
    # With weights = Q R and orthonormal columns in Q, the antennas' fields are Q (R fields).
    rows = None if weights is None else weights.reshape(-1, len(fields))
    triangle = np.eye(len(fields)) if rows is None else np.linalg.cholesky(gram(rows.T).conj(), upper=True)
    powers, vectors = np.linalg.eigh(triangle @ products @ triangle.conj().T)
    weakest = _WEAKEST_MODE if complete else _WEAKEST_MODE_WITH_GAPS
    vectors = vectors[:, powers > weakest**2 * powers[-1]]
    basis = single(vectors) if weights is None else weights @ single(np.linalg.solve(triangle, vectors))
    return Modes(basis, mixed(single(vectors.conj().T @ triangle), fields))


@dataclasses.dataclass(frozen=True)
class Linearisation:
    """The predicted data and the distorted Born operator J, at one frequency and about one medium.

    Data are (receiver mode, source mode), unless they are called raw, which means (receiver, source).
    """

    problem: Scattering
    solver: Solver
    receivers: Modes
    sources: Modes
    receiver_fields: Complex[np.ndarray, "receiver_mode point"]
    source_fields: Complex[np.ndarray, "source_mode point"]
    predicted: Complex[np.ndarray, "receiver_mode source_mode"]
    # For data with gaps: for each of some sources, the combinations of its receivers that no medium excites.
    silent: dict[int, np.ndarray]
    potential: Points | None = None  # the medium's scattering potential, or None for empty space

    @classmethod
    def of_all_antennas(cls, problem: Scattering, solver: Solver) -> "Linearisation":
        """The linearisation about empty space, with no combination of the antennas left out."""
        return _empty(problem, solver, Modes(*problem.receivers), Modes(*problem.sources), {})

    @property
    def excited_modes(self) -> float:
        """How many independent numbers the data of a medium on the grid can hold."""
        heard = self.problem.measured
        if self.receivers.basis.ndim == 2:
            return float(self.predicted.size * heard.mean())  # gaps remove modes in proportion
        each = [heard[:, source].sum() * (1 - len(modes) / modes.shape[1]) for source, modes in self.silent.items()]
        return float(np.mean(each) * len(self.source_fields))

    def silent_energy(self, raw: Pairs) -> tuple[float, float]:
        """The energy of `raw` in the combinations of antennas that no medium excites, and the number of those."""
        heard = self.problem.measured
        if self.problem.is_complete:
            return energy(raw) - energy(self.to_modes(raw)), heard.size - self.excited_modes
        silent = np.concatenate([rows @ raw[heard[:, at], at][: rows.shape[1]] for at, rows in self.silent.items()])
        return energy(silent), len(silent)

    def about(self, eta: Potential) -> "Linearisation":
        """The linearisation about the potential `eta` at this frequency. Rough solves start from the present fields."""
        if not eta.any():
            return _empty(self.problem, self.solver, self.receivers, self.sources, self.silent)
        eta, solve = single(eta), functools.partial(self.solver.fields, self.problem)
        rough, source_fields = solve(eta, self.sources.fields, self.source_fields)
        if self._is_reciprocal:
            receiver_fields = np.complex64(self.problem.reciprocity) * source_fields
        else:
            _, receiver_fields = solve(eta, self.receivers.fields, self.receiver_fields, transpose=True)
        predicted = born_data(self.receivers.fields, rough, eta.ravel())
        if rough is not source_fields:
            predicted += born_data(receiver_fields, np.subtract(source_fields, rough, out=rough), eta.ravel())
        return dataclasses.replace(
            self,
            receiver_fields=receiver_fields,
            source_fields=source_fields,
            predicted=predicted,
            potential=eta.ravel(),
        )

    @property
    def _is_reciprocal(self) -> bool:
        return isinstance(self.solver, Rough) and self.receivers.basis is self.sources.basis

    def with_gains(
        self, receivers: Complex[np.ndarray, " receiver"], sources: Complex[np.ndarray, " source"]
    ) -> "Linearisation":
        """The linearisation about empty space, with each antenna's field multiplied by its gain."""
        hearing, sending = self.receivers.times(receivers), self.sources.times(sources)
        return _empty(self.problem, self.solver, hearing, sending, _silent_modes(hearing, self.problem))

    def guessing(self, other: "Linearisation") -> "Linearisation":
        """A copy whose fields warm-start `about`. They come from `other`, whose antennas differ a little."""
        return dataclasses.replace(
            self,
            receiver_fields=self.receivers.imitate(other.receivers, other.receiver_fields),
            source_fields=self.sources.imitate(other.sources, other.source_fields),
        )

    def at_all_pairs(self) -> Pairs:
        """The predicted data for every pair of receiver and source, measured or not."""
        return expanded(self.receivers.basis, self.sources.basis, self.predicted)

    def beyond_modes(self, receiver_gains: np.ndarray, source_gains: np.ndarray) -> Pairs | float:
        """The part of the raw prediction that truncating the modes leaves out, which is up to a tenth of the data.

        The gains are those that were given to `with_gains`.

        Let v and u be the antennas' whole fields in empty space, v₀ and u₀ their parts within the modes, and V and U
        the total fields of those. This is Σ_x η [(v + V − v₀)(u − u₀) + (v − v₀) U], which omits only the multiple
        scattering from u − u₀ to v − v₀.
        """
        if (potential := self.potential) is None or not _takes_central_modes(self.problem):
            return 0.0

        def between(receivers: Skeleton | Modes, sources: Skeleton | Modes) -> Pairs:
            return expanded(receivers[0], sources[0], born_data(receivers[1], sources[1], potential))

        v, u, v0, u0 = self.problem.receivers, self.problem.sources, self.receivers, self.sources
        hearing, sending = single(receiver_gains)[:, None], single(source_gains)
        scattered_v = v0._replace(fields=self.receiver_fields - v0.fields)
        scattered_u = u0._replace(fields=self.source_fields - u0.fields)
        total_u = u0._replace(fields=self.source_fields)
        by_whole_receivers = hearing * (sending * between(v, u) + between(v, scattered_u))
        return by_whole_receivers - between(v0, total_u) + sending * between(scattered_v, u) - between(scattered_v, u0)

    def at_antennas(self) -> Pairs:
        """The predicted data as (receiver, source), with 0 for the pairs that are not measured."""
        return self.problem.measured * self.at_all_pairs()

    def residual(self, raw: Pairs) -> Pairs:
        """Data minus prediction, at the antennas."""
        return self.problem.measured * raw - self.at_antennas()

    def to_modes(self, raw: Pairs) -> Complex[np.ndarray, "receiver_mode source_mode"]:
        return reduced(self.receivers.basis, self.sources.basis, raw)

    def derivative(self, change: Points) -> Pairs:
        """J · change: the first-order change of the data at all pairs, for a `change` of the potential."""
        data = born_data(self.receiver_fields, self.source_fields, single(change))
        return expanded(self.receivers.basis, self.sources.basis, data)

    def adjoint(self, raw: Pairs) -> Points:
        """Jᴴ · raw: the measured pairs of `raw`, back-projected through the medium onto the potential's points."""
        return back_project(self.receiver_fields, self.source_fields, self.to_modes(raw * self.problem.measured))

    def adjoint_by_antenna(self, raw: Complex[np.ndarray, "receiver source"]) -> Complex[np.ndarray, "antenna point"]:
        """Jᴴ applied to each receiver's row of `raw` alone, and then to each source's column alone."""
        receivers, sources = self.receivers.basis @ self.receiver_fields, self.sources.basis @ self.source_fields
        values = (raw * self.problem.measured).conj()
        return np.concatenate([receivers * (values @ sources), sources * (values.T @ receivers)]).conj()

    def add_normal_matrix(
        self,
        total: Float[np.ndarray, "unknown unknown"],
        pixels: np.ndarray,
        slopes: Sequence[Slopes],
        scale: float,
        weights: PairWeights,
    ) -> None:
        """Adds scale² Re JᴴWJ to the lower triangle of `total`. J has a column for each image and each of the `pixels`.

        For complete data, W is taken to be a weight for each receiver times one for each source.
        """
        n = self.problem.acquisition.grid_size

        def term(component: int, slope: Any) -> _Term:
            factors, points = single(scale * np.broadcast_to(slope, (n, n)).ravel()[pixels]), component * n**2 + pixels
            return _Term(factors * self.receiver_fields[:, points], self.source_fields[:, points])

        images = [list(itertools.starmap(term, own.items())) for own in slopes]
        if self.problem.is_complete:
            if weights is not None:
                hearing = _gram_factor(self.receivers.basis, weights.mean(1))
                sending = _gram_factor(self.sources.basis, weights.mean(0) / weights.mean())
                images = [[_Term(hearing @ v, sending @ u) for v, u in terms] for terms in images]
            _add_khatri_rao_products(total, images)
            return
        weights = self.problem.measured if weights is None else self.problem.measured * weights
        images = [[_Term(v, self.sources.basis @ u) for v, u in terms] for terms in images]
        for index in range(len(self.sources.basis)):
            hearing = _gram_factor(self.receivers.hearing(index), weights[:, index])
            columns = [functools.reduce(np.add, ((hearing @ v) * u[index] for v, u in terms)) for terms in images]
            real = np.block([[one.real for one in columns], [one.imag for one in columns]])
            scipy.linalg.blas.ssyrk(1.0, real.T, beta=1.0, c=total.T, overwrite_c=True)


class _Term(NamedTuple):
    """One term of J for one unknown image, the Khatri–Rao product J[(r, s), x] = receivers[r, x] sources[s, x]."""

    receivers: Complex[np.ndarray, "receiver pixel"]
    sources: Complex[np.ndarray, "source pixel"]


def _add_khatri_rao_products(total: np.ndarray, images: list[list[_Term]]) -> None:
    """Adds Re JᴴJ to the lower triangle of `total`, without forming J.

    Each term of J is a Khatri–Rao product, so each term of JᴴJ is the elementwise product of two Gram matrices.
    """
    count, blocks = len(total) // len(images), []
    for (index, terms), start in itertools.product(enumerate(images), range(0, count, _BLOCK)):
        some = slice(start, min(start + _BLOCK, count))
        place = slice(index * count + some.start, index * count + some.stop)
        blocks += [(place, [(v[:, some], u[:, some]) for v, u in terms])]
    for (columns, right), (rows, left) in itertools.combinations_with_replacement(blocks, 2):
        for (v, u), (other_v, other_u) in itertools.product(left, right):
            block = v.conj().T @ other_v
            block *= u.conj().T @ other_u
            total[rows, columns] += block.real


def _gram_factor(basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """R with RᴴR = basisᴴ diag(weights) basis."""
    used = weights > 0
    return np.asarray(np.linalg.qr(np.sqrt(weights[used, None], dtype=np.float32) * basis[used], mode="r"))


def _empty(
    problem: Scattering, solver: Solver, receivers: Modes, sources: Modes, silent: dict[int, np.ndarray]
) -> Linearisation:
    nothing = np.zeros((len(receivers.fields), len(sources.fields)), np.complex64)
    return Linearisation(problem, solver, receivers, sources, receivers.fields, sources.fields, nothing, silent)


def _silent_modes(receivers: Modes, problem: Scattering) -> dict[int, np.ndarray]:
    """For each of some sources, as rows, the combinations of its receivers that no medium on the grid excites.

    The modes of the whole array are not orthogonal on a part of it, so each source's receivers need their own. Complete
    data need none.
    """
    if problem.is_complete:
        return {}
    products, measured, silent = gram(problem.values(receivers.fields)), problem.measured, {}
    active = np.flatnonzero(measured.any(0))
    for source in active[:: -(-len(active) // _SOURCES_FOR_NOISE)]:
        some = np.flatnonzero(measured[:, source])[:_RECEIVERS_FOR_NOISE]
        heard = receivers.hearing(source)[some]
        powers, vectors = np.linalg.eigh(heard @ products @ heard.conj().T)
        silent[int(source)] = vectors[:, powers < _SILENT**2 * powers[-1]].conj().T
    return silent


def linearised(
    acquisition: Acquisition,
    order: int,
    kind: type[Scattering],
    eta: Contrast | None = None,
    density: Image | None = None,
) -> list[Linearisation]:
    """A `Linearisation` for each frequency, about `eta` or empty space, with all antennas and exact solves.

    The acquisition must be one that `solvable` gives.
    """
    parts = [Linearisation.of_all_antennas(one, OnSupport()) for one in scattering_problems(acquisition, order, kind)]
    return parts if eta is None else in_parallel(lambda part: part.about(part.problem.potential(eta, density)), parts)


@keeping_latest
def about_empty_space(acquisition: Acquisition, kind: type[Scattering], /) -> tuple[Linearisation, ...]:
    """Gauss–Newton's start: a `Linearisation` for each frequency, on the antennas' modes and with rough solves.

    Every `kind` of equation has the same modes.
    """
    remedy = "Use a smaller grid or square, or fewer frequencies."
    require_memory(f"Gauss–Newton for {acquisition}", _COPIES * kind.components * field_bytes(acquisition), remedy)

    def start(problem: Scattering) -> Linearisation:
        sources = _modes(problem.sources, problem)
        if problem.reciprocity and is_large(acquisition):  # the finite differences are not quite symmetric
            receivers = Modes(sources.basis, np.complex64(problem.reciprocity) * sources.fields)
        else:
            receivers = _modes(problem.receivers, problem)
        return _empty(problem, Rough(), receivers, sources, _silent_modes(receivers, problem))

    return tuple(map(start, scattering_problems(acquisition, 8, kind)))
