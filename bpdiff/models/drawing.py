"""The way from checked data to a `Posterior`."""

import dataclasses
import zlib
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from bpdiff import resources
from bpdiff.diffusion.samplers import sampler_name
from bpdiff.inverse.request import Request
from bpdiff.inverse.verdict.mirror import equally_likely_mirror
from bpdiff.io.measurements import Measurements, in_memory
from bpdiff.methods.sampling import Draw, Sampling
from bpdiff.metrics.conformal import Conformal
from bpdiff.models.posterior import Posterior
from bpdiff.models.sampling import SamplingOptions, Trained
from bpdiff.physics.acquisition import Acquisition, is_volume, require_fields_at_antennas, require_plane
from bpdiff.physics.green.free_space import media_at_once
from bpdiff.physics.inputs import with_gaps
from bpdiff.physics.intensities import Intensities
from bpdiff.typing import Data

_MEDIA_A_CORE = 4  # that are drawn at once. A fit holds large fields, and with several a slow one idles the cores less


def restrict_to(model: Trained, measurements: Measurements) -> Measurements:
    """The part of them that the model takes."""
    if model.method.takes_any_images:
        require_plane(measurements.acquisition, "A prior", "Use the shipped model 'general', which draws volumes too.")
    if model.method.any_acquisition:
        return measurements
    require_fields_at_antennas(measurements.acquisition, "This model's network", "Use the shipped model 'general'.")
    return measurements.recorded_by(model.acquisition)


def taken_by(
    model: Trained, data: ArrayLike | Intensities, acquisition: Acquisition | None
) -> tuple[Data, Acquisition]:
    """The user's data, checked, at the frequencies that the model takes."""
    values, acquisition = with_gaps(data, acquisition or model.acquisition)
    source = restrict_to(model, in_memory("The data", acquisition, values.reshape(-1, *acquisition.data_shape)))
    taken = source.data(range(source.count))
    return taken.reshape(*values.shape[:-3], *source.acquisition.data_shape), source.acquisition


def sample_part(
    model: Trained,
    values: Data,
    acquisition: Acquisition,
    options: SamplingOptions,
    first_index: int,
    request: Request | None = None,
) -> Posterior:
    """What `Model.sample` gives for these checked data when they stand at `first_index` in a longer batch."""
    method, request = model.method, (request or Request.of(acquisition)).after(first_index)
    flat, sampling = (
        values.reshape(-1, *acquisition.data_shape),
        options.for_grid(acquisition).resolved(model),
    )
    count = len(flat) * sampling.num_samples
    resources.require_memory(
        f"Drawing {count:,} samples", 16.0 * count * acquisition.grid.size, "Ask for fewer at a time."
    )
    draws: list[Draw] = []
    at_once = media_at_once(acquisition) or _MEDIA_A_CORE * resources.core_count()
    for rows in (slice(start, start + at_once) for start in range(0, len(flat), at_once)):
        own = sampling.after(first_index + rows.start)
        draws += method.draw(flat[rows], acquisition, request.of_rows(flat, rows), own)
    # A model that is tied to its acquisition has learned on which side media lie, and a background would move too.
    if method.any_acquisition and request.background is None:
        draws = list(map(_with_mirror, draws))
    conformal = None if is_volume(acquisition) else model.conformal  # its examples were images
    if conformal:  # it supersedes the method's own calibration
        caveats = _caveats_of_conformal(conformal, how_drawn(sampling, acquisition, request))
        draws = [draw._replace(caveats=caveats) for draw in draws]
    return Posterior(draws, values, acquisition, sampling.blur, conformal, model.origin.get("family"))


def _with_mirror(draw: Draw) -> Draw:
    return draw._replace(mirror=equally_likely_mirror(draw.fit), rival=draw.rival and _with_mirror(draw.rival))


def how_drawn(sampling: Sampling, acquisition: Acquisition, request: Request) -> dict[str, Any]:
    """All that the distribution of an interval depends on, by the names that a warning gives them."""
    usual = Request.of(acquisition)
    is_told = request.background is not None or request.noise is not None
    has_usual_unknowns = (request.required, request.optional) == (usual.required, usual.optional)
    return {
        "num_samples": sampling.num_samples,
        "blur": sampling.blur,
        "sampler": repr(sampling.sampler) if sampler_name(sampling.sampler) else "of your own",
        "guidance": sampling.guidance is not None,
        "acquisition": zlib.crc32(repr(stated_fields(acquisition)).encode()),
        "noise, background or unknowns": is_told or not has_usual_unknowns,
    }


def stated_fields(acquisition: Acquisition) -> dict[str, Any]:
    """The fields that differ from the paper's, so that a field which is added later changes no stored checksum."""
    usual = dataclasses.asdict(Acquisition())
    return {name: value for name, value in dataclasses.asdict(acquisition).items() if value != usual[name]}


def _caveats_of_conformal(conformal: Conformal, how: Mapping[str, Any]) -> tuple[str, ...]:
    if not (changed := [name for name, value in conformal.sampling.items() if how.get(name) != value]):
        return ()
    return (
        f"These samples differ from those of `calibrated_on` in their {' and '.join(changed)}, so the intervals' "
        f"guarantee does not hold. Draw {conformal.sampling['num_samples']} in that way, or calibrate again.",
    )
