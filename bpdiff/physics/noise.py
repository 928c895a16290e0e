"""The paper's noise model, and an estimate of the noise in given data."""

import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_finite, require_integer, require_positive
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.inputs import silent_pairs
from bpdiff.physics.products import gram
from bpdiff.physics.scattering import Scattering, scattering_problems
from bpdiff.physics.standing import solvable
from bpdiff.typing import Data

_QUIET_SHARE = 0.1
_MOST_SOURCES, _MOST_ANTENNAS = 36, 400  # each source costs an eigendecomposition of that size


def add_noise(data: ArrayLike, level: float, *, seed: int = 0, std: ArrayLike | None = None) -> Data:
    """The paper's noise: adds level·σ·N(0, 1) to the real and to the imaginary part of each measured pair.

    Unmeasured pairs stay as they are and do not count in σ. They are those that are NaN, and those that are exactly 0,
    as `simulate` leaves the pairs outside a mask.

    Args:
        data: complex, (..., frequency, receiver, source).
        level: 0.1 is the paper's 10%.
        seed: of the noise.
        std: σ, one value a frequency. By default it is the standard deviation of these data at that frequency.

    Examples:
        >>> noisy = bpdiff.add_noise(np.ones((1, 100, 100), complex), 0.1, std=[2.0])
        >>> print(f"{noisy.real.std():.1f} {noisy.imag.std():.1f}")
        0.2 0.2
    """
    values = np.asarray(data)
    if values.ndim < 3:
        raise BpdiffError(f"The data have shape {values.shape}. Give an array (..., frequency, receiver, source).")
    require_finite("the data", np.where(np.isnan(values), 0, values) if values.dtype.kind in "fc" else values)
    require_positive("The noise level", level, or_zero=True)
    require_integer("seed", seed, 0, 2**63 - 1)
    heard = ~silent_pairs(values)
    scale = level * np.reshape(data_std(np.where(heard, values, np.nan)) if std is None else std, (-1, 1, 1))
    noise = np.random.default_rng(seed).standard_normal((*values.shape, 2), np.float32).view(np.complex64)[..., 0]
    return (values + heard * scale * noise).astype(np.complex64)


def data_std(data: Data, mask: np.ndarray | None = None) -> Float[np.ndarray, " frequency"]:
    """The data's standard deviation at each frequency, pooled over media, measured pairs and both complex parts."""
    kept = np.broadcast_to(True if mask is None else mask, data.shape[-3:])
    by_frequency = (values[..., pairs].ravel() for values, pairs in zip(np.moveaxis(data, -3, 0), kept, strict=True))
    finite = (values[~np.isnan(values)] for values in by_frequency)
    return np.array([np.concatenate([-values.real, values.imag]).std() if values.size else 0.0 for values in finite])


def estimate_noise(data: Data, acquisition: Acquisition) -> Float[np.ndarray, "*batch frequency"]:
    """The root-mean-square modulus of white noise in data, before any fit.

    It is read from the combinations of sources and receivers that a medium on the grid excites least. Where the
    antennas are too few for any to be silent, signal leaks in and this is an upper bound.
    """
    data, acquisition = solvable(acquisition).spread(data), solvable(acquisition).acquisition
    levels = [
        np.sqrt(np.mean(np.abs(quiet(data[..., index, :, :])) ** 2, axis=-1))
        for index, quiet in enumerate(_quiet_parts(acquisition))
    ]
    return np.stack(levels, axis=-1)


@functools.lru_cache(maxsize=3)
def _quiet_parts(acquisition: Acquisition) -> list[Callable[[np.ndarray], np.ndarray]]:
    """For each frequency, a map from (..., receiver, source) to orthonormal combinations that hold little signal."""
    problems = scattering_problems(acquisition, 8, Scattering)
    return [(_quiet_pairs if problem.is_complete else _quiet_receivers)(problem) for problem in problems]


def _quiet_pairs(problem: Scattering) -> Callable[[np.ndarray], np.ndarray]:
    """The map from complete data to the products of a receiver mode and a source mode that media excite least.

    Where the antennas are so many that they have a skeleton, only the first few hundred are used.
    """
    skeletons = problem.receivers, problem.sources
    hearing, sending = (
        fields if weights is None else weights[:_MOST_ANTENNAS] @ fields for weights, fields in skeletons
    )
    receivers, sources = _modes(gram(hearing)), _modes(gram(sending))
    strength = np.abs(receivers @ hearing).astype(float) ** 2 @ np.abs(sources @ sending).T ** 2
    quiet = strength <= np.quantile(strength, _QUIET_SHARE)
    return lambda data: (receivers @ data[..., : len(receivers), : len(sources)] @ sources.T)[..., quiet]


def _quiet_receivers(problem: Scattering) -> Callable[[np.ndarray], np.ndarray]:
    """The map from data to the receiver modes that media excite least, for some of the sources, one at a time.

    It serves where pairs are missing or the receivers move, so that each source has receivers of its own.
    """
    between, weights, taken = gram(problem.sensitivity), problem.receivers.weights, []
    active = np.flatnonzero(problem.measured.any(0))
    for source in active[:: -(-len(active) // _MOST_SOURCES)]:
        some = np.flatnonzero(problem.measured[:, source])[:_MOST_ANTENNAS]
        own = (
            np.eye(len(between))[some] if weights is None else (weights if weights.ndim == 2 else weights[source])[some]
        )
        taken.append((some, source, _modes(own @ between @ own.conj().T)[: math.ceil(_QUIET_SHARE * len(some))].T))
    return lambda data: np.concatenate([data[..., some, source] @ quiet for some, source, quiet in taken], axis=-1)


def _modes(products: np.ndarray) -> np.ndarray:
    """The conjugated eigenvectors of a Gram matrix as rows, in ascending order of their eigenvalues."""
    return np.linalg.eigh(products)[1].conj().T.astype(np.complex64)
