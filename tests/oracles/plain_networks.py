"""The paper's networks written straight from their formulas: the baseline for speed, and the twin for the tests.

They take the same weights as the tuned ones, as a dictionary by path.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jax import Array

Weights = dict[str, Array]


def under(weights: Weights, prefix: str) -> Weights:
    return {name.removeprefix(prefix + "/"): value for name, value in weights.items() if name.startswith(prefix + "/")}


@functools.cache
def polar_matrix(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and values of the sparse map from polar values to pixels."""
    i, j = np.indices((n, n)).reshape(2, -1)
    theta = np.arctan2(n / 2 - j, i - n / 2) % (2 * np.pi) * n / (2 * np.pi)
    rho = 2 * np.hypot(i - n / 2, j - n / 2) + n / 2
    by_theta = [scipy.ndimage.map_coordinates(unit, [theta], mode="grid-wrap") for unit in np.eye(n)]
    by_rho = [
        scipy.ndimage.map_coordinates(np.pad(unit, n // 2, "edge"), [rho], mode="grid-wrap") for unit in np.eye(n)
    ]
    matrix = np.einsum("tp,rp->ptr", np.float32(by_theta), np.float32(by_rho)).reshape(n * n, n * n)
    rows, columns = np.nonzero(np.abs(matrix) > 1e-3)
    return rows, columns, matrix[rows, columns]


def to_cartesian(polar: Array) -> Array:
    rows, columns, values = polar_matrix(len(polar))
    pixels = jax.ops.segment_sum(values * polar.ravel()[columns], rows, polar.size, indices_are_sorted=True)
    return pixels.reshape(polar.shape)


def rotations(part: Array) -> Array:
    """X[a+θ, b+θ], indexed [θ, a, b]."""
    index = np.add.outer(np.arange(len(part)), np.arange(len(part))) % len(part)
    return part[index[:, :, None], index[:, None, :]]


def equinet(weights: Weights, data: Array) -> Array:
    parts = rotations(data[..., 0]), rotations(data[..., 1])
    polar = jnp.zeros(data.shape[:2])
    for t in range(4):
        left, right = weights["post"][t, :, None] * weights["left"][t], weights["pre"][t, :, None] * weights["right"][t]
        polar += (left * (parts[t // 2] @ right)).sum(1)
    return polar


def b_equinet(weights: Weights, data: Array) -> Array:
    def sandwich(y: Array, p: Array, q: Array) -> Array:
        blocks, inputs, outputs = p.shape
        y = jnp.einsum("tabi,bio->tabo", y.reshape(len(y), -1, blocks, inputs), p)
        y = jnp.einsum("taib,aio->taob", y.reshape(len(y), blocks, inputs, -1), q)
        return y.reshape(len(y), blocks * outputs, -1)

    def layer(name: str, y: Array) -> Array:
        r1, r2, r3, r4, i1, i2, i3, i4 = weights[f"stages/{name}"]
        real = sandwich(y[0], r1, r1) + sandwich(y[0], i1, i1) + sandwich(y[1], i2, r2) + sandwich(y[1], r2, i2)
        imag = sandwich(y[1], r3, r3) + sandwich(y[1], i3, i3) + sandwich(y[0], i4, r4) + sandwich(y[0], r4, i4)
        return jnp.stack([real, imag])

    def permute(y: Array, groups: np.ndarray) -> Array:
        order = (3 * groups[:, None] + np.arange(3)).ravel()
        return y[:, :, order][:, :, :, order]

    def riffle(level: int) -> np.ndarray:
        return np.arange(16).reshape(-1, 2, 2 ** (3 - level)).swapaxes(1, 2).ravel()

    y = layer("V", jnp.stack([rotations(data[..., 0]), rotations(data[..., 1])]))
    y = layer("Hs_1", permute(layer("Hs_0", permute(y, riffle(3))), riffle(2)))
    y = permute(y, np.arange(16).reshape(4, 4).T.ravel())
    for index in range(5):
        y = y + jax.nn.relu(layer(f"Ms_{index}", y))
    y = permute(layer("Gs_1", permute(layer("Gs_0", layer("Ms_5", y)), riffle(2))), riffle(3))
    r1, _, r3, r4, _, i2, i3, i4 = weights["stages/U"]
    result = sandwich(y[0], r1, r1) + sandwich(y[0], i2, i2) + sandwich(y[1], i3, r3) + sandwich(y[1], r4, i4)
    return jnp.diagonal(result, axis1=1, axis2=2)


def latent(weights: Weights, inputs: Array) -> Array:
    layer = equinet if "latent/layers/0/pre" in weights else b_equinet
    polars = [layer(under(weights, f"latent/layers/{index}"), data) for index, data in enumerate(inputs)]
    return jnp.stack([to_cartesian(polar) for polar in polars], axis=-1)


def cnn(weights: Weights, condition: Array, image: Array, c_noise: Array) -> Array:
    def conv(name: str, x: Array) -> Array:
        padded = jnp.pad(x, ((1, 1), (1, 1), (0, 0)), "wrap")[None]
        axes = ("NHWC", "HWIO", "NHWC")
        result = jax.lax.conv_general_dilated(
            padded, weights[f"{name}/kernel"], (1, 1), "VALID", dimension_numbers=axes
        )
        return result[0] + weights[f"{name}/bias"]

    def dense(name: str, x: Array) -> Array:
        return x @ weights[f"{name}/kernel"] + weights[f"{name}/bias"]

    def norm(name: str, x: Array, axes: tuple[int, ...]) -> Array:
        x = (x - x.mean(axes, keepdims=True)) / jnp.sqrt(x.var(axes, keepdims=True) + 1e-6)
        return x.reshape(*image.shape, -1) * weights[f"{name}/scale"] + weights[f"{name}/bias"]

    def group_norm(name: str, x: Array) -> Array:
        return norm(name, x.reshape(*image.shape, -1, 4), (0, 1, 3))

    swish = jax.nn.swish
    depth = sum(name.endswith("skip/bias") for name in weights)
    y = norm("latent_norm", condition, (2,))
    for k in range(depth + 2):
        y = jnp.concatenate([y, conv(f"latent_convs/{2 * k + 1}", swish(conv(f"latent_convs/{2 * k}", y)))], axis=-1)
    phase = jnp.pi * jnp.exp(jnp.linspace(0, jnp.log(20000.0), len(weights["stem/bias"]) // 2)) * c_noise
    e = dense("embedding/output", swish(dense("embedding/hidden", jnp.concatenate([jnp.sin(phase), jnp.cos(phase)]))))
    h = conv("stem", jnp.concatenate([image[..., None], y], axis=-1))
    for block in (f"blocks/{index}" for index in range(depth)):
        b = conv(f"{block}/conv_in", swish(group_norm(f"{block}/norm_in", h)))
        scale, shift = jnp.split(dense(f"{block}/film", swish(e)), 2)
        b = group_norm(f"{block}/norm_middle", b) * (1 + scale) + shift
        h = (dense(f"{block}/skip", h) + conv(f"{block}/conv_out", swish(b))) / np.sqrt(2)
    return conv("head", h)[..., 0]


def denoiser(weights: Weights, inputs: Array, noisy: Array, sigma: Array) -> Array:
    root = jnp.sqrt(1 + sigma**2)
    output = cnn(under(weights, "network"), latent(weights, inputs), noisy / root, jnp.log(sigma) / 4)
    return noisy / root**2 + sigma / root * output


def loss(weights: Weights, inputs: Array, clean: Array, sigma: Array, noise: Array) -> Array:
    denoised = jax.vmap(denoiser, (None, 0, 0, 0))(weights, inputs, clean + sigma[:, None, None] * noise, sigma)
    return jnp.mean((1 + sigma**2) / sigma**2 * jnp.mean((denoised - clean) ** 2, axis=(1, 2)))
