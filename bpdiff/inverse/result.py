"""What a `Reconstruction` and a `Posterior` share: the fit of each medium, its residual, and the one verdict."""

import abc
import dataclasses
import functools
import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from bpdiff.errors import BpdiffError, require_integer
from bpdiff.inverse.fit import Fault, Fit, Gains, Residual
from bpdiff.inverse.reading import Reading
from bpdiff.metrics.pointwise import relative_misfit
from bpdiff.physics.acquisition import Acquisition, at_speed, other_time_convention
from bpdiff.physics.inputs import checked_image
from bpdiff.physics.quantities import PROPERTIES, Properties
from bpdiff.typing import Data, Image, Media

Reasons = Sequence[Sequence[str]]  # for each medium of a batch, the reasons not to trust it

_MOST_NAMED = 10  # media, in one warning


class NoSuchMediumError(BpdiffError, IndexError):
    """An index that chooses no medium of a result."""


class Result(Properties, abc.ABC):
    """A result for one medium or a batch. It is `trusted` exactly where it has no `warnings`.

    `fits` has an entry for each medium, in the order of a flattened batch.
    """

    def __init__(self, fits: tuple[Fit, ...], data: Data, acquisition: Acquisition) -> None:
        self.fits, self.data, self.acquisition = fits, data, as_decided(acquisition, fits)
        self._stated_acquisition = acquisition

    def __getitem__(self, index: Any) -> Self:
        """The result of one medium of a batch, or of several. It is indexed as an array of the batch's shape is."""
        try:
            places = np.arange(len(self.fits)).reshape(self.batch_shape)[index]
        except IndexError:
            held = f"a batch of shape {self.batch_shape}" if self.batch_shape else "one medium, and no batch"
            raise NoSuchMediumError(
                f"This result holds {held}, so it has no medium {index!r:.40}. To choose a pixel or a sample, index "
                "one of its arrays instead."
            ) from None
        if not places.size:
            raise NoSuchMediumError(f"The index {index!r:.40} chooses none of the {len(self.fits)} media. Choose one.")
        return self._of_media(places.ravel().tolist(), self._flat(self.data)[places])

    def __iter__(self) -> Iterator[Self]:
        """The results along the first axis of a batch."""
        if not self.batch_shape:
            raise TypeError("This result holds one medium, and no batch to iterate over.")
        return (self[index] for index in range(self.batch_shape[0]))

    @abc.abstractmethod
    def _of_media(self, places: Sequence[int], data: Data) -> Self:
        """The result of the media at these places of the flattened batch, whose `data` give it its shape."""

    @property
    @abc.abstractmethod
    def _medium(self) -> Media:
        """The one estimate of Re η whose data are compared with the measured ones."""

    @abc.abstractmethod
    def summary(self, index: int, truth: Image | None) -> list[str]:
        """The lines that a command prints for one medium of a flat batch."""

    @abc.abstractmethod
    def plot(self, truth: Any = None, *, index: int = 0, ax: Any = None) -> Any: ...

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, which count the media."""
        return self.data.shape[:-3]

    @property
    def reasons(self) -> Reasons:
        """The `warnings` of each medium by itself, in the order of a flattened batch."""
        return [fit.warnings for fit in self.fits]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons not to trust the result. In a batch, each starts with the numbers of its media."""
        return tuple(warnings_of(self.reasons))

    @property
    def trusted(self) -> Bool[np.ndarray, "*batch"]:
        """Whether a medium has no warning, (...)."""
        return self._stacked([not reasons for reasons in self.reasons])

    @property
    def reports(self) -> tuple[str, ...]:
        """For each medium, in a line, how its fit ended, what the data decided, and what else was found."""
        return tuple("; ".join(filter(None, (fit.report, *fit.notes))) for fit in self.fits)

    @functools.cached_property
    def gains(self) -> Gains:
        """What self-calibration found."""
        return Gains(*map(self._stacked, zip(*(fit.gains for fit in self.fits), strict=True)))

    @property
    def faults(self) -> tuple[tuple[Fault, ...], ...]:
        """For each medium, the antennas that are noisy, dead, inverted or exchanged. The result allows for them."""
        return tuple(fit.faults for fit in self.fits)

    @property
    def tells_density(self) -> Bool[np.ndarray, "*batch"]:
        """Whether the method and the data could tell a density from η, (...). Transmission alone cannot."""
        return self._stacked([fit.tells_density for fit in self.fits])

    @functools.cached_property
    def misfit(self) -> Float[np.ndarray, "*batch frequency"]:
        """‖predicted − data‖ / ‖data‖, (..., frequency), with the absorption and the instrument that were found."""
        return relative_misfit(self._prediction, self.data)

    def predicted(self, media: np.ndarray) -> Data:
        """The data of one medium a measurement, with all else that its fit has found."""
        each = zip(self.fits, media.reshape(-1, *self.acquisition.grid.shape), strict=True)
        return self._stacked([fit.predicted(eta) for fit, eta in each])

    @abc.abstractmethod
    def volumes(self, index: int) -> dict[str, Image]:
        """By name, what a TIFF stack holds of the medium `index`, in the unit that its picture has."""

    def save_tiff(self, path: str | os.PathLike[str], *, index: int = 0, overwrite: bool = False) -> None:
        """Writes the medium `index` as a TIFF stack with its voxel size, which Fiji and napari open.

        It holds the refractive index, or whatever else `plot` shows. A posterior has two channels: the mean and the
        standard deviation. Pages go along z, and rows along y.
        """
        from bpdiff.plots.stacks import save_stack

        save_stack(path, self.volumes(index), self.acquisition, overwrite)

    def arrays(self) -> dict[str, np.ndarray]:
        """The datasets of a file of results, for a flat batch."""
        arrays = {"misfit": self.misfit, "tells_density": self.tells_density}
        arrays |= {f"gains/{name}": values for name, values in self.gains._asdict().items()}
        arrays |= {name: np.array([getattr(fit.reading, name) for fit in self.fits]) for name in Reading._fields}
        polarisations = [fit.polarisation or "" for fit in self.fits]
        return arrays | ({"polarisation": np.array(polarisations, "S2")} if any(polarisations) else {})

    def _physical_arrays(self) -> dict[str, np.ndarray]:
        return {name: values for name in PROPERTIES if (values := getattr(self, name, None)) is not None}

    @functools.cached_property
    def _prediction(self) -> Data:
        return self.predicted(self._medium)

    @functools.cached_property
    def _residuals(self) -> list[Residual]:
        each = zip(self.fits, self._flat(self._prediction), self._flat(self.data), strict=True)
        return [fit.residual_of(prediction, data) for fit, prediction, data in each]

    @functools.cached_property
    def _noise(self) -> np.ndarray:
        """The standard deviation of each datum: the fit's or, where there was no fit, one from the residual."""
        each = enumerate(self.fits)
        return self._stacked([self._residuals[at].std if fit.noise is None else fit.noise for at, fit in each])

    @functools.cached_property
    def _fitted_absorption(self) -> Media:
        none = np.zeros(self.acquisition.grid.shape)
        return self._stacked([none if fit.absorption is None else fit.absorption for fit in self.fits], np.float32)

    @functools.cached_property
    def _fitted_density(self) -> Media:
        uniform = np.ones(self.acquisition.grid.shape)
        return self._stacked([uniform if fit.density is None else fit.density for fit in self.fits], np.float32)

    @property
    def _at_found_speeds(self) -> list[Acquisition]:
        """For each medium, the acquisition at the estimated wave speed, to which its η is the contrast."""
        speeds = self.gains.wave_speed.ravel().tolist()
        return [self.acquisition if speed == 1 else at_speed(self.acquisition, 1 / speed) for speed in speeds]

    def _stacked(self, each: Sequence[Any], dtype: Any = None) -> np.ndarray:
        """One value for each medium, as an array with the batch's leading axes."""
        values = np.array(each, dtype)
        return values.reshape((*self.batch_shape, *values.shape[1:]))

    def _one(self, media: np.ndarray, index: int) -> np.ndarray:
        """Of an array with the batch's leading axes, the part of the medium `index`."""
        require_integer("index", index, -len(self.fits), len(self.fits) - 1)
        return media.reshape(-1, *media.shape[len(self.batch_shape) :])[index]

    def _true_medium(self, truth: Any, index: int) -> np.ndarray | None:
        """Of the one true medium or the batch of them, that of the medium `index`."""
        if truth is None:
            return None
        media, grid = checked_image(truth, self.acquisition), self.acquisition.grid
        return media.reshape(-1, *grid.shape)[index] if grid.batch_of(media.shape) else media

    def _flat(self, data: np.ndarray) -> np.ndarray:
        return data.reshape(-1, *self.acquisition.data_shape)


def as_decided(acquisition: Acquisition, fits: Sequence[Fit]) -> Acquisition:
    """The acquisition with the polarisation, propagation and time convention that were decided, if all media agree."""
    if (taken := {fit.polarisation for fit in fits}) in ({"TM"}, {"TE"}):
        acquisition = dataclasses.replace(acquisition, polarisation=taken.pop())
    if len(cameras := {fit.acquisition.camera for fit in fits}) == 1 and acquisition.camera:
        acquisition = dataclasses.replace(acquisition, camera=cameras.pop())
    if {fit.reading.conjugated for fit in fits} == {True}:
        acquisition = dataclasses.replace(acquisition, time_convention=other_time_convention(acquisition))
    return acquisition


def warnings_of(each: Reasons, first_index: int | None = None) -> list[str]:
    """Each reason once, after the numbers of its media. One medium by itself, with no `first_index`, needs none."""
    if first_index is None and len(each) == 1:
        return list(each[0])
    media_of: dict[str, list[str]] = {}
    for index, reasons in enumerate(each, first_index or 0):
        for reason in reasons:
            media_of.setdefault(reason, []).append(str(index))
    return [f"{_named(media)}: {reason}" for reason, media in media_of.items()]


def _named(media: list[str]) -> str:
    more = f" and {len(media) - _MOST_NAMED:,} more" if len(media) > _MOST_NAMED else ""
    return f"{'Media' if media[1:] else 'Medium'} {', '.join(media[:_MOST_NAMED])}{more}"


def announce(result: Result) -> None:
    """Logs what was decided, by the logger "bpdiff", and gives the warnings to the caller of `invert` or `sample`."""
    notes = [[f"Notes on the fit: {'; '.join(fit.notes)}."] if fit.notes else [] for fit in result.fits]
    for note in warnings_of(notes):
        logging.getLogger("bpdiff").warning(note)
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=3)
