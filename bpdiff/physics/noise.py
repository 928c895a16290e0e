"""The paper's noise model, and an estimate of the noise in given data."""

import functools

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_finite, require_integer, require_positive
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.scattering import scattering_problems

Data = Complex[np.ndarray, "*batch frequency receiver source"]

_QUIET_SHARE = 0.1


def add_noise(data: ArrayLike, level: float, *, seed: int = 0, std: ArrayLike | None = None) -> Data:
    """Adds level·σ·N(0, 1) to the real and to the imaginary part of data (..., frequency, receiver, source).

    σ is `std`, one value a frequency. By default it is the standard deviation of these data at that frequency.
    """
    values = np.asarray(data)
    require_finite("the data", values)
    require_positive("The noise level", level, or_zero=True)
    require_integer("seed", seed, 0, 2**63 - 1)
    if values.ndim < 3:
        raise BpdiffError(f"The data have shape {values.shape}. Give an array (..., frequency, receiver, source).")
    scale = level * np.reshape(data_std(values) if std is None else std, (-1, 1, 1))
    noise = np.random.default_rng(seed).standard_normal((*values.shape, 2), np.float32).view(np.complex64)[..., 0]
    return (values + scale * noise).astype(np.complex64)


def data_std(data: Data) -> Float[np.ndarray, " frequency"]:
    """Over all media, receivers and sources, and the real and imaginary parts together."""
    by_frequency = np.moveaxis(data, -3, 0).reshape(data.shape[-3], -1)
    return np.concatenate([-by_frequency.real, by_frequency.imag], axis=1).std(axis=1)


def estimate_noise(data: Data, acquisition: Acquisition) -> Float[np.ndarray, "*batch frequency"]:
    """The root-mean-square modulus of white noise in data, or in a residual of them.

    It is read from the combinations of sources and receivers that a medium on the grid excites least. Where the
    antennas are too few for any to be silent, signal leaks in and this is an upper bound.
    """
    levels = [
        np.sqrt(np.mean(np.abs((receivers @ data[..., index, :, :] @ sources.T)[..., quiet]) ** 2, axis=-1))
        for index, (receivers, sources, quiet) in enumerate(_quiet_modes(acquisition))
    ]
    return np.stack(levels, axis=-1)


@functools.lru_cache(maxsize=3)
def _quiet_modes(acquisition: Acquisition) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    def modes(fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors = np.linalg.eigh(fields.astype(complex) @ fields.conj().T)[1].conj().T.astype(np.complex64)
        return vectors, np.abs(vectors @ fields).astype(float) ** 2

    result = []
    for problem in scattering_problems(acquisition, 8):
        (receivers, receiver_power), (sources, source_power) = modes(problem.sensitivity), modes(problem.incident)
        strength = receiver_power @ source_power.T
        result.append((receivers, sources, strength <= np.quantile(strength, _QUIET_SHARE)))
    return result
