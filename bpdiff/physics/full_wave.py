"""The `Linearisation` of the whole wave equation: the total fields of the sources and the receivers make its Jacobian.

`Born` and the samplers use every antenna, and exact solves. Three things make Gauss–Newton cheaper. The antennas are
replaced by the few modes that reach the medium. The fields start from those of the last medium. And the data come from
a variational formula, whose error is the product of the errors of the source and the receiver fields, so that both may
be inexact.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex, Inexact

from bpdiff.physics.acquisition import Acquisition, is_volume
from bpdiff.physics.antennas import pixel_positions
from bpdiff.physics.frequency import Slopes
from bpdiff.physics.green.free_space import is_large
from bpdiff.physics.jacobian import FrequencyJacobian
from bpdiff.physics.linearisation import Linearisation, Pairs
from bpdiff.physics.low_rank import Antennas, back_projected, born_between, expanded, leading_modes, reduced
from bpdiff.physics.memory import require_room
from bpdiff.physics.products import born_data, energy, gram, single
from bpdiff.physics.scattering import Scattering, field_bytes, scattering_problems
from bpdiff.physics.solvers.interface import InexactSolver, OnSupport, Solver
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Contrast, Image, Potential

Points = Inexact[np.ndarray, " point"]

_CENTRAL_RADIUS = 0.44  # of the width
_WEAKEST_MODE, _WEAKEST_MODE_WITH_GAPS = 0.05, 2e-3  # the least singular value kept, relative to the largest
_NOISE_MODE = 0.02  # a mode whose singular value is below this share of the largest is taken to hold noise alone
_SOURCES_FOR_NOISE, _RECEIVERS_FOR_NOISE = 24, 600  # each source costs an eigendecomposition of that size
_COPIES = 6  # of the fields: the skeletons, the modes, and those of the present, a trial and the best medium


def _takes_central_modes(problem: Scattering) -> bool:
    """Whether to choose the modes by their strength on a central disc instead of the whole square.

    That needs complete data and a small grid, where the disc's modes reach well beyond it. Over many wavelengths they
    end abruptly at its rim.
    """
    return problem.is_complete and not is_large(problem.acquisition)


def _modes(antennas: Antennas, problem: Scattering) -> Antennas:
    """The combinations of the antennas that reach the medium: the leading singular vectors of their fields.

    Complete data can be projected on any modes without bias. Data with gaps need all that the grid can excite. So does
    a cube, which is few wavelengths wide, and whose weak modes would pass for noise.
    """
    values = problem.values(antennas.fields)
    if _takes_central_modes(problem):
        values = values[:, np.hypot(*pixel_positions(problem.acquisition.grid_size)) <= _CENTRAL_RADIUS]
    is_enough = problem.is_complete and not is_volume(problem.acquisition)
    return leading_modes(antennas, gram(values), _WEAKEST_MODE if is_enough else _WEAKEST_MODE_WITH_GAPS)


@dataclasses.dataclass(frozen=True)
class FullWave(Linearisation):
    """The predicted data and the total fields, at one frequency and about one medium.

    Data are (receiver mode, source mode), unless they are called raw, which means (receiver, source).
    """

    problem: Scattering
    solver: Solver
    receivers: Antennas
    sources: Antennas
    receiver_fields: Complex[np.ndarray, "receiver_mode point"]
    source_fields: Complex[np.ndarray, "source_mode point"]
    predicted: Complex[np.ndarray, "receiver_mode source_mode"]
    # For data with gaps: for each of some sources, the combinations of its receivers that no medium excites.
    noise_subspace: dict[int, np.ndarray]
    potential: Points | None = None  # the medium's scattering potential, or None for empty space

    @classmethod
    def of_all_antennas(cls, problem: Scattering, solver: Solver) -> "FullWave":
        """The linearisation about empty space, with no combination of the antennas left out."""
        return _empty(problem, solver, problem.receivers, problem.sources, {})

    @property
    def has_normal_matrix(self) -> bool:
        return self.problem.sharpening is None

    @property
    def products_a_pixel(self) -> float:
        return self.predicted.size

    @property
    def modes_of_field(self) -> float:
        heard = self.problem.measured
        if self.receivers.weights.ndim == 2:
            return float(self.predicted.size * heard.mean())  # gaps remove modes in proportion
        each = [
            heard[:, source].sum() * (1 - len(modes) / modes.shape[1]) for source, modes in self.noise_subspace.items()
        ]
        return float(np.mean(each) * len(self.source_fields))

    def noise_subspace_of_field(self, raw: Pairs) -> tuple[float, float]:
        heard = self.problem.measured
        if self.problem.is_complete:
            return energy(raw) - energy(reduced(self.receivers, self.sources, raw)), heard.size - self.modes_of_field
        projected = np.concatenate(
            [rows @ raw[heard[:, at], at][: rows.shape[1]] for at, rows in self.noise_subspace.items()]
        )
        return energy(projected), len(projected)

    def about(self, eta: Potential) -> "FullWave":
        """The linearisation about another potential `eta`. Inexact solves start from the present fields."""
        if not eta.any():
            return _empty(self.problem, self.solver, self.receivers, self.sources, self.noise_subspace)
        eta, solve = single(eta), functools.partial(self.solver.fields, self.problem)
        inexact, source_fields = solve(eta, self.sources.fields, self.source_fields)
        if self._is_reciprocal:
            receiver_fields = np.complex64(self.problem.reciprocity) * source_fields
        else:
            _, receiver_fields = solve(eta, self.receivers.fields, self.receiver_fields, transpose=True)
        predicted = born_data(self.receivers.fields, inexact, eta.ravel())
        if inexact is not source_fields:
            predicted += born_data(receiver_fields, np.subtract(source_fields, inexact, out=inexact), eta.ravel())
        return dataclasses.replace(
            self,
            receiver_fields=receiver_fields,
            source_fields=source_fields,
            predicted=predicted,
            potential=eta.ravel(),
        )

    @property
    def _is_reciprocal(self) -> bool:
        return isinstance(self.solver, InexactSolver) and self.receivers.weights is self.sources.weights

    def with_gains(
        self, receivers: Complex[np.ndarray, " receiver"], sources: Complex[np.ndarray, " source"]
    ) -> "FullWave":
        """The linearisation about empty space, with each antenna's field multiplied by its gain."""
        hearing, sending = self.receivers.times(receivers), self.sources.times(sources)
        return _empty(self.problem, self.solver, hearing, sending, _noise_subspace(hearing, self.problem))

    def guessing(self, other: "FullWave") -> "FullWave":
        """A copy whose fields warm-start `about`. They come from `other`, whose antennas differ a little."""
        return dataclasses.replace(
            self,
            receiver_fields=self.receivers.imitate(other.receivers, other.receiver_fields),
            source_fields=self.sources.imitate(other.sources, other.source_fields),
        )

    def scattered_field(self) -> Pairs:
        return expanded(self.receivers, self.sources, self.predicted)

    def beyond_modes(self, receiver_gains: np.ndarray, source_gains: np.ndarray) -> Pairs | float:
        """The part of the raw prediction that truncating the modes leaves out, which is up to a tenth of the data.

        The gains are those that were given to `with_gains`.

        Let v and u be the antennas' whole fields in empty space, v₀ and u₀ their parts within the modes, and V and U
        the total fields of those. This is Σ_x η [(v + V − v₀)(u − u₀) + (v − v₀) U], which omits only the multiple
        scattering from u − u₀ to v − v₀.
        """
        if (potential := self.potential) is None or not _takes_central_modes(self.problem):
            return 0.0

        v, u, v0, u0 = self.problem.receivers, self.problem.sources, self.receivers, self.sources
        hearing, sending = single(receiver_gains)[:, None], single(source_gains)
        scattered_v = v0._replace(fields=self.receiver_fields - v0.fields)
        scattered_u = u0._replace(fields=self.source_fields - u0.fields)
        total_u = u0._replace(fields=self.source_fields)
        between = functools.partial(born_between, potential=potential)
        by_whole_receivers = hearing * (sending * between(v, u) + between(v, scattered_u))
        return by_whole_receivers - between(v0, total_u) + sending * between(scattered_v, u) - between(scattered_v, u0)

    @property
    def total(self) -> tuple[Antennas, Antennas]:
        """The receivers and the sources with their total fields."""
        return self.receivers._replace(fields=self.receiver_fields), self.sources._replace(fields=self.source_fields)

    def jacobian_of_field(self, slopes: Sequence[Slopes], weights: Any) -> FrequencyJacobian:
        return FrequencyJacobian(*self.total, slopes, weights, self.problem.sharpening)

    def adjoint(self, raw: Pairs) -> Points:
        """The measured pairs of `raw`, back-projected through the medium onto the potential's points."""
        return back_projected(*self.total, raw * self.problem.measured)

    def adjoint_by_antenna(self, raw: Complex[np.ndarray, "receiver source"]) -> Complex[np.ndarray, "antenna point"]:
        """`adjoint` of each receiver's row of `raw` alone, and then of each source's column alone."""
        receivers, sources = (antennas.of_each_antenna() for antennas in self.total)
        values = (raw * self.problem.measured).conj()
        return np.concatenate([receivers * (values @ sources), sources * (values.T @ receivers)]).conj()


def as_full_wave(part: Linearisation) -> FullWave:
    """For the instrument's unknowns, which need each antenna's field. No other model of the waves is given any."""
    assert isinstance(part, FullWave)
    return part


def _empty(
    problem: Scattering, solver: Solver, receivers: Antennas, sources: Antennas, noise_subspace: dict[int, np.ndarray]
) -> FullWave:
    nothing = np.zeros((len(receivers.fields), len(sources.fields)), np.complex64)
    return FullWave(problem, solver, receivers, sources, receivers.fields, sources.fields, nothing, noise_subspace)


def _noise_subspace(receivers: Antennas, problem: Scattering) -> dict[int, np.ndarray]:
    """For each of some sources, as rows, the combinations of its receivers that no medium on the grid excites.

    The modes of the whole array are not orthogonal on a part of it, so each source's receivers need their own. Complete
    data need none.
    """
    if problem.is_complete:
        return {}
    products, measured, noise_subspace = gram(problem.values(receivers.fields)), problem.measured, {}
    active = np.flatnonzero(measured.any(0))
    for source in active[:: -(-len(active) // _SOURCES_FOR_NOISE)]:
        some = np.flatnonzero(measured[:, source])[:_RECEIVERS_FOR_NOISE]
        heard = receivers.hearing(source)[some]
        powers, vectors = np.linalg.eigh(heard @ products @ heard.conj().T)
        noise_subspace[int(source)] = vectors[:, powers < _NOISE_MODE**2 * powers[-1]].conj().T
    return noise_subspace


def linearised(
    acquisition: Acquisition,
    order: int,
    kind: type[Scattering],
    eta: Contrast | None = None,
    density: Image | None = None,
) -> list[FullWave]:
    """A `FullWave` for each frequency, about `eta` or empty space, with all antennas and exact solves."""
    parts = [FullWave.of_all_antennas(one, OnSupport()) for one in scattering_problems(acquisition, order, kind)]
    return parts if eta is None else in_parallel(lambda part: part.about(part.problem.potential(eta, density)), parts)


def fitting_bytes(acquisition: Acquisition, kind: type[Scattering]) -> float:
    """An estimate of the memory that Gauss–Newton takes."""
    return _COPIES * kind.components * field_bytes(acquisition)


def on_modes(acquisition: Acquisition, kind: type[Scattering]) -> tuple[FullWave, ...]:
    """A `FullWave` about empty space for each frequency, on the antennas' modes and with inexact solves.

    Every `kind` of equation has the same modes.
    """
    remedy = f"Use a smaller grid or {acquisition.grid.name}, or fewer frequencies."
    require_room("Gauss–Newton for", acquisition, lambda resized: fitting_bytes(resized, kind), remedy)

    def start(problem: Scattering) -> FullWave:
        sources = _modes(problem.sources, problem)
        if problem.reciprocity and is_large(acquisition):  # the finite differences are not quite symmetric
            receivers = Antennas(sources.weights, np.complex64(problem.reciprocity) * sources.fields)
        else:
            receivers = _modes(problem.receivers, problem)
        return _empty(problem, InexactSolver(), receivers, sources, _noise_subspace(receivers, problem))

    return tuple(map(start, scattering_problems(acquisition, 8, kind)))
