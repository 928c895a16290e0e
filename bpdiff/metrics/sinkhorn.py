"""Entropic transport between two sets of media, with Euclidean cost and ε = 0.05 × the mean cost between the sets."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bpdiff.arrays import as_array, is_traced, matmul, namespace
from bpdiff.errors import BpdiffError
from bpdiff.metrics.pointwise import require_real

_EPSILON_SHARE = 0.05  # the default of the library that made the paper's tables


def sinkhorn_cost(first: ArrayLike, second: ArrayLike) -> float:
    """What the paper's tables call SD: the cost OT_ε of regularised transport between two sets of media (count, y, x).

    The cost of a pair is its Euclidean distance, and ε is 0.05 times the mean cost. It is not 0 for equal sets, and
    it grows with their size.

    Args:
        first: media, (count, y, x).
        second: likewise, of any count.

    Examples:
        >>> media = bpdiff.random_media("squares", 8, grid_size=16)
        >>> bool(metrics.sinkhorn_cost(media, 2 * media) > metrics.sinkhorn_cost(media, media) > 0)
        True
    """
    return sinkhorn_figures(first, second)[0]


def sinkhorn_divergence(first: ArrayLike, second: ArrayLike) -> float:
    """OT_ε(a, b) − ½ OT_ε(a, a) − ½ OT_ε(b, b), with OT_ε and ε as in `sinkhorn_cost`. It is 0 for equal sets.

    Args:
        first: media, (count, y, x).
        second: likewise, of any count.

    Examples:
        >>> media = bpdiff.random_media("squares", 8, grid_size=16)
        >>> print(f"{abs(metrics.sinkhorn_divergence(media, media)):.3f}")
        0.000
    """
    return sinkhorn_figures(first, second)[1]


def sinkhorn_figures(one: ArrayLike, other: ArrayLike) -> tuple[float, float]:
    """The cost and the divergence. All leading axes of a set count its media."""
    first, second = as_array(one), as_array(other)
    require_real(first, second)
    if min(first.ndim, second.ndim) < 3 or first.shape[-2:] != second.shape[-2:]:
        raise BpdiffError(f"The sets have shapes {first.shape} and {second.shape}. Give (count, y, x) on one grid.")
    between = _distances(first, second)
    epsilon = _EPSILON_SHARE * between.mean()
    if not is_traced(epsilon) and epsilon == 0:
        return 0.0, 0.0
    cost = _transport_cost(between, epsilon)
    return cost, cost - sum(_transport_cost(_distances(media, media), epsilon) for media in (first, second)) / 2


def _distances(first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, "first second"]:
    a, b = (media.reshape(-1, media.shape[-2] * media.shape[-1]).astype(float) for media in (first, second))
    squares = (a**2).sum(1)[:, None] + (b**2).sum(1) - 2 * matmul(a, b.T)
    return (squares > 0) * namespace(squares).where(squares > 0, squares, 1) ** 0.5  # with a finite slope at 0


def _transport_cost(distances: np.ndarray, epsilon: float) -> float:
    import jax  # here, so that the other metrics never load it

    with warnings.catch_warnings():  # ott imports JAXopt, for costs that are not used here
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
        from ott.geometry.geometry import Geometry  # takes seconds
        from ott.solvers.linear import solve

    def solved() -> Any:
        return solve(Geometry(cost_matrix=jax.numpy.asarray(distances), epsilon=epsilon), max_iterations=10000)

    if is_traced(distances) or is_traced(epsilon):  # in the precision of the trace
        return solved().reg_ot_cost
    with jax.enable_x64(True):
        result = solved()
        if not result.converged:
            warnings.warn("The Sinkhorn iteration did not converge, so its figures are approximate.", stacklevel=2)
        return np.asarray(result.reg_ot_cost).item()
