"""The fixed work between the data and a latent's trainable part, and the statistics that normalise both ends."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from bpdiff.errors import BpdiffError
from bpdiff.inversion import evidence
from bpdiff.physics import symmetry
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.back_projection import back_projections
from bpdiff.physics.linearisation import about_empty_space
from bpdiff.physics.threads import in_parallel

Data = Complex[np.ndarray, "batch frequency receiver source"]
Inputs = Float[np.ndarray, "batch channel ..."]


def _authors_layout(data: Data, acquisition: Acquisition) -> Inputs:
    return np.stack([-data.real, data.imag], axis=-1).swapaxes(2, 3)


def _transform_data(inputs: np.ndarray, index: int) -> np.ndarray:
    order = symmetry.ring_order(inputs.shape[1], index)
    return inputs[:, order][:, :, order]


def _back_projections(data: Data, acquisition: Acquisition) -> Inputs:
    images = back_projections(data, acquisition)
    return np.concatenate([images.real, images.imag], axis=1).astype(np.float32)


def _evidence(data: Data, acquisition: Acquisition) -> Inputs:
    about_empty_space(acquisition)  # once, and not once a thread
    return np.stack(in_parallel(lambda one: evidence.gather(one, acquisition), data))


class InputKind(NamedTuple):
    prepare: Callable[[Data, Acquisition], Inputs]
    transform: Callable[[np.ndarray, int], np.ndarray]  # one medium's inputs under a symmetry of the square
    costly: bool  # so that training computes them once and keeps them


INPUT_KINDS = {
    "data": InputKind(_authors_layout, _transform_data, costly=False),
    "fbp": InputKind(_back_projections, symmetry.transform_image, costly=True),
    "evidence": InputKind(_evidence, symmetry.transform_image, costly=True),
}


@dataclasses.dataclass(frozen=True)
class Statistics:
    """Networks see (blurred medium − eta_mean) / eta_std and (inputs − input_mean) / input_std."""

    eta_mean: Float[np.ndarray, "y x"]
    eta_std: Float[np.ndarray, ""]
    input_mean: Float[np.ndarray, " channel"]
    input_std: Float[np.ndarray, " channel"]

    def normalise_inputs(self, inputs: Inputs) -> Inputs:
        shape = (-1, *[1] * (inputs.ndim - 2))
        return (inputs - self.input_mean.reshape(shape)) / self.input_std.reshape(shape)

    def normalise_media(self, media: np.ndarray) -> np.ndarray:
        return (media - self.eta_mean) / self.eta_std

    def restore_media(self, normalised: np.ndarray) -> np.ndarray:
        return normalised * self.eta_std + self.eta_mean

    @classmethod
    def identity(cls, grid_size: int) -> "Statistics":
        """Deterministic models normalise nothing, and evidence brings its own unit."""
        return cls._single(np.zeros((grid_size, grid_size)), 1, [0], [1])

    @classmethod
    def measure(cls, batches: Iterable[tuple[Inputs, np.ndarray]]) -> "Statistics":
        """From batches of inputs and blurred media, in one pass."""
        count, sums = 0, [0.0] * 4
        for inputs, media in batches:
            flat, images = inputs.reshape(*inputs.shape[:2], -1).astype(float), media.astype(float)
            terms = (images, images**2, flat.mean(2), (flat**2).mean(2))
            count, sums = count + len(media), [total + term.sum(0) for total, term in zip(sums, terms, strict=True)]
        eta_mean, eta_square, mean, square = (np.divide(total, count) for total in sums)
        eta_variance = np.mean(eta_square - eta_mean**2)
        if not (eta_variance > 1e-12 * np.mean(eta_square) and np.all(square > mean**2)):
            raise BpdiffError(
                f"The {count} media do not vary, so they give no statistics. Use more, and varied, media."
            )
        return cls._single(eta_mean, np.sqrt(eta_variance), mean, np.sqrt(square - mean**2))

    @classmethod
    def read(cls, group: Any) -> "Statistics":
        """From an HDF5 group with one dataset a field."""
        return cls._single(*(group[field.name][()] for field in dataclasses.fields(cls)))

    @classmethod
    def _single(cls, *values: object) -> "Statistics":
        return cls(*(np.asarray(value, np.float32) for value in values))
