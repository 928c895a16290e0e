"""A Gauss–Newton step for which each product with the Hessian H is dear, and H is close to a convolution P.

The step minimises ½ δᵀHδ − descent·δ + penalty(η + δ). Each round here solves that problem with a model of H, about
the present δ, which needs FFTs alone. One product with H then gives the true objective along the way there, so no
round can do harm, and corrects the model in that direction. It is a proximal quasi-Newton method (BFGS) that starts
from P, and it needs a quarter of the products that ADMM with H itself would.
"""

import functools

import numpy as np

from bpdiff.inverse.optimisers.admm import Admm
from bpdiff.inverse.optimisers.quadratic import Operator, Spectra, filtered, kernel_spectrum, level_in_band
from bpdiff.physics.grid import distances_from_zero
from bpdiff.typing import Image, Images

_ADMM_ITERATIONS = 20  # of a round
_LENGTHS = (1.0, 0.8, 0.6, 0.4, 0.25, 0.1, 0.03, 0.0)
# This share of P's typical value is added to it: the square's edges and nearby antennas let H see what P is blind to.
_DAMPING = 0.1
_EDGE_WIDTH, _EDGE_TAPER, _CORNER_TAPER = 0.05, 0.5, 0.4  # H was up to 12 P in the corners of a close ring
_LEAST_GAIN = 0.005  # of all the decrease so far: a full round that gains less is the last


def _taper(n: int, dimensions: int) -> Image:
    """A window that shortens steps where H far exceeds P: at the square's edge, and in its corners, near antennas."""
    side = np.linspace(-0.5, 0.5, n)
    along = np.interp(0.5 - np.abs(side), (0, _EDGE_WIDTH), (_EDGE_TAPER, 1))
    outwards = np.interp(distances_from_zero(*dimensions * [side]), (0.5, np.sqrt(0.5)), (1, _CORNER_TAPER))
    return (functools.reduce(np.minimum.outer, dimensions * [along]) * outwards).astype(np.float32)


class _SecantInverse:
    """The BFGS inverse Hessian: an inverse convolution, corrected to map each learnt response to its direction."""

    def __init__(self, spectrum: Spectra) -> None:
        self._inverse, self._taper = (1 / spectrum).astype(np.float32), _taper(spectrum.shape[-2], spectrum.ndim - 1)
        self._pairs: list[tuple[Images, Images]] = []

    def learn(self, direction: Images, response: Images) -> None:
        length = np.sqrt(np.vdot(direction, response))
        self._pairs.append((direction / length, (response / length).astype(np.float32)))

    def __call__(self, rhs: Images) -> Images:
        """Applies the inverse to `rhs`, by Nocedal's two-loop recursion."""
        shares = []
        for direction, response in reversed(self._pairs):
            shares.append(np.vdot(direction, rhs))
            rhs = rhs - shares[-1] * response
        solution = self._taper * filtered(self._taper * rhs, self._inverse)
        for (direction, response), share in zip(self._pairs, reversed(shares), strict=True):
            solution += (share - np.vdot(response, solution)) * direction
        return solution


def minimise_in_rounds(
    hessian: Operator, spectrum: Spectra, start: Images, descent: Images, rounds: int, admm: Admm
) -> tuple[Images, Admm]:
    """The medium and ADMM's state after at most `rounds` quasi-Newton rounds. `spectrum` is that of P."""
    added = kernel_spectrum(admm.kernel, start.shape[-1])  # what ADMM adds to the Hessian
    solve = _SecantInverse(spectrum + _DAMPING * level_in_band(spectrum) + added)
    eta, pull, gained = start, descent, 0.0  # pull = descent − Hδ
    for _ in range(rounds):
        target, admm = admm.minimise(eta, pull, solve, _ADMM_ITERATIONS)
        direction = (target - eta).astype(np.float32)
        response = hessian(direction)
        slope, curvature = (float(np.vdot(direction, image)) for image in (pull, response))
        if not curvature > 0:
            break
        values = [t * (t * curvature / 2 - slope) + admm.value(eta + t * direction) for t in _LENGTHS]
        length, gain = _LENGTHS[int(np.argmin(values))], values[-1] - min(values)
        eta, pull, gained = eta + length * direction, pull - length * response, gained + gain
        solve.learn(direction, response + filtered(direction, added))
        if length > 0.5 and gain < _LEAST_GAIN * gained:
            break
    return eta, admm
