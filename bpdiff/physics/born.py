"""The forward map's derivative."""

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bpdiff.errors import require_choice
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.green.stencil import ORDERS
from bpdiff.physics.inputs import checked_background, checked_data, checked_image, require_grid, require_one_medium
from bpdiff.physics.linearisation import linearised
from bpdiff.physics.standing import solvable


def _is_traced(values: Any) -> bool:
    """Without loading JAX, which the solvers never do."""
    return "jax" in sys.modules and isinstance(values, sys.modules["jax"].core.Tracer)


class Born:
    """The linear map J from a small change of the medium to the change of the data, and its adjoint.

    About a `background` it is the distorted Born approximation. It takes NumPy's arrays, and works under `jit`, `vmap`
    and `grad` too. There, a background that is not allowed gives NaN. The background has no derivative.

    Args:
        acquisition: the paper's by default.
        background: the medium (y, x) about which to linearise, which may absorb; empty space by default.
        order: of the finite differences.

    Examples:
        >>> born = bpdiff.Born(bpdiff.Acquisition(grid_size=8, frequencies=[1], sources=2))
        >>> born.adjoint(jax.jit(born)(jnp.ones((8, 8)))).shape
        (8, 8)
    """

    def __init__(
        self, acquisition: Acquisition | None = None, *, background: ArrayLike | None = None, order: int = 8
    ) -> None:
        self.acquisition = acquisition or Acquisition()
        require_choice("stencil order", order, ORDERS)
        self._standing, self._traced_fields = solvable(self.acquisition), None
        eta = None
        if background is not None and _is_traced(background):
            from bpdiff.physics.traced import fields_about

            require_one_medium(np.shape(background), self.acquisition)
            self._traced_fields = fields_about(background, self._standing.acquisition, order)
        elif background is not None:
            eta = checked_background(background, self.acquisition)
        self._parts = linearised(self._standing.acquisition, order, eta)

    def __call__(self, eta: ArrayLike) -> Any:
        """Λ[r, s] = Σ_x v_r(x) η(x) u_s(x), for a real or complex `eta` (..., y, x)."""
        if self._traced_fields or _is_traced(eta):
            require_grid(np.shape(eta), self.acquisition)
            return self._in_jax()(eta)
        media = checked_image(eta, self.acquisition)

        def data(row: np.ndarray) -> np.ndarray:
            each = [part.problem.measured * part.derivative(part.problem.contrast(row)) for part in self._parts]
            return self._standing.gather(np.array(each))

        rows = media.reshape(-1, self.acquisition.grid_size**2)
        return np.reshape(list(map(data, rows)), (*media.shape[:-2], *self.acquisition.data_shape))

    def adjoint(self, data: ArrayLike, *, absorption: bool = False) -> Any:
        """The adjoint for real media and the inner product Re Σ conj(a) b on data. Pairs that are NaN are left out.

        With `absorption` it is the adjoint for complex media, of which the other is the real part.
        """
        if self._traced_fields or _is_traced(data):
            return self._in_jax().adjoint(data, absorption)
        values = self._standing.spread(checked_data(np.where(np.isnan(data), 0, data), self.acquisition))

        def image(medium: np.ndarray) -> np.ndarray:
            each = zip(self._parts, medium, strict=True)
            return np.sum([part.problem.contrast_adjoint(part.adjoint(pairs)) for part, pairs in each], 0)

        images = [image(medium) for medium in values.reshape(-1, *values.shape[-3:])]
        result = np.reshape(images, (*values.shape[:-3], *2 * (self.acquisition.grid_size,)))
        return result if absorption else result.real.copy()

    def _in_jax(self) -> Any:
        from bpdiff.physics.traced import TracedBorn

        return TracedBorn(self.acquisition, self._parts, self._traced_fields)
