"""Sampling and scoring over data too large for memory, a few media at a time."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from bpdiff import files, resources
from bpdiff.data.measurements import Indices, Measurements
from bpdiff.data.media_source import media_source
from bpdiff.data.recipe import Recipe
from bpdiff.errors import BpdiffError, require_integer
from bpdiff.inversion.findings import doubts, stored_gains
from bpdiff.inversion.mistakes import POOR_FIT, poor_fit
from bpdiff.inversion.request import Request
from bpdiff.media.blur import blur
from bpdiff.media.families import FAMILIES, Views, family_views
from bpdiff.metrics.scorecard import Scorecard
from bpdiff.models.model import Model, restrict_to, sample_part, unfamiliar, warn_of_caveats
from bpdiff.models.posterior import Posterior
from bpdiff.models.sampling import SamplingOptions
from bpdiff.physics.forward import simulate
from bpdiff.progress import progress_bar, say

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
    model: Model,
    measurements: Measurements,
    options: SamplingOptions,
    show_progress: bool = True,
    request: Request | None = None,
) -> Iterator[tuple[range, Posterior]]:
    source = restrict_to(model, measurements)
    warn_of_caveats(model, options)
    size = jax.local_device_count() * int(np.clip(_SAMPLES_PER_DEVICE // options.num_samples, 1, 8))
    size = max(size, resources.core_count()) if model.method.solves_the_equation else size
    with progress_bar("Sampling", source.count, "media", show=show_progress) as bar:
        for chunk in source.chunks(size):
            posterior = sample_part(model, source.data(chunk), source.acquisition, options, chunk.start, request)
            for doubt in doubts(posterior.findings, chunk.start if source.count > 1 else None):
                warnings.warn(doubt, stacklevel=2)
            yield chunk, posterior
            bar.update(len(chunk))


def write_posteriors(
    path: Path, model: Model, measurements: Measurements, options: SamplingOptions, request: Request, keep: int
) -> list[tuple[Posterior, int]]:
    """Writes posterior.h5, and returns where the results of the first `keep` media stand."""
    acquisition, kept = restrict_to(model, measurements).acquisition, []
    scores: list[tuple[float, float]] = []
    resources.require_disk(path, 4 * measurements.count * (options.num_samples + 3) * acquisition.grid_size**2)
    records = {
        "acquisition": dataclasses.asdict(acquisition),
        "sampling": options.record(),
        "model": {"architecture": dataclasses.asdict(model.architecture), "origin": model.origin},
        "data": measurements.name,
    }
    with files.write_hdf5(path, "posterior", **records, **request.record()) as file:
        file.update(x=acquisition.x, y=acquisition.y, **request.arrays())
        for chunk, posterior in stream_posteriors(model, measurements, options, request=request):
            arrays = {name: getattr(posterior, name) for name in ("samples", "mean", "std", "misfit", "novelty")}
            arrays |= {"absorption": posterior.absorption.mean(1), **stored_gains(posterior.gains)}
            arrays |= {"absorption_samples": posterior.absorption} if posterior.absorption.any() else {}
            files.write_rows(file, measurements.count, chunk, arrays)
            for row, found in zip(chunk, posterior.findings, strict=False):
                for note in found.notes:
                    say(f"Medium {row}: {note}.")
            kept += [(posterior, row - chunk.start) for row in chunk if row < keep]
            scores += zip(posterior.distance, posterior.unexplained, strict=True)
    _warn(model, *np.transpose(scores))
    return kept


def _warn(model: Model, distances: np.ndarray, unexplained: np.ndarray) -> None:
    """Where the latent is not itself a fit to the data, unfamiliar media show as a poor fit."""
    poor = unexplained > POOR_FIT
    strange = distances > 1 if distances.any() else poor
    for found, message in ((strange, unfamiliar(model)), (poor, poor_fit(unexplained.max()))):
        if found.any():
            which = ", ".join(map(str, np.flatnonzero(found)[:10]))
            warnings.warn(
                message if len(found) == 1 else f"{found.sum()} of the media ({which}): {message}", stacklevel=2
            )


def score_model(
    model: Model, measurements: Measurements, options: SamplingOptions, misfit: bool, show_progress: bool = True
) -> tuple[Scorecard, Posterior]:
    """The metrics against the truth with the model's blur, and the posterior of the first media."""
    measurements.media([0])
    card = Scorecard()
    first: list[Posterior] = []
    for chunk, posterior in stream_posteriors(model, measurements, options, show_progress):
        card.add(posterior.samples, blur(measurements.media(chunk), model.blur), posterior.misfit if misfit else None)
        first = first or [posterior]
    return card, first[0]
