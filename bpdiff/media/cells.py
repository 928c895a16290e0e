"""Cell nuclei as a microscope shows them: rounded bodies, mottled with chromatin, that hold a dark nucleolus or two.

Lengths are in widths of the square. The ranges were chosen by eye, after the first validation image of InverseBench
(Zheng et al., 2025).
"""

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Bool

from bpdiff.media.mixture import log_uniform
from bpdiff.typing import Image

_CONTRAST = 0.05  # at the brightest pixel, about as much as a nucleus has in water
_FINENESS = 2  # nuclei are drawn on a grid this much finer, so that edges cut through pixels
_MOST_NUCLEI, _ATTEMPTS = 6, 60
_RADII = (0.14, 0.23)
_GRAINS = (0.011, 0.03)  # the width of the Gaussian that smooths white noise into chromatin


def cells(rng: np.random.Generator, n: int) -> Image:
    """One to six nuclei, which may touch each other and the border."""
    fine = _FINENESS * n
    axis = (np.arange(fine, dtype=np.float32) + 0.5) / fine
    eta = np.zeros((fine, fine), np.float32)
    for centre, radius in _places(rng):
        rows, columns = (np.flatnonzero(abs(axis - middle) < 1.5 * radius) for middle in (centre.imag, centre.real))
        z = ((axis[columns] + 1j * axis[rows, None] - centre) / radius).astype(np.complex64)
        box = np.ix_(rows, columns)
        eta[box] = np.where(_blob(rng, z) & (eta[box] == 0), _interior(rng, z, fine), eta[box])
    blurred = scipy.ndimage.gaussian_filter(eta, _FINENESS * rng.uniform(0.1, 0.5), truncate=2.5)
    eta = blurred.reshape(n, _FINENESS, n, _FINENESS).mean((1, 3))
    return _CONTRAST * eta / eta.max()


def _places(rng: np.random.Generator) -> list[tuple[complex, float]]:
    """Centres and radii of discs that do not overlap."""
    count, places = rng.integers(1, _MOST_NUCLEI + 1), list[tuple[complex, float]]()
    for _ in range(_ATTEMPTS):
        centre, radius = complex(*rng.uniform(0.12, 0.88, 2)), rng.uniform(*_RADII)
        if len(places) < count and all(abs(centre - other) > 1.05 * (radius + size) for other, size in places):
            places.append((centre, radius))
    return places


def _blob(rng: np.random.Generator, z: np.ndarray) -> Bool[np.ndarray, "y x"]:
    """An ellipse of about the unit disc's area, whose outline is rippled."""
    z, stretch = z * np.complex64(np.exp(2j * np.pi * rng.random())), rng.uniform(1, 1.2)
    z = z.real / stretch + 1j * z.imag * stretch
    orders, angles = np.arange(3, 13), np.linspace(-np.pi, np.pi, 256)
    heights = rng.uniform(0.1, 0.3) * rng.standard_normal(len(orders)) / orders**1.4
    outline = 1 + heights @ np.cos(orders[:, None] * angles + rng.uniform(0, 2 * np.pi, (len(orders), 1)))
    return np.abs(z) < np.interp(np.angle(z), angles, outline)


def _interior(rng: np.random.Generator, z: np.ndarray, fine: int) -> Image:
    """The brightness inside a nucleus that fills the unit disc in z: mottled chromatin, with up to two nucleoli."""
    size = scipy.fft.next_fast_len(max(z.shape), real=True)
    k = 2 * np.pi * fine * log_uniform(rng, *_GRAINS) * np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size))
    # Grains of about one size, since the coarsest are damped, with a little finer detail.
    band = np.exp(-(k**2) / 2) * (1 - rng.uniform(0.5, 1) * np.exp(-2 * k**2)) + rng.uniform(0, 0.05) * np.exp(
        -(k**2) / 8
    )
    field = scipy.fft.irfft2(band * scipy.fft.rfft2(rng.standard_normal((size, size))), (size, size))
    field = field[: z.shape[0], : z.shape[1]]
    chromatin = np.tanh(rng.uniform(0.5, 1.1) * field / (field.std() or 1) + rng.uniform(-0.2, 0.2))
    brightness = rng.uniform(0.7, 1) * (1 + rng.uniform(0.4, 0.65) * chromatin)
    for _ in range(rng.integers(0, 3) or rng.integers(0, 2)):
        centre = 0.65 * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
        nucleolus = _blob(rng, (z - np.complex64(centre)) / rng.uniform(0.17, 0.4))
        brightness = np.where(nucleolus, rng.uniform(0.2, 0.35) * (1 + 0.45 * chromatin), brightness)
    return brightness
