"""AdjointFlow, the paper's successor. It is also an example of a method of one's own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff.errors import BpdiffError
from bpdiff.methods.method import Method
from bpdiff.physics.back_projection import plain_back_projection

_EULER_STEPS = 8  # as its authors take


class AdjointFlow(Method):
    """One estimate, by a flow from the back-projection to the medium (Hanold, Boffi, Li and Zepeda-Núñez).

    The flow starts at a, the real back-projection at the lowest frequency, with a mean of 0 and a variance of 1. It
    is fixed, and no part of the latent. The network u learns the medium m from points on a noisy bridge between them:

        x_t = (1 − t) a + t m + √(t(1 − t)) z,    loss = mean((u(x_t, t) − m)²)

    with t uniform on [0, 1] and z Gaussian. The estimate follows dx/dt = u(x, t) − a from x = a, in eight Euler steps.
    It gives no error bars.

    Args:
        latent: as in `Method`. So are the next three.
        network: u.
        blur: of its estimates, in pixels.
        sharp: the variable is the unblurred medium.
        learned_start: start from the latent's first channel instead, which is not what its authors do.

    Examples:
        >>> ring, rngs = bpdiff.Acquisition(), nnx.Rngs(0)
        >>> latent = nn.EquiNet(ring, init="filtered", rngs=rngs)
        >>> bpdiff.AdjointFlow(latent, nn.ScoreCNN(latent.channels, rngs=rngs))
        AdjointFlow(EquiNet, ScoreCNN)
    """

    source = "AdjointFlow, the paper's successor"
    deterministic = True

    def __init__(
        self,
        latent: nnx.Module,
        network: nnx.Module,
        blur: float = 0.5,
        *,
        sharp: bool = False,
        learned_start: bool = False,
    ) -> None:
        super().__init__(latent, network, blur, sharp=sharp)
        self.learned_start = learned_start

    def fixed_images(self, normalised: Any) -> Float[Array, "batch y x 1"] | None:
        if self.learned_start:
            return None
        assert self.acquisition
        lowest = int(np.argmin(self.acquisition.frequencies))
        if jnp.iscomplexobj(normalised):
            image = jnp.real(plain_back_projection(normalised, self.acquisition, lowest))
        else:  # the latent "fbp" has filtered back-projections in place of the data
            image = normalised[..., lowest]
        centred = image - image.mean((1, 2), keepdims=True)
        variance = jnp.mean(centred**2, (1, 2), keepdims=True) + jnp.finfo(jnp.float32).tiny
        return (centred / jnp.sqrt(variance))[..., None]

    def targets(self, clean: Array, key: PRNGKeyArray, levels: Any) -> tuple[Array, Array, Array]:
        time_key, noise_key = jax.random.split(key)
        return clean, jax.random.uniform(time_key, (len(clean),)), jax.random.normal(noise_key, clean.shape)

    def losses(self, network: Any, targets: tuple[Array, Array, Array]) -> Float[Array, " batch"]:
        medium, time, noise = targets
        start, t = self._start(network), time[:, None, None, None]
        bridge = (1 - t) * start + t * medium + jnp.sqrt(t * (1 - t)) * noise
        return jnp.mean((network(bridge, time) - medium) ** 2, axis=(1, 2, 3))

    def denoiser(self, network: Any) -> Any:
        raise BpdiffError("AdjointFlow has no denoiser, so it has no score and takes no guidance. Use its `sample`.")

    def sample(self, network: Any, key: PRNGKeyArray, grid_size: int, sampler: Any, guidance: Any) -> Array:
        if guidance:
            guidance(self.denoiser(network))
        start = self._start(network)

        def euler_step(number: Array, x: Array) -> Array:
            return x + (network(x, number / _EULER_STEPS) - start) / _EULER_STEPS

        return jax.lax.fori_loop(0, _EULER_STEPS, euler_step, start)

    def _start(self, network: Any) -> Array:
        return jax.lax.stop_gradient(network.latent[..., :1]) if self.learned_start else network.fixed
