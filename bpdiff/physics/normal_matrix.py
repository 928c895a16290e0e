"""The Gauss–Newton Hessian Re JᴴJ as a matrix between some of the pixels, for steps that factorise it on the host."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from bpdiff.physics.detector import ModulusJacobian
from bpdiff.physics.jacobian import FrequencyJacobian
from bpdiff.physics.products import single

_BLOCK = 256  # columns of J, whose products stay in the cache


class _Term(NamedTuple):
    """One term of J for one channel, the Khatri–Rao product J[(r, s), x] = receivers[r, x] sources[s, x]."""

    receivers: Complex[np.ndarray, "receiver pixel"]
    sources: Complex[np.ndarray, "source pixel"]


def add_normal_matrix(
    total: Float[np.ndarray, "unknown unknown"],
    jacobian: FrequencyJacobian | ModulusJacobian,
    pixels: np.ndarray,
    is_complete: bool,
) -> None:
    """Adds Re JᴴJ to the lower triangle of `total`. J has a column for each channel and each of the `pixels`.

    If the same receivers hear every source, the squared weights are taken to be one for each receiver times one for
    each source. J is then never formed.
    """
    if isinstance(jacobian, ModulusJacobian):
        _add_normal_matrix_of_moduli(total, jacobian, pixels)
        return
    receivers, sources, weights = jacobian.receivers, jacobian.sources, jacobian.weights**2

    def term(component: int, slope: Any) -> _Term:
        points = component * slope.size + pixels
        return _Term(single(slope.ravel()[pixels]) * receivers.fields[:, points], sources.fields[:, points])

    channels = [list(itertools.starmap(term, own.items())) for own in jacobian.slopes]
    if is_complete:
        hearing = _gram_factor(receivers.weights, weights.mean(1))
        sending = _gram_factor(sources.weights, weights.mean(0) / weights.mean())
        _add_khatri_rao_products(total, [[_Term(hearing @ v, sending @ u) for v, u in terms] for terms in channels])
        return
    channels = [[_Term(v, sources.weights @ u) for v, u in terms] for terms in channels]
    for index in range(len(sources.weights)):
        hearing = _gram_factor(receivers.hearing(index), weights[:, index])
        columns = [functools.reduce(np.add, ((hearing @ v) * u[index] for v, u in terms)) for terms in channels]
        real = np.block([[one.real for one in columns], [one.imag for one in columns]])
        scipy.linalg.blas.ssyrk(1.0, real.T, beta=1.0, c=total.T, overwrite_c=True)


def _add_normal_matrix_of_moduli(
    total: Float[np.ndarray, "unknown unknown"], jacobian: ModulusJacobian, pixels: np.ndarray
) -> None:
    """The J of moduli is real and no product of modes, so it is formed, one source at a time."""
    for source, weights in enumerate(jacobian.weights.T):
        rows = jacobian.rows(np.flatnonzero(weights), source)
        real = single(rows.reshape(*rows.shape[:2], math.prod(rows.shape[2:]))[..., pixels].reshape(-1, len(total)))
        scipy.linalg.blas.ssyrk(1.0, real.T, beta=1.0, c=total.T, overwrite_c=True)


def _add_khatri_rao_products(total: np.ndarray, channels: list[list[_Term]]) -> None:
    """Each term of J is a Khatri–Rao product, so each term of JᴴJ is the elementwise product of two Gram matrices."""
    count, blocks = len(total) // len(channels), []
    for (index, terms), start in itertools.product(enumerate(channels), range(0, count, _BLOCK)):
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
