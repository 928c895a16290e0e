"""The result of an inversion, and its file."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bpdiff.physics.acquisition import Acquisition, checked_shape

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimate(NamedTuple):
    """What a method gives for one medium. `report` says in a line how its iteration ended."""

    eta: Float[np.ndarray, "y x"]
    converged: bool
    report: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """The result of `invert`.

    `misfit` is ‖simulate(eta) − data‖ / ‖data‖. `converged` says whether the method met its own stopping rule, which
    does not prove the medium right, and `reports` says how it stopped, in one line a medium.
    """

    eta: Float[np.ndarray, "*batch y x"]
    misfit: Float[np.ndarray, "*batch frequency"]
    converged: Bool[np.ndarray, "*batch"]
    reports: tuple[str, ...]
    acquisition: Acquisition

    def plot(self, truth: ArrayLike | None = None, *, index: int = 0, ax: Any = None) -> "Figure":
        """The medium `index`, with the truth and the error if it is given. The panels take the place of `ax`."""
        from bpdiff.plots.images import plot_estimate, select

        known = None if truth is None else select(checked_shape(truth, self.acquisition), index)
        return plot_estimate(select(self.eta, index), known, self.acquisition, ax)

    def __repr__(self) -> str:
        done = f"{self.converged.sum()} of {self.converged.size} converged"
        return f"Reconstruction(shape {self.eta.shape}, mean misfit {self.misfit.mean():.2%}, {done})"
