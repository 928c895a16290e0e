"""The unit of a prior's variable: η = unit · x."""

from typing import Any, NamedTuple

import numpy as np

from bpdiff.typing import Image, Media, PerMedium

_SHARE = 0.5  # of the scatterers' height: x then has about unit variance where they fill a quarter of the image
_HIDDEN_HEIGHT = 0.3  # of one pixel's noise: three standard deviations of the mean over a hundred pixels
_TINY = 1e-30


class Scaled(NamedTuple):
    """A prior's conditions, for a batch. The network sees none of them.

    Attributes:
        estimate: what Gauss–Newton finds, (medium, y, x).
        unit: (medium,).
        likelihoods: a `Likelihood` for each measurement, or None where there are no data.
    """

    estimate: Media
    unit: PerMedium
    likelihoods: Any = None


def unit_of_estimate(estimate: Image, precision: float) -> float:
    """No smaller than that of an object which the noise could hide, since the estimate may have shrunk one to nothing.

    `precision` is that of one pixel, at the wavenumbers that the data see.
    """
    unit, hidden = float(unit_of(estimate)), _SHARE * _HIDDEN_HEIGHT / np.sqrt(max(precision, _TINY))
    return float(np.copysign(max(abs(unit), hidden), unit))


def unit_of(media: Media) -> PerMedium:
    """½ √(Σ η⁴ / Σ η²), with the sign of Σ η³. Empty space does not change it, and a blur hardly does."""
    second, third, fourth = (np.sum(np.asarray(media, float) ** power, axis=(-2, -1)) for power in (2, 3, 4))
    return np.asarray(np.copysign(_SHARE * np.sqrt(fourth / np.where(second > 0, second, 1)), third), np.float32)
