"""The penalty on a medium, and its minimisation with a quadratic by the alternating direction method (ADMM).

    penalty(η) = λ Σ_pixels [ a ‖∇η‖₁ + (1 − a) ‖∇η‖₂  +  κ ‖∇η‖₂² / 2  +  μ ε log(1 + |η|/ε) ]

The terms are total variation, a quadratic for media that are smooth, and a logarithm that keeps the background empty
but hardly shrinks a scatterer of either sign. ∇ takes forward differences between pixels, on a periodic grid.
The absorption, where it is estimated, has the same penalty with parameters of its own.

The shipped networks were trained on what this iteration returns, converged or not, so they depend on its constants.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bpdiff.inversion.quadratic import Kernel, Operator
from bpdiff.typing import Images

Gradient = Float[np.ndarray, "2 *channel y x"]  # the differences along y and along x

PerChannel = Any  # a number, or an array (channel, 1, 1)

# The penalty. Its parameters follow the medium's peak or root mean square (RMS), so that it suits any contrast.
_WEIGHT = 1.3  # λ · RMS: about the likeliest λ for media of sharp shapes
_CHANNEL_WEIGHTS = np.array([1, 0.5], np.float32)[:, None, None]  # the fainter absorption would lose its contrast
_ANISOTROPY = 0.75  # a: the ℓ₁ norm keeps the corners that the ℓ₂ norm would round
_SPARSITY = 1.0  # μ: a faint pixel costs as much as an edge of its height
_BACKGROUND_LEVEL = 0.05  # ε / peak: fainter pixels are drawn to 0
_SHARP, _SMOOTH = 0.15, 6.0  # κ · peak, for piecewise constant and for smooth media
_FAINTEST_CHANNEL = 0.1  # of the other, or of 1 beside metal: an empty channel keeps a penalty that it can grow against

# The choice between those two.
_FAINTEST_EDGE = 0.02  # of the peak: much smaller differences do not count as edges
_RINGING_RATIO = 1.16  # a smooth solution with more than this multiple of the sharp one's edges is ringing

# ADMM. These set its speed, and not its minimum.
_THRESHOLD = 0.4  # t / RMS, where t = λ/ρ and ρ is the weight of the augmented Lagrangian's quadratic
_INEXACT_THRESHOLD_RATIO = 0.5  # a larger ρ conditions the linear system better, which an inexact solver needs
_RELAXATION = 1.7  # α: over-relaxation, between 1 and 2, saves iterations
_REWEIGHT_EVERY = 8  # iterations: between updates of the logarithm's tangent, the problem is convex

_NORMAL_STENCIL = np.array([[0, -1, 0], [-1, 5, -1], [0, -1, 0]], np.float32)  # ∇ᵀ∇ + I


class PenaltyParameters(NamedTuple):
    """Those symbols of the module's formula that depend on the medium."""

    weight: PerChannel  # λ
    smoothness: PerChannel  # κ
    background_level: PerChannel  # ε


class _Multipliers(NamedTuple):
    """ADMM's Lagrange multipliers over λ, of the constraints on the gradient and on the values."""

    gradient: Gradient
    values: Images


@dataclasses.dataclass
class Penalty:
    """The module's penalty, on media held within `bounds`. `strength` multiplies λ.

    Call `scale_to` before each minimisation. κ and ADMM's multipliers carry over from one to the next.
    """

    bounds: tuple[Any, Any]  # numbers, or arrays for each channel and pixel
    strength: float = 1.0
    _rms: PerChannel = 1.0
    _peak: PerChannel = 1.0
    _relative_smoothness: float = _SMOOTH  # κ · peak
    _threshold: PerChannel = 1.0  # t
    _multipliers: _Multipliers | None = None

    def scale_to(self, eta: Images, exact: bool) -> None:
        """Sets λ, κ, ε and ρ for a medium like `eta`. `exact` says whether ADMM's linear systems are solved exactly."""
        self._rms, self._peak = _each_channel(rms, eta), peaks(eta)
        self._threshold = _THRESHOLD * self._rms * (1 if exact else _INEXACT_THRESHOLD_RATIO)

    @property
    def parameters(self) -> PenaltyParameters:
        return PenaltyParameters(
            weight=self.strength * (_WEIGHT * _CHANNEL_WEIGHTS if np.ndim(self._rms) else _WEIGHT) / self._rms,
            smoothness=self._relative_smoothness / self._peak,
            background_level=_BACKGROUND_LEVEL * self._peak,
        )

    @property
    def kernel(self) -> Kernel:
        """Of the convolution C = ρ (∇ᵀ∇ + I) that ADMM adds to the Hessian."""
        return self._rho * _NORMAL_STENCIL

    @property
    def _rho(self) -> PerChannel:
        return self.parameters.weight / self._threshold

    def __call__(self, eta: Images) -> float:
        parameters, gradient = self.parameters, _gradient(eta)
        length = np.hypot(*gradient)
        variation = _ANISOTROPY * np.abs(gradient).sum(0) + (1 - _ANISOTROPY) * length
        roughness = parameters.smoothness * length**2 / 2
        sparsity = _SPARSITY * parameters.background_level * np.log1p(np.abs(eta) / parameters.background_level)
        return float(np.sum(parameters.weight * (variation + roughness + sparsity), dtype=float))

    def minimise(self, start: Images, descent: Images, solve: Operator, iterations: int) -> Images:
        """η = start + δ that minimises ½ δᵀHδ − descent·δ + penalty(η) within the bounds. `solve` applies (H + C)⁻¹.

        ADMM gives the penalty two variables of its own, z = ∇η and w = η, with scaled multipliers u and v. `z` below
        holds both z and u, and `w` holds both w and v.
        """
        eta, rho = start, self._rho
        z, w = self._constraints(start)
        for iteration in range(iterations):
            if iteration % _REWEIGHT_EVERY == 0:
                value_thresholds = self._value_thresholds(eta)

            # 1. Over-relaxation: ẑ = u + z + α (∇η − z), and likewise ŵ.
            z_relaxed, w_relaxed = z.relaxed(_gradient(eta)), w.relaxed(eta.astype(np.float32, copy=False))

            # 2. The proximal step, pixel by pixel: z = prox(ẑ), w = prox(ŵ).
            z.variable = self._shrink_gradient(z_relaxed)
            w.variable = _soft_threshold(w_relaxed, value_thresholds).astype(np.float32, copy=False)
            w.variable.clip(*self.bounds, out=w.variable)

            # 3. The multipliers: u = ẑ − z, v = ŵ − w.
            z.multiplier, w.multiplier = z_relaxed - z.variable, w_relaxed - w.variable

            # 4. The linear step: (H + C) δ = descent + ρ [∇ᵀ(z − u − ∇start) + (w − v − start)].
            eta = start + solve(descent + rho * _add_gradient_transpose(w.wanted_change(), z.wanted_change()))

        self._multipliers = _Multipliers(z.multiplier / self._threshold, w.multiplier / self._threshold)
        return np.clip(eta, *self.bounds)

    def adapt(self, start: Images, descent: Images, solve: Operator, iterations: int) -> Images:
        """`minimise` with the κ that suits the medium: the large one, unless it makes sharp edges ring."""
        smooth = dataclasses.replace(self, _relative_smoothness=_SMOOTH)
        sharp = dataclasses.replace(self, _relative_smoothness=_SHARP)
        smooth_eta = smooth.minimise(start, descent, solve, iterations)
        sharp_eta = sharp.minimise(start, descent, solve, iterations)
        rings = self._edge_count(smooth_eta) > _RINGING_RATIO * self._edge_count(sharp_eta)
        chosen, eta = (sharp, sharp_eta) if rings else (smooth, smooth_eta)
        self._relative_smoothness, self._multipliers = chosen._relative_smoothness, chosen._multipliers
        return eta

    def _constraints(self, start: Images) -> tuple["_Constraint", "_Constraint"]:
        """z = ∇start and w = start, with the last minimisation's multipliers rescaled to the present ρ."""
        gradient, values = _gradient(start), start.astype(np.float32)
        last = self._multipliers or _Multipliers(np.zeros_like(gradient), np.zeros_like(values))
        return (
            _Constraint(at_start=gradient, variable=gradient, multiplier=last.gradient * self._threshold),
            _Constraint(at_start=values, variable=values, multiplier=last.values * self._threshold),
        )

    def _value_thresholds(self, eta: Images) -> Images:
        """t μ / (1 + |η|/ε): t times the slope of the logarithm at `eta`, whose tangent stands in for it."""
        return self._threshold * _SPARSITY / (1 + np.abs(eta) / self.parameters.background_level)

    def _shrink_gradient(self, gradient: Gradient) -> Gradient:
        """argmin_z t [a ‖z‖₁ + (1 − a) ‖z‖₂ + κ ‖z‖₂²/2] + ‖z − gradient‖₂²/2, at each pixel.

        It is the three terms' own proximal maps in turn: each component shrinks by t a, then the length by t (1 − a),
        and the result is divided by 1 + t κ.
        """
        component_threshold = _ANISOTROPY * self._threshold
        shrunk = gradient - gradient.clip(-component_threshold, component_threshold)
        length_factor = _length_shrinkage(shrunk, (1 - _ANISOTROPY) * self._threshold)
        return shrunk * (length_factor / (1 + self._relative_smoothness * self._threshold / self._peak))

    def _edge_count(self, eta: Images) -> float:
        """Σ log(1 + |∂η| / faintest edge): a soft count of the differences that are not zero."""
        return float(np.log1p(np.abs(_gradient(eta)) / (_FAINTEST_EDGE * self._peak)).sum())


@dataclasses.dataclass
class _Constraint:
    """ADMM's state for one constraint `variable` = Aη, where A is ∇ or the identity. It is in single precision."""

    at_start: np.ndarray  # A start
    variable: np.ndarray
    multiplier: np.ndarray  # the Lagrange multiplier over ρ

    def relaxed(self, current: np.ndarray) -> np.ndarray:
        """multiplier + variable + α (Aη − variable), given `current` = Aη."""
        return self.multiplier + self.variable + _RELAXATION * (current - self.variable)

    def wanted_change(self) -> np.ndarray:
        """The Aδ at which this constraint's term of the augmented Lagrangian is least."""
        return self.variable - self.multiplier - self.at_start


def rms(image: Images) -> float:
    """The root mean square, summed in double precision."""
    return float(np.sqrt(np.mean(np.square(image, dtype=float))))


def peaks(eta: Images) -> PerChannel:
    return _each_channel(lambda image: float(np.abs(image).max()), eta)


def _each_channel(size: Callable[[Images], float], eta: Images) -> PerChannel:
    if eta.ndim == 2:
        return size(eta)
    sizes = np.array([size(channel) for channel in eta], np.float32)
    return np.maximum(sizes, _FAINTEST_CHANNEL * min(sizes.max(), 1))[:, None, None]


def _soft_threshold(values: Images, thresholds: Images) -> Images:
    """sign(x) max(|x| − threshold, 0). `clip` is slower than this where its limits are arrays."""
    return values - np.minimum(np.maximum(values, -thresholds), thresholds)


def _length_shrinkage(gradient: Gradient, threshold: PerChannel) -> Images:
    """max(1 − threshold / ‖gradient‖₂, 0): the factor that shortens each pixel's vector by `threshold`."""
    along_y, along_x = gradient
    length = np.sqrt(along_y**2 + along_x**2)
    return 1 - threshold / np.maximum(length, threshold)


def _gradient(image: Images) -> Gradient:
    """∇image = roll(image, −1, axis) − image for each axis. It uses slices, as `np.roll` would dominate ADMM's time."""
    gradient = np.empty((2, *image.shape), np.float32)
    along_y, along_x = gradient
    along_y[..., :-1, :], along_y[..., -1, :] = image[..., 1:, :], image[..., 0, :]
    along_x[..., :-1], along_x[..., -1] = image[..., 1:], image[..., 0]
    gradient -= image
    return gradient


def _add_gradient_transpose(image: Images, gradient: Gradient) -> Images:
    """image + ∇ᵀgradient, where ∇ᵀg sums roll(g, 1, axis) − g over the axes."""
    along_y, along_x = gradient
    total = image - along_y - along_x
    total[..., 1:, :] += along_y[..., :-1, :]
    total[..., 0, :] += along_y[..., -1, :]
    total[..., 1:] += along_x[..., :-1]
    total[..., 0] += along_x[..., -1]
    return total
