"""How a model is kept in a file."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from bpdiff import files
from bpdiff.errors import BpdiffError, require_finite
from bpdiff.models.calibration import Calibration
from bpdiff.models.familiarity import Familiarity
from bpdiff.models.inputs import Statistics
from bpdiff.models.model import Model
from bpdiff.models.sampling import SamplingEngine
from bpdiff.models.shipped import find_model
from bpdiff.nets.architecture import Architecture, Net, named_weights
from bpdiff.physics.acquisition import Acquisition


def assemble_model(
    acquisition: Acquisition,
    architecture: Architecture,
    statistics: Statistics,
    weights: dict[str, np.ndarray],
    origin: dict[str, Any],
) -> Model:
    """A model from outside weights, once they are known to fit."""
    net = Net(architecture, acquisition)
    for name, wanted in named_weights(net).items():
        if name not in weights or weights[name].shape != wanted.shape:
            raise BpdiffError(f"The weights lack {name} of shape {wanted.shape}. Use a complete, unchanged file.")
        require_finite(f"the weights {name}", weights[name])
    kept = {name: weights[name].astype(np.float32) for name in named_weights(net)}
    return Model(acquisition, architecture, statistics, kept, origin, SamplingEngine(net))


def save_model(model: Model, path: Path) -> None:
    records = {
        "acquisition": dataclasses.asdict(model.acquisition),
        "architecture": dataclasses.asdict(model._architecture),
        "origin": model._origin,
    }
    for name, fitted in (("calibration", model._calibration), ("familiarity", model._familiarity)):
        records |= {name: dataclasses.asdict(fitted)} if fitted else {}
    with files.write_hdf5(path, "model", **records) as file:
        for group, arrays in (("weights", model._weights), ("statistics", dataclasses.asdict(model._statistics))):
            for name, values in arrays.items():
                file.create_dataset(f"{group}/{name}", data=np.asarray(values), fletcher32=np.ndim(values) > 0)


def load_model(path: files.PathLike) -> Model:
    """A shipped model by name: "squares", "triangles", "shepp_logan" or "general". Or the model in a work directory of
    `bpdiff train`, in a folder made by `bpdiff import`, or in a model.h5.
    """
    with files.read_hdf5(find_model(Path(path).expanduser()), "model") as file:
        names: list[str] = []
        file["weights"].visit(names.append)
        weights = {name: item[()] for name in names if hasattr(item := file["weights"][name], "shape")}
        statistics = Statistics.read(file["statistics"])
        acquisition = Acquisition(**files.record(file, "acquisition"))
        architecture, origin = Architecture(**files.record(file, "architecture")), files.record(file, "origin")
        calibration = Calibration(**files.record(file, "calibration")) if "calibration" in file.attrs else None
        familiarity = Familiarity(**files.record(file, "familiarity")) if "familiarity" in file.attrs else None
    model = assemble_model(acquisition, architecture, statistics, weights, origin)
    return dataclasses.replace(model, _calibration=calibration, _familiarity=familiarity)


def model_facts(path: Path) -> tuple[Acquisition, dict[str, Any]]:
    model = load_model(path)
    kind, origin = model._architecture, model._origin
    facts = {
        "model": f"{kind.latent} × {kind.network} × {kind.objective}",
        "parameters": model._size,
        "acquisition": "any" if kind.any_acquisition else model.acquisition,
        "blur": f"{model.blur} pixels",
        "family": origin.get("family") or "unknown",
    }
    if "run" in origin:
        return model.acquisition, facts | {
            "trained": f"{origin['step']} of {origin['run']['train']['num_steps']} steps"
        }
    return model.acquisition, facts | {"imported from": origin["imported_from"]}
