"""The way from checked data to a `Posterior`: examine the data, draw variables, and make media of them."""

import dataclasses
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float

from bpdiff import resources
from bpdiff.diffusion.samplers import Sampler, sampler_name
from bpdiff.diffusion.schedule import TRAINING_LEVELS
from bpdiff.errors import BpdiffError
from bpdiff.inverse.fit import NOTHING_FOUND, Findings
from bpdiff.inverse.request import Request
from bpdiff.media.blur import blur, reblurred
from bpdiff.methods.method import Conditions, Method
from bpdiff.metrics.conformal import Conformal
from bpdiff.models.doubts import doubts_of_chi_square, doubts_of_error_bars, with_doubts
from bpdiff.models.posterior import Posterior, with_absorption_samples
from bpdiff.models.sampling import SamplingEngine, SamplingOptions
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.green.free_space import media_at_once
from bpdiff.physics.inputs import WITHOUT_PHASE, lacks_phase
from bpdiff.physics.materials import made_passive
from bpdiff.progress import search_progress
from bpdiff.typing import Data, Samples

_ABSORPTION_STREAM = 2**30  # added to a medium's index, for other noise than its real part has
_FITS_A_CORE = 4  # that are held at once, with their fields. With several, one slow fit idles the other cores less


class Trained(Protocol):
    """What drawing needs of a `Model`."""

    @property
    def method(self) -> Method: ...
    @property
    def engine(self) -> SamplingEngine: ...
    @property
    def conformal(self) -> Conformal | None: ...
    @property
    def origin(self) -> Mapping[str, Any]: ...


class _OfAbsorption(NamedTuple):
    method: Method
    engine: SamplingEngine
    conformal: None = None
    origin: Mapping[str, Any] = {}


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
    flat, batch, n = values.reshape(-1, *acquisition.data_shape), values.shape[:-3], acquisition.grid_size
    count = len(flat) * (1 if method.deterministic else options.num_samples)
    resources.require_memory(f"Drawing {count:,} samples", 16.0 * count * n * n, "Ask for fewer at a time.")
    at_once = len(flat)
    if method.solves_the_equation:
        at_once = media_at_once(acquisition) or _FITS_A_CORE * resources.core_count()
    parts = [
        _drawn(model, flat[rows], acquisition, options, first_index + rows.start, request.of_rows(flat, rows))
        for rows in (slice(start, start + at_once) for start in range(0, len(flat), at_once))
    ]
    samples, distances, findings = zip(*parts, strict=True)
    caveats = doubts_of_error_bars(method, model.conformal, options, how_drawn(method, options, acquisition, request))
    posterior = Posterior(
        np.concatenate(samples).reshape(*batch, -1, n, n),
        values,
        acquisition,
        options.blur_for(method),
        None if distances[0] is None else np.concatenate(distances).reshape(batch),
        tuple(with_doubts(found, caveats) for found in sum(findings, ())),
        model.conformal,
        model.origin.get("family"),
    )
    if method.is_prior:
        doubts = map(doubts_of_chi_square, posterior.findings, posterior.chi_square.mean(-1).ravel())
        posterior.findings = tuple(map(with_doubts, posterior.findings, doubts))
    return posterior


def how_drawn(method: Method, options: SamplingOptions, acquisition: Acquisition, request: Request) -> dict[str, Any]:
    """All that the distribution of an interval depends on, by the names that a warning gives them."""
    sampler, usual = options.sampler_for(method), Request.of(acquisition)
    is_told = request.background is not None or request.noise is not None
    has_usual_unknowns = (request.required, request.optional) == (usual.required, usual.optional)
    return {
        "num_samples": options.num_samples,
        "blur": options.blur_for(method),
        "sampler": repr(sampler) if sampler_name(sampler) else "of your own",
        "guidance": options.guidance is not None,
        "acquisition": zlib.crc32(repr(_stated_fields(acquisition)).encode()),
        "noise, background or unknowns": is_told or not has_usual_unknowns,
    }


def _stated_fields(acquisition: Acquisition) -> dict[str, Any]:
    """The fields that differ from the paper's, so that a field which is added later changes no stored calibration."""
    usual = dataclasses.asdict(Acquisition())
    return {name: value for name, value in dataclasses.asdict(acquisition).items() if value != usual[name]}


def _drawn(
    model: Trained, data: Data, acquisition: Acquisition, options: SamplingOptions, first_index: int, request: Request
) -> tuple[Samples, np.ndarray | None, tuple[Findings, ...]]:
    """The samples of some media, their distances from the training media, and their findings."""
    method, pixels = model.method, options.blur_for(model.method)
    with search_progress() as progress:
        conditions, findings = method.examine(data, acquisition, request, progress)
    samples = draw_samples(model, conditions, options, first_index, findings)
    if not findings:  # no fit has looked at the data
        findings = tuple(
            with_doubts(NOTHING_FOUND, [WITHOUT_PHASE.format("the data")] * lacks_phase(one)) for one in data
        )
    findings = tuple(map(with_doubts, findings, method.doubts_of_samples(samples, conditions)))
    if request.background is not None:
        samples = samples + blur(request.background.real, method.blur)
    kept = []
    for index, (found, real) in enumerate(zip(findings, samples, strict=True), first_index):
        if (loss := _absorption(model, found, options, index)) is not None:
            loss = reblurred(made_passive(loss, real, acquisition), method.blur, pixels)
        kept.append(with_absorption_samples(dataclasses.replace(found, misfit=None), loss))
    return reblurred(samples, method.blur, pixels), method.distance(conditions), tuple(kept)


def _absorption(model: Trained, found: Findings, options: SamplingOptions, index: int) -> Samples | None:
    """Samples of it for one medium, independent of those of the real part, if the model can draw them."""
    method, conditions = model.method.of_absorption(), found.absorption_conditions
    if method is None or conditions is None or found.absorption is None:
        return None
    plain = dataclasses.replace(options, guidance=None)  # a guidance is meant for the real part
    (change,) = draw_samples(_OfAbsorption(method, model.engine), conditions, plain, _ABSORPTION_STREAM + index)
    known = found.absorption - method.normalisation(conditions).offset[0]  # the background's
    return change + blur(known, method.blur)


def draw_samples(
    model: Trained,
    conditions: Conditions,
    options: SamplingOptions,
    first_index: int = 0,
    findings: Sequence[Findings] = (),
) -> Samples:
    """(medium, sample, y, x), from conditions that are already prepared, and from the findings that came with them."""
    method, variables = model.method, draw_variables(model, conditions, options, first_index)
    indices = range(first_index, first_index + len(variables))
    variables = method.refined(variables, conditions, findings, indices, options.seed)
    return method.to_media(variables, conditions, options.sampler_for(method), indices, options.seed)


def draw_variables(
    model: Trained, conditions: Conditions, options: SamplingOptions, first_index: int = 0
) -> Float[np.ndarray, "medium sample y x channel"]:
    sampler = options.sampler_for(model.method)
    if isinstance(sampler, Sampler):
        sampler = sampler.not_below(TRAINING_LEVELS[model.method.noise_levels].lowest)
    indices = range(first_index, first_index + len(jax.tree.leaves(conditions)[0]))
    if model.method.is_prior:
        variables = model.engine.draw_with_likelihoods(model.method, conditions, indices, options, sampler)
    else:
        variables = model.engine.draw(model.method, model.method.normalised(conditions), indices, options, sampler)
    if not np.isfinite(variables).all():
        own = ", and that your sampler and guidance are stable" if options.guidance or callable(options.sampler) else ""
        raise BpdiffError(
            f"The samples overflowed. Check that the data have the scale of the model's training data{own}."
        )
    return variables
