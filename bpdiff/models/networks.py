"""A model's latent and denoiser, as `Model` hands them to a user."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from bpdiff.arrays import is_traced
from bpdiff.diffusion.denoising import Denoiser
from bpdiff.errors import BpdiffError
from bpdiff.methods.method import BoundNetwork, Method
from bpdiff.methods.sampling import Conditions
from bpdiff.nn.interfaces import conditioned


def denoiser_given(method: Method, conditions: Conditions) -> Denoiser:
    """That of the one measurement in `conditions`. Its latent is computed here, once."""
    latents = latents_of(method, conditions)
    grid = method.latent_images(latents).shape[1:3]
    fixed = method.fixed_images(method.normalised(conditions))
    latent, fixed = jax.tree.map(lambda leaf: leaf[0], (latents, fixed))
    network = BoundNetwork(conditioned(_for_inference(method.network), latent), latent, fixed)
    return checked_denoiser(jax.jit(method.denoiser(network)), grid)


def checked_denoiser(denoise: Denoiser, grid: tuple[int, ...] | None) -> Callable[[Any, Any], Array]:
    """The denoiser, made to refuse an image of the wrong shape. Without a `grid`, any square image serves."""

    def checked(x: Array, sigma: Array) -> Array:
        shape = jnp.shape(x)
        if (shape[:2] != grid if grid else len(shape) != 2 or shape[0] != shape[1]) or jnp.ndim(sigma):
            raise BpdiffError(
                f"The denoiser was given an image of shape {shape} and σ of shape {jnp.shape(sigma)}. "
                f"Give one image of shape {grid or '(n, n)'} and one σ, and use jax.vmap for several."
            )
        if not is_traced(sigma) and not float(sigma) > 0:
            raise BpdiffError(f"The noise level σ is {sigma}. Give a positive one, such as 0.01.")
        return denoise(jnp.asarray(x, jnp.float32), jnp.asarray(sigma, jnp.float32))

    return checked


def latents_of(method: Method, conditions: Conditions) -> Any:
    return _apply(_for_inference(method.latent), method.normalised(conditions))


@nnx.jit
def _apply(latent: Any, conditions: Conditions) -> Any:
    return latent(conditions)


def _for_inference(module: nnx.Module) -> Any:
    """A copy without dropout, and with BatchNorm's running statistics."""
    copy = nnx.clone(module)
    copy.eval()
    return copy
