"""Entropic transport between two sets of media, with Euclidean cost and ε = 0.05 × the mean cost between the sets."""

import warnings

import jax
import numpy as np
from jaxtyping import Float

Media = Float[np.ndarray, "medium y x"]


def sinkhorn_figures(first: Media, second: Media) -> tuple[float, float]:
    """The regularised transport cost, which the paper's tables call SD, and the true Sinkhorn divergence.

    Only the divergence is 0 for equal sets.
    """
    between = _distances(first, second)
    epsilon = 0.05 * between.mean()
    if epsilon == 0:
        return 0.0, 0.0
    cost = _transport_cost(between, epsilon)
    return cost, cost - sum(_transport_cost(_distances(media, media), epsilon) for media in (first, second)) / 2


def _distances(first: Media, second: Media) -> Float[np.ndarray, "first second"]:
    a, b = (media.reshape(len(media), -1).astype(float) for media in (first, second))
    return np.sqrt(np.maximum((a**2).sum(1)[:, None] + (b**2).sum(1) - 2 * a @ b.T, 0))


def _transport_cost(distances: np.ndarray, epsilon: float) -> float:
    with warnings.catch_warnings():  # ott imports JAXopt, for costs that are not used here
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
        from ott.geometry.geometry import Geometry  # takes seconds
        from ott.solvers.linear import solve

    with jax.enable_x64(True):
        result = solve(Geometry(cost_matrix=jax.numpy.asarray(distances), epsilon=epsilon), max_iterations=10000)
        if not result.converged:
            warnings.warn("The Sinkhorn iteration did not converge, so its figures are approximate.", stacklevel=2)
        return np.asarray(result.reg_ot_cost).item()
