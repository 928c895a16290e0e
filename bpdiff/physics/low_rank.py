"""The fields of many antennas, as combinations of a few.

Outside the square, their fields obey the same wave equation on it, which holds only about 2ka independent ones, where
a is half its diagonal. Cylindrical harmonics span those too, but converge slowly for an antenna near a corner. So the
exact solvers take a *skeleton* of the antennas themselves (an interpolative decomposition), and memory follows the
wavelengths across instead of the number of antennas. Gauss–Newton takes their leading singular vectors, the *modes*.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Int

from bpdiff.physics.products import back_project, born_data, gram, mixed, product, single
from bpdiff.physics.threads import in_pieces

Indices = Int[np.ndarray, " _"] | slice
Waves = Callable[[Indices, Indices], np.ndarray]  # the fields of these antennas, at these pixels

WORTH_IT_FROM = 513  # antennas: more than the paper's ring has on any grid
_TOLERANCE = 2e-6  # of each antenna's field
_CANDIDATES = 1500  # among which the skeleton is chosen, until others prove to be needed
_WITNESSES = 24  # pixels that take no part in the fit, and so test it
_MOST_ROUNDS = 6


class Antennas(NamedTuple):
    """The fields of a set of antennas, which are weights @ fields.

    Attributes:
        weights: (antenna, mode), or (source, receiver, mode) for a detector that moves with the source. None stands for
            the identity.
        fields: (mode, point).
    """

    weights: Any
    fields: Complex[Any, "mode point"]

    def of_each_antenna(self) -> Complex[np.ndarray, "antenna point"]:
        return self.fields if self.weights is None else self.weights @ self.fields

    def of_some(self, antennas: Any, source: int) -> Complex[np.ndarray, "antenna point"]:
        """The fields of these antennas, at the positions that they have while `source` transmits."""
        return self.fields[antennas] if self.weights is None else self.hearing(source)[antennas] @ self.fields

    def hearing(self, source: int) -> Complex[np.ndarray, "antenna mode"]:
        """The weights of the receivers, at the positions that they have while `source` transmits."""
        return self.weights if self.weights.ndim == 2 else self.weights[source]

    def times(self, gains: Complex[np.ndarray, " antenna"]) -> "Antennas":
        """The antennas with each one's field multiplied by its gain. The weights get orthonormal columns."""
        weights, triangle = np.linalg.qr(single(gains)[:, None] * self.weights)
        return Antennas(weights, triangle @ self.fields)

    def imitate(self, other: "Antennas", total: np.ndarray) -> Complex[np.ndarray, "mode point"]:
        """A guess at the total fields of these modes, from the `total` fields of the `other` modes.

        Each mode is fitted by least squares as a combination of the others, and takes their scattered fields.
        """
        available = other.fields.astype(complex)
        mixing = np.linalg.lstsq(available.conj() @ available.T, available.conj() @ self.fields.T, rcond=1e-9)[0]
        return self.fields + single(mixing.T) @ (total - other.fields)


def expanded(receivers: Antennas, sources: Antennas, values: Any) -> Complex[Any, "receiver source"]:
    """Data between the antennas, from data (receiver mode, source mode) between their modes."""
    by_source = values if sources.weights is None else product(values, sources.weights.T)
    if (weights := receivers.weights) is None:
        return by_source
    return product(weights, by_source) if weights.ndim == 2 else product(weights, by_source.T[..., None])[..., 0].T


def reduced(receivers: Antennas, sources: Antennas, data: Complex[Any, "receiver source"]) -> Any:
    """The adjoint of `expanded`."""
    if (weights := receivers.weights) is not None and weights.ndim == 3:
        data = product(data.T.conj()[:, None].astype(weights.dtype), weights)[:, 0].T.conj()
    elif weights is not None:
        data = product(weights.conj().T, data)
    return data if sources.weights is None else product(data, sources.weights.conj())


def born_between(receivers: Antennas, sources: Antennas, potential: Any) -> Complex[Any, "receiver source"]:
    """The Born sum Σ_x v_r(x) potential(x) u_s(x) for every pair of antennas."""
    return expanded(receivers, sources, born_data(receivers.fields, sources.fields, single(potential)))


def back_projected(receivers: Antennas, sources: Antennas, data: Any) -> Complex[Any, " point"]:
    """The adjoint of `born_between`."""
    return back_project(receivers.fields, sources.fields, reduced(receivers, sources, data))


def leading_modes(antennas: Antennas, products: np.ndarray, weakest: float) -> Antennas:
    """The truncated singular value decomposition of the antennas' fields, whose weights have orthonormal columns.

    `products` is the Gram matrix of `antennas.fields`, over the pixels that matter. `weakest` is the least singular
    value that is kept, relative to the largest.
    """
    weights, fields = antennas
    # With weights = Q R and orthonormal columns in Q, the antennas' fields are Q (R fields).
    rows = None if weights is None else weights.reshape(-1, len(fields))
    triangle = np.eye(len(fields)) if rows is None else np.linalg.cholesky(gram(rows.T).conj(), upper=True)
    powers, vectors = np.linalg.eigh(triangle @ products @ triangle.conj().T)
    vectors = vectors[:, powers > weakest**2 * powers[-1]]
    basis = single(vectors) if weights is None else weights @ single(np.linalg.solve(triangle, vectors))
    return Antennas(basis, mixed(single(vectors.conj().T @ triangle), fields))


def whole(waves: Waves, antennas: Int[np.ndarray, " antenna"], points: int) -> Antennas:
    """The field of every one of these antennas, with no compression.

    The fields are computed a few at a time, since that is done in double precision.
    """
    fields = np.empty((len(antennas), points), np.complex64)
    in_pieces(lambda some: fields.__setitem__(some, waves(antennas[some], slice(None))), len(antennas), 2**20 // points)
    return Antennas(None, fields)


def skeleton(waves: Waves, count: int, shape: tuple[int, ...], points: int) -> Antennas:
    """An interpolative decomposition of the fields of `count` antennas, none of which may lie on the grid.

    A field has `points` values, of which the first are u on the pixels of a grid of that `shape`.
    """
    rng, edge = np.random.default_rng(0), np.pad(np.zeros(np.subtract(shape, 2), bool), 1, constant_values=True).ravel()
    # The edge determines a field inside it, except at the square's resonances, which the inner pixels settle.
    pixels = np.append(np.flatnonzero(edge), rng.permutation(np.flatnonzero(~edge))[: shape[0]])
    candidates = rng.permutation(count)[:_CANDIDATES]
    for _ in range(_MOST_ROUNDS):
        sampled = waves(candidates, pixels)
        sampled /= np.linalg.norm(sampled, axis=1, keepdims=True)
        _, order, rank, _ = scipy.linalg.lapack.zpstrf(sampled @ sampled.conj().T, tol=_TOLERANCE**2)
        rows = order[:rank] - 1
        # As many pixels as antennas: those on which the chosen antennas differ most.
        ranked = pixels[scipy.linalg.qr(sampled[rows], mode="r", pivoting=True)[1]]
        chosen, witnesses = candidates[rows], rng.permutation(ranked[rank:])[:_WITNESSES]
        weights, errors = _interpolated(waves, count, chosen, ranked[:rank], witnesses)
        if not (missed := np.flatnonzero(errors > 25 * _TOLERANCE)).size:
            return Antennas(weights, whole(waves, chosen, points).fields)
        candidates = np.append(chosen, rng.permutation(missed)[:_CANDIDATES])
    raise ArithmeticError("The antennas' fields have no skeleton: one of them must lie on the grid.")


def _interpolated(
    waves: Waves, count: int, chosen: np.ndarray, pixels: np.ndarray, witnesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights that are exact at `pixels`, and each antenna's relative error at the `witnesses`."""
    inverse, known = np.linalg.inv(waves(chosen, pixels)), waves(chosen, witnesses)
    weights, errors = np.empty((count, len(chosen)), np.complex64), np.empty(count)

    def fill(some: slice) -> None:
        values = waves(some, pixels)
        weights[some] = exact = values @ inverse
        missed = np.abs(exact @ known - waves(some, witnesses)).max(axis=1, initial=0)
        errors[some] = missed / np.linalg.norm(values, axis=1)

    in_pieces(fill, count, 2048)
    return weights, errors
