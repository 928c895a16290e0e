"""Data of many media, read a few at a time from wherever they are kept."""

import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import ArrayLike

from bpdiff.errors import ONLY_REAL_MEDIA, BpdiffError, all_finite, require_finite, require_integer
from bpdiff.physics.acquisition import Acquisition, at_frequencies, measured, require_plane
from bpdiff.physics.inputs import checked_media, with_gaps, zero_pairs
from bpdiff.physics.intensities import Intensities
from bpdiff.physics.materials import contrast_at, loss_factor
from bpdiff.physics.noise import add_noise, data_std

Indices = Sequence[int] | np.ndarray
Reader = Callable[[Indices], np.ndarray]

_MEDIA_FOR_STD = 128
_SCORE_VOLUMES = "Score volumes with metrics.rrmse and metrics.coverage, and dimensions=3."


@dataclasses.dataclass(frozen=True)
class Measurements:
    name: str
    acquisition: Acquisition
    count: int
    read_data: Reader
    read_media: Reader | None = None
    notes: tuple[str, ...] = ()  # what its reader chose or left out, for the user
    shares_pairs: bool = True  # whether every medium has all the acquisition's pairs. One that it lacks is 0

    def data(self, indices: Indices) -> Complex[np.ndarray, "medium frequency receiver source"]:
        values = self.read_data(indices).astype(np.complex64, copy=False)
        if self.acquisition.mask is not None:
            values = np.where(measured(self.acquisition), values, 0)
        if not all_finite(values):
            for index, medium in zip(indices, values, strict=True):
                require_finite(f"the data of medium {index} in {self.name}", medium)
        return values

    def require_readable(self) -> None:
        """Reads all the data once, so that a fault in the last medium shows before the work on the first."""
        for rows in self.chunks():
            self.data(rows)

    def digest(self) -> str:
        """The SHA-256 of all the data and media as they are read, whatever files hold them."""
        content = hashlib.sha256()
        for rows in self.chunks():
            content.update(self.data(rows).tobytes() + self.contrasts(rows).tobytes())
        return content.hexdigest()

    def media(self, indices: Indices) -> Float[np.ndarray, "medium y x"]:
        """The true media for training and scoring, which must be real."""
        require_plane(self.acquisition, "Scoring a model", _SCORE_VOLUMES)
        if np.iscomplexobj(values := self.contrasts(indices)):
            raise BpdiffError(f"{self.name}: {ONLY_REAL_MEDIA}")
        return values

    def contrasts(self, indices: Indices) -> Inexact[np.ndarray, "medium *z y x"]:
        """The true media, which may absorb."""
        if self.read_media is None:
            raise BpdiffError(
                f"{self.name} holds no true media, which are needed here. Add them (eta.h5 beside the authors' "
                "scatter.h5, or an array `eta`), or use `bpdiff sample`, which needs none."
            )
        values = self.read_media(indices)
        require_finite(f"the media in {self.name}", values)
        return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)

    def first_media(self, count: int) -> list[np.ndarray | None]:
        """The truth of the first media, or None for each where it is unknown."""
        indices = range(min(count, self.count))
        return [*self.contrasts(indices)] if self.read_media else [None] * len(indices)

    def chunks(self, size: int = 8) -> Iterator[range]:
        return (range(start, min(start + size, self.count)) for start in range(0, self.count, size))

    def first(self, count: int | None) -> "Measurements":
        if count is None:
            return self
        require_integer("The number of media", count)
        return dataclasses.replace(self, count=min(count, self.count))

    def after(self, start: int) -> "Measurements":
        def shifted(read: Reader) -> Reader:
            return lambda indices: read(np.asarray(indices) + start)

        media = self.read_media and shifted(self.read_media)
        return dataclasses.replace(self, count=self.count - start, read_data=shifted(self.read_data), read_media=media)

    def at_frequencies(self, kept: list[int]) -> "Measurements":
        if kept == list(range(len(self.acquisition.frequencies))):
            return self
        acquisition = at_frequencies(self.acquisition, kept)

        def contrasts(indices: Indices) -> np.ndarray:
            """The media's η at the new lowest frequency, since η always refers to the lowest."""
            return contrast_at(self.contrasts(indices), loss_factor(self.acquisition, acquisition.frequencies[0]))

        return dataclasses.replace(
            self,
            acquisition=acquisition,
            read_data=lambda rows: self.read_data(rows)[:, kept],
            read_media=self.read_media and contrasts,
        )

    def require_shared_pairs(self) -> None:
        if not self.shares_pairs:
            raise BpdiffError(
                f"{self.name} has media that lack pairs, which are NaN or exactly 0 there. Training, and a model "
                "that is tied to one acquisition, need all pairs of all media. Leave those media out, or use the "
                "shipped model 'general', which takes any."
            )

    def recorded_by(self, wanted: Acquisition) -> "Measurements":
        """These data at the frequencies of `wanted`, which must agree with them in all else that they state."""
        self.require_shared_pairs()
        have = self.acquisition
        if set(wanted.frequencies) <= set(have.frequencies):
            chosen = self.at_frequencies([have.frequencies.index(frequency) for frequency in wanted.frequencies])
            unit, polarisation = wanted.length_unit, have.polarisation or wanted.polarisation
            if dataclasses.replace(chosen.acquisition, length_unit=unit, polarisation=polarisation) == wanted:
                if polarisation != have.polarisation:
                    warnings.warn(
                        f"{self.name} states no polarisation, and gets the model's, {polarisation}.", stacklevel=2
                    )
                return dataclasses.replace(
                    chosen, acquisition=dataclasses.replace(chosen.acquisition, polarisation=polarisation)
                )
        elsewhere = " with its antennas elsewhere" if repr(have) == repr(wanted) else ""
        raise BpdiffError(
            f"{self.name} was recorded with {have}, and the model is tied to {wanted}{elsewhere}. "
            "Use the shipped model 'general', which takes any acquisition, or train a model on this one."
        )

    def data_std(self) -> Float[np.ndarray, " frequency"]:
        """The standard deviation of the first media's data at each frequency. The paper's noise is relative to it."""
        data = self.data(range(min(self.count, _MEDIA_FOR_STD)))
        return data_std(np.where(zero_pairs(data), np.nan, data), measured(self.acquisition))

    def with_noise(self, level: float, seed: int) -> "Measurements":
        """These measurements with the paper's noise added. A medium gets the same noise each time that it is read."""
        if level == 0:
            return self
        mask, std = measured(self.acquisition), self.data_std()

        def read(indices: Indices) -> np.ndarray:
            pairs = zip(indices, self.data(indices), strict=True)
            noisy = [add_noise(data, level, seed=(seed << 32) + int(index), std=std) for index, data in pairs]
            return mask * np.stack(noisy)

        return dataclasses.replace(self, read_data=read)


def in_memory(
    name: str, acquisition: Acquisition, data: np.ndarray, media: np.ndarray | None = None, notes: tuple[str, ...] = ()
) -> Measurements:
    read_media = None if media is None else lambda indices: media[list(indices)]
    mask = measured(acquisition)
    shares_pairs = not any((zero_pairs(one) & mask).any() for one in data)
    return Measurements(name, acquisition, len(data), lambda rows: data[list(rows)], read_media, notes, shares_pairs)


def paired(eta: ArrayLike, data: ArrayLike | Intensities, acquisition: Acquisition) -> Measurements:
    """A user's media with their data, checked."""
    require_plane(acquisition, "Training or scoring a model", _SCORE_VOLUMES)
    if np.iscomplexobj(eta) and not isinstance(data, Intensities) and not np.iscomplexobj(data):
        raise BpdiffError("The media are complex and the data real, so they seem swapped. Check their order.")
    values, acquisition = with_gaps(data, acquisition)
    media = checked_media(eta, acquisition)
    if media.shape[:-2] != values.shape[:-3]:
        raise BpdiffError(
            f"The media have shape {media.shape} and the data {values.shape}. Give one measurement for each medium."
        )
    flat = values.reshape(-1, *acquisition.data_shape), media.reshape(-1, *media.shape[-2:])
    return in_memory("The data", acquisition, *flat)
