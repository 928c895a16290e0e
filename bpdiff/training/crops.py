"""Training on a small window of each image, which is far cheaper where most of a medium is empty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

_ANYWHERE = 0.15  # the share of windows that ignore the medium, so that empty space and the border are learned too
_POWER = 4  # of the contrast: it favours the places where scatterers overlap, which hold most of a model's error


class Windows(NamedTuple):
    """The rows and the columns of one window an image. They wrap around the border, as the CNN's padding does."""

    rows: Int[Array, "batch size"]
    columns: Int[Array, "batch size"]

    @classmethod
    def about_scatterers(cls, clean: Float[Array, "batch y x channel"], size: int, key: PRNGKeyArray) -> "Windows":
        """Random windows. The central half of each holds a pixel drawn in proportion to a power of its value."""
        count, n = clean.shape[:2]
        pixel_key, shift_key = jax.random.split(key)
        energy = jnp.sum(clean**_POWER, axis=3).reshape(count, -1) + jnp.finfo(jnp.float32).tiny
        chances = (1 - _ANYWHERE) * energy / energy.sum(1, keepdims=True) + _ANYWHERE / n**2
        pixel = jnp.stack(jnp.divmod(jax.random.categorical(pixel_key, jnp.log(chances)), n))
        corner = pixel - jax.random.randint(shift_key, pixel.shape, size // 4, size - size // 4)
        return cls(*(corner[..., None] + jnp.arange(size)) % n)

    def of(self, images: Float[Array, "batch y x channel"]) -> Float[Array, "batch size size channel"]:
        return jax.vmap(lambda image, rows, columns: image[rows][:, columns])(images, self.rows, self.columns)
