"""Many antennas outside the square, as combinations of a few of them.

Their fields obey the same wave equation on the square, which holds only about 2ka independent ones, where a is half
its diagonal. Cylindrical harmonics span those too, but converge slowly for an antenna near a corner. So the basis is
a *skeleton* of the antennas themselves (an interpolative decomposition), and memory follows the wavelengths across
instead of the number of antennas.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Int

from bpdiff.physics.threads import in_pieces

Indices = Int[np.ndarray, " _"] | slice
Waves = Callable[[Indices, Indices], np.ndarray]  # the fields of these antennas, at these pixels
# (antenna, chosen), or (source, receiver, chosen) for a detector that moves. None is the identity.
Weights = Any

WORTH_IT_FROM = 513  # antennas: more than the paper's ring has on any grid
_TOLERANCE = 2e-6  # of each antenna's field
_CANDIDATES = 1500  # among which the skeleton is chosen, until others prove to be needed
_WITNESSES = 24  # pixels that take no part in the fit, and so test it
_MOST_ROUNDS = 6


class Skeleton(NamedTuple):
    """The antennas' fields are weights @ fields."""

    weights: Weights
    fields: Complex[np.ndarray, "chosen pixel"]

    def of_each_antenna(self) -> Complex[np.ndarray, "antenna pixel"]:
        return self.fields if self.weights is None else self.weights @ self.fields


def whole(waves: Waves, antennas: Int[np.ndarray, " antenna"], points: int) -> Skeleton:
    """The trivial skeleton, which holds the field of every one of these antennas.

    The fields are computed a few at a time, since that is done in double precision.
    """
    fields = np.empty((len(antennas), points), np.complex64)
    in_pieces(lambda some: fields.__setitem__(some, waves(antennas[some], slice(None))), len(antennas), 2**20 // points)
    return Skeleton(None, fields)


def skeleton(waves: Waves, count: int, n: int, points: int) -> Skeleton:
    """An interpolative decomposition of the fields of `count` antennas, none of which may lie on the grid.

    A field has `points` values, of which the first n² are u on the pixels.
    """
    rng, edge = np.random.default_rng(0), np.pad(np.zeros((n - 2, n - 2), bool), 1, constant_values=True).ravel()
    # The edge determines a field inside it, except at the square's resonances, which the inner pixels settle.
    pixels = np.append(np.flatnonzero(edge), rng.permutation(np.flatnonzero(~edge))[:n])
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
            return Skeleton(weights, whole(waves, chosen, points).fields)
        candidates = np.append(chosen, rng.permutation(missed)[:_CANDIDATES])
    raise ArithmeticError("The antennas' fields have no skeleton: one of them must lie on the grid.")


def _interpolated(
    waves: Waves, count: int, chosen: np.ndarray, pixels: np.ndarray, witnesses: np.ndarray
) -> tuple[Weights, np.ndarray]:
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


def expanded(receivers: Weights, sources: Weights, values: Any) -> Any:
    """Interpolates data from (chosen receiver, chosen source) to (receiver, source), in NumPy or in JAX."""
    by_source = values if sources is None else values @ sources.T
    if receivers is None:
        return by_source
    return receivers @ by_source if receivers.ndim == 2 else (receivers @ by_source.T[..., None])[..., 0].T


def reduced(receivers: Weights, sources: Weights, data: Complex[np.ndarray, "receiver source"]) -> np.ndarray:
    """The adjoint of `expanded`."""
    if receivers is not None and receivers.ndim == 3:
        data = (data.T.conj()[:, None].astype(receivers.dtype) @ receivers)[:, 0].T.conj()
    elif receivers is not None:
        data = receivers.conj().T @ data
    return data if sources is None else data @ sources.conj()
