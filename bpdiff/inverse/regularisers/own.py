"""A user's regulariser as a penalty: any object with `prox(image, step)`, and with `value(image)` if it has one."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from bpdiff.errors import BpdiffError
from bpdiff.inverse.regularisers.penalty import VALUES, Penalty, PerChannel, each_channel, rms
from bpdiff.typing import Image, Images

_STEP = 0.15  # over the medium's mean square: the 1/ρ that total variation has in inexact steps


@dataclasses.dataclass(frozen=True)
class OwnPenalty(Penalty):
    """A user's regulariser, applied to each unknown image apart. With a denoiser for `prox`, ADMM is plug-and-play."""

    regulariser: Any
    threshold: PerChannel = 1.0  # the `step` of its proximal map

    splits = (VALUES,)

    def __post_init__(self) -> None:
        if isinstance(self.regulariser, type) or not callable(getattr(self.regulariser, "prox", None)):
            raise BpdiffError(
                f"The regulariser is {self.regulariser!r:.60}. Give an object with a method prox(image, step), such "
                "as bpdiff.regularisers.Tikhonov()."
            )

    def scaled_to(self, eta: Images, exact: bool) -> Self:
        return dataclasses.replace(self, threshold=_STEP * each_channel(rms, eta) ** 2)

    def value(self, eta: Images) -> float | None:
        if not callable(getattr(self.regulariser, "value", None)):
            return None
        values = [np.asarray(self.regulariser.value(image))[()] for image in _copied_channels(eta)]
        if not all(isinstance(value, numbers.Real) and not np.isnan(float(value)) for value in values):
            raise BpdiffError(f"The regulariser's value gave {values[0]!r:.40}. Return one real number.")
        return float(sum(values))

    def proximal_maps(self, eta: Images) -> Sequence[Callable[[np.ndarray], np.ndarray]]:
        def prox(images: Images) -> Images:
            steps = np.ravel(self.threshold).tolist()
            return np.reshape(list(map(self._prox, _copied_channels(images), steps)), images.shape)

        return [prox]

    def _prox(self, image: Image, step: float) -> Image:
        if not np.isfinite(image).all():  # the optimiser has overflowed, which is not the regulariser's doing
            return image
        result = np.asarray(self.regulariser.prox(image, step))
        if result.shape != image.shape or result.dtype.kind not in "iuf":
            raise BpdiffError(
                f"The regulariser's prox gave {result.dtype} values of shape {result.shape}. Return a real image of "
                f"shape {image.shape}."
            )
        if not np.isfinite(result).all():
            raise BpdiffError(
                f"The regulariser's prox gave NaN or infinity at a step of {step:.3g}. Return finite values."
            )
        return result.astype(np.float32)


def _copied_channels(eta: Images) -> list[Image]:
    """A copy of each channel's image, since a user's function may change its argument in place."""
    return [image.copy() for image in eta]
