"""A last step that gives a sample the likelihood itself, where the network has seen only a convolution in its place.

The medium is taken to differ from the network's sample η by a Gaussian discrepancy R z near the scatterers, with z
white. Its posterior, under the Gauss–Newton Hessian H of the wave equation, is drawn by perturbation and optimisation:

    (1 + RᵀHR) z = Rᵀ (descent at η + a draw of the noise's gradient) + a draw of z.

Where the data see the medium, that brings the sample to fit them. Where they do not, the discrepancy stays, and widens
the error bars. So those follow the aperture from place to place.
"""

import numpy as np
import scipy.ndimage
import scipy.sparse.linalg

from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.quadratic import filtered
from bpdiff.methods.gauss_newton.evidence import Evidence, blind_share
from bpdiff.typing import Image, Images, Media

_EDGE_HEIGHT = 20  # units: beside a scatterer of this height the discrepancy has its stated size
_REACH = 1.5  # pixels: how far from a scatterer it extends
_KNEE = 0.05  # cycles a pixel, beyond which its amplitude falls as 1/k, as that of an edge does
_BLIND_FACTOR = 10.0  # chosen on validation media of a half ring and of facing lines
_LARGEST = 8.0  # units: more would no longer look like a medium
_TOLERANCE, _MOST_ITERATIONS = 0.02, 30  # of conjugate gradients, which take about ten


def with_discrepancy(
    sample: Image, size: float, likelihood: Likelihood, evidence: Evidence, rng: np.random.Generator
) -> Image:
    """The `sample` plus a discrepancy of `size` · (1 + 10 b) / √p units, drawn from its posterior.

    p is the typical precision and b the `blind_share`, so the discrepancy keeps its proportion to what the noise leaves
    uncertain. `sample` is a change from the background, as the `evidence` of this `likelihood` has it.
    """
    n = len(sample)
    along_y, along_x = np.fft.fftfreq(n)[:, None], np.fft.rfftfreq(n)
    # A sample holds means over the pixels. That damps its spectrum by sinc(kΔ/2), and the waves see it undamped.
    undamping = 1 / (np.sinc(along_y) * np.sinc(along_x))
    colour = (1 + (along_y**2 + along_x**2) / _KNEE**2) ** -0.5
    colour /= np.sqrt(np.mean(colour**2))
    size *= (1 + _BLIND_FACTOR * blind_share(evidence)) / np.sqrt(evidence.typical_precision)
    envelope = min(size, _LARGEST) * envelope_of(sample, evidence)

    def discrepancy(z: Image) -> Image:
        return envelope * filtered(z, colour)

    def pulled_back(gradient: Images) -> Image:
        return filtered(envelope * filtered(gradient[0], undamping), colour)

    def curvature(change: Image) -> Images:
        images = np.zeros_like(likelihood.eta)  # an absorption and a density stay as they are
        images[0] = change
        return likelihood.hessian(images)

    def normal(z: np.ndarray) -> np.ndarray:
        return z + pulled_back(curvature(filtered(discrepancy(z.reshape(n, n)), undamping))).ravel()

    descent = likelihood.descent() - curvature(filtered(sample, undamping) - evidence.estimate)
    drawn = rng.standard_normal((n, n))
    # From the prior's draw, so that what the data do not see is right before the first iteration.
    right = (pulled_back(descent + likelihood.gradient_noise(rng)) + drawn).ravel() - normal(drawn.ravel())
    operator = scipy.sparse.linalg.LinearOperator((n * n, n * n), normal, dtype=float)
    step, _ = scipy.sparse.linalg.cg(operator, right, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
    return (sample + discrepancy(drawn + step.reshape(n, n))).astype(np.float32)


def envelope_of(samples: Media, evidence: Evidence) -> Media:
    """The evidence's unit beside a scatterer of typical height, and 0 far from any."""
    nearby = scipy.ndimage.gaussian_filter(np.abs(samples), _REACH, axes=(-2, -1)) / (_EDGE_HEIGHT * evidence.unit)
    return evidence.unit * np.sqrt(nearby)
