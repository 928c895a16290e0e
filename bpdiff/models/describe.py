"""What a file or folder holds, as named facts."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from bpdiff import files
from bpdiff.inverse.result import warnings_of
from bpdiff.inverse.survey.conventions import check_conventions
from bpdiff.inverse.survey.noise import MAX_WAVELENGTHS, survey_noise
from bpdiff.inverse.verdict.scale import implausible_scale
from bpdiff.io.datasets import store
from bpdiff.io.readers.formats import open_measurements
from bpdiff.io.readers.imaging import Imaging
from bpdiff.models.model_file import model_facts
from bpdiff.models.shipped import MODEL_FILE, SHIPPED
from bpdiff.physics.acquisition import Acquisition, is_relative, is_volume, measured
from bpdiff.physics.antennas import receiver_points, source_points
from bpdiff.physics.inputs import own_acquisition
from bpdiff.typing import Measurement


class Description(NamedTuple):
    """`facts` were read from the file. `diagnosis` is of data: each named finding is worked out as it is asked for."""

    acquisition: Acquisition
    facts: dict[str, Any]
    diagnosis: Iterable[tuple[str, str]] = ()


def describe(path: Path, imaging: Imaging) -> Description:
    is_shipped = str(path) in SHIPPED and not path.is_file() and not store.find_data_set(path)
    kind = "model" if (path / MODEL_FILE).exists() or is_shipped else None
    if h5py.is_hdf5(path):
        with files.read_hdf5(path) as file:
            kind = file.attrs.get("kind")
    if kind == "model":
        return Description(*model_facts(path))
    if kind in ("posterior", "reconstruction"):
        with files.read_hdf5(path, kind) as file:
            acquisition = Acquisition(**files.record(file, "acquisition"))
            shapes = {name: item.shape for name, item in file.items() if isinstance(item, h5py.Dataset)}
            return Description(acquisition, {kind: path, "acquisition": acquisition} | shapes | _verdict(file))
    if folder := store.find_data_set(path):
        recipe = store.read_recipe(folder)
        facts = {"family": recipe.family, "stencil order": recipe.order, "seed": recipe.seed}
        facts |= {"media": store.describe_counts(folder), "missing parts": store.missing_parts(folder)}
        return Description(recipe.acquisition, {"data set": folder, "acquisition": recipe.acquisition} | facts)
    return _data(path, imaging)


def _verdict(file: h5py.File) -> dict[str, str]:
    """How many of a result's media are trusted, and its warnings."""
    if "warnings" not in file:
        return {"warnings": f"not recorded in format version {file.attrs['format_version']}"} | _trusted(file)
    reasons = [text.splitlines() for text in file["warnings"].asstr()]
    return _trusted(file) | {"warnings": "".join(f"\n  {warning}" for warning in warnings_of(reasons)) or "none"}


def _trusted(file: h5py.File) -> dict[str, str]:
    return {"trusted": f"{np.sum(file['trusted'])} of {len(file['trusted'])} media"} if "trusted" in file else {}


def _data(path: Path, imaging: Imaging) -> Description:
    measurements = open_measurements(path, imaging=imaging)
    acquisition, first = measurements.acquisition, measurements.data([0])[0]
    facts: dict[str, Any] = {"data": path} | ({"reader": " ".join(measurements.notes)} if measurements.notes else {})
    facts |= {
        "acquisition": acquisition,
        "sources": _placed(source_points(acquisition), acquisition.source_kind == "plane", acquisition),
        "receivers": acquisition.camera
        or _placed(receiver_points(acquisition), acquisition.receiver_kind == "far", acquisition),
        "missing pairs": f"{np.sum(~measured(acquisition)):,} of {first.size:,}",
        "media": measurements.count,
        "true media": "no" if measurements.read_media is None else "yes",
    }
    return Description(acquisition, facts, _diagnosis(first, own_acquisition(first, acquisition)))


def _diagnosis(data: Measurement, acquisition: Acquisition) -> Iterator[tuple[str, str]]:
    """The quickest first."""
    wrong_scale = implausible_scale(data, acquisition)
    yield "scale", wrong_scale or "within what a passive medium can give with sources of unit strength"
    yield "noise in the first, at most", _noise(data, acquisition)
    yield "conventions", "not checked: mend the scale first." if wrong_scale else check_conventions(data, acquisition)


def _noise(data: Measurement, acquisition: Acquisition) -> str:
    if is_volume(acquisition) or is_relative(acquisition):
        return "not estimated: for volumes, sinograms and intensities that takes a fit, as `bpdiff invert` makes."
    levels = survey_noise(data, acquisition)
    if not levels:
        return (
            f"not estimated: a quick estimate needs a square of at most {MAX_WAVELENGTHS} wavelengths. "
            "Include a lower frequency, or a smaller --width if the target fits in it."
        )
    if all(map(math.isnan, levels.values())):
        return (
            "not estimated: the antennas are too few to tell noise from signal before a fit, as `bpdiff invert` makes."
        )
    words = {frequency: "unknown" if math.isnan(level) else f"{level:.1%}" for frequency, level in levels.items()}
    if len(levels) == len(acquisition.frequencies):
        return ", ".join(words.values())
    some = ", ".join(f"{level} at frequency {frequency:g}" for frequency, level in words.items())
    return f"{some}; the others are left out to save time (choose among them with --frequencies)"


def _placed(points: np.ndarray, are_directions: bool, acquisition: Acquisition) -> str:
    distances, count = acquisition.width * np.linalg.norm(points, axis=-1), points.shape[-2]
    span = " to ".join(dict.fromkeys(f"{distance:.3g}" for distance in (distances.min(), distances.max())))
    return (
        f"{count} directions"
        if are_directions
        else f"{count}, at {span} {acquisition.length_unit}".strip() + " from the centre"
    )
