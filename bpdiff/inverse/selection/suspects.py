"""The faults of the antennas that a fit gives reason to suspect. The score decides whether they are real."""

import functools
from collections.abc import Iterator

import numpy as np

from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import LEAST_POWER
from bpdiff.inverse.outliers import weights_for
from bpdiff.inverse.selection.candidates import Candidate
from bpdiff.inverse.selection.hypotheses import NO_FAULTS, Faults
from bpdiff.inverse.wiring import likeliest_wiring
from bpdiff.physics.acquisition import Acquisition, has_transceivers, measured
from bpdiff.physics.antennas import has_many_places


def _has_no_faults_of_its_own(acquisition: Acquisition) -> bool:
    """True where the residual of one receiver says nothing of that receiver.

    A camera's pixels are resampled. The intensities of directional antennas err by the direct wave's unknown phase,
    which depends on the pair.
    """
    return bool(acquisition.camera or acquisition.beam_angle)


def faults_shown_by(best: Candidate, likelihood: Likelihood) -> Iterator[Faults]:
    """Yields another wiring, if one fits the prediction better, and then the present one, each with noise weights."""
    task, present, count = best.task, best.hypothesis.faults, len(likelihood.parts)
    if _has_no_faults_of_its_own(task.acquisition):
        return
    heard = measured(task.acquisition) & (np.arange(len(task.data)) < count)[:, None, None]
    predicted = likelihood.prediction

    @functools.cache
    def with_weights(faults: Faults) -> Faults:
        data, noise = faults.applied(task)
        scale = np.sqrt(heard if noise.weights is None else heard * noise.weights, dtype=np.float32)
        error = task.request.settings.solver_error
        weights = weights_for(scale * (data - predicted), scale * predicted, scale > 0, error)
        return NO_FAULTS if weights is None and not faults.wiring else Faults(faults.wiring, weights)

    if task.request.may_rewire and not has_many_places(task.acquisition):
        wiring = likeliest_wiring(task.data[:count], predicted[:count], heard[:count])
        if not np.array_equal(np.hstack(wiring or [[]]), np.hstack(present.wiring or [[]])):
            yield with_weights(Faults(wiring))
    yield with_weights(Faults(present.wiring))


def without_worst_antenna(best: Candidate, likelihood: Likelihood) -> Faults | None:
    """The present faults, with a weight of 0 for the antenna whose residual is the largest share of its data.

    It is None if that would leave some frequency without data.
    """
    present, acquisition = best.hypothesis.faults, best.task.acquisition
    if _has_no_faults_of_its_own(acquisition):
        return None
    data = [
        likelihood.noise.whitened(likelihood.calibrated_data[index], index) for index in range(len(likelihood.parts))
    ]
    left, whole = (
        np.sum(np.abs(values).astype(float) ** 2, axis=0) for values in (likelihood.whitened_residuals, data)
    )
    receivers, sources = (left.sum(axis) / (whole.sum(axis) + LEAST_POWER) for axis in (1, 0))
    kept = np.ones(best.task.data.shape, np.float32)
    if has_transceivers(acquisition):
        port = (receivers + sources).argmax()
        kept[:, port] = kept[:, :, port] = 0
    elif receivers.max() > sources.max():
        kept[:, receivers.argmax()] = 0
    else:
        kept[:, :, sources.argmax()] = 0
    faults = Faults(present.wiring, kept if present.weights is None else kept * present.weights)
    _, noise = faults.applied(best.task)
    return faults if (measured(acquisition) * noise.weights).any((1, 2)).all() else None
