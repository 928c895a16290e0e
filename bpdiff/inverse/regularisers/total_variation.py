"""The default penalty on a medium:

    penalty(η) = λ Σ_pixels [ a ‖∇η‖₁ + (1 − a) ‖∇η‖₂  +  κ ‖∇η‖₂² / 2  +  μ ε log(1 + |η|/ε) ]

The terms are total variation, a quadratic for media that are smooth, and a logarithm that keeps the background empty
but hardly shrinks a scatterer of either sign. ∇ takes forward differences between pixels, on a periodic grid.
Each further image, such as the absorption, has the same penalty with parameters of its own.

The shipped networks were trained on what ADMM returns for it, converged or not, so they depend on its constants.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from bpdiff.inverse.regularisers.penalty import (
    GRADIENT,
    VALUES,
    Gradient,
    Penalty,
    PerChannel,
    each_channel,
    gradient,
    peaks,
    rms,
)
from bpdiff.physics.equations.scalar import REAL, Channel
from bpdiff.typing import Images

# The parameters follow the medium's peak or root mean square (RMS), so that the penalty suits any contrast.
_WEIGHT = 1.3  # λ · RMS: about the likeliest λ for media of sharp shapes
# a, by the number of dimensions. The ℓ₁ norm keeps the corners that the ℓ₂ norm would round. In a volume it would
# flatten every round body along the axes.
_ANISOTROPY = {2: 0.75, 3: 0.0}
_SPARSITY = 1.0  # μ: a faint pixel costs as much as an edge of its height
_BACKGROUND_LEVEL = 0.05  # ε / peak: fainter pixels are drawn to 0
_SHARP, _SMOOTH = 0.15, 6.0  # κ · peak, for piecewise constant and for smooth media

# These choose between the sharp and the smooth κ.
_FAINTEST_EDGE = 0.02  # of the peak: much smaller differences do not count as edges
# A smooth solution with more than this multiple of the sharp one's edges is ringing. It goes by the dimensions.
_RINGING_RATIO = {2: 1.16, 3: 1.11}

# These set ADMM's speed, and not its minimum.
_THRESHOLD = 0.4  # t / RMS
_MOST_SIZE = 0.5  # a cap on the RMS in t: beside metal, ρ must still hold the empty pixels to their bounds
_INEXACT_THRESHOLD_RATIO = 0.5  # a larger ρ conditions the linear system better, which an inexact solver needs

_FAINTEST_SHARED = 0.5  # of the largest RMS: materials differ in density about as much as in η
_TINY = 1e-20  # keeps a length above 0


@dataclasses.dataclass(frozen=True)
class VariationPenalty(Penalty):
    """Total variation with a quadratic and a logarithmic term, as defined above. `strength` multiplies λ."""

    strength: float = 1.0
    size: PerChannel = 1.0  # the medium's RMS
    peak: PerChannel = 1.0
    relative_smoothness: float = _SMOOTH  # κ · peak
    threshold: PerChannel = 1.0
    anisotropy: float = _ANISOTROPY[2]
    channels: tuple[Channel, ...] = (REAL,)

    splits = (VALUES, GRADIENT)
    empties_background = follows_the_medium = True
    relaxation = 1.7

    @property
    def weight(self) -> PerChannel:
        weights = np.array([channel.weight for channel in self.channels], np.float32)
        return self.strength * _WEIGHT * weights.reshape(np.shape(self.size)) / self.size

    @property
    def smoothness(self) -> PerChannel:
        """The weight κ of the quadratic term."""
        return self.relative_smoothness / self.peak

    @property
    def background_level(self) -> PerChannel:
        """The level ε of the logarithmic term, below which pixels are drawn to 0."""
        return _BACKGROUND_LEVEL * self.peak

    def of(self, channels: tuple[Channel, ...]) -> Penalty:
        kind = JointVariationPenalty if sum(channel.shares_edges for channel in channels) > 1 else VariationPenalty
        return kind(self.strength, channels=channels)

    def scaled_to(self, eta: Images, exact: bool) -> Self:
        size = each_channel(rms, eta)
        threshold = _THRESHOLD * np.minimum(size, _MOST_SIZE) * (1 if exact else _INEXACT_THRESHOLD_RATIO)
        return dataclasses.replace(
            self, size=size, peak=peaks(eta), threshold=threshold, anisotropy=_ANISOTROPY[eta.ndim - 1]
        )

    def value(self, eta: Images) -> float:
        differences = gradient(eta)
        length = _lengths(differences)
        variation = self.anisotropy * np.abs(differences).sum(0) + (1 - self.anisotropy) * length
        roughness = self.smoothness * length**2 / 2
        sparsity = _SPARSITY * self.background_level * np.log1p(np.abs(eta) / self.background_level)
        return float(np.sum(self.weight * (variation + roughness + sparsity), dtype=float))

    def proximal_maps(self, eta: Images) -> Sequence[Callable[[np.ndarray], np.ndarray]]:
        # The logarithm's tangent at `eta` stands in for it, so the values shrink by t μ / (1 + |η|/ε).
        thresholds = self.threshold * _SPARSITY / (1 + np.abs(eta) / self.background_level)
        return [lambda values: _soft_threshold(values, thresholds), self._shrink_gradient]

    def variants(self) -> Sequence[Self]:
        return [dataclasses.replace(self, relative_smoothness=kappa) for kappa in (_SMOOTH, _SHARP)]

    def likeliest(self, solutions: Sequence[Images]) -> int:
        """Chooses the smooth variant, with the large κ, unless that makes sharp edges ring."""
        smooth, sharp = (edge_count(eta, self.peak, self.channels) for eta in solutions)
        return int(smooth > _RINGING_RATIO[solutions[0].ndim - 1] * sharp)

    def _shrink_gradient(self, differences: Gradient) -> Gradient:
        """argmin_z t [a ‖z‖₁ + (1 − a) ‖z‖₂ + κ ‖z‖₂²/2] + ‖z − differences‖₂²/2, at each pixel.

        It is the three terms' own proximal maps in turn: each component shrinks by t a, then the length by t (1 − a),
        and the result is divided by 1 + t κ.
        """
        shrunk = _soft_threshold(differences, self.anisotropy * self.threshold) if self.anisotropy else differences
        length_factor = _length_shrinkage(shrunk, (1 - self.anisotropy) * self.threshold)
        return shrunk * (length_factor / (1 + self.relative_smoothness * self.threshold / self.peak))


@dataclasses.dataclass(frozen=True)
class JointVariationPenalty(VariationPenalty):
    """Total variation of several images whose edges go together, as a body's density goes with its speed.

    Each |v| of the module's penalty becomes the length of the vector of those images, each in units of its size s:

        |v_c| / s_c, summed over c    →    √(Σ_c (v_c / s_c)²).

    An edge in one then costs little where another has an edge already, and in full anywhere else (Bresson and Chan,
    Inverse Probl. Imaging 2 (2008) 455).
    """

    def scaled_to(self, eta: Images, exact: bool) -> Self:
        """Scales the penalty to `eta`, with a floor on the size of images that share their edges.

        A faint one counts as a fixed share of the largest, or it could never grow against its own penalty.
        """
        sizes = np.array([rms(image) for image in eta])[:, None, None]
        is_faint = self._is_shared & (sizes < _FAINTEST_SHARED * sizes[self._is_shared].max())
        largest = eta[np.argmax(sizes * self._is_shared)]
        return super().scaled_to(np.where(is_faint, np.float32(_FAINTEST_SHARED) * largest, eta), exact)

    @property
    def background_level(self) -> PerChannel:
        """The level ε, which is the same multiple of the size s for all images that share their edges."""
        relative = super().background_level / self.size
        return self.size * np.where(self._is_shared, relative[self._is_shared].max(), relative)

    def value(self, eta: Images) -> float:
        """The penalty at `eta`. Each channel pays the share v² / length² of a joint term, at its own weight λ."""
        squares, level = gradient(eta) ** 2, self.background_level
        along_axes, whole = (own / self._length(own) for own in (squares, squares.sum(0)))
        variation = self.anisotropy * along_axes.sum(0) + (1 - self.anisotropy) * whole
        length = self._length(eta**2)
        sparsity = _SPARSITY * level * np.log1p(length / level) * (eta / length) ** 2
        return float(np.sum(self.weight * (variation + self.smoothness * squares.sum(0) / 2 + sparsity), dtype=float))

    def proximal_maps(self, eta: Images) -> Sequence[Callable[[np.ndarray], np.ndarray]]:
        thresholds = self.threshold * _SPARSITY / (1 + self._length(eta**2) / self.background_level)
        return [lambda values: values * self._shrinkage(values**2, thresholds), self._shrink_gradient]

    def _shrink_gradient(self, differences: Gradient) -> Gradient:
        shrunk = differences * self._shrinkage(differences**2, self.anisotropy * self.threshold)
        shrunk *= self._shrinkage((shrunk**2).sum(0), (1 - self.anisotropy) * self.threshold)
        return shrunk / (1 + self.smoothness * self.threshold)

    def _shrinkage(self, squares: np.ndarray, threshold: PerChannel) -> np.ndarray:
        """The factor of group soft thresholding, which shortens the vector with these `squares` by `threshold`."""
        return 1 - threshold / np.maximum(self._length(squares), threshold)

    def _length(self, squares: np.ndarray) -> np.ndarray:
        """The joint length √(Σ_c (v_c / s_c)²) in each channel's own units, from the squares v² (..., channel, y, x).

        A channel that shares no edges gets its own |v|.
        """
        joint = np.sum(self._is_shared * squares / self.size**2, axis=-3, keepdims=True)
        return np.sqrt(np.where(self._is_shared, self.size**2 * joint, squares) + np.float32(_TINY))

    @property
    def _is_shared(self) -> np.ndarray:
        return np.array([channel.shares_edges for channel in self.channels])[:, None, None]


def edge_count(eta: Images, peak: PerChannel, channels: tuple[Channel, ...]) -> float:
    """Σ log(1 + |∂η| / faintest edge): a soft count of the differences that are not zero. A shared edge counts once."""
    edges = np.log1p(np.abs(gradient(eta)) / (_FAINTEST_EDGE * peak)).reshape(eta.ndim - 1, len(channels), -1)
    is_shared = np.array([channel.shares_edges for channel in channels])
    return float(edges[:, is_shared].max(1).sum() + edges[:, ~is_shared].sum())


def _soft_threshold(values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """sign(x) max(|x| − threshold, 0). `clip` is slower than this where its limits are arrays."""
    return values - np.minimum(np.maximum(values, -thresholds), thresholds)


def _length_shrinkage(differences: Gradient, threshold: PerChannel) -> Images:
    """max(1 − threshold / ‖differences‖₂, 0): the factor that shortens each pixel's vector by `threshold`."""
    return 1 - threshold / np.maximum(_lengths(differences), threshold)


def _lengths(differences: Gradient) -> Images:
    squares = differences[0] ** 2
    for along in differences[1:]:
        squares += along**2
    return np.sqrt(squares, out=squares)
