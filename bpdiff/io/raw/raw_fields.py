"""From raw total fields, in the instrument's own scale, to the scattered field of unit sources."""

import logging
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_finite
from bpdiff.io.raw.direct_waves import ConjugatedError, DirectWaves, Outcome
from bpdiff.io.raw.drift import Drift, estimate_drift
from bpdiff.physics.acquisition import (
    Acquisition,
    has_transceivers,
    is_relative,
    is_stated,
    measured,
    other_time_convention,
)
from bpdiff.physics.inputs import complex_data, require_phase
from bpdiff.physics.reference import echoes_of
from bpdiff.typing import Data, Measurement

_CLEARLY_BETTER = 0.5  # the ratio of two residuals that decides. Errors of the rig can tip a closer match either way


class Calibrated(NamedTuple):
    data: Data
    notes: tuple[str, ...]  # how it was calibrated, and then anything further that was done
    reasons: tuple[str, ...]  # what the user should look into


def calibrate(
    total: ArrayLike,
    acquisition: Acquisition,
    incident: ArrayLike | None = None,
    *,
    background: ArrayLike | None = None,
) -> Data:
    """The scattered data Λ that bpdiff inverts, from the total field as an instrument records it.

        total[r, s] = b[r] a[s] (G[r, s] + Λ[r, s])

    G is the field of a unit source in the empty background. The complex gains a of the sources and b of the receivers
    are fitted at each frequency, by least squares. With `incident`, they are fitted to it, together with the beam
    pattern of directional antennas that face the centre, and Λ = (total − incident) / (b a). Without it, they are
    fitted to the pairs whose direct wave passes by the target, which needs antennas that radiate alike all around.

    Pairs that cannot be calibrated become NaN: those of a faulty antenna and, without `incident`, near neighbours.
    Where antennas both send and receive, and each pair was measured one way only, reciprocity gives the other.
    A drift of the wave speed or of the gains since `incident` is taken out where the pairs that pass by the target
    show it, and so is a delay or a gain of each shot. If the acquisition states no time convention and the fields have
    the other one, they are conjugated. All of that is logged, by the logger "bpdiff".
    It warns of faulty antennas, and where the fields do not look like those of the acquisition's antennas.

    Args:
        total: complex, (..., frequency, receiver, source), in any scale. NaN or 0 marks an unmeasured pair.
        acquisition: with point receivers. The target must lie within the circle that touches the square's sides.
        incident: the same recording without the target, of the same shape or one for all media.
        background: the medium (y, x) that `incident` was recorded with, such as a container or an earlier state. Its
            simulated data are then a part of G in the fit, and are added to Λ, so that Λ is that of the whole medium.

    Examples:
        >>> rig = bpdiff.Acquisition(grid_size=16, frequencies=[2])
        >>> data = bpdiff.simulate(bpdiff.random_media("squares", 1, grid_size=16), rig)
        >>> empty = np.exp(4j * np.pi * np.array(rig.receivers) @ np.array(rig.sources).T)[None]
        >>> np.allclose(bpdiff.calibrate(3000j * (empty + data), rig, 3000j * empty), data, atol=1e-4)
        True
    """
    result = calibrated(total, acquisition, incident, background)
    for note in result.notes[1:]:
        logging.getLogger("bpdiff").warning(note)
    for warning in result.reasons:
        warnings.warn(warning, stacklevel=2)
    return result.data


def calibrated(
    total: ArrayLike, acquisition: Acquisition, incident: ArrayLike | None = None, background: ArrayLike | None = None
) -> Calibrated:
    """The data, under the acquisition's time convention, with what was done to them and their warnings."""
    try:
        return _calibrated(total, acquisition, incident, background)
    except ConjugatedError:
        if is_stated(acquisition.time_convention):
            raise
    result = _calibrated(np.conj(total), acquisition, None if incident is None else np.conj(incident), background)
    note = (
        f"The raw fields go as {other_time_convention(acquisition)}, and no time convention is stated. They are "
        f"conjugated, so the data go as {acquisition.time_convention}."
    )
    return result._replace(notes=(*result.notes, note))


def _calibrated(
    total: ArrayLike, acquisition: Acquisition, incident: ArrayLike | None, background: ArrayLike | None
) -> Calibrated:
    if is_relative(acquisition):
        raise BpdiffError("A sinogram and intensities need no calibration. Use from_sinogram, or Intensities.")
    if acquisition.receiver_kind == "far":
        raise BpdiffError(
            "Far-field receivers record no incident field, so there is nothing to calibrate them by. "
            "Give their true positions as point receivers, or give scattered data that you have calibrated."
        )
    totals = _raw(total, acquisition, "the total field")
    references = totals if incident is None else _raw(incident, acquisition, "the incident field")
    if references.shape != totals.shape and references.size != np.prod(acquisition.data_shape):
        raise BpdiffError(
            f"The incident field has shape {references.shape} and the total field {totals.shape}. "
            "Give one incident field for all media, or one for each."
        )
    flat = totals.reshape(-1, *acquisition.data_shape)
    references = np.broadcast_to(references.reshape(-1, *acquisition.data_shape), flat.shape)
    if background is not None and incident is None:
        raise BpdiffError("background is what the reference scan holds, and there is none. Give `incident` too.")
    known = np.zeros(acquisition.data_shape) if background is None else echoes_of(background, acquisition)
    rigs = [DirectWaves(acquisition, *each) for each in zip(acquisition.frequencies, known, strict=True)]
    outcomes, drifts = [], []  # by medium, and the outcomes then by frequency
    for index, (scan, reference) in enumerate(zip(flat, references, strict=True)):
        if incident is None:
            outcomes.append([rig.by_itself(field) for rig, field in zip(rigs, scan, strict=True)])
            continue
        own, drift = _by_reference_scan(scan, reference, rigs, acquisition)
        outcomes.append(own)
        drifts += [f"Medium {index}: " * (len(flat) > 1) + drift.note] if drift else []
    data = (np.array([[outcome.scattered for outcome in row] for row in outcomes]) + known).astype(np.complex64)
    every = [outcome for row in outcomes for outcome in row]
    note = (
        f"Calibrated by {'the pairs that pass by the target' if incident is None else 'the incident field'}, with a "
        f"gain for {max((outcome.kind for outcome in every), key=len)}. The fit leaves at most "
        f"{max(outcome.unexplained for outcome in every):.1%} of the direct waves unexplained."
    )
    notes: tuple[str, ...] = (note, *drifts)
    if _is_one_way(flat, acquisition):
        data = np.where(np.isnan(flat) & measured(acquisition), data.swapaxes(2, 3), data)
        notes += ("Each pair was measured one way, and reciprocity gives the other.",)
    reasons = *_worst_warning(outcomes, acquisition), *_lost_antennas(flat, data)
    return Calibrated(data.reshape(totals.shape), notes, reasons)


def _by_reference_scan(
    total: Measurement, incident: Measurement, rigs: list[DirectWaves], acquisition: Acquisition
) -> tuple[list[Outcome], Drift | None]:
    scans = list(map(DirectWaves.over_gains, rigs, total, incident))
    drift = estimate_drift(np.stack([at.total for at in scans]), np.stack([at.incident for at in scans]), acquisition)
    if drift:
        scans = [
            at._replace(total=at.incident + (at.total - direct * at.incident) / echoes)
            for at, direct, echoes in zip(scans, drift.direct, drift.echoes, strict=True)
        ]
    return list(map(DirectWaves.difference, rigs, scans)), drift


def reference_holds(background: ArrayLike, incident: ArrayLike, acquisition: Acquisition) -> bool | None:
    """True if the first reference scan was recorded with `background` in the rig, and False if with the rig empty.

    None if the scan fits both about equally well.
    """
    scan = _raw(incident, acquisition, "the incident field").reshape(-1, *acquisition.data_shape)[0]
    known = echoes_of(background, acquisition)

    def unexplained(echoes: Data) -> float:
        """Under either time convention, since calibration has yet to settle that."""
        rigs = [DirectWaves(acquisition, *each) for each in zip(acquisition.frequencies, echoes, strict=True)]
        return min(sum(map(DirectWaves.unexplained_in, rigs, fields)) for fields in (scan, scan.conj()))

    with_it, without = unexplained(known), unexplained(0 * known)
    return with_it < without if min(with_it, without) < _CLEARLY_BETTER * max(with_it, without) else None


def _is_one_way(totals: Data, acquisition: Acquisition) -> bool:
    """Whether antennas that send and receive recorded no pair in both directions."""
    if not has_transceivers(acquisition):
        return False
    heard = ~np.isnan(totals) & ~np.eye(len(acquisition.sources), dtype=bool)
    return not (heard & heard.swapaxes(2, 3)).any()


def _raw(field: ArrayLike, acquisition: Acquisition, what: str) -> np.ndarray:
    """A raw field, checked and in double precision, with NaN for each pair that is masked, NaN or exactly 0."""
    try:
        values = complex_data(field, acquisition).astype(complex)
    except BpdiffError as error:
        raise BpdiffError(f"In {what}: {error}") from None
    if not values.size:
        raise BpdiffError(f"There is no medium in {what}. Give at least one.")
    require_phase(values, what)
    heard = measured(acquisition) & ~np.isnan(values) & (values != 0)
    require_finite(what, np.where(heard, values, 0))
    return np.where(heard, values, np.nan)


def _worst_warning(outcomes: list[list[Outcome]], acquisition: Acquisition) -> Iterator[str]:
    warned = [
        (outcome.unexplained, f"At the frequency {frequency:g}, {outcome.warning}")
        for row in outcomes
        for frequency, outcome in zip(acquisition.frequencies, row, strict=True)
        if outcome.warning
    ]
    if warned:
        yield max(warned)[1]


def _lost_antennas(totals: Data, data: Data) -> Iterator[str]:
    for name, others in (("sources", -2), ("receivers", -1)):
        lost = ~np.isnan(totals).all(others) & np.isnan(data).all(others)
        if (numbers := np.flatnonzero(lost.any((0, 1)))).size:
            yield (
                f"The {name} {', '.join(map(str, numbers[:20]))} (counted from 0) show no clear direct wave at one "
                "frequency or more, and are left out there. Check their connections and positions."
            )
