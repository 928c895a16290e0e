"""The means and standard deviations of a training set, which normalise both ends of the networks."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from bpdiff.errors import BpdiffError

_LEAST_VARIANCE = 1e-12  # of the mean square: any less is rounding


@dataclasses.dataclass(frozen=True)
class Statistics:
    """Networks see (medium − eta_mean) / eta_std and (inputs − input_mean) / input_std.

    Inputs are complex data (batch, frequency, receiver, source), with one mean and deviation a frequency, or images
    (batch, y, x, channel), with one a channel. For data, those are taken over the real and the imaginary part of the
    authors' X = −conj(Λ)ᵀ together, as the published weights need.
    """

    eta_mean: Float[np.ndarray, "y x"]
    eta_std: Float[np.ndarray, ""]
    input_mean: Float[np.ndarray, " channel"]
    input_std: Float[np.ndarray, " channel"]

    def normalise_inputs(self, inputs: Any) -> Any:
        """The inputs may be NumPy's or JAX's."""
        if np.iscomplexobj(inputs):
            return (inputs - (-1 + 1j) * self.input_mean[:, None, None]) * (1 / self.input_std[:, None, None])
        return (inputs - self.input_mean) / self.input_std

    def uncentred(self) -> "Statistics":
        """Statistics with the same scales and means of 0, so that empty space and its data stay 0."""
        return dataclasses.replace(self, eta_mean=0 * self.eta_mean, input_mean=0 * self.input_mean)

    @classmethod
    def identity(cls, grid_size: int) -> "Statistics":
        return cls._single(np.zeros((grid_size, grid_size)), 1, [0], [1])

    @classmethod
    def measure(cls, batches: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Statistics":
        """The statistics of batches of inputs and media, found in one pass."""
        count, sums = 0, [0.0] * 4
        for inputs, media in batches:
            values, images = _by_channel(inputs).astype(float), media.astype(float)
            terms = (images, images**2, values.mean(2), (values**2).mean(2))
            count, sums = count + len(media), [total + term.sum(0) for total, term in zip(sums, terms, strict=True)]
        eta_mean, eta_square, mean, square = (np.divide(total, count) for total in sums)
        eta_variance = np.mean(eta_square - eta_mean**2)
        if not (eta_variance > _LEAST_VARIANCE * np.mean(eta_square) and np.all(square > mean**2)):
            raise BpdiffError(
                f"The {count} media do not vary, so they give no statistics. Use more, and varied, media."
            )
        return cls._single(eta_mean, np.sqrt(eta_variance), mean, np.sqrt(square - mean**2))

    @classmethod
    def read(cls, group: Any) -> "Statistics":
        """Reads them from an HDF5 group that has one dataset for each field."""
        return cls._single(*(group[field.name][()] for field in dataclasses.fields(cls)))

    @classmethod
    def _single(cls, *values: object) -> "Statistics":
        return cls(*(np.asarray(value, np.float32) for value in values))


def _by_channel(inputs: np.ndarray) -> Float[np.ndarray, "batch channel value"]:
    parts = np.stack([-inputs.real, inputs.imag], axis=-1) if np.iscomplexobj(inputs) else np.moveaxis(inputs, -1, 1)
    return parts.reshape(*parts.shape[:2], -1)
