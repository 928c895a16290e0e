"""The complex gains of a rig's antennas at one frequency, fitted to fields that are known.

    recorded[r, s] ≈ receivers[r] · sources[s] · pattern(angle[r, s]) · known[r, s]

Each factor enters linearly, so they are fitted by alternating least squares.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

Field = Complex[np.ndarray, "receiver source"]
Pairs = Bool[np.ndarray, "receiver source"]

# The degree of a beam pattern in the angle. Where receivers differ, a ripple of their gains could pass for a ripple
# of the pattern, so there it is kept smooth.
_DEGREE, _SMOOTH_DEGREE = 16, 6
_MOST_SWEEPS = 200
_SETTLED = 1e-6  # the relative change of the fitted field in one sweep


class GainFit(NamedTuple):
    gains: Field  # of each pair, on the axis of the beams; 0 for an antenna that has no pair in the fit
    residual: Field  # this and `recorded` are 0 outside the pairs that were `used`
    recorded: Field
    used: Pairs
    unknowns: int

    def unexplained(self, axis: int | None = None) -> np.ndarray:
        """The residual's norm over the recording's: of all pairs, or by source (axis 0) or by receiver (axis 1)."""
        left, whole = (np.sum(abs(f) ** 2, axis, keepdims=axis is not None) for f in (self.residual, self.recorded))
        return np.sqrt(left / np.where(whole > 0, whole, 1))


def fit_gains(
    field: Field,
    known: Field,
    used: Pairs,
    receivers_differ: bool,
    angles: Float[np.ndarray, "receiver source"] | None = None,
) -> GainFit:
    """Fits the sources' gains, and the receivers' if `receivers_differ`, so that `known` matches `field`.

    Only the `used` pairs count. With the `angles` by which the pairs lie off the axis of the beams, a beam pattern is
    fitted too. Without them the antennas are omnidirectional.
    """
    recorded, known = np.where(used, field, 0), np.where(used, known, 0)
    receivers, pattern, on_axis = np.ones((len(used), 1)), np.ones(used.shape, complex), 1
    if receivers_differ:
        # From a start with all phases alike, the sweeps can end with a phase that winds once too often around a ring.
        # The leading singular vector does not.
        phases = used * np.exp(1j * np.angle(recorded * known.conj()))
        receivers = np.exp(1j * np.angle(np.linalg.svd(phases, full_matrices=False)[0][:, :1]))
    terms = np.ones((1, 1)) if angles is None else _pattern_terms(angles[used], used.shape[1], receivers_differ)
    fitted = np.zeros_like(known)
    for _ in range(_MOST_SWEEPS):
        sources = _factor(recorded, receivers * pattern * known, axis=0)
        if receivers_differ:
            receivers = _factor(recorded, sources * pattern * known, axis=1)
        unshaped = receivers * sources * known
        if angles is not None:
            pattern[used] = terms @ np.linalg.lstsq(unshaped[used][:, None] * terms, recorded[used], rcond=1e-8)[0]
            on_axis = pattern[used][abs(angles[used]).argmin()]
        previous, fitted = fitted, pattern * unshaped
        if np.linalg.norm(fitted - previous) <= _SETTLED * np.linalg.norm(fitted):
            break
    unknowns = np.count_nonzero(used.any(0)) + receivers_differ * (np.count_nonzero(used.any(1)) - 1)
    unknowns += np.linalg.matrix_rank(terms) - 1
    return GainFit(on_axis * receivers * sources, recorded - fitted, recorded, used, int(unknowns))


def _pattern_terms(
    angles: Float[np.ndarray, " pair"], sources: int, receivers_differ: bool
) -> Float[np.ndarray, "pair term"]:
    """A Chebyshev basis for the beam pattern, of a degree low enough to leave two pairs for each unknown."""
    degree = np.clip(len(angles) // 2 - sources, 2, _SMOOTH_DEGREE if receivers_differ else _DEGREE)
    terms = np.polynomial.chebyshev.chebvander(angles / abs(angles).max(initial=1e-9), degree)
    # A pattern whose phase rises with the angle equals gains whose phases wind around the ring. So where receivers
    # differ, the beams are taken to be symmetric.
    return terms[:, ::2] if receivers_differ else terms


def _factor(recorded: Field, rest: Field, axis: int) -> np.ndarray:
    """The g of each row or column that minimises Σ |recorded − g · rest|²."""
    energy = np.sum(abs(rest) ** 2, axis, keepdims=True)
    return np.sum(rest.conj() * recorded, axis, keepdims=True) / np.where(energy > 0, energy, 1)
