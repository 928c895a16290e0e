"""Sampling and scoring over data too large for memory, a few media at a time."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from bpdiff import resources
from bpdiff.errors import BpdiffError, require_integer
from bpdiff.inverse.fit import stored_decisions, stored_gains
from bpdiff.inverse.request import Request
from bpdiff.inverse.result import warnings_of
from bpdiff.io.datasets.media_source import media_source
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import Indices, Measurements
from bpdiff.io.result_file import Batch, Finished
from bpdiff.media.blur import blur
from bpdiff.media.families import FAMILIES, Views, family_views
from bpdiff.metrics.pointwise import rrmse
from bpdiff.metrics.regions import share_held
from bpdiff.metrics.scorecard import Scorecard
from bpdiff.models.drawing import sample_part
from bpdiff.models.model import Model, fingerprint, restrict_to
from bpdiff.models.posterior import Posterior
from bpdiff.models.sampling import SamplingOptions
from bpdiff.physics.forward import simulate
from bpdiff.physics.quantities import physical_arrays
from bpdiff.progress import progress_bar
from bpdiff.typing import Data

_SAMPLES_PER_DEVICE = 32  # in one chunk


def fresh_measurements(model: Model, count: int, seed: int, for_solvers: bool = False) -> Measurements:
    """Media of the model's family that it has never seen, simulated as they are read.

    A method that solves the equation itself must not meet its own stencil, so `for_solvers` takes another.
    """
    require_integer("The number of media", count)
    family, acquisition = model.origin.get("family"), model.acquisition
    views: Callable[[int], Views]
    if family in FAMILIES:
        views = functools.partial(family_views, family, acquisition.grid_size, seed, "fresh")
    elif "run" in model.origin:
        source = media_source(Recipe.from_dict(model.origin["run"]["data"] | {"num_test": count}))
        views, count = functools.partial(source.views, "test"), source.counts["test"]
    else:
        raise BpdiffError("This model does not record its family of media, so none can be drawn. Give --data.")

    def media(indices: Indices) -> np.ndarray:
        return np.stack([views(index).image for index in indices])

    def data(indices: Indices) -> np.ndarray:
        scatterers = np.stack([views(index).scatterer for index in indices])
        return simulate(scatterers, acquisition, order=6 if for_solvers or model.method.solves_the_equation else 8)

    return Measurements(f"fresh {family}", acquisition, count, data, media)


def stream_posteriors(
    model: Model, measurements: Measurements, options: SamplingOptions, show_progress: bool = True
) -> Iterator[tuple[range, Posterior]]:
    """The posteriors of a few media at a time. It ends with those of their warnings that cost no further solve."""
    source, doubts = restrict_to(model, measurements), []
    with progress_bar("Sampling", source.count, "media", show=show_progress) as bar:
        for rows in source.chunks(_media_at_once(model, options)):
            posterior = sample_part(model, source.data(rows), source.acquisition, options, rows.start)
            doubts += [found.doubts + found.doubts_of_samples for found in posterior.findings]
            yield rows, posterior
            bar.update(len(rows))
    for warning in warnings_of(doubts):
        warnings.warn(warning, stacklevel=2)


def _media_at_once(model: Model, options: SamplingOptions) -> int:
    size = jax.local_device_count() * int(np.clip(_SAMPLES_PER_DEVICE // options.num_samples, 1, 8))
    return max(size, resources.core_count()) if model.method.solves_the_equation else size


def write_posteriors(
    path: Path,
    model: Model,
    measurements: Measurements,
    options: SamplingOptions,
    request: Request,
    pictures: Sequence[Path],
) -> None:
    """Writes posterior.h5 and `pictures` of the first media, and reports on those."""
    source, truths = restrict_to(model, measurements), measurements.first_media(len(pictures))
    acquisition, pixels = source.acquisition, options.blur_for(model.method)
    size = 4 * source.count * (options.num_samples + 3) * acquisition.grid_size**2
    resources.require_disk(path, 2 * size)  # the finished media, and the file that joins them
    records = {
        "acquisition": dataclasses.asdict(acquisition),
        "sampling": options.record(model.method),
        "model": {"architecture": dataclasses.asdict(model.architecture), "origin": model.origin},
        "data": measurements.name,
    }
    shared = {"x": acquisition.x, "y": acquisition.y} | request.arrays()
    batch = Batch(path, "posterior", records | request.record(), shared, pictures, depends_on=fingerprint(model))

    def work(rows: range, data: Data) -> Finished:
        posterior = sample_part(model, data, acquisition, options, rows.start, request)
        arrays = {name: getattr(posterior, name) for name in ("samples", "mean", "std", "misfit", "novelty")}
        arrays |= {"absorption": posterior.absorption.mean(1), **stored_gains(posterior.gains)}
        arrays |= {"density": posterior.density[:, 0], "tells_density": posterior.tells_density}
        arrays |= stored_decisions(posterior.findings)
        arrays |= {"absorption_samples": posterior.absorption} if posterior.absorption.any() else {}
        arrays |= {name: values.mean(1) for name, values in physical_arrays(posterior).items()}
        arrays |= {"chi_square": posterior.chi_square} if model.method.is_prior else {}
        if model.conformal and options.num_samples > 1:
            arrays["low"], arrays["high"] = posterior.interval()
        lines: list[list[str]] = [[] for _ in rows]
        for at, found in enumerate(posterior.findings):
            lines[at] += [f"Medium {rows[at]}: {note}." for note in found.notes]
        for at, truth in enumerate(truths[rows.start : rows.stop]):
            error = "" if truth is None else f", RRMSE {rrmse(posterior.samples[at], blur(truth.real, pixels)):.2%}"
            misfit = f"data misfit {posterior.misfit[at].mean():.2%}"
            lines[at] += [f"Medium {rows[at]}: {misfit}{error}, picture {pictures[rows[at]]}"]
        return Finished(
            arrays, posterior.reports, posterior.doubts, lines, lambda at: posterior.plot(truths[rows[at]], index=at)
        )

    with progress_bar("Sampling", source.count, "media") as bar:
        batch.write(source, work, _media_at_once(model, options), bar)


def score_model(
    model: Model,
    measurements: Measurements,
    options: SamplingOptions,
    misfit: bool,
    show_progress: bool = True,
    chi_square: bool = False,
) -> tuple[Scorecard, Posterior]:
    """The metrics against the truth with the samples' blur, and the posterior of the first media."""
    measurements.media([0])
    card = Scorecard()
    first: list[Posterior] = []
    for chunk, posterior in stream_posteriors(model, measurements, options, show_progress):
        media = measurements.media(chunk)
        truth = blur(media, options.blur_for(model.method))
        card.add(posterior.samples, truth, posterior.misfit if misfit else None)
        if chi_square:
            card.add_scores(_fits(posterior.chi_square, posterior.chi_square_of(media)))
        if model.conformal and options.num_samples > 1:
            card.add_scores({"conformal_coverage": share_held(*posterior.interval(), truth)})
        first = first or [posterior]
    return card, first[0]


def _fits(of_samples: np.ndarray, of_truth: np.ndarray) -> dict[str, np.ndarray]:
    """Half of an exact posterior's samples fit the data better than the truth does."""
    better = np.mean(of_samples < of_truth[:, None], axis=1)
    return {"chi_square": of_samples.mean(1), "chi_square_of_truth": of_truth, "fit_better_than_truth": better}
