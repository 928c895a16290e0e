"""Samples of a volume, from the linearised posterior about its fit. No network draws them.

The medium is taken to differ from the fit in three ways. P is the convolution that resembles the Hessian, and s² the
mean square of η, so the data leave the share U = (1 + s² P)⁻¹ of each wavenumber unseen.

1. Total variation errs most at edges. So each sample gets a Gaussian `Discrepancy` that follows the fit's edges and
   contrast, less what the data would see of it. Its norm is a fixed share of ‖√U η‖, the part of the fit that the
   penalty has supplied. That share holds on good rigs and poor ones alike.
2. Layers that are thinner than the resolution leave no trace in the fit, and they do not average out over a region. So
   each sample gets random layers under the bodies' surfaces, filtered by U. They hold as much as one resolution cell
   of each body, which matters for small bodies alone.
3. Each sample gets a factor on its whole contrast, for the solver's error, which no number of data averages out.

The constants were chosen on validation spheres, such as `benchmarks.volumes` has.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.ndimage

from bpdiff.inverse.fit import Fit
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import FINEST_ERROR, LEAST_POWER
from bpdiff.inverse.optimisers.quadratic import filtered_image
from bpdiff.inverse.regularisers.penalty import rms
from bpdiff.methods.gauss_newton.discrepancy import Discrepancy, cycles_a_pixel, of_unit_variance
from bpdiff.methods.sampling import Draw, Sampling
from bpdiff.physics.materials import made_passive
from bpdiff.typing import Image, Progress, Spectrum

_SHARE_OF_UNSEEN = 0.28  # the discrepancy's norm over ‖√U η‖. With the layers, 90% intervals then cover about 93%
_OCCUPIED = 0.05  # of the peak contrast: fainter voxels belong to no body
_AT_EDGES = 0.1  # of the range of the neighbouring voxels
_IN_BODIES = 0.025  # of the contrast
_EVERYWHERE = 0.003  # of the peak contrast
_KNEE, _DECAY = 0.07, 1.5  # beyond so many cycles a voxel, the amplitude falls as this power of the wavenumber
_TOLERANCE = 0.02  # of conjugate gradients
_PROBES = 2  # of the Hessian's spectrum, of which only a sum over many wavenumbers counts
_OWN_STREAM = 2**31  # of random numbers, apart from those of the discrepancies


def linearised_draw(fit: Fit, sampling: Sampling, progress: Progress) -> Draw:
    likelihood, seed, count = fit.likelihood, [sampling.seed, sampling.first_index], sampling.num_samples
    assert likelihood and fit.eta is not None
    changes = _discrepancy(likelihood).drawn_in_pairs(likelihood, count, seed, lambda: progress("Sampling"))
    rng = np.random.default_rng([*seed, _OWN_STREAM])
    factors = FINEST_ERROR * rng.standard_normal(count)
    for change, image, spectrum in zip(
        changes.swapaxes(0, 1), likelihood.eta, likelihood.spectrum(_PROBES), strict=True
    ):
        unseen = 1 / (1 + rms(image) ** 2 * spectrum)
        change *= _SHARE_OF_UNSEEN * rms(filtered_image(image, np.sqrt(unseen))) / (rms(change) + LEAST_POWER)
        # Like the discrepancies, these come in pairs of opposite sign, so that the samples' mean is the fit.
        for first, layers in zip(range(0, count, 2), _hidden_layers(image, unseen, rng), strict=False):
            added = layers + factors[first] * image
            change[first] += added
            change[first + 1 : first + 2] -= added
    samples = fit.eta + changes[:, 0]
    absorption = made_passive(fit.absorption + changes[:, 1], samples, fit.acquisition) if fit.is_lossy else None
    rival = linearised_draw(fit.rival, sampling, progress) if fit.rival else None
    return Draw(samples, fit.without_fields(), absorption=absorption, rival=rival)


def _hidden_layers(image: Image, unseen: Spectrum, rng: np.random.Generator) -> Iterator[Image]:
    """Yields draws of U (η · g(depth)), where g is white noise. For a body of M cells their norm is ‖η‖ / √M."""
    heights = np.abs(image, dtype=float)
    bodies, _ = scipy.ndimage.label(heights > _OCCUPIED * heights.max())
    sums, energies = (np.bincount(bodies.ravel(), values.ravel())[1:] for values in (heights, heights**2))
    cells_a_voxel = scipy.fft.irfftn(1 - unseen, image.shape).flat[0]  # the diagonal of the resolution matrix
    cells = np.maximum(cells_a_voxel * sums**2 / energies, 1)
    size = np.sqrt(np.sum(energies / cells) / image.size)
    depth = scipy.ndimage.distance_transform_edt(np.pad(bodies > 0, 1))[*image.ndim * [slice(1, -1)]]
    depths = np.arange(depth.max() + 1)
    while True:
        layers = filtered_image(image * np.interp(depth, depths, rng.standard_normal(len(depths))), unseen)
        yield size * layers / (rms(layers) + LEAST_POWER)


def _discrepancy(likelihood: Likelihood) -> Discrepancy:
    envelopes = np.stack([_envelope(image) for image in likelihood.eta])
    colour = of_unit_variance((1 + cycles_a_pixel(envelopes.shape[1:]) ** 2 / _KNEE**2) ** (-_DECAY / 2))
    return Discrepancy(envelopes, colour.astype(np.float32), _TOLERANCE, tuple(range(len(envelopes))))


def _envelope(image: Image) -> Image:
    edges, heights = scipy.ndimage.morphological_gradient(image, 3), np.abs(image)
    return np.sqrt((_AT_EDGES * edges) ** 2 + (_IN_BODIES * heights) ** 2 + (_EVERYWHERE * heights.max()) ** 2)
