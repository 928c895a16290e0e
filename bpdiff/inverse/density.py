"""Whether a measurement can tell density from speed.

In the Born approximation, a wave of wavenumber k that is turned by the angle θ measures, at |q| = 2k sin(θ/2),

    η̂(q) − (1 − cos θ) ρ̂(q) = η̂(q) − |q|² ρ̂(q) / 2k².

So η and ρ can be told apart only where one q is measured at several frequencies, and not by waves that go nearly
straight through.
"""

import numpy as np
import scipy.ndimage

from bpdiff.inverse.instrument import Unknown
from bpdiff.inverse.request import Request
from bpdiff.physics.acquisition import Acquisition, wavelengths_across
from bpdiff.physics.quantities import seems_to_be_sound
from bpdiff.physics.rays import Rays
from bpdiff.typing import Image, Measurement

_LEAST_SIGNAL = 0.05  # of the data: a model that errs by a percent or two then places a density within a third of η
_CLEAR_RIM = 0.08  # of η's norm: the ringing of a sharp edge has about 0.01
# ‖ρ − 1 − η‖ / ‖η‖, an empirical bound: with 5% noise, nine in ten fits of TE data lie below, and dense discs from 0.5.
_NEAR_TE = 0.2


def tells_density(data: Measurement, acquisition: Acquisition) -> bool:
    return _density_signal(data, acquisition) >= _LEAST_SIGNAL


def _density_signal(data: Measurement, acquisition: Acquisition) -> float:
    """The share of the data's norm by which a density ρ − 1 = η would change them, beyond what another η imitates.

    It is the spread of |q|²/2k² among the pairs that measure one |q|, weighted by their power.
    """
    k = wavelengths_across(acquisition)[:, None, None]
    q = 2 * k * np.abs(np.sin(Rays(acquisition).turns / 2))
    rings = np.rint(q).astype(int)  # the square resolves one cycle across it
    power, falling = np.abs(data.astype(complex)) ** 2, np.broadcast_to(k**-2.0, q.shape)
    totals, sums = (np.bincount(rings.ravel(), weights.ravel()) for weights in (power, power * falling))
    means = np.divide(sums, totals, out=np.zeros_like(sums), where=totals > 0)
    return float(np.sqrt(np.sum(power * (q**2 / 2 * (falling - means[rings])) ** 2) / (power.sum() or np.inf)))


def stands_in_for_te(eta: Image, density: Image | None, acquisition: Acquisition, request: Request) -> bool:
    """True if a density that was freed unasked has come out as 1 + η, and the waves need not be sound.

    TE waves are that special case. A quick fit of the other polarisation finds most such data, but can lose on precise
    ones, where a free density also takes up the grid's error at edges. This check is the reverse: it fails in strong
    noise. `eta` is the change from any background, and the identity holds for the whole medium.
    """
    if density is None or Unknown.DENSITY not in request.optional or seems_to_be_sound(acquisition):
        return False
    whole = eta if request.background is None else eta + request.background.real
    return bool(np.linalg.norm(density - 1 - whole) < _NEAR_TE * np.linalg.norm(whole))


def has_rims(eta: Image, acquisition: Acquisition) -> bool:
    """Whether a clear share of η has the other sign than its mean over about a quarter of the longest wavelength.

    An image that was fitted without a density holds η + Δρ / 2k², so each dense body has such a rim.
    """
    pixels = (acquisition.grid_size - 1) / wavelengths_across(acquisition)[0] / 4
    is_opposed = eta * scipy.ndimage.gaussian_filter(eta, pixels) < 0
    return bool(np.linalg.norm(eta[is_opposed]) > _CLEAR_RIM * np.linalg.norm(eta))
