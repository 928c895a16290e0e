"""The regularisers that `bpdiff.regularisers` offers, and the penalty that stands for each."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bpdiff.errors import require_positive
from bpdiff.inverse.optimisers.admm import Admm
from bpdiff.inverse.optimisers.quadratic import filtered, kernel_spectrum
from bpdiff.inverse.regularisers.own import OwnPenalty
from bpdiff.inverse.regularisers.penalty import Penalty
from bpdiff.inverse.regularisers.total_variation import VariationPenalty
from bpdiff.typing import Image

_ITERATIONS = 100  # of ADMM, for a proximal map


@dataclasses.dataclass(frozen=True)
class TotalVariation:
    """The default: total variation, with terms that keep smooth media smooth and the background empty.

    It is about 1.3 · weight · Σ (|∇η| + |η|) / RMS(η), where the root mean square is that of the present image, so it
    suits any contrast. The manual's page on the method has the whole formula.

    Args:
        weight: more gives flatter images.

    Examples:
        >>> noisy = np.pad(np.ones((8, 8)), 8) + np.random.default_rng(0).normal(0, 0.1, (24, 24))
        >>> bool(bpdiff.regularisers.TotalVariation().prox(noisy, step=0.02)[:6].std() < 0.03)
        True
    """

    weight: float = 1.0

    def __post_init__(self) -> None:
        require_positive("The weight of TotalVariation", self.weight)

    def value(self, image: ArrayLike) -> float:
        """Of one image or volume."""
        eta = np.asarray(image, np.float32)[None]
        return VariationPenalty(self.weight).scaled_to(eta, exact=True).value(eta) if eta.any() else 0.0

    def prox(self, image: ArrayLike, step: float) -> Image:
        """argmin_x step · value(x) + ‖x − image‖² / 2, for a square image, whose scale the penalty keeps."""
        require_positive("step", step)
        eta = np.array(image, np.float32)[None]
        if not eta.any():
            return eta[0]
        admm = Admm(VariationPenalty(self.weight).scaled_to(eta, exact=True), (-np.inf, np.inf))
        solve = functools.partial(filtered, spectrum=1 / (1 / step + kernel_spectrum(admm.kernel, eta.shape[-1])))
        (smooth,), _ = admm.adapt(lambda variant: variant.minimise(eta, np.zeros_like(eta), solve, _ITERATIONS))
        return smooth


@dataclasses.dataclass(frozen=True)
class Tikhonov:
    """weight · Σ η² / 2: a Gaussian prior under which the pixels are independent.

    Args:
        weight: one over their variance. The default suits contrasts of some tenths.

    Examples:
        >>> bpdiff.regularisers.Tikhonov(weight=4).prox(np.ones((1, 2)), step=0.25)
        array([[0.5, 0.5]])
    """

    weight: float = 100.0

    def __post_init__(self) -> None:
        require_positive("The weight of Tikhonov", self.weight)

    def value(self, image: ArrayLike) -> float:
        """Of one image or volume."""
        return self.weight * float(np.sum(np.square(image))) / 2

    def prox(self, image: ArrayLike, step: float) -> Image:
        """argmin_x step · value(x) + ‖x − image‖² / 2."""
        return np.asarray(image) / (1 + step * self.weight)


def as_penalty(regulariser: Any) -> Penalty:
    """ADMM splits total variation itself, which is far quicker than to call its proximal map."""
    return VariationPenalty(regulariser.weight) if type(regulariser) is TotalVariation else OwnPenalty(regulariser)
