"""Data in a NumPy, MATLAB or plain HDF5 file: a scattered or a raw total field, its intensity, or signals in time."""

import dataclasses

import numpy as np

from bpdiff.errors import BpdiffError
from bpdiff.io.measurements import Measurements
from bpdiff.io.readers.arrays import ArrayFile, open_arrays
from bpdiff.io.readers.fields import from_scattered, from_total
from bpdiff.io.readers.imaging import Imaging
from bpdiff.io.readers.layout import Layout, contents, lines_that_would_read
from bpdiff.io.readers.recording import Recording, named
from bpdiff.physics.inputs import checked_image
from bpdiff.physics.materials import contrast_at, loss_factor

_PULSE_IS_A_GAIN = (
    "They are taken for echoes alone, so the pulse is left in the data as an unknown gain for each frequency. Until "
    "that is estimated, as gauss_newton does with --self_calibrate gains, an image has an unknown scale and sign."
)


def read_array_data(arrays: ArrayFile, recording: Recording, imaging: Imaging) -> Measurements:
    acquisition, layout = recording.acquisition, recording.layout
    name, is_total = _field_name(arrays, recording)
    place = _find_incident(arrays, name, layout) if is_total else None
    values, notes = _field(arrays, name, recording, layout, may_be_real=bool(place))
    if is_total:
        incident, note = None, f"The total field is {name!r}."
        if place:
            empty, empty_name = place
            incident, _ = _field(
                empty, empty_name, recording, layout.for_one_medium(empty.shapes[empty_name]), may_be_real=True
            )
            note = f"The total field is {name!r}, and the incident one {empty_name!r} of {empty.path}."
        found = from_total(arrays.path, values, incident, acquisition, imaging, (*notes, note))
    else:
        notes += () if layout.data or not arrays.called("incident") else (_unused_incident(name),)
        found = from_scattered(arrays.path, values, acquisition, notes + (_PULSE_IS_A_GAIN,) * bool(recording.timing))
    media, media_name = None, named(arrays, layout.eta) if layout.eta else arrays.find("eta")
    if media_name and media_name != name:
        media = checked_image(arrays.load(media_name), acquisition).reshape(-1, *acquisition.grid.shape)
    if not found.count or (media is not None and len(media) != found.count):
        raise BpdiffError(f"{arrays.path} needs data of one medium or more, and as many media as data if it has any.")
    if media is None or found.acquisition.width != acquisition.width:
        return found
    # The file's η is that of its own lowest frequency.
    contrasts = contrast_at(media, loss_factor(acquisition, found.acquisition.frequencies[0], recording.sweep[0]))
    return dataclasses.replace(found, read_media=lambda indices: contrasts[list(indices)])


def _field_name(arrays: ArrayFile, recording: Recording) -> tuple[str, bool]:
    """The name of the array that holds the measured field, and whether that is a total field or a scattered one."""
    layout = recording.layout
    if stated := layout.data or layout.total:
        return named(arrays, stated), not layout.data
    has_empty_rig = bool(layout.incident or layout.incident_file)
    # A .npy file has no names, and that of the file says nothing of what it holds.
    may_be_raw = not arrays.is_single and (has_empty_rig or not arrays.called("data"))
    # A `total` of a few real numbers is some sum, and one with three axes is traces or moduli.
    if may_be_raw and any(
        arrays.is_complex(name) or len(arrays.shapes[name]) > 2 or recording.timing for name in arrays.called("total")
    ):
        return named(arrays, "total"), True
    try:
        return arrays.choose("data", "the data", other="eta"), has_empty_rig
    except BpdiffError as error:
        cause = (
            error if arrays.others else "It is unclear which is the data. Name that array 'data', or say which it is."
        )
        raise _with_remedy(cause, arrays, recording) from None


def _field(
    arrays: ArrayFile, name: str, recording: Recording, layout: Layout, may_be_real: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    values = arrays.load(name)
    try:
        return recording.fields(values, name, layout, may_be_real)
    except BpdiffError as error:
        if recording.timing or (not np.iscomplexobj(values) and (len(arrays.shapes) == 1 or values.ndim > 2)):
            raise BpdiffError(f"The array {name!r} of {arrays.path}: {error} {contents(arrays)}") from None
        raise _with_remedy(f"The array {name!r} does not fit. {error}", arrays, recording) from None


def _find_incident(arrays: ArrayFile, total: str, layout: Layout) -> tuple[ArrayFile, str] | None:
    """The file and the array name of the incident field, or None if there is none.

    Unless the geometry file names the array, one in the same group as the total field is preferred.
    """
    if layout.incident_file:
        if not (empty := open_arrays(layout.incident_file)):
            raise BpdiffError(f"{layout.incident_file} holds no arrays. Save the empty rig as you saved {arrays.path}.")
        name = named(empty, layout.incident) if layout.incident else empty.find("incident")
        return empty, name or (
            total if total in empty.shapes else empty.choose("incident", "the incident field", "eta")
        )
    beside = [name for name in arrays.called("incident") if name.rpartition("/")[0] == total.rpartition("/")[0]]
    name = named(arrays, layout.incident) if layout.incident else beside[0] if beside else arrays.find("incident")
    if name == total:
        raise BpdiffError(f"{total!r} is taken for both the total and the incident field. Name each of them.")
    return (arrays, name) if name else None


def _unused_incident(name: str) -> str:
    return (
        f"{name!r} is taken for the scattered field, so no incident field is subtracted. If it is the total field, "
        "say so with the key total of the geometry file."
    )


def _with_remedy(cause: BpdiffError | str, arrays: ArrayFile, recording: Recording) -> BpdiffError:
    return BpdiffError(f"{cause}\n{contents(arrays)} {lines_that_would_read(arrays, recording.stored_shape)}")
