"""What a file or folder holds, as named facts."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bpdiff import files
from bpdiff.data import store
from bpdiff.data.readers import open_measurements
from bpdiff.models.model import MODEL_FILE, load_model
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.noise import data_std, estimate_noise


def describe(path: Path) -> tuple[Acquisition, dict[str, Any]]:
    kind = "model" if (path / MODEL_FILE).exists() else None
    if h5py.is_hdf5(path):
        with files.read_hdf5(path) as file:
            kind = file.attrs.get("kind")
    if kind == "model":
        return _model(path)
    if kind in ("posterior", "reconstruction"):
        with files.read_hdf5(path, kind) as file:
            acquisition = Acquisition(**files.record(file, "acquisition"))
            return acquisition, {kind: path, "acquisition": acquisition} | {name: file[name].shape for name in file}
    if folder := store.find_data_set(path):
        recipe = store.read_recipe(folder)
        facts = {"family": recipe.family, "stencil order": recipe.order, "seed": recipe.seed}
        facts |= {"media": store.describe_counts(folder), "missing parts": store.missing_parts(folder)}
        return recipe.acquisition, {"data set": folder, "acquisition": recipe.acquisition} | facts
    return _data(path)


def _model(path: Path) -> tuple[Acquisition, dict[str, Any]]:
    model = load_model(path)
    kind, origin = model._architecture, model._origin
    facts = {
        "model": f"{kind.latent} × {kind.network} × {kind.objective}",
        "parameters": sum(values.size for values in model._weights.values()),
        "acquisition": model.acquisition,
        "blur": f"{model.blur} pixels",
        "family": origin.get("family") or "unknown",
    }
    if "run" in origin:
        return model.acquisition, facts | {
            "trained": f"{origin['step']} of {origin['run']['train']['num_steps']} steps"
        }
    return model.acquisition, facts | {"imported from": origin["imported_from"]}


def _data(path: Path) -> tuple[Acquisition, dict[str, Any]]:
    measurements = open_measurements(path)
    acquisition, first = measurements.acquisition, measurements.data([0])[0]
    levels = estimate_noise(first, acquisition) / np.sqrt(2) / np.maximum(data_std(first), 1e-30)
    return acquisition, {
        "data": path,
        "acquisition": acquisition,
        "media": measurements.count,
        "true media": "no" if measurements.read_media is None else "yes",
        "noise in the first, at most": ", ".join(f"{level:.1%}" for level in levels),
    }
