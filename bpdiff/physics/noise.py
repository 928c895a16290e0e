"""The paper's way to add noise to data."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_finite, require_integer, require_positive
from bpdiff.physics.inputs import zero_pairs
from bpdiff.physics.intensities import Intensities, never_zero
from bpdiff.typing import Data


def add_noise(data: Any, level: float, *, seed: int = 0, std: ArrayLike | None = None) -> Any:
    """The paper's noise: adds level·σ·N(0, 1) to the real and to the imaginary part of each measured pair.

    Unmeasured pairs stay as they are and do not count in σ. They are those that are NaN, and those that are exactly 0,
    as `simulate` leaves the pairs outside a mask.

    Args:
        data: complex, (..., frequency, receiver, source). Of `Intensities`, |u_total / u_incident| − 1 gets it,
            and each view of a sinogram then has its own σ.
        level: 0.1 is the paper's 10%.
        seed: of the noise.
        std: σ, one value a frequency. By default it is the standard deviation of these data at that frequency.

    Examples:
        >>> noisy = bpdiff.add_noise(np.ones((1, 100, 100), complex), 0.1, std=[2.0])
        >>> print(f"{noisy.real.std():.1f} {noisy.imag.std():.1f}")
        0.2 0.2
    """
    if isinstance(data, Intensities):
        changes = np.atleast_3d(never_zero(data.amplitudes() - 1)) * (1 + 1j)
        ratios = 1 + add_noise(changes, level, seed=seed, std=std).real.reshape(np.shape(data.total))
        return Intensities(ratios**2 * data.incident, data.incident)
    values = np.asarray(data)
    if values.ndim < 3:
        raise BpdiffError(f"The data have shape {values.shape}. Give an array (..., frequency, receiver, source).")
    require_finite("the data", np.where(np.isnan(values), 0, values) if values.dtype.kind in "fc" else values)
    require_positive("The noise level", level, or_zero=True)
    require_integer("seed", seed, 0, 2**63 - 1)
    if std is not None and np.size(std) not in (1, values.shape[-3]):
        raise BpdiffError(f"std has {np.size(std)} values. Give one for each of the {values.shape[-3]} frequencies.")
    heard = ~zero_pairs(values)
    scale = level * np.reshape(data_std(np.where(heard, values, np.nan)) if std is None else std, (-1, 1, 1))
    noise = np.random.default_rng(seed).standard_normal((*values.shape, 2), np.float32).view(np.complex64)[..., 0]
    return (values + heard * scale * noise).astype(np.complex64)


def data_std(data: Data, mask: np.ndarray | None = None) -> Float[np.ndarray, " frequency"]:
    """The data's standard deviation at each frequency, pooled over media, measured pairs and both complex parts."""
    kept = np.broadcast_to(True if mask is None else mask, data.shape[-3:])
    by_frequency = (values[..., pairs].ravel() for values, pairs in zip(np.moveaxis(data, -3, 0), kept, strict=True))
    finite = (values[~np.isnan(values)] for values in by_frequency)
    return np.array([np.concatenate([-values.real, values.imag]).std() if values.size else 0.0 for values in finite])
