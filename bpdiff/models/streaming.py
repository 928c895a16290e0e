"""Sampling over data too large for memory, a few media at a time."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from bpdiff import resources
from bpdiff.errors import BpdiffError, require_integer
from bpdiff.inverse.request import Request
from bpdiff.inverse.result import warnings_of
from bpdiff.io.datasets.media_source import media_source
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import Indices, Measurements
from bpdiff.io.result_file import ResultFile
from bpdiff.media.families import FAMILIES, Views, family_views
from bpdiff.models.drawing import restrict_to, sample_part
from bpdiff.models.model import Model, fingerprint
from bpdiff.models.posterior import Posterior
from bpdiff.models.sampling import SamplingOptions
from bpdiff.physics.forward import simulate
from bpdiff.progress import progress_bar
from bpdiff.typing import Data, Progress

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
        return simulate(scatterers, acquisition, order=6 if for_solvers else model.method.recipe.get("data.order", 8))

    return Measurements(f"fresh {family}", acquisition, count, data, media)


def stream_posteriors(
    model: Model, measurements: Measurements, options: SamplingOptions
) -> Iterator[tuple[range, Posterior]]:
    """The posteriors of a few media at a time. It ends with those of their warnings that cost no further solve."""
    source, reasons = restrict_to(model, measurements), []
    with progress_bar("Sampling", source.count, "media") as bar:
        for rows in source.chunks(_media_at_once(options)):
            posterior = sample_part(model, source.data(rows), source.acquisition, options, rows.start)
            reasons += [draw.fit.warnings + draw.warnings + draw.caveats for draw in posterior.draws]
            yield rows, posterior
            bar.update(len(rows))
    for warning in warnings_of(reasons):
        warnings.warn(warning, stacklevel=2)


def _media_at_once(options: SamplingOptions) -> int:
    size = jax.local_device_count() * int(np.clip(_SAMPLES_PER_DEVICE // options.num_samples, 1, 8))
    return max(size, resources.core_count())  # a fit takes a core


def write_posteriors(
    path: Path,
    model: Model,
    measurements: Measurements,
    options: SamplingOptions,
    request: Request,
    pictures: Sequence[Path],
) -> None:
    """Writes posterior.h5 and `pictures` of the first media, and reports on those."""
    source = restrict_to(model, measurements)
    options = options.for_grid(source.acquisition)
    size = 4 * source.count * (options.num_samples + 3) * source.acquisition.grid.size
    resources.require_disk(path, 2 * size)  # the finished media, and the file that joins them
    records = {
        "sampling": options.record(model),
        "model": {"architecture": dataclasses.asdict(model.architecture), "origin": model.origin},
    }

    def work(rows: range, data: Data, own: Request, progress: Progress) -> Posterior:
        return sample_part(model, data, source.acquisition, options, rows.start, own)

    file = ResultFile(path, "posterior", source, request, records, pictures, depends_on=fingerprint(model))
    file.write(work, _media_at_once(options), "Sampling")
