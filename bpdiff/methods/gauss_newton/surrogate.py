"""Training pairs that need no PDE solve.

Gauss–Newton's estimate errs as total variation does on a linear problem, in which the medium's Fourier transform is
seen through a band B with noise:

    back-projection = B η + noise,    covariance of the noise = variance · B.

That problem takes milliseconds. Its details are drawn at random, so that real evidence lies within what was learned.
The ranges were set to span what Gauss–Newton shows on validation media.
"""

import dataclasses
import functools

import numpy as np
import scipy.fft

from bpdiff.inverse.gaussian import smoothed
from bpdiff.inverse.optimisers.admm import Admm
from bpdiff.inverse.optimisers.quadratic import filtered, filtered_image, kernel_spectrum
from bpdiff.inverse.regularisers.penalty import rms
from bpdiff.inverse.regularisers.total_variation import VariationPenalty
from bpdiff.media.mixture import log_uniform
from bpdiff.methods.gauss_newton.band import ray_density
from bpdiff.methods.gauss_newton.evidence import Evidence, in_own_unit, typical_precision
from bpdiff.methods.gauss_newton.settings import GaussNewtonSettings
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.antennas import receivers_on_grid
from bpdiff.physics.equations.scalar import NO_BOUNDS
from bpdiff.typing import Image, Spectrum

_SPECTRUM_SCATTER = 0.5  # of the logarithm of a spectrum that is estimated from a few probes, before it is smoothed
_BAND_EDGE_RANGE = (0.002, 0.8)  # of the typical precision
_OUTSIDE_THE_BAND = 1e-6  # of the typical precision, so that every wavenumber can be divided by

_SOLVER_VARIANCE = 1.5e-4  # over the medium's mean square: what Gauss–Newton claims for exact data
_SOLVER_SCATTER = 0.4  # of its logarithm
_SOLVER_SHARE_RANGE = (0.1, 0.7)  # the part of that claim that is really there
_FIT_CAUTION = 4  # the fit assumes this multiple of it
_NOISE_LEVEL_SHAPE = (2.5, 2.3)  # of the beta distribution of the level's logarithm, which favours 5% to 60%
_CLAIM_SCATTER = 0.15  # of the logarithm of the variance that is claimed, about the true one

_GAIN_ERROR, _LARGE_GAIN_ERROR, _USUAL_GAIN_SHARE = 0.005, 0.02, 0.9
_PENALTY_SCATTER = 0.3  # of the logarithm of its strength
_START_DAMPING = 0.1  # of the typical precision, in the linear estimate that the iteration starts from
_ADMM_ITERATIONS = (10, 24)  # before and after the penalty is scaled to the estimate

_RING_HALF_WIDTH = 1.5  # pixels
_RING_NOISE_RANGE, _RING_SOLVER_SHARE = (0, 0.8), 0.2  # the noise beside the receivers, over that of the band


@dataclasses.dataclass(frozen=True)
class Variances:
    """The variances of the data's noise and of the solver's own error, at a typical wavenumber."""

    noise: float
    solver: float


def surrogate_evidence(
    rng: np.random.Generator, eta: Image, acquisition: Acquisition, settings: GaussNewtonSettings
) -> Evidence:
    n = len(eta)
    # 1. The band, with a typical value of 1: as the probes would estimate it, and as it is.
    density = ray_density(rng, eta, acquisition)
    estimated_band = _as_probed(rng, density)
    typical = typical_precision(estimated_band)
    band = sharpen_band_edge(_even_half(density) / typical, log_uniform(rng, *_BAND_EDGE_RANGE)) + _OUTSIDE_THE_BAND

    # 2. The measurement.
    variances = _random_variances(rng, eta, settings)
    white_noise = _white_noise(rng, n)
    true_variance = variances.noise + rng.uniform(*_SOLVER_SHARE_RANGE) * variances.solver
    noise = filtered_image(white_noise, np.sqrt(band * true_variance))
    back_projection = filtered_image(_with_gain_error(rng, eta), band) + noise

    # 3. The estimate.
    assumed_variance = variances.noise + _FIT_CAUTION * variances.solver
    strength = _log_normal(rng, _PENALTY_SCATTER)
    estimate = _total_variation(back_projection / assumed_variance, band / assumed_variance, strength)

    # 4. The likelihood about it.
    descent = back_projection - filtered_image(estimate, band)
    if receivers_on_grid(acquisition).any():
        descent += _noise_beside_receivers(rng, n, variances)
    claimed_variance = (variances.noise + variances.solver) * _log_normal(rng, _CLAIM_SCATTER)
    return in_own_unit(estimate, descent / claimed_variance, estimated_band / (typical * claimed_variance), settings)


def sharpen_band_edge(precision: Spectrum, cutoff: float) -> Spectrum:
    """p · (p / (p + cutoff))²: at any one place the band ends more abruptly than its average over the grid says."""
    return precision * (precision / (precision + cutoff)) ** 2


def _as_probed(rng: np.random.Generator, density: Image) -> Spectrum:
    """The spectrum as random probes would estimate it.

    It gets log-normal noise of mean 1, and is smoothed twice: by the probes' window, and as the true spectrum is.
    """
    scatter = np.exp(_SPECTRUM_SCATTER * _white_noise(rng, len(density)) - _SPECTRUM_SCATTER**2 / 2)
    return _even_half(smoothed(smoothed(density * scatter)))


def random_noise_level(rng: np.random.Generator, settings: GaussNewtonSettings) -> float:
    """A noise level for one training pair, as a share of the data on the paper's ring."""
    (lowest, highest), noiseless = settings.noise_range, rng.random() < settings.noiseless_share
    return 0.0 if noiseless else lowest * (highest / lowest) ** rng.beta(*_NOISE_LEVEL_SHAPE)


def _random_variances(rng: np.random.Generator, eta: Image, settings: GaussNewtonSettings) -> Variances:
    """The paper's noise at level γ adds about γ² times the medium's mean square."""
    mean_square, level = max(rms(eta), 1e-6) ** 2, random_noise_level(rng, settings)
    return Variances(mean_square * level**2, mean_square * _SOLVER_VARIANCE * _log_normal(rng, _SOLVER_SCATTER))


def _with_gain_error(rng: np.random.Generator, eta: Image) -> Image:
    """A solver's dispersion, or a rig's calibration, makes the medium look a little stronger or weaker."""
    position = np.linspace(-1, 1, len(eta), dtype=np.float32)
    size = _GAIN_ERROR if rng.random() < _USUAL_GAIN_SHARE else _LARGE_GAIN_ERROR
    overall, along_x, along_y = rng.normal(0, size, 3).tolist()
    return eta * (1 + overall + along_x * position / 2 + along_y * position[:, None] / 2)


def _total_variation(back_projection: Image, precision: Spectrum, strength: float) -> Image:
    """Minimises ½ ηᵀPη − back_projection·η + penalty(η), as the steps of Gauss–Newton do."""
    precision, admm = precision.astype(np.float32), Admm(VariationPenalty(strength), NO_BOUNDS)
    start = filtered_image(back_projection, 1 / (precision + _START_DAMPING * typical_precision(precision)))
    eta = start[None].astype(np.float32)
    for adapts, iterations in zip((False, True), _ADMM_ITERATIONS, strict=True):
        admm = dataclasses.replace(admm, penalty=admm.penalty.scaled_to(eta, exact=True))
        inverse = 1 / (precision + kernel_spectrum(admm.kernel, len(start)))
        descent = (back_projection - filtered(eta, precision)).astype(np.float32)
        solve = functools.partial(filtered, spectrum=inverse)
        minimise = functools.partial(Admm.minimise, start=eta, descent=descent, solve=solve, iterations=iterations)
        eta, admm = admm.adapt(minimise) if adapts else minimise(admm)
    return eta[0]


def _noise_beside_receivers(rng: np.random.Generator, n: int, variances: Variances) -> Image:
    """Receivers on the grid put noise of every wavenumber on the pixels along the paper's ring."""
    grid = np.linspace(-0.5, 0.5, n)
    on_ring = np.abs(np.hypot(grid, grid[:, None]) - 0.5) < _RING_HALF_WIDTH / n
    deviation = np.sqrt(variances.noise + _RING_SOLVER_SHARE * variances.solver)
    return _white_noise(rng, n) * on_ring * rng.uniform(*_RING_NOISE_RANGE) * deviation


def _white_noise(rng: np.random.Generator, n: int) -> Image:
    return rng.standard_normal((n, n), np.float32)


def _log_normal(rng: np.random.Generator, scatter: float) -> float:
    return np.exp(rng.normal(0, scatter))


def _even_half(spectrum: Image) -> Spectrum:
    """The even part of a spectrum, in the layout of `rfft2`."""
    return scipy.fft.rfft2(scipy.fft.ifft2(spectrum).real).real.clip(0)
