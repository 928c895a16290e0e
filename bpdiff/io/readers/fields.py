"""Measurements from fields in memory: scattered ones, with gaps or without, raw total ones, or intensities."""

import dataclasses
import math
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bpdiff import resources
from bpdiff.errors import BpdiffError
from bpdiff.io.measurements import Measurements, in_memory
from bpdiff.io.raw.raw_fields import calibrated, reference_holds
from bpdiff.io.readers.imaging import Imaging
from bpdiff.physics.acquisition import Acquisition, at_frequencies, measured
from bpdiff.physics.inputs import lacks_phase, require_phase, with_gaps
from bpdiff.physics.intensities import Intensities
from bpdiff.physics.reference import relative_to_empty_rig

_CALIBRATION_BYTES = 96  # for each value of the field, which is held in several copies in double precision
_UNCLEAR_REFERENCE = (
    "The reference scan fits about as well with the background in it as without, and is taken to be of the empty rig. "
    "If it held the background, calibrate in Python, with bpdiff.calibrate(total, acquisition, incident, background=…)."
)


def from_scattered(
    path: Path, values: np.ndarray, acquisition: Acquisition, notes: tuple[str, ...] = ()
) -> Measurements:
    if acquisition.detector == "field":
        require_phase(values, str(path))
    try:
        data, with_mask = with_gaps(values, acquisition)
    except BpdiffError as error:
        raise BpdiffError(f"{path}: {error}") from None
    if gaps := np.sum(measured(acquisition) & ~measured(with_mask)):
        notes += (f"{gaps:,} of {math.prod(acquisition.data_shape):,} pairs are NaN and count as unmeasured.",)
    return in_memory(str(path), with_mask, data.reshape(-1, *acquisition.data_shape), notes=notes)


def has_phase(values: np.ndarray) -> bool:
    return np.iscomplexobj(values) and not lacks_phase(values)


def from_moduli(
    path: Path,
    total: np.ndarray,
    incident: np.ndarray,
    acquisition: Acquisition,
    notes: tuple[str, ...],
    background: ArrayLike | None = None,
) -> Measurements:
    """Measurements from recordings without phase. Real arrays hold intensities, and complex ones the field's moduli."""
    are_fields = np.iscomplexobj(total)
    meaning = "moduli |u|" if are_fields else "intensities |u|²"
    try:
        intensities = Intensities(*(np.abs(one) ** 2 if np.iscomplexobj(one) else one for one in (total, incident)))
        data, acquisition = relative_to_empty_rig(intensities, acquisition, background).as_data(acquisition)
    except BpdiffError as error:
        raise BpdiffError(f"{path} has no phase, and is taken to hold {meaning}. {error}") from None
    notes += (f"The recordings have no phase, and are taken for {meaning}.",)
    if acquisition.beam_angle:
        notes += (
            "The antennas are directional. Pairs at the edge of their beam, whose phase is unknown, are left out.",
        )
    return from_scattered(path, data, acquisition, notes)


def from_total(
    path: Path,
    total: np.ndarray,
    incident: np.ndarray | None,
    acquisition: Acquisition,
    imaging: Imaging,
    notes: tuple[str, ...] = (),
) -> Measurements:
    """Measurements of the scattered field, by calibrating a raw `total` field with or without an `incident` one.

    Only the chosen frequencies are calibrated, and the chosen width says which pairs pass by the target.
    """
    resources.require_memory(f"Calibrating {path}", _CALIBRATION_BYTES * total.size, "Split it into several files.")
    kept = imaging.kept(acquisition.frequencies)
    acquisition = dataclasses.replace(at_frequencies(acquisition, kept), width=imaging.width or acquisition.width)
    imaged = dataclasses.replace(acquisition, grid_size=imaging.grid_size or acquisition.grid_size)
    reference, known = None if incident is None else incident[..., kept, :, :], None
    if reference is not None and not has_phase(total):
        background = imaging.background(imaged) if imaging.background else None
        return from_moduli(path, total[..., kept, :, :], reference, imaged, notes, background)
    if imaging.background and reference is not None:
        background = imaging.background(imaged)
        if (holds := reference_holds(background, reference, imaged)) is None:
            warnings.warn(f"{path}: {_UNCLEAR_REFERENCE}", stacklevel=2)
        known = background if holds else None
        notes += (f"The reference scan is taken as one {'with' if holds else 'without'} the background in it.",)
    result = calibrated(total[..., kept, :, :], imaged, reference, known)
    for warning in result.reasons:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    return from_scattered(path, result.data, acquisition, (*notes, *result.notes))
