"""Random textures of zero mean and unit variance, for the inside of a body. Lengths are in widths of the square.

Tissue, rock and wood have detail below any rig's resolution. A prior that has met none takes them for flat, and its
error bars then leave that detail out.
"""

import numpy as np
import scipy.fft

from bpdiff.media.mixture import log_uniform
from bpdiff.typing import Image, Spectrum

_LENGTH_RANGE = (0.03, 0.3)  # of the pattern: from two of the paper's pixels to a good part of a body


def texture(rng: np.random.Generator, n: int) -> Image:
    """A texture of zero mean and unit variance: one random pattern or, half of the time, the sum of two."""
    patterns = [_PATTERNS[rng.integers(len(_PATTERNS))] for _ in range(rng.integers(1, 3))]
    each = (rng.uniform(0.4, 1) * _standard(pattern(rng, n, log_uniform(rng, *_LENGTH_RANGE))) for pattern in patterns)
    return _standard(sum(each, np.zeros((n, n), np.float32)))


def _cloud(rng: np.random.Generator, n: int, length: float) -> Image:
    """A random field with a power-law spectrum, which has detail of every size below `length`."""
    return _field(rng, (1 + _cycles(rng, n, length) ** 2) ** -rng.uniform(0.6, 1.6))


def _ripples(rng: np.random.Generator, n: int, length: float) -> Image:
    """A band-pass random field, whose wavelengths are about `length`."""
    return _field(rng, np.exp(-(((_cycles(rng, n, length) - 1) / rng.uniform(0.3, 1)) ** 2)))


def _patches(rng: np.random.Generator, n: int, length: float) -> Image:
    """Two materials, which wind about each other or of which one lies in grains."""
    field = (_ripples if rng.random() < 0.7 else _cloud)(rng, n, 1.5 * length)
    return np.tanh(log_uniform(rng, 1.5, 8) * (field - rng.uniform(-1.3, 1.3)))


def _veins(rng: np.random.Generator, n: int, length: float) -> Image:
    """Thin lines, along which a smooth field is zero."""
    return rng.choice([-1, 1]) * np.exp(-((_ripples(rng, n, 2 * length) / rng.uniform(0.2, 0.6)) ** 2))


_PATTERNS = (_cloud, _ripples, _patches, _veins)


def _cycles(rng: np.random.Generator, n: int, length: float) -> Spectrum:
    """The spatial frequency in cycles per `length`, in the layout of `rfft2`.

    A quarter of the time it is anisotropic, which draws the pattern out along a random direction.
    """
    k = (
        length
        * (np.fft.rfftfreq(n, 1 / n) + 1j * np.fft.fftfreq(n, 1 / n)[:, None])
        * np.exp(2j * rng.random() * np.pi)
    )
    return np.hypot(k.real, k.imag * (rng.uniform(1, 4) if rng.random() < 0.25 else 1)).astype(np.float32)


def _field(rng: np.random.Generator, amplitude: Spectrum) -> Image:
    """A Gaussian random field of unit variance, whose spectrum is proportional to `amplitude`."""
    n = len(amplitude)
    return _standard(scipy.fft.irfft2(scipy.fft.rfft2(rng.standard_normal((n, n), np.float32)) * amplitude, (n, n)))


def _standard(field: Image) -> Image:
    return ((field - field.mean()) / (field.std() or 1)).astype(np.float32)
