"""Whether data have a scale that some medium in the imaged square could give, with sources of unit strength.

Both limits are orders of magnitude from the geometry alone, so they need no solve, and catch gross errors only.
"""

import numpy as np
import scipy.spatial
from jaxtyping import Complex, Float

from bpdiff.physics.acquisition import Acquisition, is_relative, is_volume, measured, wavenumbers
from bpdiff.physics.antennas import pixel_positions, receiver_points, source_points, unit_source_field
from bpdiff.physics.products import energy
from bpdiff.typing import Measurement

_MARGIN = 2  # on the largest field, for noise and for antennas close to the medium
_FAINT_CONTRAST, _SMALL = 1e-3, 0.01  # of the faintest medium, whose size is a share of the width
_SAMPLES = 8  # points a side at which the antennas' fields are averaged over the square
_REMEDY = (
    "Give the scattered field (total less incident) of sources of unit strength, which bpdiff makes from raw total "
    "fields. Otherwise gauss_newton has to estimate a gain for each frequency. Check also that width, positions, "
    "frequencies and wave_speed share their units."
)


def implausible_scale(data: Measurement, acquisition: Acquisition) -> str | None:
    """A message with the remedy if the data are far too large or too small for any medium, and otherwise None.

    Let u be the sources' field on the square, and g the field that a unit line source there gives at the receivers.
    The square holds about N = 2ka + 3 cylindrical harmonics, where a is half its diagonal. A passive medium scatters
    each with a coefficient of at most 1, so |Λ| ≲ 4 N |u| |g|. A faint, small one gives |Λ| ≈ k² |u| |g| ∫η.
    In a cube, N²/4 spherical harmonics give |Λ| ≲ π N² |u| |g| / k.
    """
    if not data.any():
        return "The data are all zero, so nothing scatters. Check that the file holds the scattered field."
    if is_relative(acquisition):
        return None
    pairs = measured(acquisition)
    amplitudes = np.sqrt([energy(values) for values in data] / pairs.sum((1, 2)))
    k = wavenumbers(acquisition)
    coupling = _source_amplitudes(acquisition, k) * _receiver_amplitudes(acquisition, k)
    dimensions = acquisition.grid.dimensions
    across = np.sqrt(dimensions) * k.real * acquisition.width + 3
    scattering = np.pi * across**2 / k.real if is_volume(acquisition) else 4 * across
    # The exponential is for a clear target in a lossy bath.
    largest = scattering * coupling * np.exp(np.sqrt(dimensions) * k.imag * acquisition.width)
    smallest = k.real**2 * coupling * _FAINT_CONTRAST * (_SMALL * acquisition.width) ** dimensions

    # A few wild values do not move a quartile.
    typical = np.array([np.quantile(np.abs(values[heard]), 0.75) for values, heard in zip(data, pairs, strict=True)])
    worst = np.argmax(typical / largest)
    if typical[worst] > _MARGIN * largest[worst]:
        return (
            f"The data are too large: a quarter of them exceed {typical[worst]:.2g} at frequency "
            f"{acquisition.frequencies[worst]:g}, and no passive medium in this square gives much more than "
            f"{largest[worst]:.2g}. {_REMEDY}"
        )
    # A smooth medium may hardly scatter at some frequencies, so all must be too small.
    best = np.argmax(amplitudes / smallest)
    if amplitudes[best] < smallest[best]:
        return (
            f"The data are too small: their root mean square is {amplitudes[best]:.2g} at frequency "
            f"{acquisition.frequencies[best]:g}, and even a contrast of 0.001 in a hundredth of the square's width "
            f"gives about {smallest[best]:.2g}. {_REMEDY}"
        )
    return None


def _source_amplitudes(
    acquisition: Acquisition, k: Complex[np.ndarray, " frequency"]
) -> Float[np.ndarray, " frequency"]:
    """The typical modulus |u| of a source's field on the square, which is 1 for plane waves."""
    if acquisition.source_kind == "plane":
        return np.ones(len(k))
    return _amplitudes_on_grid(source_points(acquisition), acquisition, k)


def _receiver_amplitudes(
    acquisition: Acquisition, k: Complex[np.ndarray, " frequency"]
) -> Float[np.ndarray, " frequency"]:
    """The typical modulus |g| of the Green's function from the square to a receiver.

    In the far field it is 1/√(8πk), or 1/4π in a volume.
    """
    if acquisition.receiver_kind == "far":
        return np.full(len(k), 1 / (4 * np.pi)) if is_volume(acquisition) else 1 / np.sqrt(8 * np.pi * np.abs(k))
    return _amplitudes_on_grid(receiver_points(acquisition), acquisition, k)


def _amplitudes_on_grid(
    antennas: np.ndarray, acquisition: Acquisition, k: Complex[np.ndarray, " frequency"]
) -> Float[np.ndarray, " frequency"]:
    """The root mean square of the Green's function, over the distances from the antennas to the points of the grid."""
    centres = (1 - 1 / _SAMPLES) * pixel_positions(_SAMPLES, dimensions=antennas.shape[-1]).T
    distances = scipy.spatial.distance.cdist(antennas.reshape(-1, centres.shape[1]), centres).clip(0.5 / _SAMPLES)
    # A few quantiles stand for all the distances, so the cost does not grow with antennas times frequencies.
    typical = np.quantile(distances, (np.arange(64) + 0.5) / 64)
    fields = np.array([unit_source_field(typical, acquisition, omega) for omega in k * acquisition.width])
    return np.sqrt(np.mean(np.abs(fields) ** 2, axis=1))
