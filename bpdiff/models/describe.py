"""What a file or folder holds, as named facts."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bpdiff import files
from bpdiff.data import store
from bpdiff.data.imaging import Imaging
from bpdiff.data.readers import open_measurements
from bpdiff.inversion.mistakes import likely_mistake
from bpdiff.models.model_file import model_facts
from bpdiff.models.shipped import MODEL_FILE, SHIPPED
from bpdiff.physics.acquisition import Acquisition, Points, measured
from bpdiff.physics.noise import noise_levels


def describe(path: Path, imaging: Imaging) -> tuple[Acquisition, dict[str, Any]]:
    is_shipped = str(path) in SHIPPED and not path.is_file() and not store.find_data_set(path)
    kind = "model" if (path / MODEL_FILE).exists() or is_shipped else None
    if h5py.is_hdf5(path):
        with files.read_hdf5(path) as file:
            kind = file.attrs.get("kind")
    if kind == "model":
        return model_facts(path)
    if kind in ("posterior", "reconstruction"):
        with files.read_hdf5(path, kind) as file:
            acquisition = Acquisition(**files.record(file, "acquisition"))
            return acquisition, {kind: path, "acquisition": acquisition} | {name: file[name].shape for name in file}
    if folder := store.find_data_set(path):
        recipe = store.read_recipe(folder)
        facts = {"family": recipe.family, "stencil order": recipe.order, "seed": recipe.seed}
        facts |= {"media": store.describe_counts(folder), "missing parts": store.missing_parts(folder)}
        return recipe.acquisition, {"data set": folder, "acquisition": recipe.acquisition} | facts
    return _data(path, imaging)


def _data(path: Path, imaging: Imaging) -> tuple[Acquisition, dict[str, Any]]:
    measurements = open_measurements(path, imaging=imaging)
    acquisition, first = measurements.acquisition, measurements.data([0])[0]
    facts: dict[str, Any] = {"data": path} | ({"reader": " ".join(measurements.notes)} if measurements.notes else {})
    return acquisition, facts | {
        "acquisition": acquisition,
        "sources": _placed(acquisition.sources, acquisition.source_kind == "plane", acquisition.length_unit),
        "receivers": _placed(acquisition.receivers, acquisition.receiver_kind == "far", acquisition.length_unit),
        "missing pairs": f"{np.sum(~measured(acquisition)):,} of {first.size:,}",
        "media": measurements.count,
        "true media": "no" if measurements.read_media is None else "yes",
        "noise in the first, at most": ", ".join(f"{level:.1%}" for level in noise_levels(first, first, acquisition)),
        "conventions": likely_mistake(first, acquisition) or "neither conjugating nor transposing fits far better",
    }


def _placed(points: Points, are_directions: bool, unit: str) -> str:
    distances = np.linalg.norm(points, axis=1)
    span = " to ".join(dict.fromkeys(f"{distance:.3g}" for distance in (distances.min(), distances.max())))
    return (
        f"{len(points)} directions"
        if are_directions
        else f"{len(points)}, at {span} {unit}".strip() + " from the centre"
    )
