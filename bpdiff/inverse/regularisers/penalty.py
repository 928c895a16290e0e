"""A regulariser as ADMM takes it: a sum of terms g(Aη), each with its proximal map, where A is ∇ or the identity."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from bpdiff.physics.equations.scalar import Channel
from bpdiff.typing import Image, Images

Gradient = Float[np.ndarray, "axis channel *z y x"]  # the differences along each axis of the grid
PerChannel = Any  # an array that broadcasts over each channel's image, or one number for all

_FAINTEST_CHANNEL = 0.1  # of the largest channel's size, capped at 1 for metal: an empty channel can then still grow


class Split(NamedTuple):
    """The linear map A of a term."""

    apply: Callable[[Images], np.ndarray]
    add_transpose: Callable[[Any, np.ndarray], Images]  # (image, values) ↦ image + Aᵀ values
    stencil: Callable[[int], np.ndarray]  # of AᵀA, three points a side in so many dimensions


class Penalty(abc.ABC):
    """A regulariser λ Σ g(Aη), scaled to one medium. It is immutable.

    Attributes:
        splits: the A of each term. The first is `VALUES`, on which ADMM also keeps the bounds.
        weight: the regularisation parameter λ.
        threshold: t = λ/ρ, where ρ is the weight of the augmented Lagrangian's quadratic. It sets ADMM's speed.
        empties_background: whether it holds the background at 0, so that exact steps may leave those pixels out.
        follows_the_medium: whether λ is scaled to the medium. If not, it is meant for data weighed by their true noise.
        relaxation: ADMM's over-relaxation α. Up to 2 it speeds up true proximal maps, but a denoiser may then diverge.
    """

    splits: Sequence[Split]
    empties_background = False
    follows_the_medium = False
    relaxation = 1.0
    threshold: PerChannel

    @property
    def weight(self) -> PerChannel:
        return 1.0

    def of(self, channels: tuple[Channel, ...]) -> "Penalty":
        """This penalty, adapted to an equation whose unknown images are `channels`."""
        return self

    @abc.abstractmethod
    def scaled_to(self, eta: Images, exact: bool) -> Self:
        """This penalty, with its parameters scaled to a medium like `eta`.

        `exact` says whether ADMM's linear systems are solved exactly.
        """

    @abc.abstractmethod
    def value(self, eta: Images) -> float | None:
        """The penalty at `eta`, or None if only its proximal map is known, as for a denoiser."""

    @abc.abstractmethod
    def proximal_maps(self, eta: Images) -> Sequence[Callable[[np.ndarray], np.ndarray]]:
        """v ↦ argmin_z t g(z) + ‖z − v‖²/2 for each term. A term that is not convex is linearised at `eta`."""

    def variants(self) -> Sequence[Self]:
        """The forms of this penalty. Where it is cheap, a step minimises with each and keeps the `likeliest`."""
        return [self]

    def likeliest(self, solutions: Sequence[Images]) -> int:
        """The index of the variant that suits the medium, given the minimiser under each of the `variants`."""
        return 0


def rms(image: Image | Images) -> float:
    """The root mean square, summed in double precision."""
    return float(np.sqrt(np.mean(np.square(image, dtype=float))))


def peaks(eta: Images) -> PerChannel:
    return each_channel(lambda image: float(np.abs(image).max()), eta)


def each_channel(size: Callable[[Image], float], eta: Images) -> PerChannel:
    sizes = np.array([size(channel) for channel in eta], np.float32)
    return np.maximum(sizes, _FAINTEST_CHANNEL * min(sizes.max(), 1)).reshape(per_channel(eta))


def per_channel(eta: Images) -> tuple[int, ...]:
    """The shape of an array with one value for each of these channels."""
    return len(eta), *[1] * (eta.ndim - 1)


def gradient(image: Images) -> Gradient:
    """∇image = roll(image, −1, axis) − image for each axis. It uses slices, as `np.roll` would dominate ADMM's time."""
    differences = np.empty((image.ndim - 1, *image.shape), np.float32)
    for axis, along in enumerate(differences, 1):
        along, values = along.swapaxes(0, axis), image.swapaxes(0, axis)
        np.subtract(values[1:], values[:-1], out=along[:-1], dtype=np.float32)
        np.subtract(values[0], values[-1], out=along[-1], dtype=np.float32)
    return differences


def _add_gradient_transpose(image: Images, differences: Gradient) -> Images:
    """image + ∇ᵀg, where ∇ᵀg sums roll(g, 1, axis) − g over the axes."""
    total = image - differences[0]
    for along in differences[1:]:
        total -= along
    for axis, along in enumerate(differences, 1):
        along, values = along.swapaxes(0, axis), total.swapaxes(0, axis)
        values[1:] += along[:-1]
        values[0] += along[-1]
    return total


def _identity(dimensions: int) -> np.ndarray:
    return np.pad(np.ones((1,) * dimensions, np.float32), 1)


def _negative_laplacian(dimensions: int) -> np.ndarray:
    return -scipy.ndimage.laplace(_identity(dimensions), mode="constant")


VALUES = Split(lambda image: image.astype(np.float32, copy=False), np.add, _identity)
GRADIENT = Split(gradient, _add_gradient_transpose, _negative_laplacian)
