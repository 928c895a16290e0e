"""The forward map's derivative."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bpdiff.arrays import is_traced, namespace
from bpdiff.errors import BpdiffError, require_choice
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.equations.density import equation_for
from bpdiff.physics.equations.scalar import ABSORPTION, DENSITY, REAL, Channel
from bpdiff.physics.full_wave import linearised
from bpdiff.physics.green.stencil import ORDERS
from bpdiff.physics.inputs import (
    checked_background,
    checked_data,
    checked_density,
    checked_image,
    common_shape,
    require_data_shape,
    require_density_suits,
    require_grid,
    require_one_medium,
)
from bpdiff.physics.jacobian import Jacobian
from bpdiff.physics.products import single


class Born:
    """The linear map J from a small change of the medium to the change of the data, and its adjoint.

    About a `background` it is the distorted Born approximation. It takes NumPy's arrays, and works under `jit`, `vmap`
    and `grad` too. There, a background that is not allowed gives NaN. The background has no derivative.

    Args:
        acquisition: the paper's by default.
        background: the one medium about which to linearise, which may absorb; empty space by default.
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
        kind = equation_for(self.acquisition.polarisation, density is not None).scattering
        eta, rho = _one_medium(background, density, self.acquisition)
        if is_traced(eta) or is_traced(rho):
            from bpdiff.physics.traced import linearised_on_host

            self._parts = linearised_on_host(self.acquisition, order, kind, eta, rho)
        else:
            self._parts = linearised(self.acquisition, order, kind, eta, rho)
        self._slopes = [part.problem.slopes(eta, rho) for part in self._parts]
        self._medium = eta, rho

    def __call__(self, eta: ArrayLike, density: ArrayLike | None = None) -> Any:
        """The change of the data, Λ[r, s] = Σ_x v_r(x) η(x) u_s(x), for a real or complex change `eta` (..., y, x).

        u_s is the total field of source s in the background, and v_r the adjoint field of receiver r.

        With a density or TE waves there is a similar sum over ∇v_r · ∇u_s. `density` is a change of the density.
        """
        contrast = self._checked_change(eta)
        changes = {REAL: contrast.real} | ({ABSORPTION: contrast.imag} if np.iscomplexobj(contrast) else {})
        if density is not None:
            changes[DENSITY] = self._checked_change(density)
            common_shape(contrast.shape, changes[DENSITY].shape)
        xp = namespace(*self._medium, *changes.values())
        grid = self.acquisition.grid
        images = xp.stack(xp.broadcast_arrays(*changes.values()), axis=-1 - grid.dimensions)
        return xp.vectorize(self.jacobian(list(changes)), signature=f"{grid.signature('c')}->(f,r,s)")(images)

    def adjoint(self, data: ArrayLike, *, absorption: bool = False) -> Any:
        """The adjoint for real media and the inner product Re Σ conj(a) b on data. Pairs that are NaN are left out.

        With `absorption` it is the adjoint for complex media, whose real part is the adjoint for real ones.
        """
        images = self._adjoint(data, [REAL, ABSORPTION] if absorption else [REAL])
        return images[0] + 1j * images[1] if absorption else images[0]

    def density_adjoint(self, data: ArrayLike) -> Any:
        """The adjoint of the map from a change of the density to the data, with the inner product of `adjoint`."""
        return self._adjoint(data, [DENSITY])[0]

    def jacobian(self, channels: Sequence[Channel], weights: Any = 1.0) -> Jacobian:
        """J for these channels of one medium, with each datum multiplied by its weight. It checks no input."""
        if DENSITY in channels and self._medium[1] is None:
            raise BpdiffError("This operator knows no density. Make it with one, such as density=np.ones((n, n)).")
        each = zip(self._parts, self._slopes, np.broadcast_to(weights, self.acquisition.data_shape), strict=True)
        return Jacobian([part.jacobian([slopes[one.place] for one in channels], own) for part, slopes, own in each])

    def _adjoint(self, data: Any, channels: Sequence[Channel]) -> Any:
        """Re Jᴴ data, with the channels first."""
        if is_traced(data):
            require_data_shape(data.shape, self.acquisition)
            values = namespace(data).where(data == data, data, 0).astype(np.complex64)  # only NaN differs from itself
        else:
            values = checked_data(np.where(np.isnan(data), 0, data), self.acquisition)
        xp, grid = namespace(*self._medium, values), self.acquisition.grid
        images = xp.vectorize(self.jacobian(channels).adjoint, signature=f"(f,r,s)->{grid.signature('c')}")(values)
        return xp.moveaxis(images, -1 - grid.dimensions, 0)

    def _checked_change(self, image: Any) -> Any:
        if not is_traced(image):
            return checked_image(image, self.acquisition)
        require_grid(image.shape, self.acquisition)
        return single(image)


def _one_medium(eta: Any, density: Any, acquisition: Acquisition) -> tuple[Any, Any]:
    """The background's η and density as single images. Of a JAX tracer, only the shape is checked."""
    grid = acquisition.grid.shape
    if is_traced(eta):
        require_one_medium(eta.shape, acquisition)
    else:
        eta = np.zeros(grid, np.float32) if eta is None else checked_background(eta, acquisition)
    if density is not None:
        require_density_suits(np.shape(density), acquisition)
        require_one_medium(np.shape(density), acquisition)
        density = (density if is_traced(density) else checked_density(density, acquisition)).reshape(grid)
    return eta.reshape(grid), density
