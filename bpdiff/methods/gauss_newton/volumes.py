"""Samples of a volume, from the linearised posterior about its fit. No network draws them.

The medium is taken to differ from the fit by a Gaussian `Discrepancy`, of which only what the data cannot see is kept.
Total variation errs most at edges, whose place within a voxel the waves hardly fix, and less inside bodies. So the
discrepancy's size follows the fit's own edges and contrast. The constants were chosen on validation spheres of
`benchmarks.volumes`.
"""

import numpy as np
import scipy.ndimage

from bpdiff.inverse.fit import Fit
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import SOLVER_ERROR
from bpdiff.methods.gauss_newton.discrepancy import Discrepancy, cycles_a_pixel, of_unit_variance
from bpdiff.methods.sampling import Draw, Sampling
from bpdiff.physics.materials import made_passive
from bpdiff.typing import Image, Progress

_AT_EDGES = 0.1  # of the range of the neighbouring voxels
_IN_BODIES = 0.03  # of the contrast
_FLOOR = 0.003  # of the peak contrast
_KNEE = 0.1  # cycles a voxel, beyond which the amplitude falls as 1/k
_TOLERANCE = 0.03  # of conjugate gradients
_OF_SCALE = 1  # a stream of random numbers


def linearised_draw(fit: Fit, sampling: Sampling, progress: Progress) -> Draw:
    likelihood, seed, count = fit.likelihood, [sampling.seed, sampling.first_index], sampling.num_samples
    assert likelihood and fit.eta is not None
    changes = discrepancy_of(likelihood).drawn_in_pairs(likelihood, count, seed, lambda: progress("Sampling"))
    rng = np.random.default_rng([*seed, _OF_SCALE, 0])
    factors = SOLVER_ERROR / 2 * np.outer(rng.standard_normal(count), [1, -1]).ravel()[:count]
    changes += np.multiply.outer(factors.astype(np.float32), likelihood.eta)
    samples = fit.eta + changes[:, 0]
    absorption = made_passive(fit.absorption + changes[:, 1], samples, fit.acquisition) if fit.is_lossy else None
    rival = linearised_draw(fit.rival, sampling, progress) if fit.rival else None
    return Draw(samples, fit.without_fields(), absorption=absorption, rival=rival)


def discrepancy_of(likelihood: Likelihood) -> Discrepancy:
    envelopes = np.stack([_envelope(image) for image in likelihood.eta])
    colour = of_unit_variance((1 + cycles_a_pixel(envelopes.shape[1:]) ** 2 / _KNEE**2) ** -0.5)
    return Discrepancy(envelopes, colour.astype(np.float32), _TOLERANCE, tuple(range(len(envelopes))))


def _envelope(image: Image) -> Image:
    edges, heights = scipy.ndimage.morphological_gradient(image, 3), np.abs(image)
    return np.sqrt((_AT_EDGES * edges) ** 2 + (_IN_BODIES * heights) ** 2 + (_FLOOR * heights.max()) ** 2)
