"""The unit of a prior's variable: η = unit · x."""

from typing import NamedTuple

import numpy as np

from bpdiff.typing import Image, Media, PerMedium

_SHARE = 0.5  # of the scatterers' height: x then has about unit variance where they fill a quarter of the image
_HIDDEN_HEIGHT = 0.3  # of one pixel's noise: three standard deviations of the mean over a hundred pixels
_TINY = 1e-30


class Scaled(NamedTuple):
    """A prior's conditions, for a batch. The network sees none of them.

    Attributes:
        zeros: in the shape of the media, (medium, y, x).
        unit: (medium,).
    """

    zeros: Media
    unit: PerMedium


def hidden_height(precision: float) -> float:
    """The contrast that noise could just hide. `precision` is that of one pixel, at the wavenumbers that data see."""
    return float(_HIDDEN_HEIGHT / np.sqrt(max(precision, _TINY)))


def unit_of_estimate(estimate: Image, hidden: float) -> tuple[float, bool]:
    """The estimate's unit, and whether it stands out of the noise.

    The estimate may have shrunk an object to nothing. So the unit is at least that of one of the `hidden` height.
    """
    unit, least = float(unit_of(estimate)), _SHARE * hidden
    return float(np.copysign(max(abs(unit), least), unit)), abs(unit) > least


def unit_of(media: Media) -> PerMedium:
    """½ √(Σ η⁴ / Σ η²), with the sign of Σ η³. Empty space does not change it, and a blur hardly does."""
    second, third, fourth = (np.sum(np.asarray(media, float) ** power, axis=(-2, -1)) for power in (2, 3, 4))
    return np.asarray(np.copysign(_SHARE * np.sqrt(fourth / np.where(second > 0, second, 1)), third), np.float32)
