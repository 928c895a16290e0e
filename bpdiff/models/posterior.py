"""Samples of a medium, with what they say about it and how well they explain the data."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, choice
from bpdiff.inverse.fit import Fit
from bpdiff.inverse.noise import chi_square
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.inverse.result import Reasons, Result
from bpdiff.inverse.verdict.reasons import poor_fit
from bpdiff.media.blur import blur, unblur
from bpdiff.methods.sampling import Draw
from bpdiff.metrics.conformal import Conformal
from bpdiff.metrics.pointwise import rrmse
from bpdiff.metrics.regions import Interval, mean_over, pixel_interval
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.inputs import checked_image
from bpdiff.physics.quantities import PROPERTIES
from bpdiff.typing import Data, Image, Media, Samples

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
        draws: Sequence[Draw],
        data: Data,
        acquisition: Acquisition,
        blur: float,
        conformal: Conformal | None = None,
        family: str | None = None,
    ) -> None:
        super().__init__(tuple(map(_fit_of, draws)), data, acquisition)
        self.samples, self.blur = self._stacked([draw.samples for draw in draws]), blur
        self.distance = self._stacked([draw.distance for draw in draws])  # from the training media; 1 is far
        flat = self.samples.reshape(-1, *self.samples.shape[-3:])  # views, so that the samples are held once
        self.draws = tuple(draw._replace(samples=own) for draw, own in zip(draws, flat, strict=True))
        self._conformal, self._family = conformal, family  # of the model's training media

    @functools.cached_property
    def _medium(self) -> Media:
        return unblur(self.mean, self.blur)

    @functools.cached_property
    def reasons(self) -> Reasons:
        """The `warnings` of each medium by itself. To judge the mean of its samples costs one solve.

        A model that does not measure its distance from the training media shows strange ones by fitting them poorly.
        """
        remedy = _TRAIN_YOUR_OWN if self._family in ("general", "continuous", "textured") else _USE_GENERAL
        each = []
        for draw, left in zip(self.draws, self.unexplained.flat, strict=True):
            # Where the fit behind the samples has a warning, that has named the cause of a residual already.
            is_poor = not left <= POOR_FIT and not draw.fit.warnings
            is_strange = draw.distance > 1 if draw.distance else is_poor
            of_mean = [_UNFAMILIAR.format(remedy)] * bool(is_strange) + [poor_fit(left)] * is_poor
            each.append((*draw.fit.warnings, *of_mean, *draw.warnings, *draw.caveats))
        return each

    @property
    def has_conformal_intervals(self) -> bool:
        return self._conformal is not None and self.samples.shape[-3] > 1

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
        shared = np.broadcast_to(blur(self._fitted_absorption, self.blur)[..., None, :, :], self.samples.shape)
        if all(draw.absorption is None for draw in self.draws):
            return shared
        each = zip(self.draws, shared.reshape(-1, *shared.shape[-3:]), strict=True)
        return self._stacked([same if draw.absorption is None else draw.absorption for draw, same in each])

    @functools.cached_property
    def density(self) -> Samples:
        """The relative density, shaped and blurred like `samples`. Every sample has Gauss–Newton's estimate of it."""
        images = 1 + blur(self._fitted_density - 1, self.blur)
        return np.broadcast_to(images[..., None, :, :], self.samples.shape)

    def _parts(self) -> tuple[np.ndarray, np.ndarray, list[Acquisition]]:
        return self.samples, self.absorption, self._at_found_speeds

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
        blurred, so leave out the pixels of an object's edge. The intervals of a Gauss–Newton diffusion model
        are calibrated. Those of other models may be too narrow.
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
        is_drawn = all(draw.absorption is not None for draw in self.draws)
        if (absorption or quantity == "conductivity") and not is_drawn:
            raise BpdiffError(
                "The absorption was not drawn, so it has no interval. Sample with the shipped model 'general' and "
                "absorption=True. Not even that draws metal."
            )
        return mean_over(getattr(self, quantity or ("absorption" if absorption else "samples")), region, level)

    @functools.cached_property
    def novelty(self) -> Float[np.ndarray, "*batch"]:
        """Higher where the samples deserve less trust, and above 0.3 where sampling warns.

        It is the share of the data that neither the mean nor white noise explains or, if that is larger, how unlike
        the model's training media this one looks.
        """
        return np.maximum(self.unexplained, POOR_FIT * self.distance)

    @functools.cached_property
    def unexplained(self) -> Float[np.ndarray, "*batch"]:
        return self._stacked([residual.unexplained for residual in self._residuals])

    @functools.cached_property
    def chi_square(self) -> Float[np.ndarray, "*batch sample"]:
        """The mean of |residual / noise|² for each sample, with its blur undone, (..., sample). Each costs a solve.

        It is about 1 for a sample that fits the data as the truth does. The noise is the one that was given, or else is
        estimated as in `invert`.
        """
        if self.draws[0].chi_square is not None:
            return self._stacked([draw.chi_square for draw in self.draws])
        each = np.moveaxis(self.samples, -3, 0)
        return np.stack([self.chi_square_of(unblur(sample, self.blur)) for sample in each], axis=-1)

    def chi_square_of(self, eta: ArrayLike) -> Float[np.ndarray, "*batch"]:
        """The χ² of one unblurred medium (..., y, x) a measurement, such as the truth, on the rig that was found."""
        media = checked_image(eta, self.acquisition)
        if media.shape != self.mean.shape:
            raise BpdiffError(f"The media have shape {media.shape}. Give one for each measurement: {self.mean.shape}.")
        return np.asarray(chi_square(self.data - self.predicted(media), self._noise))

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = super().arrays() | {name: getattr(self, name) for name in ("samples", "mean", "std", "novelty")}
        arrays |= {"absorption": self.absorption.mean(1), "density": self.density[:, 0]}
        arrays |= {name: values.mean(1) for name, values in self._physical_arrays().items()}
        if self.absorption.any():
            arrays["absorption_samples"] = self.absorption
        if self.draws[0].chi_square is not None:
            arrays["chi_square"] = self.chi_square
        if self.has_conformal_intervals:
            arrays["low"], arrays["high"] = self.interval()
        return arrays

    def summary(self, index: int, truth: Image | None) -> list[str]:
        error = "" if truth is None else f", RRMSE {rrmse(self.samples[index], blur(truth.real, self.blur)):.2%}"
        return [*(f"{note}." for note in self.fits[index].notes), f"data misfit {self.misfit[index].mean():.2%}{error}"]

    def plot(self, truth: ArrayLike | None = None, *, index: int = 0, ax: Any = None) -> "Figure":
        """Samples, mean and standard deviation of the medium `index`, with its verdict, and the error if it is known.

        `truth` is the unblurred medium, or the batch of them. The panels take the place of `ax` where one is given.
        """
        from bpdiff.plots.images import plot_posterior, select

        known = None if truth is None else blur(select(checked_image(truth, self.acquisition), index), self.blur)
        samples = self.samples.reshape(-1, *self.samples.shape[-3:])[index]
        acquisition = self._at_found_speeds[index]
        absorption, density = select(self.absorption.mean(-3), index), select(self.density[..., 0, :, :], index)
        return plot_posterior(samples, known, acquisition, ax, absorption, density, self.reasons[index])

    def __repr__(self) -> str:
        *batch, count, rows, columns = self.samples.shape
        media = f" for each of {'×'.join(map(str, batch))} media" if batch else ""
        return f"Posterior({count} samples of {rows}×{columns}{media}, mean std {self.std.mean():.2g})"


def _fit_of(draw: Draw) -> Fit:
    is_shared = draw.fit.is_lossy and draw.absorption is None
    note = "all samples share one estimate of the absorption, which therefore has no error bars"
    return draw.fit.with_notes(note) if is_shared else draw.fit
