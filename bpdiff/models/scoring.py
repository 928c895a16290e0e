"""The one scorer, behind `evaluate`, `compare` and the studies."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bpdiff.inverse.invert import invert
from bpdiff.io.measurements import Measurements
from bpdiff.media.blur import blur, reblurred
from bpdiff.metrics.regions import share_covered
from bpdiff.metrics.scorecard import Scorecard
from bpdiff.models.model import Model
from bpdiff.models.posterior import Posterior
from bpdiff.models.sampling import SamplingOptions
from bpdiff.models.streaming import stream_posteriors
from bpdiff.progress import progress_bar
from bpdiff.typing import Image, Media, Samples

# A model, the name of a method of `invert`, or unblurred samples (medium, sample, y, x).
Estimator = Model | str | Samples

PICTURED = 16  # the first media, of which one estimate is kept for pictures


class Scored(NamedTuple):
    card: Scorecard
    estimates: Media  # of the first media, blurred as they were scored
    first: Posterior | None  # of the first few media, if a model drew them


def score(
    estimator: Estimator,
    measurements: Measurements,
    options: SamplingOptions,
    pixels: float | None = None,
    fit_to_data: bool = False,
) -> Scored:
    """The metrics against the true media, with a blur of `pixels` on both. By default it is that of a model's samples.

    `fit_to_data` adds a model's misfit and χ², which cost a solve for each sample and two more a medium.
    """
    measurements.media([0])  # data without their media are refused before any work
    card, first = Scorecard(), None
    pictured: list[Image] = []
    for chunk, samples, posterior in _estimates(estimator, measurements, options):
        media, own = measurements.media(chunk), posterior.blur if posterior else 0.0
        common = own if pixels is None else pixels
        samples = reblurred(samples, own, common)
        card.add(samples, blur(media, common), posterior.misfit if posterior and fit_to_data else None)
        if posterior:
            card.add_scores(_scores_of_posterior(posterior, media, fit_to_data))
        pictured.extend(samples[: PICTURED - len(pictured), 0])
        first = first or posterior
    return Scored(card, np.stack(pictured), first)


def _estimates(
    estimator: Estimator, measurements: Measurements, options: SamplingOptions
) -> Iterator[tuple[range, Samples, Posterior | None]]:
    """A few media at a time."""
    if isinstance(estimator, Model):
        for chunk, posterior in stream_posteriors(estimator, measurements, options):
            yield chunk, posterior.samples, posterior
    elif isinstance(estimator, str):
        with progress_bar(estimator, measurements.count, "media") as bar:
            for chunk in measurements.chunks(1):
                result = invert(measurements.data(chunk), measurements.acquisition, method=estimator)
                yield chunk, result.eta[:, None], None
                bar.update(len(chunk))
    else:
        yield from ((chunk, estimator[chunk], None) for chunk in measurements.chunks())


def _scores_of_posterior(posterior: Posterior, media: Media, fit_to_data: bool) -> dict[str, np.ndarray]:
    scores = {}
    if fit_to_data:
        of_samples, of_truth = posterior.chi_square, posterior.chi_square_of(media)
        # Half of an exact posterior's samples fit the data better than the truth does.
        better = np.mean(of_samples < of_truth[:, None], axis=1)
        scores = {"chi_square": of_samples.mean(1), "chi_square_of_truth": of_truth, "fit_better_than_truth": better}
    if posterior.has_conformal_intervals:
        scores["conformal_coverage"] = share_covered(*posterior.interval(), blur(media, posterior.blur))
    return scores
