"""Samples of a volume, from the linearised posterior about its fit. No network draws them.

The medium is taken to differ from the fit by a Gaussian `Discrepancy`, of which only what the data cannot see is kept.
Total variation errs most at edges, and less inside bodies, so the discrepancy follows the fit's own edges and contrast.

Its size comes from the part of the fit that the penalty has supplied, and not the data:

    u = (1 + s² P)^(−1/2) η,

where P is the convolution that resembles the Hessian, and s² the mean square of η. The fit errs by a fixed share of
‖u‖, on good rigs and poor ones alike. Each sample also gets a factor on its whole contrast, for the solver's error,
which no number of data averages out. The constants were chosen on validation spheres, such as `benchmarks.volumes` has.
"""

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from bpdiff.inverse.fit import Fit
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import FINEST_ERROR, LEAST_POWER
from bpdiff.inverse.optimisers.quadratic import filtered
from bpdiff.inverse.regularisers.penalty import per_channel, rms
from bpdiff.methods.gauss_newton.discrepancy import Discrepancy, cycles_a_pixel, of_unit_variance
from bpdiff.methods.sampling import Draw, Sampling
from bpdiff.physics.materials import made_passive
from bpdiff.typing import Image, Progress

_SHARE_OF_UNSEEN = 0.34  # the error's norm over ‖u‖. Most validation spheres called for 0.2 to 0.45
_AT_EDGES = 0.1  # of the range of the neighbouring voxels
_IN_BODIES = 0.025  # of the contrast
_EVERYWHERE = 0.003  # of the peak contrast
_KNEE, _DECAY = 0.07, 1.5  # beyond so many cycles a voxel, the amplitude falls as this power of the wavenumber
_TOLERANCE = 0.02  # of conjugate gradients
_PROBES = 2  # of the Hessian's spectrum, of which only a sum over many wavenumbers counts
_SCALE_STREAM = 2**31  # of random numbers, apart from those of the samples


def linearised_draw(fit: Fit, sampling: Sampling, progress: Progress) -> Draw:
    likelihood, seed, count = fit.likelihood, [sampling.seed, sampling.first_index], sampling.num_samples
    assert likelihood and fit.eta is not None
    changes = _discrepancy(likelihood).drawn_in_pairs(likelihood, count, seed, lambda: progress("Sampling"))
    sizes = np.array([rms(channel) for channel in changes.swapaxes(0, 1)]) + LEAST_POWER
    changes *= (_SHARE_OF_UNSEEN * _unseen(likelihood) / sizes).reshape(per_channel(likelihood.eta))
    normal = np.random.default_rng([*seed, _SCALE_STREAM]).standard_normal(count, np.float32)
    changes += np.multiply.outer(FINEST_ERROR * np.stack([normal, -normal], 1).ravel()[:count], likelihood.eta)
    samples = fit.eta + changes[:, 0]
    absorption = made_passive(fit.absorption + changes[:, 1], samples, fit.acquisition) if fit.is_lossy else None
    rival = linearised_draw(fit.rival, sampling, progress) if fit.rival else None
    return Draw(samples, fit.without_fields(), absorption=absorption, rival=rival)


def _unseen(likelihood: Likelihood) -> Float[np.ndarray, " channel"]:
    """The root mean square of u."""
    eta = likelihood.eta
    variances = np.reshape([rms(image) ** 2 for image in eta], per_channel(eta))
    return np.array([rms(image) for image in filtered(eta, (1 + variances * likelihood.spectrum(_PROBES)) ** -0.5)])


def _discrepancy(likelihood: Likelihood) -> Discrepancy:
    envelopes = np.stack([_envelope(image) for image in likelihood.eta])
    colour = of_unit_variance((1 + cycles_a_pixel(envelopes.shape[1:]) ** 2 / _KNEE**2) ** (-_DECAY / 2))
    return Discrepancy(envelopes, colour.astype(np.float32), _TOLERANCE, tuple(range(len(envelopes))))


def _envelope(image: Image) -> Image:
    edges, heights = scipy.ndimage.morphological_gradient(image, 3), np.abs(image)
    return np.sqrt((_AT_EDGES * edges) ** 2 + (_IN_BODIES * heights) ** 2 + (_EVERYWHERE * heights.max()) ** 2)
