"""The fixed cubic-spline map from a polar image (angle, radius) to the Cartesian grid."""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from flax import nnx
from jaxtyping import Array, Float

from bpdiff.nn.interfaces import Parts, RingLatent
from bpdiff.physics.acquisition import Acquisition

_DROPPED = 1e-3  # smaller weights are left out, as they were when the published models were trained
_REACH = 12  # the most weights along one axis that can exceed `_DROPPED`


class PolarLatent(RingLatent):
    """A latent with one layer for each frequency, whose polar image is interpolated to one channel on the grid."""

    def __init__(self, acquisition: Acquisition, layers: Iterable[nnx.Module]) -> None:
        super().__init__(acquisition)
        self.layers = nnx.List(layers)
        self.channels = len(self.layers)

    def back_project(self, parts: Parts) -> Float[Array, "batch channel y x"]:
        return to_cartesian(jnp.stack([layer(parts[:, index]) for index, layer in enumerate(self.layers)], axis=-1))


def to_cartesian(polar: Float[Array, "batch angle radius channel"]) -> Float[Array, "batch channel y x"]:
    batch, n, _, channels = polar.shape
    sources, weights = _interpolation_table(n)
    columns = jnp.moveaxis(polar, 0, 2).reshape(n * n, -1)
    pixels = (columns[sources] * weights[..., None]).sum(1)
    return jnp.moveaxis(pixels.reshape(n, n, batch, channels), (2, 3), (0, 1))


@functools.cache
def _interpolation_table(n: int) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the polar values it draws on and their weights: an angle part times a radius part."""
    i, j = np.indices((n, n)).reshape(2, -1)
    angle = np.arctan2(n / 2 - j, i - n / 2) % (2 * np.pi) * n / (2 * np.pi)
    radius = 2 * np.hypot(i - n / 2, j - n / 2) + n // 2
    angles, angle_weights = _largest(_spline_weights(np.eye(n), angle), _REACH)
    radii, radius_weights = _largest(
        _spline_weights(np.pad(np.eye(n), ((0, 0), (n // 2,) * 2), "edge"), radius), _REACH
    )
    weights = (angle_weights[:, :, None] * radius_weights[:, None]).reshape(n * n, -1)
    weights[np.abs(weights) <= _DROPPED] = 0
    kept, weights = _largest(weights, np.count_nonzero(weights, axis=1).max())
    sources = np.take_along_axis((angles[:, :, None] * n + radii[:, None]).reshape(n * n, -1), kept, axis=1)
    return sources.astype(np.int32), weights.astype(np.float32)


def _spline_weights(signals: np.ndarray, positions: np.ndarray) -> Float[np.ndarray, "position signal"]:
    return np.stack([scipy.ndimage.map_coordinates(signal, [positions], mode="grid-wrap") for signal in signals], 1)


def _largest(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    columns = np.argsort(-np.abs(weights), axis=1)[:, :count]
    return columns, np.take_along_axis(weights, columns, axis=1)
