"""Samples of a medium, with what they say about it and how well they explain the data."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, choice
from bpdiff.inverse.fit import (
    NOTHING_FOUND,
    Findings,
    Residual,
    absorptions,
    as_taken,
    at_found_speeds,
    chi_square,
    densities,
    judged_residual,
    predicted,
)
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.inverse.result import Doubts, Result
from bpdiff.inverse.verdict.reasons import poor_fit
from bpdiff.media.blur import blur, unblur
from bpdiff.metrics.conformal import Conformal
from bpdiff.metrics.pointwise import relative_misfit
from bpdiff.metrics.regions import Interval, mean_over, pixel_interval
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.inputs import checked_image, with_gaps
from bpdiff.physics.quantities import PROPERTIES
from bpdiff.typing import Data, Media, PerMedium, Samples

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_UNFAMILIAR = "These data are unlike those that the model was trained on, so its samples may be wrong. {}"
_USE_GENERAL = "Use the shipped model 'general' (--model general), which knows many kinds of media."
_TRAIN_YOUR_OWN = "Compare them with what `bpdiff invert` finds, or train a model on media like yours."


class Posterior(Result):
    """The result of `Model.sample`.

    Attributes:
        samples: (..., sample, y, x), with the model's blur, or the one that was asked for.
        acquisition: of the data, and so the grid of the samples.
        warnings: the reasons not to trust the samples or their error bars. In a batch, each starts with the numbers of
            its media.
        trusted: whether a medium has no warning, (...).
        gains: what self-calibration found, as in a `Reconstruction`, as are `faults` and `tells_density`. The samples
            take it as exact.
        permittivity: of each sample, as are `conductivity` and `sound_speed`. See `Reconstruction`.

    Examples:
        >>> eta = bpdiff.random_media("triangles", 1)[0]
        >>> posterior = bpdiff.load_model("triangles_equinet_cnn").sample(bpdiff.simulate(eta), num_samples=2)
        >>> low, high = posterior.interval(0.9)
        >>> posterior.samples.shape, low.shape, bool(posterior.trusted)
        ((2, 80, 80), (80, 80), True)
    """

    def __init__(
        self,
        samples: Samples,
        data: Data,
        acquisition: Acquisition,
        blur: float,
        distance: PerMedium | None = None,
        findings: tuple[Findings, ...] = (),
        conformal: Conformal | None = None,
        family: str | None = None,
    ) -> None:
        if np.isnan(data).any():
            data, acquisition = with_gaps(data, acquisition)
        self.samples, self.acquisition = samples, as_taken(acquisition, findings)
        self._data, self._blur, self.findings = data, blur, findings
        self._conformal, self._family = conformal, family  # of the model's training media
        # From the training media, where the model measures it; 1 is far.
        self.distance = np.zeros(samples.shape[:-3]) if distance is None else distance

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, which count the media."""
        return self.samples.shape[:-3]

    @property
    def reports(self) -> tuple[str, ...]:
        """For each medium, in a line, how any fit behind its samples ended, and what the data decided."""
        return tuple("; ".join(filter(None, (found.report, *found.notes))) for found in self._each_finding)

    @property
    def doubts(self) -> Doubts:
        """The `warnings` of each medium by itself. To judge the mean of its samples costs one solve.

        A model that does not measure its distance from the training media shows strange ones by fitting them poorly.
        """
        remedy = _TRAIN_YOUR_OWN if self._family in ("general", "continuous", "textured") else _USE_GENERAL
        each = []
        for found, distance, left in zip(self._each_finding, self.distance.flat, self.unexplained.flat, strict=True):
            # Where the fit behind the samples is doubted, that has named the cause of a residual already.
            is_poor = not left <= POOR_FIT and not found.doubts
            is_strange = distance > 1 if distance else is_poor
            of_mean = [_UNFAMILIAR.format(remedy)] * bool(is_strange) + [poor_fit(left)] * is_poor
            each.append((*found.doubts, *of_mean, *found.doubts_of_samples))
        return each

    @property
    def _each_finding(self) -> tuple[Findings, ...]:
        return self.findings or (NOTHING_FOUND,) * self.distance.size

    @property
    def mean(self) -> Float[np.ndarray, "*batch y x"]:
        """The mean of the samples, (..., y, x)."""
        return self.samples.mean(axis=-3)

    @property
    def std(self) -> Float[np.ndarray, "*batch y x"]:
        """Their standard deviation at each pixel, (..., y, x)."""
        return self.samples.std(axis=-3)

    @functools.cached_property
    def absorption(self) -> Samples:
        """The absorption, as a `Reconstruction` defines it, shaped and blurred like `samples`.

        The shipped model "general" draws it. With any other, and for metal, all samples have Gauss–Newton's estimate.
        """
        images = blur(absorptions(self.findings, self.mean.shape), self._blur)
        shared = np.broadcast_to(images[..., None, :, :], self.samples.shape)
        if all(found.absorption_samples is None for found in self.findings):
            return shared
        each = zip(self.findings, shared.reshape(-1, *shared.shape[-3:]), strict=True)
        drawn = [same if found.absorption_samples is None else found.absorption_samples for found, same in each]
        return np.reshape(drawn, shared.shape)

    @functools.cached_property
    def density(self) -> Samples:
        """The relative density, shaped and blurred like `samples`. Every sample has Gauss–Newton's estimate of it."""
        images = 1 + blur(densities(self.findings, self.mean.shape) - 1, self._blur)
        return np.broadcast_to(images[..., None, :, :], self.samples.shape)

    def _parts(self) -> tuple[np.ndarray, np.ndarray, list[Acquisition]]:
        return self.samples, self.absorption, at_found_speeds(self.acquisition, self.gains)

    def interval(self, level: float = 0.9) -> tuple[Media, Media]:
        """The low and the high end, each (..., y, x), of the interval that holds each pixel's truth with that chance.

        It is mean ± t · s · √(1 + 1/M), as in `metrics.coverage`. After `Model.calibrated_on` it is conformal instead.
        """
        plain = pixel_interval(self.samples, level)
        return plain if self._conformal is None else self._conformal.interval(self.samples, level)

    def mean_over(
        self, region: ArrayLike, level: float = 0.9, *, absorption: bool = False, quantity: str | None = None
    ) -> Interval:
        """The mean of η over a region, such as an object, with an interval: `mean`, `low` and `high`, each (...).

        It is mean ± t · s · √(1 + 1/M) over the M samples' own means, as in `metrics.coverage`. The samples are
        blurred, so leave out the pixels of an object's edge. The intervals of "general", "mixed", "triangles" and a
        Gauss–Newton model that you train are calibrated. Those of the other shipped models may be too narrow.
        `Model.calibrated_on` does not change them.

        Args:
            region: True or False for each pixel, (y, x) or (..., y, x). Weights of 0 or more serve too.
            level: the probability that the interval holds the truth.
            absorption: of the absorption, in place of the real part. It must have been drawn.
            quantity: "permittivity", "conductivity" or "sound_speed", in place of η. A conductivity needs a drawn
                absorption too.
        """
        if quantity is not None:
            quantity = choice("quantity", quantity, PROPERTIES)
            if absorption:
                raise BpdiffError("absorption and quantity each say what to average. Give one of them.")
        is_drawn = self.findings and all(found.absorption_samples is not None for found in self.findings)
        if (absorption or quantity == "conductivity") and not is_drawn:
            raise BpdiffError(
                "The absorption was not drawn, so it has no interval. Sample with the shipped model 'general' and "
                "absorption=True. Not even that draws metal."
            )
        return mean_over(getattr(self, quantity or ("absorption" if absorption else "samples")), region, level)

    @functools.cached_property
    def misfit(self) -> Float[np.ndarray, "*batch frequency"]:
        """‖simulate(mean) − data‖ / ‖data‖, with the model's blur undone."""
        return relative_misfit(self._predicted, self._data)

    @functools.cached_property
    def novelty(self) -> Float[np.ndarray, "*batch"]:
        """Higher where the samples deserve less trust, and above 0.3 where sampling warns.

        It is the share of the data that neither the mean nor white noise explains or, if that is larger, how unlike
        the model's training media this one looks.
        """
        return np.maximum(self.unexplained, POOR_FIT * self.distance)

    @functools.cached_property
    def unexplained(self) -> Float[np.ndarray, "*batch"]:
        return np.reshape([residual.unexplained for residual in self._residuals], self.samples.shape[:-3])

    @functools.cached_property
    def _residuals(self) -> list[Residual]:
        """What the mean of each medium's samples leaves of its data."""
        predictions, data = (part.reshape(-1, *self.acquisition.data_shape) for part in (self._predicted, self._data))
        each = zip(predictions, data, self._each_finding, strict=True)
        return [judged_residual(own, values, self.acquisition, found) for own, values, found in each]

    @functools.cached_property
    def chi_square(self) -> Float[np.ndarray, "*batch sample"]:
        """The mean of |residual / noise|² for each sample, with its blur undone, (..., sample). Each costs a solve.

        It is about 1 for a sample that fits the data as the truth does. The noise is the one that was given, or else is
        estimated as in `invert`.
        """
        each = np.moveaxis(self.samples, -3, 0)
        return np.stack([self.chi_square_of(unblur(sample, self._blur)) for sample in each], axis=-1)

    def chi_square_of(self, eta: ArrayLike) -> Float[np.ndarray, "*batch"]:
        """The χ² of one unblurred medium (..., y, x) a measurement, such as the truth, on the rig that was found."""
        media = checked_image(eta, self.acquisition)
        if media.shape != self.mean.shape:
            raise BpdiffError(f"The media have shape {media.shape}. Give one for each measurement: {self.mean.shape}.")
        stds = [
            self._residuals[index].std if found.noise is None else found.noise
            for index, found in enumerate(self._each_finding)
        ]
        residual = self._data - predicted(media, self.findings, self.acquisition)
        return chi_square(residual, np.reshape(np.array(stds), residual.shape))

    @functools.cached_property
    def _predicted(self) -> np.ndarray:
        return predicted(unblur(self.mean, self._blur), self.findings, self.acquisition)

    def plot(self, truth: ArrayLike | None = None, *, index: int = 0, ax: Any = None) -> "Figure":
        """Samples, mean and standard deviation of the medium `index`, with its verdict, and the error if it is known.

        `truth` is the unblurred medium, or the batch of them. The panels take the place of `ax` where one is given.
        """
        from bpdiff.plots.images import plot_posterior, select

        known = None if truth is None else blur(select(checked_image(truth, self.acquisition), index), self._blur)
        samples = self.samples.reshape(-1, *self.samples.shape[-3:])[index]
        acquisition = at_found_speeds(self.acquisition, self.gains)[index]
        absorption, density = select(self.absorption.mean(-3), index), select(self.density[..., 0, :, :], index)
        return plot_posterior(samples, known, acquisition, ax, absorption, density, self.doubts[index])

    def __repr__(self) -> str:
        *batch, count, rows, columns = self.samples.shape
        media = f" for each of {'×'.join(map(str, batch))} media" if batch else ""
        return f"Posterior({count} samples of {rows}×{columns}{media}, mean std {self.std.mean():.2g})"


def predicted_data(blurred: Float[np.ndarray, "*batch y x"], acquisition: Acquisition, pixels: float) -> np.ndarray:
    """The data of the medium whose blurred image this is."""
    return predicted(unblur(blurred, pixels), (), acquisition)


def with_absorption_samples(found: Findings, samples: Samples | None) -> Findings:
    """The findings with these samples of the absorption or, if there are none, a note that it has no error bars."""
    if samples is not None or not found.is_lossy:
        return dataclasses.replace(found, absorption_samples=samples)
    note = "all samples share one estimate of the absorption, which therefore has no error bars"
    return dataclasses.replace(found, notes=(*found.notes, note))
