"""Samples of a medium, with what they say about it and how well they explain the data."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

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
from bpdiff.physics.acquisition import Acquisition, is_volume
from bpdiff.physics.equations.scalar import LOWEST_DENSITY
from bpdiff.physics.inputs import checked_image
from bpdiff.physics.quantities import PROPERTIES, in_units, quantities
from bpdiff.typing import Data, Image, Measurement, Media, Samples

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_QUANTITIES = (*PROPERTIES, "absorption", "density")
_UNFAMILIAR = "These data are unlike those that the model was trained on, so its samples may be wrong. {}"
_USE_GENERAL = "Use the shipped model 'general' (--model general), which knows many kinds of media."
_TRAIN_YOUR_OWN = "Compare them with what `bpdiff invert` finds, or train a model on media like yours."


class Posterior(Result):
    """The result of `Model.sample`. Of a batch, `posterior[i]` is that of one medium.

    Attributes:
        samples: (..., sample, y, x), with the model's blur, or the one that was asked for. Those of a volume have z
            before y, and no blur.
        acquisition: of the data, and so the grid of the samples.
        warnings: the reasons not to trust the samples or their error bars. In a batch, each starts with the numbers of
            its media.
        trusted: whether a medium has no warning, (...).
        gains: what self-calibration found, as in a `Reconstruction`, as are `faults` and `tells_density`. The samples
            take it as exact.
        permittivity: of each sample, as are `conductivity`, `sound_speed` and `refractive_index`. See `Reconstruction`.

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
        # On the fit's side of any mirror, where they go with the rest of what it has found.
        self._unmirrored, self.blur = self._stacked([draw.samples for draw in draws]), blur
        self._of_samples = len(self.batch_shape)  # the axis that counts them
        # These are views, so that the samples are held once.
        self.draws = tuple(draw._replace(samples=self._one(self._unmirrored, at)) for at, draw in enumerate(draws))
        each = enumerate(zip(draws, self._flat(data), strict=True))
        self._rivals = {at: Posterior([one.rival], own, acquisition, blur) for at, (one, own) in each if one.rival}
        self.samples = self._with_rivals(self._on_both_sides(self._unmirrored), "samples")
        self.distance = self._stacked([draw.distance for draw in draws])  # from the training media; 1 is far
        self._conformal, self._family = conformal, family  # of the model's training media

    def _on_both_sides(self, samples: Samples, outside: float = 0) -> Samples:
        """Where the data cannot tell a medium from its mirror image, every other sample is mirrored."""
        if not any(draw.mirror for draw in self.draws):
            return samples
        both = np.array(samples).reshape(-1, *samples.shape[self._of_samples :])
        for draw, own in zip(self.draws, both, strict=True):
            if draw.mirror:
                own[1::2] = outside + draw.mirror.image_of(own[1::2] - outside)
        return both.reshape(samples.shape)

    def _with_rivals(self, values: np.ndarray, name: str) -> np.ndarray:
        """Where two fits explain the data alike, half of the samples have this attribute from the other one.

        They are the second and third of every four, so that either fit has samples on both sides of a mirror.
        """
        if not self._rivals:
            return values
        both = np.array(values).reshape(-1, *values.shape[self._of_samples :])
        of_rival = np.isin(np.arange(both.shape[1]) % 4, (1, 2))
        for index, rival in self._rivals.items():
            both[index, of_rival] = getattr(rival, name)[of_rival]
        return both.reshape(values.shape)

    def _of_media(self, places: Sequence[int], data: Data) -> Self:
        draws = [self.draws[at] for at in places]
        return type(self)(draws, data, self._stated_acquisition, self.blur, self._conformal, self._family)

    @functools.cached_property
    def _medium(self) -> Media:
        return unblur(self._unmirrored.mean(self._of_samples), self.blur)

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
        return self._conformal is not None and self.samples.shape[self._of_samples] > 1

    @property
    def mean(self) -> Float[np.ndarray, "*batch y x"]:
        """The mean of the samples, (..., y, x)."""
        return self.samples.mean(self._of_samples)

    @property
    def std(self) -> Float[np.ndarray, "*batch y x"]:
        """Their standard deviation at each pixel, (..., y, x)."""
        return self.samples.std(self._of_samples)

    @functools.cached_property
    def absorption(self) -> Samples:
        """The absorption, as a `Reconstruction` defines it, shaped and blurred like `samples`.

        The shipped model "general" draws it. With any other, and for metal, all samples have Gauss–Newton's estimate.
        """
        return self._drawn_or_shared("absorption", self._fitted_absorption)

    @functools.cached_property
    def density(self) -> Samples:
        """The relative density, shaped and blurred like `samples`. It is 1 where it was not estimated.

        The shipped model "general" draws it. With a prior, all samples have Gauss–Newton's estimate.
        """
        return self._drawn_or_shared("density", self._fitted_density, outside=1)

    def _drawn_or_shared(self, name: str, fitted: np.ndarray, outside: float = 0) -> Samples:
        """Each medium's samples where they were drawn, and elsewhere its fitted image in every sample.

        `outside` is the quantity's value in the background.
        """
        blurred, drawn = outside + blur(fitted - outside, self.blur), [getattr(draw, name) for draw in self.draws]
        samples = np.broadcast_to(np.expand_dims(blurred, self._of_samples), self.samples.shape)
        if any(own is not None for own in drawn):
            each = zip(drawn, samples.reshape(-1, *samples.shape[self._of_samples :]), strict=True)
            samples = self._stacked([shared if own is None else own for own, shared in each])
        return self._with_rivals(self._on_both_sides(samples, outside), name)

    def _parts(self) -> tuple[np.ndarray, np.ndarray, list[Acquisition]]:
        return self.samples, self.absorption, self._at_found_speeds

    def interval(self, level: float = 0.9, *, quantity: str | None = None) -> tuple[Media, Media]:
        """The low and the high end, each (..., y, x), of the interval that holds each pixel's truth with that chance.

        It is mean ± t · s · √(1 + 1/M), as in `metrics.coverage`. After `Model.calibrated_on`, that of η is conformal
        instead, and so are those of the permittivity, the sound speed and the index, which follow from its ends.

        Args:
            level: the probability that the interval holds the truth.
            quantity: "refractive_index", "sound_speed", "permittivity", "conductivity", "absorption" or "density",
                in place of η. The last three must have been drawn.
        """
        quantity = quantity and choice("quantity", quantity, _QUANTITIES)
        plain = pixel_interval(self._samples_of(quantity), level, self.acquisition.grid.dimensions)
        if self._conformal is None or quantity not in (None, "permittivity", "sound_speed", "refractive_index"):
            return plain
        low, high = self._conformal.interval(self.samples, level)
        if quantity is None:
            return low, high
        ends = [in_units(quantity, end, self.absorption.mean(-3), self._at_found_speeds) for end in (low, high)]
        return np.minimum(*ends), np.maximum(*ends)

    def _samples_of(self, quantity: str | None) -> Samples:
        """Those of η or of that quantity. One that all samples merely share would have an interval of no width."""
        if quantity in ("absorption", "conductivity") and any(draw.absorption is None for draw in self.draws):
            raise BpdiffError(
                "The absorption was not drawn, so it has no interval. Sample with the shipped model 'general' and "
                "absorption=True. Not even that draws metal."
            )
        if quantity == "density" and any(draw.density is None for draw in self.draws):
            raise BpdiffError(
                "The density was not drawn, so it has no interval. Sample with the shipped model 'general' and "
                "density=True."
            )
        return getattr(self, quantity or "samples")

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
            quantity: in place of η, as in `interval`.
        """
        if absorption and quantity is not None:
            raise BpdiffError("absorption and quantity each say what to average. Give one of them.")
        quantity = "absorption" if absorption else quantity and choice("quantity", quantity, _QUANTITIES)
        return mean_over(self._samples_of(quantity), region, level, self.acquisition.grid.dimensions)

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
        return self._with_rivals(self._own_chi_square(), "chi_square")

    def _own_chi_square(self) -> np.ndarray:
        if self.draws[0].chi_square is not None:
            return self._stacked([draw.chi_square for draw in self.draws])
        each = zip(self.draws, self._flat(self.data), self._flat(self._noise), strict=True)
        return self._stacked(
            [[chi_square(data - one, noise) for one in _predictions(draw, self.blur)] for draw, data, noise in each]
        )

    def chi_square_of(self, eta: ArrayLike) -> Float[np.ndarray, "*batch"]:
        """The χ² of one unblurred medium (..., y, x) a measurement, such as the truth, on the rig that was found."""
        media = checked_image(eta, self.acquisition)
        if media.shape != self.mean.shape:
            raise BpdiffError(f"The media have shape {media.shape}. Give one for each measurement: {self.mean.shape}.")
        return np.asarray(chi_square(self.data - self.predicted(media), self._noise))

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = super().arrays() | {name: getattr(self, name) for name in ("samples", "mean", "std", "novelty")}
        arrays |= {"absorption": self.absorption.mean(1), "density": self.density.mean(1)}
        arrays |= {name: values.mean(1) for name, values in self._physical_arrays().items()}
        if self.absorption.any():
            arrays["absorption_samples"] = self.absorption
        if any(draw.density is not None for draw in self.draws):
            arrays["density_samples"] = self.density
        if self.draws[0].chi_square is not None:
            arrays["chi_square"] = self.chi_square
        if self.has_conformal_intervals:
            arrays["low"], arrays["high"] = self.interval()
        return arrays

    def volumes(self, index: int) -> dict[str, Image]:
        samples, absorption = (self._one(values, index) for values in (self.samples, self.absorption))
        (_, name, values), _ = quantities(samples, absorption, self._at_found_speeds[index])
        return {f"mean {name}": values.mean(0), "standard deviation": values.std(0)}

    def summary(self, index: int, truth: Image | None) -> list[str]:
        error, dimensions = "", self.acquisition.grid.dimensions
        if truth is not None:
            error = f", RRMSE {rrmse(self.samples[index], blur(truth.real, self.blur), dimensions=dimensions):.2%}"
        return [*(f"{note}." for note in self.fits[index].notes), f"data misfit {self.misfit[index].mean():.2%}{error}"]

    def plot(self, truth: ArrayLike | None = None, *, index: int = 0, ax: Any = None) -> "Figure":
        """Samples, mean and standard deviation of the medium `index`, with its verdict, and the error if it is known.

        `truth` is the unblurred medium, or the batch of them. The panels take the place of `ax` where one is given.
        """
        from bpdiff.plots.images import plot_posterior
        from bpdiff.plots.volumes import plot_volume

        samples, known = self._one(self.samples, index), self._true_medium(truth, index)
        known, acquisition = None if known is None else blur(known, self.blur), self._at_found_speeds[index]
        absorption, density = (self._one(values, index).mean(0) for values in (self.absorption, self.density))
        if is_volume(acquisition):
            return plot_volume(samples, known, acquisition, ax, absorption, self.reasons[index])
        return plot_posterior(samples, known, acquisition, ax, absorption, density, self.reasons[index])

    def __repr__(self) -> str:
        batch, count = self.batch_shape, self.samples.shape[self._of_samples]
        media = f" for each of {'×'.join(map(str, batch))} media" if batch else ""
        return f"Posterior({count} samples of {self.acquisition.grid}{media}, mean std {self.std.mean():.2g})"


def _predictions(draw: Draw, pixels: float) -> Iterator[Measurement]:
    """The data of each sample, with its blur undone, and with its own density where that was drawn with it."""
    for index, sample in enumerate(draw.samples):
        density = draw.fit.density
        if draw.density is not None:
            density = np.maximum(1 + unblur(draw.density[index] - 1, pixels), LOWEST_DENSITY)
        yield dataclasses.replace(draw.fit, density=density).predicted(unblur(sample, pixels))


def _fit_of(draw: Draw) -> Fit:
    is_shared = {
        "absorption": draw.fit.is_lossy and draw.absorption is None,
        "density": draw.fit.density is not None and draw.density is None,
    }
    note = "all samples share one estimate of the {}, which therefore has no error bars"
    notes = [note.format(name) for name in is_shared if is_shared[name]]
    return draw.fit.with_notes(*notes, *["half of the samples are of another fit that is as good"] * bool(draw.rival))
