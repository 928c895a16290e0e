"""Sums over the pixels of products of fields, which are most of an inversion's work.

`born_data` and `back_project` take NumPy's arrays or JAX's. On the host, large sums go through the pixels in pieces,
which stay in the cache and are shared among the cores.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Complex, Inexact

from bpdiff.arrays import matmul, namespace
from bpdiff.physics.threads import in_pieces

_WHOLE_UP_TO = 1_200_000  # values of the larger set of fields: all of the paper's set-ups
_PIECE = 1024  # pixels
_SHARES = 8  # partial sums. Their number is fixed, so that a sum rounds alike on any number of cores


def product(a: Any, b: Any) -> Any:
    """The product a @ b of complex matrices.

    In JAX it is one product of real matrices, which XLA computes several times faster on a CPU.
    """
    if (xp := namespace(a, b)) is np:
        return a @ b
    parts = matmul(xp.concat([a.real, a.imag], axis=-2), xp.concat([b.real, b.imag], axis=-1))
    (real_real, real_imag), (imag_real, imag_imag) = (xp.split(half, 2, -1) for half in xp.split(parts, 2, -2))
    return real_real - imag_imag + 1j * (real_imag + imag_real)


def single(values: Any) -> Any:
    """`values` as float32 or complex64, the precision of all fields."""
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)


def energy(values: np.ndarray) -> float:
    """Σ |values|², in double precision, so that no single-precision values overflow it."""
    return float(np.sum(np.abs(values).astype(float) ** 2))


def best_gain(predicted: np.ndarray, recorded: np.ndarray) -> complex:
    """The g that minimises ‖recorded − g · predicted‖, or 0 where nothing is predicted."""
    return complex(np.vdot(predicted.astype(complex), recorded)) / (energy(predicted) or np.inf)


def born_data(
    receivers: Complex[Any, "receiver pixel"], sources: Complex[Any, "source pixel"], eta: Inexact[Any, " pixel"]
) -> Complex[Any, "receiver source"]:
    """The Born sum Λ[r, s] = Σ_x v_r(x) η(x) u_s(x), for the receivers' fields v and the sources' fields u."""

    def term(some: slice) -> Any:
        return product(receivers[:, some], (sources[:, some] * eta[some]).T)

    return _summed(term, max(receivers, sources, key=len)) if namespace(receivers, eta) is np else term(slice(None))


def back_project(
    receivers: Complex[Any, "receiver pixel"],
    sources: Complex[Any, "source pixel"],
    data: Complex[Any, "receiver source"],
) -> Complex[Any, " pixel"]:
    """The adjoint of `born_data`: the image Σ_{r,s} conj(v_r(x) u_s(x)) Λ[r, s] of the data Λ."""
    if namespace(receivers, data) is not np or max(receivers.size, sources.size) <= _WHOLE_UP_TO:
        terms = product(data.conj(), sources)
        terms *= receivers
        return terms.sum(0).conj()
    weights = data.conj().T.astype(receivers.dtype)

    def piece(some: slice) -> np.ndarray:
        return ((weights @ receivers[:, some]) * sources[:, some]).sum(0)

    return np.concatenate(in_pieces(piece, sources.shape[1], _PIECE)).conj()


def gram(fields: Complex[np.ndarray, "field pixel"]) -> Complex[np.ndarray, "field field"]:
    """The Gram matrix fields @ fieldsᴴ, in double precision.

    A large set is multiplied in single precision, which is good to 1e-7 of the largest eigenvalue.
    """
    fields = fields.astype(complex) if fields.size <= _WHOLE_UP_TO else fields
    return _summed(lambda some: (fields[:, some] @ fields[:, some].conj().T).astype(complex), fields)


def mixed(weights: np.ndarray, fields: Complex[np.ndarray, "field pixel"]) -> Complex[np.ndarray, "mixture pixel"]:
    """The linear combinations weights @ fields, computed in pieces if the fields are large."""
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
