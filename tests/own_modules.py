"""What a researcher might bring: stock Flax modules that know nothing of bpdiff."""

import jax.numpy as jnp
from flax import nnx


class DenseLatent(nnx.Module):
    def __init__(self, acquisition, *, rngs):
        frequencies, receivers, sources = acquisition.data_shape
        self.n = acquisition.grid_size
        self.linear = nnx.Linear(2 * frequencies * receivers * sources, self.n**2, rngs=rngs)

    def __call__(self, data):
        return self.linear(jnp.stack([data.real, data.imag], -1).reshape(len(data), -1)).reshape(-1, self.n, self.n, 1)


class ConvNetwork(nnx.Module):
    """With the two kinds of state that are not weights: running statistics, and a random stream."""

    def __init__(self, latent_channels, *, rngs):
        self.first = nnx.Conv(latent_channels + 2, 8, (3, 3), rngs=rngs)
        self.norm, self.dropout = nnx.BatchNorm(8, momentum=0.9, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
        self.last = nnx.Conv(8, 1, (3, 3), rngs=rngs)

    def __call__(self, noisy, c_noise, latent):
        level = jnp.broadcast_to(c_noise[:, None, None], noisy.shape)
        hidden = self.first(jnp.concatenate([jnp.stack([noisy, level], -1), latent], -1))
        return self.last(self.dropout(nnx.swish(self.norm(hidden))))[..., 0]
