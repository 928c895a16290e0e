"""How weak an object an experiment can detect."""

import math

import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Float
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_positive
from bpdiff.inverse.noise import checked_std
from bpdiff.physics.acquisition import Acquisition, require_plane
from bpdiff.physics.born import Born
from bpdiff.physics.detector import real_numbers_a_datum
from bpdiff.physics.equations.scalar import REAL
from bpdiff.physics.jacobian import FrequencyJacobian
from bpdiff.progress import progress_bar
from bpdiff.typing import Image

_DEVIATIONS = 3  # the usual definition of a detection limit: noise alone exceeds it once in 370 times
_RECEIVERS_AT_ONCE = 32  # whose images are held, however many there are


def detection_limit(
    acquisition: Acquisition, *, noise: ArrayLike, radius: float, background: ArrayLike | None = None
) -> Image:
    """For a disc centred at each pixel, the least contrast that shows in the data at three standard deviations.

        limit = 3 / √(2 Σ |J disc|² / noise²)

    J is the derivative of the data at the `background`, and the sum is over all data. This is the best that any method
    can do: it is the matched filter, which knows the rig, the background, and the disc's place and size. A disc at the
    limit exceeds the 3σ in half of all measurements, and one at twice the limit in 99.9%.

    The limit is to first order in the contrast, so it holds for either sign, while it is small beside 1 and the disc
    delays a wave by much less than a period. Of a disc at the square's edge, only the part inside counts.

    Args:
        acquisition: the rig, and the grid of the image.
        noise: √E|n|², broadcast to the data (frequency, receiver, source), and infinite to leave a datum out.
        radius: of the disc, in the acquisition's unit of length. It may be smaller than a pixel.
        background: the known medium (y, x) to which the disc's contrast is added; empty space by default.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> small, large = (bpdiff.detection_limit(ring, noise=1e-3, radius=r) for r in (0.01, 0.02))
        >>> print(small.shape, f"{small[8, 8] / large[8, 8]:.0f}")
        (16, 16) 4
    """
    require_plane(acquisition, "detection_limit", "For a ball, take 3 / √(2 Σ |Born(acquisition)(ball) / noise|²).")
    require_positive("radius", radius)
    if 2 * radius > acquisition.width:
        raise BpdiffError(
            f"A disc of radius {radius:g} does not fit in the square of width {acquisition.width:g}. Give the radius "
            "in the same unit as the width."
        )
    std = checked_std(noise, np.ones(acquisition.data_shape, np.complex64), acquisition)
    # The weights are scaled to 1 at most, so that single precision serves data in any unit.
    jacobian = Born(acquisition, background=background).jacobian([REAL], std.min() / std)
    disc = _disc_spectrum(acquisition.grid_size, radius / acquisition.grid.spacing)
    energy, sources = np.zeros(acquisition.grid.shape), acquisition.data_shape[2]
    with progress_bar("Detection limit", len(std) * sources, "sources") as bar:
        for at_frequency in jacobian.frequencies:
            for source in range(sources):
                energy += _energy_of_discs(at_frequency, source, disc)
                bar.update()
    with np.errstate(divide="ignore"):
        return (_DEVIATIONS * std.min() / np.sqrt(real_numbers_a_datum(acquisition) * energy)).astype(np.float32)


def _disc_spectrum(n: int, radius: float) -> Float[np.ndarray, "padded padded"]:
    """The Fourier transform 2πr J₁(kr)/k = πr² (J₀ + J₂)(kr) of a disc, on a grid so wide that none wraps around."""
    wavenumbers = 2 * np.pi * scipy.fft.fftfreq(scipy.fft.next_fast_len(n + math.ceil(radius) + 1))
    phases = radius * np.hypot(wavenumbers, wavenumbers[:, None])
    return (np.pi * radius**2 * (scipy.special.j0(phases) + scipy.special.jv(2, phases))).astype(np.float32)


def _energy_of_discs(jacobian: FrequencyJacobian, source: int, disc: Float[np.ndarray, "padded padded"]) -> Image:
    """Σ_r |J disc|² for one source. For the discs at all pixels, a datum is its row of J convolved with one disc."""
    heard, energy = np.flatnonzero(jacobian.weights[:, source]), 0.0
    for start in range(0, len(heard), _RECEIVERS_AT_ONCE):
        rows = jacobian.rows(heard[start : start + _RECEIVERS_AT_ONCE], source)[:, 0]
        data = scipy.fft.ifft2(disc * scipy.fft.fft2(rows, disc.shape))[:, : rows.shape[1], : rows.shape[2]]
        energy += np.sum(np.abs(data).astype(float) ** 2, axis=0)
    return np.asarray(energy)
