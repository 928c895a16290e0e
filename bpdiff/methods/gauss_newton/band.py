"""Which wavenumbers of a medium an acquisition sees, by rays.

In the Born approximation, a wave that arrives at a point along ŝ and leaves it along r̂ measures the medium's Fourier
transform at k = ω(r̂ − ŝ) (the paper's equation 12). The density of those k stands in for the precision's spectrum.
"""

import numpy as np
import scipy.ndimage

from bpdiff.physics.acquisition import Acquisition, measured, wavelengths_across
from bpdiff.typing import Image

_RAYS = 12000  # enough for a smooth histogram on the paper's grid, in about a millisecond
_FREQUENCY_EXPONENTS = (1.5, 3.5)  # the precision of a frequency grows about as this power of it
_FREQUENCY_SCATTER = 0.3  # of the logarithm of each frequency's weight about that law
_SCATTERER_SPREAD = 0.16  # of the width: the standard deviation of the points that scatter
_SPEED_SMOOTHING = 30  # a wave feels the medium averaged over the width divided by this
_WAVENUMBER_BLUR = 0.4  # cycles across the square: a finite medium smears each k by about so much


def ray_density(rng: np.random.Generator, eta: Image, acquisition: Acquisition) -> Image:
    """The density of the wavenumbers that pairs of antennas see at points of the medium, in the layout of `fft2`."""
    n, pairs = len(eta), np.flatnonzero(measured(acquisition))
    frequency, receiver, source = np.unravel_index(rng.choice(pairs, _RAYS), acquisition.data_shape)
    cycles = wavelengths_across(acquisition)
    weights = (cycles / cycles[-1]) ** rng.uniform(*_FREQUENCY_EXPONENTS)
    weights *= np.exp(rng.normal(0, _FREQUENCY_SCATTER, len(cycles)))

    places = 0.5 + _SCATTERER_SPREAD * rng.standard_normal((2, _RAYS), np.float32)
    row, column = (n * places).astype(int).clip(0, n - 1)
    points = complex(*acquisition.centre) + acquisition.width * ((column + 1j * row) / (n - 1) - 0.5 - 0.5j)
    # Waves are shorter inside the medium, which widens the band.
    refractive_index = np.sqrt(1 + scipy.ndimage.gaussian_filter(eta, n / _SPEED_SMOOTHING))[row, column]
    wavenumbers = cycles[frequency] * refractive_index * _deflections(acquisition, source, points, receiver)

    k = wavenumbers.view(float).reshape(-1, 2) + _WAVENUMBER_BLUR * rng.standard_normal((_RAYS, 2), np.float32)
    bins = np.concatenate([np.rint(k), -np.rint(k)]).astype(int) % n @ [1, n]  # a real medium's k gives its −k too
    return np.bincount(bins, np.tile(weights[frequency], 2), n * n).reshape(n, n)


def _deflections(acquisition: Acquisition, source: np.ndarray, points: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    """r̂ − ŝ for rays from the sources of these numbers, by the points, to the receivers. All are x + iy."""
    sources, receivers = np.array(acquisition.sources) @ [1, 1j], np.array(acquisition.receivers) @ [1, 1j]
    arriving = sources[source] if acquisition.source_kind == "plane" else points - sources[source]
    heard_by = receivers[receiver] if receivers.ndim == 1 else receivers[source, receiver]
    leaving = heard_by - (points if acquisition.receiver_kind == "point" else 0)
    return leaving / (np.abs(leaving) + 1e-30) - arriving / (np.abs(arriving) + 1e-30)
