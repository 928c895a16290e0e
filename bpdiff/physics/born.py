"""The forward map's derivative."""

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_choice
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.equations.density import equation_for
from bpdiff.physics.green.stencil import ORDERS
from bpdiff.physics.inputs import (
    checked_background,
    checked_data,
    checked_density,
    checked_image,
    common_shape,
    require_density_suits,
    require_grid,
    require_one_medium,
)
from bpdiff.physics.linearisation import linearised
from bpdiff.physics.standing import solvable


def _is_traced(values: Any) -> bool:
    """Whether `values` is a JAX tracer. The check does not import JAX, which the host's solvers never load."""
    return "jax" in sys.modules and isinstance(values, sys.modules["jax"].core.Tracer)


class Born:
    """The linear map J from a small change of the medium to the change of the data, and its adjoint.

    About a `background` it is the distorted Born approximation. It takes NumPy's arrays, and works under `jit`, `vmap`
    and `grad` too. There, a background that is not allowed gives NaN. The background has no derivative.

    Args:
        acquisition: the paper's by default.
        background: the medium (y, x) about which to linearise, which may absorb; empty space by default.
        density: that medium's, as in `simulate`. With one, J has a part for a change of the density too.
        order: of the finite differences.

    Examples:
        >>> born = bpdiff.Born(bpdiff.Acquisition(grid_size=8, frequencies=[1], sources=2))
        >>> born.adjoint(jax.jit(born)(jnp.ones((8, 8)))).shape
        (8, 8)
    """

    def __init__(
        self,
        acquisition: Acquisition | None = None,
        *,
        background: ArrayLike | None = None,
        density: ArrayLike | None = None,
        order: int = 8,
    ) -> None:
        self.acquisition = acquisition or Acquisition()
        require_choice("stencil order", order, ORDERS)
        self._standing, self._traced_fields = solvable(self.acquisition), None
        setup = self._standing.acquisition
        kind = equation_for(setup.polarisation, density is not None).scattering
        eta, rho = _one_medium(background, density, self.acquisition)
        if _is_traced(eta) or _is_traced(rho):
            from bpdiff.physics.traced import fields_about

            self._parts = linearised(setup, order, kind)
            self._traced_fields = fields_about(eta, rho, setup, order, kind)
        else:
            self._parts = linearised(setup, order, kind, eta, rho)
        self._slopes = [part.problem.slopes(eta, rho) for part in self._parts]

    def __call__(self, eta: ArrayLike, density: ArrayLike | None = None) -> Any:
        """The change of the data, Λ[r, s] = Σ_x v_r(x) η(x) u_s(x), for a real or complex change `eta` (..., y, x).

        u_s is the total field of source s in the background, and v_r the adjoint field of receiver r.

        With a density or TE waves there is a similar sum over ∇v_r · ∇u_s. `density` is a change of the density.
        """
        changes = [eta] if density is None else [eta, self._of_density(density)]
        if self._traced_fields or any(map(_is_traced, changes)):
            for change in changes:
                require_grid(np.shape(change), self.acquisition)
            return self._in_jax()(*changes)
        images = [checked_image(change, self.acquisition) for change in changes]
        shape = common_shape(images[0].shape, images[-1].shape)

        def data(contrast: np.ndarray, *rest: np.ndarray) -> np.ndarray:
            each = []
            for part, slopes in zip(self._parts, self._slopes, strict=True):
                potential = part.problem.along(slopes[: len(images)], [part.problem.contrast(contrast), *rest])
                each += [part.problem.measured * part.derivative(potential)]
            return self._standing.gather(np.array(each))

        rows = (np.broadcast_to(image, shape).reshape(-1, *shape[-2:]) for image in images)
        return np.reshape(list(map(data, *rows)), (*shape[:-2], *self.acquisition.data_shape))

    def adjoint(self, data: ArrayLike, *, absorption: bool = False) -> Any:
        """The adjoint for real media and the inner product Re Σ conj(a) b on data. Pairs that are NaN are left out.

        With `absorption` it is the adjoint for complex media, whose real part is the adjoint for real ones.
        """
        return self._adjoint(data, 0, absorption)

    def density_adjoint(self, data: ArrayLike) -> Any:
        """The adjoint of the map from a change of the density to the data, with the inner product of `adjoint`."""
        return self._adjoint(self._of_density(data), 1, False)

    def _adjoint(self, data: ArrayLike, image: int, absorption: bool) -> Any:
        if self._traced_fields or _is_traced(data):
            return self._in_jax().adjoint(data, image, absorption)
        values = self._standing.spread(checked_data(np.where(np.isnan(data), 0, data), self.acquisition))

        def gradient(measurement: np.ndarray) -> np.ndarray:
            each = []
            for part, slopes, pairs in zip(self._parts, self._slopes, measurement, strict=True):
                own = part.problem.against(slopes[image], part.adjoint(pairs))
                each += [part.problem.contrast_adjoint(own) if absorption else own.real]
            return np.sum(each, 0)

        images = list(map(gradient, values.reshape(-1, *values.shape[-3:])))
        return np.reshape(images, (*values.shape[:-3], *2 * (self.acquisition.grid_size,)))

    def _of_density(self, argument: ArrayLike) -> ArrayLike:
        if not self._slopes[0][1]:
            raise BpdiffError("This operator knows no density. Make it with one, such as density=np.ones((n, n)).")
        return argument

    def _in_jax(self) -> Any:
        from bpdiff.physics.traced import TracedBorn

        return TracedBorn(self.acquisition, self._parts, self._slopes, self._traced_fields)


def _one_medium(eta: Any, density: Any, acquisition: Acquisition) -> tuple[Any, Any]:
    """The background's η and density as images (y, x). Of a JAX tracer, only the shape is checked."""
    grid = 2 * (acquisition.grid_size,)
    if _is_traced(eta):
        require_one_medium(eta.shape, acquisition)
    else:
        eta = np.zeros(grid, np.float32) if eta is None else checked_background(eta, acquisition)
    if density is not None:
        require_density_suits(np.shape(density), acquisition)
        require_one_medium(np.shape(density), acquisition)
        density = (density if _is_traced(density) else checked_density(density, acquisition)).reshape(grid)
    return eta.reshape(grid), density
