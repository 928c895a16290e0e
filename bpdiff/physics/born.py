"""The forward map's derivative."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact
from numpy.typing import ArrayLike

from bpdiff.errors import require_choice
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.inputs import checked_contrast, checked_data, checked_image
from bpdiff.physics.products import back_project, born_data
from bpdiff.physics.scattering import Scattering, scattering_problems
from bpdiff.physics.standing import solvable
from bpdiff.physics.stencil import ORDERS
from bpdiff.physics.threads import in_parallel


class _Fields(NamedTuple):
    problem: Scattering
    receivers: Complex[np.ndarray, "receiver pixel"]
    sources: Complex[np.ndarray, "source pixel"]

    def data(self, eta: np.ndarray) -> np.ndarray:
        return self.problem.at_antennas(born_data(self.receivers, self.sources, self.problem.contrast(eta)))

    def image(self, data: np.ndarray) -> np.ndarray:
        return self.problem.contrast_adjoint(
            back_project(self.receivers, self.sources, self.problem.to_skeletons(data))
        )


class Born:
    """The linear map from a small change of the medium to the change of the data, and its adjoint.

    Args:
        acquisition: the paper's by default.
        background: the medium (y, x) about which to linearise, which may absorb; empty space by default.
        order: of the finite differences.
    """

    def __init__(
        self, acquisition: Acquisition | None = None, *, background: ArrayLike | None = None, order: int = 8
    ) -> None:
        self.acquisition = acquisition or Acquisition()
        require_choice("stencil order", order, ORDERS)
        self._standing = solvable(self.acquisition)
        problems = scattering_problems(self._standing.acquisition, order)
        if background is None:
            self._fields = [_Fields(problem, problem.sensitivity, problem.incident) for problem in problems]
        else:
            eta = checked_contrast(background, self.acquisition).reshape(2 * (self.acquisition.grid_size,))
            self._fields = in_parallel(
                lambda p: _Fields(p, p.receiver_fields(p.contrast(eta)), p.source_fields(p.contrast(eta))), problems
            )

    def __call__(self, eta: ArrayLike) -> Complex[np.ndarray, "*batch frequency receiver source"]:
        """Λ[r, s] = Σ_x v_r(x) η(x) u_s(x), for a real or complex `eta` (..., y, x)."""
        media = checked_image(eta, self.acquisition)
        rows = media.reshape(-1, self.acquisition.grid_size**2)
        data = [[self._standing.gather(at.data(row)) for at in self._fields] for row in rows]
        return np.reshape(data, (*media.shape[:-2], *self.acquisition.data_shape))

    def adjoint(self, data: ArrayLike, *, absorption: bool = False) -> Inexact[np.ndarray, "*batch y x"]:
        """The adjoint for real media and the inner product Re Σ conj(a) b on data. Pairs that are NaN are left out.

        With `absorption` it is the adjoint for complex media, of which the other is the real part.
        """
        values = self._standing.spread(checked_data(np.where(np.isnan(data), 0, data), self.acquisition))

        def image(medium: np.ndarray) -> np.ndarray:
            parts = zip(self._fields, medium, strict=True)
            return np.sum([at.image(part) for at, part in parts], 0)

        images = [image(medium) for medium in values.reshape(-1, *values.shape[-3:])]
        result = np.reshape(images, (*values.shape[:-3], *2 * (self.acquisition.grid_size,)))
        return result if absorption else result.real.copy()
