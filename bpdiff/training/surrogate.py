"""Training pairs for the `gauss_newton` latent that need no PDE solve.

The estimate's error is that of total variation on a linear problem: the medium's Fourier transform, seen with noise
at the wavenumbers ω(r̂ − ŝ) that the pairs of antennas reach. That problem takes milliseconds.
"""

import functools

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Float

from bpdiff.inversion import evidence
from bpdiff.inversion.gauss_newton import NO_BOUNDS
from bpdiff.inversion.misfit import smoothed
from bpdiff.inversion.quadratic import Image, Spectrum, filtered, kernel_spectrum
from bpdiff.inversion.total_variation import Penalty, rms
from bpdiff.physics.acquisition import Acquisition, measured

_RAYS = 12000
_ITERATIONS = (10, 24)  # of ADMM, before and after the penalty is scaled to the estimate
# Variances at a typical wavenumber over the medium's mean square, as Gauss–Newton shows them on validation media:
_NOISELESS = 1.5e-4  # what it claims for exact data
_PER_LEVEL = 1.0  # what the paper's noise adds, over the square of its level
_FIT_CAUTION = 4  # the fit assumes this multiple of the first
_NOISELESS_SHARE = 0.3


def surrogate_evidence(rng: np.random.Generator, eta: Image, acquisition: Acquisition) -> Float[np.ndarray, "c y x"]:
    n, size = len(eta), max(rms(eta), 1e-6)
    density = _ray_density(rng, eta, acquisition)
    claimed = _half(smoothed(smoothed(density * np.exp(0.5 * _white(rng, n) - 0.125))))
    typical = evidence.typical_precision(claimed)
    # At any one place the band ends more abruptly than its average over the grid says.
    seen = _half(density) / typical
    seen = seen**3 / (seen + 0.002 * 400 ** rng.random()) ** 2 + 1e-6

    level = 0 if rng.random() < _NOISELESS_SHARE else 0.01 * 300 ** rng.beta(2.5, 2.3)
    floor, noise = size**2 * _NOISELESS * np.exp(rng.normal(0, 0.4)), size**2 * _PER_LEVEL * level**2
    error = filtered(_white(rng, n), np.sqrt(seen * (noise + rng.uniform(0.1, 0.7) * floor)))
    pull = filtered(_distorted(rng, eta), seen) + error  # the precision times the measured medium, at unit variance

    variance = noise + _FIT_CAUTION * floor
    estimate = _total_variation(pull / variance, seen / variance, np.exp(rng.normal(0, 0.3)))
    beside_antennas = _white(rng, n) * _ring(n) * rng.uniform(0, 0.8) * np.sqrt(noise + 0.2 * floor)
    variance = (noise + floor) * np.exp(rng.normal(0, 0.15))
    descent = pull - filtered(estimate, seen) + beside_antennas
    return evidence.stack(estimate, descent / variance, claimed / (typical * variance))


def random_acquisition(rng: np.random.Generator, grid_size: int) -> Acquisition:
    """Few or many antennas, all round or on an arc, at one to eight frequencies."""

    def directions(least: int) -> np.ndarray:
        count, arc = int(least * (90 / least) ** rng.random()), 1 if rng.random() < 0.6 else rng.uniform(0.35, 0.9)
        return 2 * np.pi * (rng.random() + arc * np.arange(count) / count)

    sources, receivers = directions(5), directions(24)
    highest = (grid_size - 1) / (5 * 5 ** rng.beta(2, 2.5))
    forward = np.cos(np.subtract.outer(receivers, sources)) > -0.5
    return Acquisition(
        frequencies=np.linspace(highest, highest / rng.uniform(2, 6), rng.integers(1, 9))[::-1].tolist(),
        grid_size=grid_size,
        sources=np.stack([np.cos(sources), np.sin(sources)], axis=1),
        receivers=np.stack([np.cos(receivers), np.sin(receivers)], axis=1) * rng.choice([0.5, 5]),
        mask=forward if rng.random() < 0.3 and forward.any() else None,
    )


def _ray_density(rng: np.random.Generator, eta: Image, acquisition: Acquisition) -> Image:
    """Of the wavenumbers that random pairs of antennas see at random points of the medium, as laid out by `fft2`."""
    n, pairs = len(eta), np.flatnonzero(measured(acquisition))
    frequency, receiver, source = np.unravel_index(rng.choice(pairs, _RAYS), acquisition.data_shape)
    cycles = np.array(acquisition.frequencies) * acquisition.width / acquisition.wave_speed
    weights = (cycles / cycles[-1]) ** rng.uniform(1.5, 3.5) * np.exp(rng.normal(0, 0.3, len(cycles)))
    row, column = (n * (0.5 + 0.16 * rng.standard_normal((2, _RAYS), np.float32))).astype(int).clip(0, n - 1)
    point = acquisition.width * ((column + 1j * row) / (n - 1) - 0.5 - 0.5j)
    sources, receivers = np.array(acquisition.sources) @ [1, 1j], np.array(acquisition.receivers) @ [1, 1j]
    arriving = sources[source] if acquisition.source_kind == "plane" else point - sources[source]
    leaving = receivers[receiver] - (point if acquisition.receiver_kind == "point" else 0)
    turn = leaving / (np.abs(leaving) + 1e-30) - arriving / (np.abs(arriving) + 1e-30)
    # Waves are shorter inside the medium, which widens the band.
    index = np.sqrt(1 + scipy.ndimage.gaussian_filter(eta, n / 30))[row, column]
    k = (cycles[frequency] * index * turn).view(float).reshape(-1, 2) + 0.4 * rng.standard_normal(
        (_RAYS, 2), np.float32
    )
    bins = np.concatenate([np.rint(k), -np.rint(k)]).astype(int) % n @ [1, n]
    return np.bincount(bins, np.tile(weights[frequency], 2), n * n).reshape(n, n)


def _distorted(rng: np.random.Generator, eta: Image) -> Image:
    """A solver's dispersion, or a rig's calibration, makes the medium look a little stronger or weaker."""
    slope = np.linspace(-1, 1, len(eta), dtype=np.float32)
    gain = rng.normal(0, 0.005 if rng.random() < 0.9 else 0.02, 3).tolist()
    return eta * (1 + gain[0] + gain[1] * slope / 2 + gain[2] * slope[:, None] / 2)


def _total_variation(pull: Image, precision: Spectrum, strength: float) -> Image:
    """Minimises ½ ηᵀPη − pull·η + penalty(η), as the steps of Gauss–Newton do."""
    precision, penalty = precision.astype(np.float32), Penalty(NO_BOUNDS, strength)
    eta = filtered(pull, 1 / (precision + 0.1 * evidence.typical_precision(precision))).astype(np.float32)
    for minimise, iterations in zip((penalty.minimise, penalty.adapt), _ITERATIONS, strict=True):
        penalty.scale_to(eta, exact=True)
        inverse = 1 / (precision + kernel_spectrum(penalty.kernel, len(eta)))
        descent = (pull - filtered(eta, precision)).astype(np.float32)
        eta = minimise(eta, descent, functools.partial(filtered, spectrum=inverse), iterations)
    return eta


def _white(rng: np.random.Generator, n: int) -> Image:
    return rng.standard_normal((n, n), np.float32)


def _ring(n: int) -> Image:
    grid = np.linspace(-0.5, 0.5, n)
    return np.abs(np.hypot(grid, grid[:, None]) - 0.5) < 1.5 / n


def _half(spectrum: Image) -> Spectrum:
    """Made even, in the layout of `rfft2`."""
    return scipy.fft.rfft2(scipy.fft.ifft2(spectrum).real).real.clip(0)
