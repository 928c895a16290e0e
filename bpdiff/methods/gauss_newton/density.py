"""Samples of the density, and what its uncertainty adds to those of η.

The network draws η as if the estimated density were exact, but each can partly stand in for the other. So both get a
discrepancy, which is drawn from their joint posterior. The constants were chosen on validation scenes of the cases
`rods` and `random_dense` of `benchmarks.equations`.
"""

import numpy as np
import scipy.ndimage

from bpdiff.inverse.likelihood import Likelihood
from bpdiff.methods.gauss_newton.discrepancy import Discrepancy, cycles_a_pixel, of_unit_variance, pixels_a_wavelength
from bpdiff.physics.equations.scalar import DENSITY, REAL

_AMPLITUDE = 0.7  # times the local contrast, before the data take out the part that they see
_LEAST_SINE = 0.2  # even a density that is a multiple of η is not exact
_KNEE, _DECAY = 0.4, 2.5  # cycles a wavelength, and the power of the wavenumber by which the amplitude falls beyond
_TOLERANCE = 0.01  # of conjugate gradients


def of_density(likelihood: Likelihood) -> Discrepancy:
    """The discrepancy of η and of ρ − 1, whose envelope is 0.7 √(sin²θ + 0.2²) √(η² + (ρ − 1)²).

    θ is the angle between those two images. Where one is a multiple of the other, their joint penalty pins both down.
    """
    channels = tuple(map(likelihood.equation.channels.index, (REAL, DENSITY)))
    eta, excess = likelihood.eta[list(channels)].astype(float)
    norms = np.linalg.norm(eta) * np.linalg.norm(excess)
    squared_sine = 1 - (np.vdot(eta, excess) / norms) ** 2 if norms else 1
    size = _AMPLITUDE * np.sqrt(squared_sine + _LEAST_SINE**2)
    cycles = cycles_a_pixel(eta.shape) * pixels_a_wavelength(likelihood.instrument.stated)
    colour = of_unit_variance((1 + (cycles / _KNEE) ** 2) ** (-_DECAY / 2))
    return Discrepancy(size * scipy.ndimage.gaussian_filter(np.hypot(eta, excess), 1), colour, _TOLERANCE, channels)
