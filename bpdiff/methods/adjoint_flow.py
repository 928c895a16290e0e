"""AdjointFlow, the paper's successor. It uses public names alone, so it is also an example of a method of one's own."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from bpdiff import BpdiffError, Method

_EULER_STEPS = 8  # as its authors take


class AdjointFlow(Method):
    """One estimate, by a flow from the back-projection to the medium (Hanold, Boffi, Li and Zepeda-Núñez).

    The flow starts at a, the real back-projection at the lowest frequency. That is the latent's first channel, through
    which no gradient passes here. The network u learns the medium m from points on a noisy bridge between the two:

        x_t = (1 − t) a + t m + √(t(1 − t)) z,    loss = mean((u(x_t, t) − m)²)

    with t uniform on [0, 1] and z Gaussian. The estimate follows dx/dt = u(x, t) − a from x = a, in eight Euler steps.
    It gives no error bars. The arguments are those of `Method`.

    Examples:
        >>> ring, rngs = bpdiff.Acquisition(), nnx.Rngs(0)
        >>> latent = nn.EquiNet(ring, init="filtered", rngs=rngs)
        >>> bpdiff.AdjointFlow(latent, nn.ScoreCNN(latent.channels, rngs=rngs))
        AdjointFlow(EquiNet, ScoreCNN)
    """

    source = "AdjointFlow, the paper's successor"
    deterministic = True

    def targets(self, clean: Array, key: PRNGKeyArray, levels: Any) -> tuple[Array, Array, Array]:
        time_key, noise_key = jax.random.split(key)
        return clean, jax.random.uniform(time_key, (len(clean),)), jax.random.normal(noise_key, clean.shape)

    def losses(self, network: Any, targets: tuple[Array, Array, Array]) -> Float[Array, " batch"]:
        medium, time, noise = targets
        start, t = jax.lax.stop_gradient(network.latent[..., :1]), time[:, None, None, None]
        bridge = (1 - t) * start + t * medium + jnp.sqrt(t * (1 - t)) * noise
        return jnp.mean((network(bridge, time) - medium) ** 2, axis=(1, 2, 3))

    def denoiser(self, network: Any) -> Any:
        raise BpdiffError("AdjointFlow has no denoiser, so it has no score and takes no guidance. Use its `sample`.")

    def sample(self, network: Any, key: PRNGKeyArray, grid_size: int, sampler: Any, guidance: Any) -> Array:
        if guidance:
            guidance(self.denoiser(network))
        start = network.latent[..., :1]

        def euler_step(number: Array, x: Array) -> Array:
            return x + (network(x, number / _EULER_STEPS) - start) / _EULER_STEPS

        return jax.lax.fori_loop(0, _EULER_STEPS, euler_step, start)
