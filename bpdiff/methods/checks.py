"""Checks that a method's latent and network suit an acquisition, made by tracing them once before any data exist."""

import jax
import jax.numpy as jnp
from flax import nnx

from bpdiff.errors import BpdiffError
from bpdiff.methods.method import Method
from bpdiff.methods.sampling import Conditions
from bpdiff.nn.interfaces import run_network
from bpdiff.physics.acquisition import Acquisition


def usual_acquisition(method: Method) -> Acquisition:
    """The one that the latent was built for, or else the paper's."""
    built_for = getattr(method.latent, "acquisition", None)
    return built_for if isinstance(built_for, Acquisition) else Acquisition()


def require_fits(method: Method, acquisition: Acquisition, crop: int = 0) -> None:
    """With a `crop`, the network must also take windows of that many points a side."""
    shape, name = acquisition.grid.shape, type(method.latent).__name__
    built_for = getattr(method.latent, "acquisition", None)
    if isinstance(built_for, Acquisition) and built_for != acquisition:
        raise BpdiffError(f"{name} was built for {built_for}, and the data have {acquisition}. Use one for both.")

    def trace(conditions: Conditions) -> None:
        networks = nnx.clone(method.networks)
        try:
            latent = networks.latent(conditions)
        except (TypeError, ValueError) as error:
            raise BpdiffError(
                f"The latent {name} failed on data of {acquisition} ({error}). Check that it comes before the "
                "network, and that it was built for this acquisition: pass its own to `train` as acquisition=."
            ) from error
        images = method.latent_images(latent)
        if jnp.ndim(images) != 4 or images.shape[:3] != (1, *shape) or jnp.iscomplexobj(images):
            raise BpdiffError(
                f"{name} gave {images.dtype} values of shape {images.shape} for one measurement. Return real "
                f"images (batch, y, x, channel) = (1, {shape[0]}, {shape[1]}, channel)."
            )
        run_network(networks.network, jnp.zeros((1, *shape, 1)), jnp.zeros(1), latent)
        if crop:
            _run_on_window(networks.network, latent[:, :crop, :crop])

    jax.eval_shape(trace, method.blank(acquisition))


def _run_on_window(network: nnx.Module, latent: jax.Array) -> None:
    try:
        run_network(network, jnp.zeros((*latent.shape[:3], 1)), jnp.zeros(1), latent)
    except (TypeError, ValueError) as error:
        raise BpdiffError(
            f"{type(network).__name__} does not take a window of {latent.shape[1]} points a side ({error}). Set "
            "train.crop to 0, or to another size."
        ) from error
