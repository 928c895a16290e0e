"""Rytov's approximation, a start for a weak medium that is many wavelengths thick.

Such a medium delays the transmitted wave by a phase φ that is nearly linear in η, while the scattered field
u₀ (e^{iφ} − 1) is linear only up to a radian or so, and points the wrong way beyond π. So u₀ log(u/u₀), with its phase
unwrapped along the receivers, is close to the Born approximation's data.
"""

import numpy as np
from jaxtyping import Complex, Float

from bpdiff.inverse.selection.reduction import neighbours
from bpdiff.physics.acquisition import Acquisition, is_volume, measured
from bpdiff.physics.optics.phase import FAINTEST_FIELD, unwrapped_phases
from bpdiff.physics.rays import Rays
from bpdiff.typing import Measurement

_BORN_PHASE = 0.8  # radians of delay, up to which the Born approximation serves as well
_VOTERS = 5  # neighbouring sources, whose median phase decides the branch of the logarithm


def rytov_data(data: Measurement, acquisition: Acquisition) -> Measurement | None:
    """The data with their lowest frequency replaced by Rytov's u₀ log(u/u₀).

    It is None if the phase is small enough for Born's approximation, or cannot be followed: where it is not
    measured, where the receivers do not hear the incident field, and where they are spread around a volume.
    """
    if acquisition.detector != "field":
        return None
    if acquisition.camera:
        totals = 1 + data[0].T.reshape(-1, *acquisition.camera.shape)
        logarithms = np.log(np.abs(totals).clip(FAINTEST_FIELD)) + 1j * unwrapped_phases(totals)
        return np.concatenate([[logarithms.reshape(len(totals), -1).T], data[1:]]).astype(np.complex64)
    return None if acquisition.receiver_kind == "far" or is_volume(acquisition) else _along_receivers(data, acquisition)


def _along_receivers(data: Measurement, acquisition: Acquisition) -> Measurement | None:
    rays = Rays(acquisition)
    incident, turns = rays.free_field(acquisition.frequencies[0]), rays.turns
    heard, logarithms = measured(acquisition)[0] & (incident != 0), np.zeros(incident.shape, complex)
    active = np.flatnonzero(heard.any(0))
    orders = [np.flatnonzero(heard[:, source])[np.argsort(turns[heard[:, source], source])] for source in active]
    pairs = [(order, source) for order, source in zip(orders, active, strict=True)]
    ratios = [1 + data[0][some] / incident[some] for some in pairs]
    phases, sources = [*map(_unwrapped_phase, ratios)], np.array(acquisition.sources)[active]
    for index, (some, ratio) in enumerate(zip(pairs, ratios, strict=True)):
        # A zero of the field makes the phase slip by a period, but seldom for most of the neighbouring sources too.
        nearby = neighbours(sources, index, _VOTERS)
        expected = np.median([np.interp(turns[some], turns[pairs[other]], phases[other]) for other in nearby], axis=0)
        phase = expected + np.angle(ratio * np.exp(-1j * expected))
        logarithms[some] = np.log(np.abs(ratio).clip(FAINTEST_FIELD)) + 1j * phase
    if np.median(np.abs(logarithms.imag).max(0)) < _BORN_PHASE:
        return None
    return np.concatenate([[incident * logarithms], data[1:]]).astype(np.complex64)


def _unwrapped_phase(ratios: Complex[np.ndarray, " receiver"]) -> Float[np.ndarray, " receiver"]:
    """The phase of u/u₀, unwrapped inwards from both ends of the receivers, where little is scattered.

    If the two branches disagree, they meet where the field is faintest.
    """
    rising, falling = np.unwrap(np.angle(ratios)), np.unwrap(np.angle(ratios[::-1]))[::-1]
    return np.where(np.arange(len(ratios)) < np.abs(ratios).argmin(), rising, falling)
