"""The forward map's derivative."""

import numpy as np
from jaxtyping import Complex, Inexact
from numpy.typing import ArrayLike

from bpdiff.errors import require_choice, require_finite
from bpdiff.physics.acquisition import Acquisition, checked_contrast, checked_data, measured, require_grid
from bpdiff.physics.scattering import scattering_problems
from bpdiff.physics.stencil import ORDERS
from bpdiff.physics.threads import in_parallel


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
        problems = scattering_problems(self.acquisition, order)
        if background is None:
            self._fields = [(problem.sensitivity, problem.incident) for problem in problems]
        else:
            eta = checked_contrast(background, self.acquisition).reshape(2 * (self.acquisition.grid_size,))
            self._fields = in_parallel(lambda p: (p.receiver_fields(eta), p.source_fields(eta)), problems)

    def __call__(self, eta: ArrayLike) -> Complex[np.ndarray, "*batch frequency receiver source"]:
        """Λ[r, s] = Σ_x v_r(x) η(x) u_s(x), for a real or complex `eta` (..., y, x)."""
        media = np.asarray(eta)
        require_finite("the medium", media)
        require_grid(media.shape, self.acquisition)
        media = media.astype(np.complex64 if np.iscomplexobj(media) else np.float32, copy=False)
        rows = media.reshape(-1, self.acquisition.grid_size**2)
        data = [[(receivers * row) @ sources.T for receivers, sources in self._fields] for row in rows]
        return measured(self.acquisition) * np.reshape(data, (*media.shape[:-2], *self.acquisition.data_shape))

    def adjoint(self, data: ArrayLike, *, absorption: bool = False) -> Inexact[np.ndarray, "*batch y x"]:
        """The adjoint for real media and the inner product Re Σ conj(a) b on data. Pairs that are NaN are left out.

        With `absorption` it is the adjoint for complex media, of which the other is the real part.
        """
        values = checked_data(np.where(np.isnan(data), 0, data), self.acquisition)
        images = [
            np.sum([back_project(*fields, part) for fields, part in zip(self._fields, medium, strict=True)], 0)
            for medium in values.reshape(-1, *values.shape[-3:])
        ]
        result = np.reshape(images, (*values.shape[:-3], *2 * (self.acquisition.grid_size,)))
        return result if absorption else result.real.copy()


def back_project(
    receivers: Complex[np.ndarray, "receiver pixel"],
    sources: Complex[np.ndarray, "source pixel"],
    data: Complex[np.ndarray, "receiver source"],
) -> Complex[np.ndarray, " pixel"]:
    """Σ_{r,s} conj(v_r u_s) Λ[r, s]."""
    return np.einsum("rp,rp->p", receivers, data.conj() @ sources).conj()
