"""TE waves in a smooth medium, ∇·(∇u/ε) + k²u = 0. It serves to recognise TE data, and not to image them.

Liouville's substitution w = u/√ε gives the scalar equation, with this contrast in place of η = ε − 1:

    η − √ε Δ(1/√ε) / k².

The Laplacian of a sharp edge is not resolved, so the medium is the unknown image after a Gaussian blur.
"""

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from bpdiff.physics.equations.scalar import Scalar
from bpdiff.physics.linearisation import Linearisation, Pixels
from bpdiff.typing import Image, Images

_BLUR = 1.0  # pixels: the least at which five points resolve the Laplacian


class SmoothTransverseElectric(Scalar):
    """Of a lossless medium without a background. It has no Hessian matrix, so it takes only inexact steps."""

    def solved(self, part: Linearisation, eta: Images) -> Linearisation:
        index = _index(eta)
        return part.about(_blurred(eta) - index * _laplacian(1 / index - 1, part))

    def derivative(self, part: Linearisation, eta: Images, change: Images) -> Pixels:
        index, smooth = _index(eta), _blurred(change)
        return (_local_factor(index, part) * smooth + index * _laplacian(smooth / (2 * index**3), part)).ravel()

    def adjoint(self, part: Linearisation, eta: Images, gradient: Pixels) -> Float[np.ndarray, " unknown"]:
        index, image = _index(eta), gradient.real.reshape(eta.shape)
        return _blurred(_local_factor(index, part) * image + _laplacian(index * image, part) / (2 * index**3)).ravel()


def _blurred(image: Image) -> Image:
    return scipy.ndimage.gaussian_filter(image, _BLUR, mode="constant")


def _index(eta: Image) -> Image:
    """√ε."""
    return np.sqrt(1 + _blurred(eta))


def _local_factor(index: Image, part: Linearisation) -> Image:
    """The part of the contrast's derivative that stays within one pixel."""
    return 1 - _laplacian(1 / index - 1, part) / (2 * index)


def _laplacian(image: Image, part: Linearisation) -> Image:
    """Δ/k², with zeros around the square. It is symmetric."""
    return scipy.ndimage.laplace(image, mode="constant") * ((len(image) - 1) / abs(part.problem.omega)) ** 2
