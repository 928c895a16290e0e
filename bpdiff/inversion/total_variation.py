"""The penalty on a medium, and its minimisation with a quadratic by the alternating direction method (ADMM).

It is λ Σ (|∇η| + κ |∇η|²/2 + μ ε log(1 + |η|/ε)): total variation, a term for media that are smooth, and one that
keeps the background empty but hardly shrinks a scatterer of either sign.
"""

import dataclasses

import numpy as np

from bpdiff.inversion.quadratic import Operator
from bpdiff.typing import Image

_STRENGTH = 1.3  # λ times the medium's root mean square: about the likeliest λ for media of sharp shapes
_SPARSITY = 1.0  # μ
_EMPTY = 0.05  # ε, relative to the peak
_THRESHOLD = 0.4  # ADMM's shrinkage, relative to the root mean square; it sets the speed and not the minimum
_RELAXATION = 1.7
_ALONG_AXES = 0.75  # the share of |∇η| that is |∂x| + |∂y|, which keeps corners; the rest is its length
_SHARP, _SMOOTH = 0.15, 6.0  # the two choices of κ times the peak
_RINGING = 1.16  # how many more edges the smooth solution may have than the sharp one


@dataclasses.dataclass
class Penalty:
    """ADMM's multipliers carry over from one minimisation to the next."""

    bounds: tuple[float, float]
    strength: float = 1.0
    _size: float = 1.0
    _peak: float = 1.0
    _smoothness: float = _SMOOTH
    _threshold: float = 1.0
    _multipliers: np.ndarray | None = None

    def scale_to(self, eta: Image, exact: bool) -> None:
        """Sets λ and ε for a medium like `eta`. Solves that are not `exact` need a stiffer ADMM."""
        self._size, self._peak = rms(eta), float(np.abs(eta).max())
        self._threshold = _THRESHOLD * self._size * (1 if exact else 0.5)

    @property
    def _weight(self) -> float:
        return self.strength * _STRENGTH / self._size

    @property
    def kernel(self) -> Image:
        """Of the convolution C that ADMM adds to the Hessian."""
        return self._weight / self._threshold * np.array([[0, -1, 0], [-1, 5, -1], [0, -1, 0]], np.float32)

    def __call__(self, eta: Image) -> float:
        slopes = _split(eta)[:2]
        length = np.hypot(*slopes)
        variation = _ALONG_AXES * np.abs(slopes).sum(0) + (1 - _ALONG_AXES) * length
        occupancy = _SPARSITY * _EMPTY * self._peak * np.log1p(np.abs(eta) / (_EMPTY * self._peak))
        return self._weight * float(
            np.sum(variation + self._smoothness / self._peak * length**2 / 2 + occupancy, dtype=float)
        )

    def adapt(self, start: Image, descent: Image, solve: Operator, iterations: int) -> Image:
        """`minimise` with the κ that suits the medium: a large one makes sharp edges ring, which adds variation."""
        smooth, sharp = (dataclasses.replace(self, _smoothness=smoothness) for smoothness in (_SMOOTH, _SHARP))
        rounded, stepped = (penalty.minimise(start, descent, solve, iterations) for penalty in (smooth, sharp))
        rings = self._edges(rounded) > _RINGING * self._edges(stepped)
        chosen = sharp if rings else smooth
        self._smoothness, self._multipliers = chosen._smoothness, chosen._multipliers
        return stepped if rings else rounded

    def _edges(self, eta: Image) -> float:
        """A soft count of the slopes that are not zero."""
        return float(np.log1p(np.abs(_split(eta)[:2]) / (0.02 * self._peak)).sum())

    def minimise(self, start: Image, descent: Image, solve: Operator, iterations: int) -> Image:
        """η = start + δ that minimises ½ δᵀHδ − descent·δ + penalty(η) within the bounds. `solve` inverts H + C."""
        threshold, eta = self._threshold, start
        origin = split = _split(start)
        multipliers = np.zeros_like(origin) if self._multipliers is None else self._multipliers * threshold
        for iteration in range(iterations):
            if iteration % 8 == 0:  # the logarithm's tangent
                limit = threshold * _SPARSITY / (1 + np.abs(eta) / (_EMPTY * self._peak))
            shifted = multipliers + split + _RELAXATION * (_split(eta) - split)
            split = np.empty_like(shifted)
            slopes = shifted[:2] - shifted[:2].clip(-_ALONG_AXES * threshold, _ALONG_AXES * threshold)
            length, rest = np.sqrt(slopes[0] ** 2 + slopes[1] ** 2), (1 - _ALONG_AXES) * threshold
            split[:2] = slopes * (
                (1 - rest / np.maximum(length, rest)) / (1 + self._smoothness * threshold / self._peak)
            )
            split[2] = shifted[2] - np.minimum(np.maximum(shifted[2], -limit), limit)
            split[2].clip(*self.bounds, out=split[2])
            multipliers = shifted - split
            eta = start + solve(descent + self._weight / threshold * _merge(split - multipliers - origin))
        self._multipliers = multipliers / threshold
        return np.clip(eta, *self.bounds)


def rms(image: Image) -> float:
    return float(np.sqrt(np.mean(np.square(image, dtype=float))))


def _split(image: Image) -> np.ndarray:
    """The periodic differences along both axes, and the image itself. `np.roll` would take longer than the rest."""
    parts = np.empty((3, *image.shape), np.float32)
    parts[0, :-1], parts[0, -1], parts[1, :, :-1], parts[1, :, -1] = image[1:], image[0], image[:, 1:], image[:, 0]
    parts[:2] -= image
    parts[2] = image
    return parts


def _merge(parts: np.ndarray) -> Image:
    """The transpose of `_split`."""
    image = parts[2] - parts[0] - parts[1]
    image[1:] += parts[0, :-1]
    image[0] += parts[0, -1]
    image[:, 1:] += parts[1, :, :-1]
    image[:, 0] += parts[1, :, -1]
    return image
