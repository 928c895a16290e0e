"""Sums over the pixels of products of fields, which are most of an inversion's work.

Large ones go through the pixels in pieces, which stay in the cache and are shared among the cores.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Inexact

from bpdiff.physics.threads import in_pieces

_WHOLE_UP_TO = 1_200_000  # values of the larger set of fields: all of the paper's set-ups
_PIECE = 1024  # pixels
_SHARES = 8  # of a sum. They do not follow the cores, so that it rounds alike on any number of them


def single(values: np.ndarray) -> np.ndarray:
    """In single precision, which all fields have."""
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)


def energy(values: np.ndarray) -> float:
    """Σ |values|², in double precision, so that no single-precision values overflow it."""
    return float(np.sum(np.abs(values).astype(float) ** 2))


def best_gain(predicted: np.ndarray, recorded: np.ndarray) -> complex:
    """The g that minimises ‖recorded − g · predicted‖, or 0 where nothing is predicted."""
    return complex(np.vdot(predicted.astype(complex), recorded)) / (energy(predicted) or np.inf)


def born_data(
    receivers: Complex[np.ndarray, "receiver pixel"],
    sources: Complex[np.ndarray, "source pixel"],
    eta: Inexact[np.ndarray, " pixel"],
) -> Complex[np.ndarray, "receiver source"]:
    """Σ_x v_r(x) η(x) u_s(x)."""
    return _summed(lambda some: receivers[:, some] @ (sources[:, some] * eta[some]).T, max(receivers, sources, key=len))


def back_project(
    receivers: Complex[np.ndarray, "receiver pixel"],
    sources: Complex[np.ndarray, "source pixel"],
    data: Complex[np.ndarray, "receiver source"],
) -> Complex[np.ndarray, " pixel"]:
    """Σ_{r,s} conj(v_r u_s) Λ[r, s]."""
    if max(receivers.size, sources.size) <= _WHOLE_UP_TO:
        terms = data.conj() @ sources
        return np.multiply(terms, receivers, out=terms).sum(0).conj()
    weights = data.conj().T.astype(receivers.dtype)

    def piece(some: slice) -> np.ndarray:
        return ((weights @ receivers[:, some]) * sources[:, some]).sum(0)

    return np.concatenate(in_pieces(piece, sources.shape[1], _PIECE)).conj()


def gram(fields: Complex[np.ndarray, "field pixel"]) -> Complex[np.ndarray, "field field"]:
    """fields fieldsᴴ, in double precision. That of a large set is good to 1e-7 of its largest eigenvalue."""
    fields = fields.astype(complex) if fields.size <= _WHOLE_UP_TO else fields
    return _summed(lambda some: (fields[:, some] @ fields[:, some].conj().T).astype(complex), fields)


def mixed(weights: np.ndarray, fields: Complex[np.ndarray, "field pixel"]) -> Complex[np.ndarray, "mixture pixel"]:
    """weights @ fields."""
    if fields.size <= _WHOLE_UP_TO:
        return weights @ fields
    result = np.empty((len(weights), fields.shape[1]), fields.dtype)
    in_pieces(lambda some: result.__setitem__((..., some), weights @ fields[:, some]), fields.shape[1], _PIECE)
    return result


def _summed(term: Callable[[slice], np.ndarray], fields: np.ndarray) -> np.ndarray:
    if fields.size <= _WHOLE_UP_TO:
        return term(slice(None))
    pieces = [slice(start, start + _PIECE) for start in range(0, fields.shape[1], _PIECE)]
    shares = in_pieces(
        lambda some: functools.reduce(np.add, map(term, pieces[some])), len(pieces), -(-len(pieces) // _SHARES)
    )
    return np.sum(shares, axis=0)
