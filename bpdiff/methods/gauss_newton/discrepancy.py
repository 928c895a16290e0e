"""Last steps that give a sample the likelihood itself, where the network has seen only a convolution in its place.

The medium is taken to differ from the network's sample η by a Gaussian discrepancy R z, with z white. Its posterior,
under the Gauss–Newton Hessian H of the wave equation, is drawn by perturbation and optimisation:

    (1 + RᵀHR) z = Rᵀ (descent at η + a draw of the noise's gradient) + a draw of z.

Where the data see the medium, that brings the sample to fit them. Where they do not, the discrepancy stays, and widens
the error bars. So those follow the aperture and the resolution from place to place.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse.linalg
from jaxtyping import Float

from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.quadratic import filtered, filtered_image
from bpdiff.methods.gauss_newton.evidence import Evidence, blind_share
from bpdiff.physics.acquisition import Acquisition, wavelengths_across
from bpdiff.physics.grid import distances_from_zero
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Image, Images, Media, Spectrum

_EDGE_HEIGHT = 20  # units: beside a scatterer of this height the discrepancy has its stated size
_REACH = 1.5  # pixels: how far from a scatterer it extends
_KNEE = 0.05  # cycles a pixel, beyond which its amplitude falls as 1/k, as that of an edge does
_BLIND_FACTOR = 10.0  # chosen on validation media of a half ring and of facing lines
_LARGEST = 8.0  # units: more would no longer look like a medium
_MOST_ITERATIONS = 30  # of conjugate gradients, which take about ten


class Discrepancy(NamedTuple):
    """Gaussian fields R z = envelope · (z filtered by `colour`), one for each of these `channels` of the likelihood.

    `tolerance` is that of conjugate gradients, as they draw from the posterior.
    """

    envelope: np.ndarray  # one image for all channels, or one for each
    colour: Spectrum
    tolerance: float
    channels: tuple[int, ...] = (0,)

    def drawn(self, likelihood: Likelihood, rng: np.random.Generator, descent: Images | float = 0.0) -> Images:
        """A draw from their posterior, for every channel. Without the `descent` at the sample, its mean is 0."""
        own, grid = list(self.channels), likelihood.eta.shape[1:]
        undamping = _undamping(grid)

        def fields(z: np.ndarray) -> Images:
            images = np.zeros_like(likelihood.eta)
            images[own] = self.envelope * filtered(z.reshape(-1, *grid), self.colour)
            return images

        def pulled_back(gradient: Images) -> np.ndarray:
            return filtered(self.envelope * filtered(gradient[own], undamping), self.colour).ravel()

        def normal(z: np.ndarray) -> np.ndarray:
            return z + pulled_back(likelihood.hessian(filtered(fields(z), undamping).astype(np.float32)))

        # From the prior's draw, so that what the data do not see is right before the first iteration.
        start = rng.standard_normal(len(own) * likelihood.eta[0].size)
        right = pulled_back(descent + likelihood.gradient_noise(rng)) + start - normal(start)
        operator = scipy.sparse.linalg.LinearOperator(2 * start.shape, normal, dtype=float)
        step, _ = scipy.sparse.linalg.cg(operator, right, rtol=self.tolerance, maxiter=_MOST_ITERATIONS)
        return fields(start + step)

    def drawn_in_pairs(
        self, likelihood: Likelihood, count: int, seed: list[int], progress: Callable[[], None] = lambda: None
    ) -> Float[np.ndarray, "sample channel *z y x"]:
        """Draws with a mean of 0, each followed by its negative, so that they leave the samples' mean as it is."""

        def one(index: int) -> Images:
            progress()
            return self.drawn(likelihood, np.random.default_rng([*seed, index]))

        drawn = in_parallel(one, range(0, count, 2))
        return np.stack([sign * images for images in drawn for sign in (1, -1)][:count])


def with_discrepancy(
    sample: Image, size: float, likelihood: Likelihood, evidence: Evidence, rng: np.random.Generator
) -> Image:
    """The `sample` plus a discrepancy of `size` · (1 + 10 b) / √p units near the scatterers, drawn from its posterior.

    p is the typical precision and b the `blind_share`, so the discrepancy keeps its proportion to what the noise leaves
    uncertain. `sample` is a change from the background, as the `evidence` of this `likelihood` has it.
    """
    colour = (1 + cycles_a_pixel(sample.shape) ** 2 / _KNEE**2) ** -0.5
    size *= (1 + _BLIND_FACTOR * blind_share(evidence)) / np.sqrt(evidence.typical_precision)
    envelope = min(size, _LARGEST) * envelope_of(sample, evidence)
    change = np.zeros_like(likelihood.eta)  # an absorption and a density stay as they are
    change[0] = filtered_image(sample, _undamping(sample.shape)) - evidence.estimate
    near_scatterers = Discrepancy(envelope, colour / np.sqrt(np.mean(colour**2)), tolerance=0.02)
    return sample + near_scatterers.drawn(likelihood, rng, likelihood.descent() - likelihood.hessian(change))[0]


def envelope_of(samples: Media, evidence: Evidence) -> Media:
    """The evidence's unit beside a scatterer of typical height, and 0 far from any."""
    nearby = scipy.ndimage.gaussian_filter(np.abs(samples), _REACH, axes=(-2, -1)) / (_EDGE_HEIGHT * evidence.unit)
    return evidence.unit * np.sqrt(nearby)


def cycles_a_pixel(shape: tuple[int, ...]) -> Spectrum:
    """|k| / 2π, in the layout of `rfftn`."""
    return distances_from_zero(*_cycles(shape))


def _cycles(shape: tuple[int, ...]) -> list[np.ndarray]:
    return [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]


def pixels_a_wavelength(acquisition: Acquisition) -> float:
    """Of the shortest wave. It counts as no longer than the square, since the whole medium is then a single spot."""
    return (acquisition.grid_size - 1) / max(float(wavelengths_across(acquisition).max()), 1)


def of_unit_variance(colour: Spectrum) -> Spectrum:
    """The filter, scaled so that it leaves white noise its variance."""
    return colour / np.linalg.norm(scipy.fft.irfftn(colour, colour.ndim * (len(colour),)))


def _undamping(shape: tuple[int, ...]) -> Spectrum:
    """A sample holds means over the pixels. That damps its spectrum by sinc(kΔ/2), and the waves see it undamped."""
    return 1 / functools.reduce(np.multiply.outer, map(np.sinc, _cycles(shape)))
