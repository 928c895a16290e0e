"""The forward map's derivative, and the filtered back-projection built on it."""

import functools

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from bpdiff.errors import require_choice
from bpdiff.physics.acquisition import Acquisition, checked_data, checked_media, checked_shape
from bpdiff.physics.scattering import scattering_problems
from bpdiff.physics.stencil import ORDERS
from bpdiff.physics.threads import in_parallel


class Born:
    """The linear map from a small change of the medium to the change of the data, and its adjoint.

    Args:
        acquisition: the paper's by default.
        background: the medium (y, x) about which to linearise; empty space by default.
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
            eta = checked_media(background, self.acquisition).reshape(2 * (self.acquisition.grid_size,))
            self._fields = in_parallel(lambda p: (p.receiver_fields(eta), p.source_fields(eta)), problems)

    def __call__(self, eta: ArrayLike) -> Complex[np.ndarray, "*batch frequency receiver source"]:
        """Λ[r, s] = Σ_x v_r(x) η(x) u_s(x), for `eta` (..., y, x)."""
        media = checked_shape(eta, self.acquisition)
        rows = media.reshape(-1, self.acquisition.grid_size**2)
        data = [[(receivers * row) @ sources.T for receivers, sources in self._fields] for row in rows]
        return np.reshape(data, (*media.shape[:-2], *self.acquisition.data_shape))

    def adjoint(self, data: ArrayLike) -> Float[np.ndarray, "*batch y x"]:
        """The adjoint for real media and the inner product Re Σ conj(a) b on data."""
        return self._back_project(checked_data(data, self.acquisition)).real.sum(axis=-3)

    def _back_project(self, data: np.ndarray) -> Complex[np.ndarray, "*batch frequency y x"]:
        images = [
            [back_project(*fields, values) for fields, values in zip(self._fields, medium, strict=True)]
            for medium in data.reshape(-1, *data.shape[-3:])
        ]
        return np.reshape(images, (*data.shape[:-2], *2 * (self.acquisition.grid_size,)))


def back_project(
    receivers: Complex[np.ndarray, "receiver pixel"],
    sources: Complex[np.ndarray, "source pixel"],
    data: Complex[np.ndarray, "receiver source"],
) -> Complex[np.ndarray, " pixel"]:
    """Σ_{r,s} conj(v_r u_s) Λ[r, s]."""
    return np.einsum("rp,rp->p", receivers, data.conj() @ sources).conj()


def filtered_back_projection(
    data: Complex[np.ndarray, "*batch frequency receiver source"],
    acquisition: Acquisition,
    damping: float,
    combine: bool,
) -> Complex[np.ndarray, "*batch frequency y x"]:
    """(F*F + ε)⁻¹ F*Λ, with F*F taken as the convolution that it is at the centre of the grid.

    ε is `damping` times the typical value of the spectrum of F*F. `combine` solves for all frequencies at once,
    which leaves a frequency axis of length 1.
    """
    n = acquisition.grid_size
    images, transfer = Born(acquisition)._back_project(data), _transfer_functions(acquisition)
    if combine:
        images, transfer = images.sum(-3, keepdims=True), transfer.sum(0, keepdims=True)
    typical = (transfer**2).sum((1, 2), keepdims=True) / transfer.sum((1, 2), keepdims=True)
    return scipy.fft.ifft2(scipy.fft.fft2(images, (2 * n, 2 * n)) / (transfer + damping * typical))[..., :n, :n]


@functools.lru_cache(maxsize=3)
def _transfer_functions(acquisition: Acquisition) -> Float[np.ndarray, "frequency ky kx"]:
    n, born = acquisition.grid_size, Born(acquisition)
    point = np.zeros((n, n))
    point[n // 2, n // 2] = 1
    taper = np.hanning(n + 1)[:n]
    spread = born._back_project(born(point)) * np.outer(taper, taper)
    return np.abs(scipy.fft.fft2(spread, (2 * n, 2 * n))).astype(np.float32)
