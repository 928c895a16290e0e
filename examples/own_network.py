"""EquiNet with a network of plain convolutions. The first run trains and saves it, and later ones load it."""

from pathlib import Path

import jax
import jax.numpy as jnp
from flax import nnx

import bpdiff


class Convolutions(nnx.Module):
    def __init__(self, latent_channels: int, *, rngs: nnx.Rngs) -> None:
        self.first = nnx.Conv(latent_channels + 2, 16, (3, 3), rngs=rngs)
        self.last = nnx.Conv(16, 1, (3, 3), rngs=rngs)

    def __call__(self, noisy: jax.Array, c_noise: jax.Array, latent: jax.Array) -> jax.Array:
        level = jnp.broadcast_to(c_noise[:, None, None], noisy.shape)
        images = jnp.concatenate([jnp.stack([noisy, level], axis=-1), latent], axis=-1)
        return self.last(nnx.swish(self.first(images)))[..., 0]


ring, rngs = bpdiff.Acquisition(grid_size=16, frequencies=(1, 2)), nnx.Rngs(0)
latent = bpdiff.nn.EquiNet(ring, init="back_projection", rngs=rngs)
method = bpdiff.BackProjectionDiffusion(latent, Convolutions(latent.channels, rngs=rngs))

if Path("mine.h5").exists():
    model = bpdiff.load_model("mine.h5", method=method)
else:
    model = bpdiff.train(method, media="squares", num_steps=300, batch_size=8, learning_rate=1e-2)
    model.save("mine.h5")

eta = bpdiff.random_media("squares", 4, grid_size=16)
samples = model.sample(bpdiff.simulate(eta, ring), num_samples=4).samples
print(f"RRMSE {bpdiff.metrics.rrmse(samples, bpdiff.metrics.blur(eta, model.blur)).mean():.2%}")
