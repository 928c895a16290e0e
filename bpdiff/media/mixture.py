"""A broad mixture of media, for a prior that favours no one family."""

import numpy as np
import scipy.ndimage
from jaxtyping import Bool

from bpdiff.media.shapes import squares, triangles
from bpdiff.media.shepp_logan import shepp_logan
from bpdiff.typing import Image

_LOWEST, _HIGHEST = -0.7, 2.5
_REACH = 0.45  # of the width, from the centre
_PAPER_SHARE = 0.45


def mixture(rng: np.random.Generator, n: int) -> Image:
    """Polygons, discs, rings, smooth fields and textures of either sign, or one of the paper's families, rescaled."""
    if rng.random() < _PAPER_SHARE:
        eta = (squares, triangles, shepp_logan, shepp_logan)[rng.integers(4)](rng, n)
        eta = np.rot90(eta, int(rng.integers(4))) * np.exp(rng.normal(0, 0.3))
    else:
        eta = _smooth_field(rng, n) if rng.random() < 0.15 else _objects(rng, n)
        eta *= log_uniform(rng, 0.1, 4) / np.abs(eta).max()
    return within_reach_of_inversion(rng, eta)


def within_reach_of_inversion(rng: np.random.Generator, eta: Image) -> Image:
    """The medium, at times negated, and scaled down if its contrast or its phase delay is too large to invert."""
    eta = eta if rng.random() < 0.85 else -eta
    eta = eta * min(1, _HIGHEST / max(eta.max(), 1e-9), _LOWEST / min(eta.min(), -1e-9))
    # A wave that is delayed much more than this, in widths, can no longer be traced back from the lowest frequency.
    return eta * min(1, rng.uniform(0.15, 0.35) / longest_delay(eta))


def longest_delay(eta: Image) -> float:
    """The largest excess optical path |∫ (√(1 + η) − 1) dl| along any row or column, in widths."""
    return max(np.abs((np.sqrt(1 + eta) - 1).mean(axis)).max() for axis in (0, 1))


def _objects(rng: np.random.Generator, n: int) -> Image:
    fine = rng.choice([1, 2, 2])  # real edges cut through pixels
    grid = np.linspace(-0.5, 0.5, fine * n, dtype=np.float32)
    points, eta = grid + 1j * grid[:, None], np.zeros((fine * n, fine * n))
    adds, textured, signed = rng.random(3) < (0.4, 0.3, 0.3)
    count = int(log_uniform(rng, 1, 14))
    for radius in sorted((log_uniform(rng, 0.1 / count**0.6, 0.42) for _ in range(count)), reverse=True):
        centre = (_REACH - radius) * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
        turn = 1 if rng.random() < 0.3 else np.exp(2j * np.pi * rng.random())
        inside = _shape(rng, (points - np.complex64(centre)) * np.complex64(turn / radius))
        value: float | Image = log_uniform(rng, 0.15, 1) * (rng.choice([-1, 1]) if signed else 1)
        if textured and rng.random() < 0.6:
            texture = matern_field(rng, n, log_uniform(rng, 0.01, 0.1))
            texture = np.tanh(4 * texture) if rng.random() < 0.4 else texture
            value *= 1 + rng.uniform(0.1, 0.5) * np.kron(texture, np.ones((fine, fine)))
        eta = np.where(inside, adds * eta + value, eta)
    eta = eta.reshape(n, fine, n, fine).mean((1, 3))
    if not eta.any():
        return _objects(rng, n)
    return scipy.ndimage.gaussian_filter(eta, rng.uniform(0.4, 1.5)) if rng.random() < 0.25 else eta


def _shape(rng: np.random.Generator, z: np.ndarray) -> Bool[np.ndarray, "y x"]:
    """A disc, ellipse, box, polygon or blob within |z| ≤ 1, which may be hollow."""
    kind = rng.integers(5)
    if kind in (1, 2) or (kind > 2 and rng.random() < 0.5):
        z = z.real + 1j * z.imag / np.float32(log_uniform(rng, 0.15, 1))
    if kind == 2:
        size = np.sqrt(2) * np.maximum(np.abs(z.real), np.abs(z.imag))
    elif kind == 3:
        sides = rng.integers(3, 8)
        normals = np.exp(2j * np.pi * (np.arange(sides) + rng.uniform(-0.2, 0.2, sides)) / sides).astype(np.complex64)
        size = np.max([(z * normal).real for normal in normals], axis=0) / np.cos(np.pi / sides)
        size = np.maximum(size, np.abs(z))
    elif kind == 4:
        angle = np.angle(z)
        size = np.abs(z) * (
            1.3 + sum(0.1 * np.cos(m * angle + rng.uniform(0, 7)) for m in rng.integers(2, 8, 3).tolist())
        )
    else:
        size = np.abs(z)
    return (size <= 1) & (size >= (rng.uniform(0.5, 0.9) if rng.random() < 0.25 else 0))


def _smooth_field(rng: np.random.Generator, n: int) -> Image:
    grid = np.linspace(-0.5, 0.5, n)
    window = np.clip((rng.uniform(0.3, _REACH) - np.hypot(grid, grid[:, None])) / log_uniform(rng, 0.02, 0.25), 0, 1)
    return np.sin(np.pi / 2 * window) ** 2 * (matern_field(rng, n, log_uniform(rng, 0.015, 0.15)) + rng.uniform(0, 3))


def matern_field(rng: np.random.Generator, n: int, length: float) -> Image:
    """A Gaussian random field of unit variance with a Matérn spectrum, whose correlation `length` is in widths."""
    k = 2 * np.pi * length * np.hypot(np.fft.fftfreq(n, 1 / n)[:, None], np.fft.rfftfreq(n, 1 / n))
    field = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((n, n))) * (1 + k**2) ** -rng.uniform(1, 3), (n, n))
    return (field - field.mean()) / field.std()


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())
