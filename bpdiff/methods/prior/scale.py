"""The unit of a prior's variable: η = unit · x."""

from typing import NamedTuple

import numpy as np

from bpdiff.typing import Image, Media, PerMedium

_SHARE = 0.5  # of the scatterers' height: x then has about unit variance where they fill a quarter of the image
_HIDDEN_HEIGHT = 0.3  # of one pixel's noise: three standard deviations of the mean over a hundred pixels
_TINY = 1e-30

_GUESSED = (
    "The fit cannot tell an object from the noise, so the prior's contrast is a guess. A weak object may be missing "
    "from the samples, and lie far outside their error bars. Average more measurements, or add antennas."
)


class Scaled(NamedTuple):
    """A prior's conditions, for a batch. The network sees none of them.

    Attributes:
        zeros: in the shape of the media, (medium, y, x).
        unit: (medium,).
    """

    zeros: Media
    unit: PerMedium


def unit_of_estimate(estimate: Image, precision: float, explains_data: bool) -> tuple[float, tuple[str, ...]]:
    """The estimate's unit, and a warning if the noise hides it.

    The estimate may have shrunk an object to nothing. So the unit is no smaller than that of one which the noise could
    just hide, but that is a guess. `precision` is that of one pixel, at the wavenumbers that the data see. With
    few antennas an estimate may also consist of fitted noise, so its unit is a guess too unless it `explains_data`.
    """
    unit, hidden = float(unit_of(estimate)), _SHARE * _HIDDEN_HEIGHT / np.sqrt(max(precision, _TINY))
    is_measured = explains_data and abs(unit) > hidden
    return float(np.copysign(max(abs(unit), hidden), unit)), () if is_measured else (_GUESSED,)


def unit_of(media: Media) -> PerMedium:
    """½ √(Σ η⁴ / Σ η²), with the sign of Σ η³. Empty space does not change it, and a blur hardly does."""
    second, third, fourth = (np.sum(np.asarray(media, float) ** power, axis=(-2, -1)) for power in (2, 3, 4))
    return np.asarray(np.copysign(_SHARE * np.sqrt(fourth / np.where(second > 0, second, 1)), third), np.float32)
