"""How a model is kept in a file. It holds arrays and JSON text, and loading it runs nothing that it names."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bpdiff import files
from bpdiff.errors import BpdiffError, require_finite
from bpdiff.io import migrations
from bpdiff.methods.architecture import Architecture, build_method, class_names, own_modules
from bpdiff.methods.method import Method
from bpdiff.methods.statistics import Statistics
from bpdiff.metrics.conformal import Conformal
from bpdiff.models import probe
from bpdiff.models.model import Model, as_history, new_model
from bpdiff.models.model_writer import storable
from bpdiff.models.shipped import find_model
from bpdiff.nn.weights import Weights, named_buffers, named_weights, with_weights
from bpdiff.physics.acquisition import Acquisition

# The attributes that every model has. Any others, but for "conformal", are what its method fitted.
_COMMON = ("acquisition", "architecture", "origin", "classes", "history")


def load_model(path: files.PathLike, *, method: Any = None) -> Model:
    """Opens a model.

    Args:
        path: a file of `Model.save`, a work directory of `train`, a folder made by `bpdiff import`, or the name of a
            shipped model. The paper's are "squares_equinet_cnn", "triangles_equinet_cnn", "shepp_logan_equinet_cnn",
            "triangles_b_equinet_cnn" and "triangles_equinet". The others are "squares", "triangles", "shepp_logan",
            "mixed", "general" and "cells_prior".
        method: needed only where the model holds classes of your own: a method that is built as the saved one was, or
            the config that named them. Its weights do not matter, and it is not changed.

    Examples:
        >>> bpdiff.load_model("squares").acquisition == bpdiff.Acquisition()
        True
    """
    return read_model(find_model(Path(path).expanduser()), {} if method is None else own_modules(method))


def read_model(path: Path, own: Mapping[str, Any]) -> Model:
    with files.read_hdf5(path, "model") as file:
        records = _records(file)
        acquisition, architecture, origin = _description(records)
        arrays, statistics = _arrays(file, "weights") | _arrays(file, "buffers"), Statistics.read(file["statistics"])
        probed = _arrays(file, "probe")
    classes = records["classes"]
    if missing := [classes.get(part, part) for part in architecture.own_parts if part not in own]:
        raise BpdiffError(
            f"{path} holds the weights of your own {' and '.join(missing)}, and a file never holds code. Build the "
            "method as you did for training and pass it as load_model(path, method=...), or give the command the "
            "--config that names it."
        )
    model = assemble_model(acquisition, architecture, statistics, arrays, origin, own)
    for part, name in class_names(model.method, architecture).items():
        if classes.get(part, name) != name:
            warnings.warn(f"{path} was trained with {classes[part]}, and {name} is given its weights.", stacklevel=3)
    if probed and not probe.agrees(probe.probe_output(model.method, acquisition), probed["output"]):
        warnings.warn(
            f"With the weights of {path}, your {' and '.join(classes.values())} gave another output than in training, "
            "so the samples may be wrong. Build the modules with the code and the arguments that they had then.",
            stacklevel=3,
        )
    with files.reading(path):
        conformal = Conformal(**records.pop("conformal")) if "conformal" in records else None
        fitted = {name: value for name, value in records.items() if name not in _COMMON}
        history = as_history(records["history"])
        return dataclasses.replace(model, method=model.method.with_fitted(fitted), history=history, conformal=conformal)


def assemble_model(
    acquisition: Acquisition,
    architecture: Architecture,
    statistics: Statistics,
    arrays: Weights,
    origin: dict[str, Any],
    own: Mapping[str, Any] | None = None,
) -> Model:
    """A model from outside weights, once they are known to fit."""
    method = build_method(architecture, acquisition, own=own)
    remedy = (
        "Build your modules as they were for training." if architecture.own_parts else "Use a complete, unchanged file."
    )
    method = method.replace(networks=with_weights(method.networks, fitting_arrays(method, arrays, remedy)))
    return new_model(acquisition, method.replace(statistics=statistics), architecture, origin)


def fitting_arrays(method: Method, arrays: Weights, remedy: str) -> Weights:
    """`arrays` in the types of the method's weights and buffers, once they match those in names and shapes."""
    wanted = named_weights(method.networks) | named_buffers(method.networks)
    for name, own in wanted.items():
        if name not in arrays or np.shape(arrays[name]) != np.shape(own):
            found = f" (they have {np.shape(arrays[name])})" if name in arrays else ""
            raise BpdiffError(f"The weights lack {name} of shape {np.shape(own)}{found}. {remedy}")
    if unused := sorted(set(arrays) - set(wanted)):
        raise BpdiffError(f"The weights hold {unused[0]}, for which the modules have no place. {remedy}")
    for name in named_weights(method.networks):
        require_finite(f"the weights {name}", storable(arrays[name]))
    return {name: np.asarray(arrays[name], np.asarray(own).dtype) for name, own in wanted.items()}


def trained_steps(path: Path) -> int:
    with files.read_hdf5(path, "model") as file:
        return files.record(file, "origin").get("step", 0)


def stored_architecture(model: Model | files.PathLike | None) -> Architecture | None:
    """That of a model, which may be named as for `load_model` and is then not built."""
    if model is None or isinstance(model, Model):
        return None if model is None else model.architecture
    with files.read_hdf5(find_model(Path(model).expanduser()), "model") as file:
        return Architecture(**_records(file)["architecture"])


def model_facts(path: Path) -> tuple[Acquisition, dict[str, Any]]:
    """A model's acquisition and description. It is not built, so one with a user's own classes is described too."""
    with files.read_hdf5(find_model(path), "model") as file:
        acquisition, architecture, origin = _description(_records(file))
        size = sum(values.size for values in _arrays(file, "weights").values())
    facts = {
        "model": str(architecture),
        "method": architecture.source,
        "parameters": size,
        "acquisition": "any" if architecture.any_acquisition else acquisition,
        "blur": f"{architecture.blur} pixels",
        "family": origin.get("family") or "unknown",
    }
    if "run" in origin:
        return acquisition, facts | {"trained": f"{origin['step']} of {origin['run']['train']['num_steps']} steps"}
    if "imported_from" in origin:
        return acquisition, facts | {"imported from": origin["imported_from"]}
    return acquisition, facts | {"trained": "outside bpdiff"}


def _records(file: h5py.File) -> dict[str, Any]:
    stored = {name: files.record(file, name) for name in file.attrs if name not in files.STAMP}
    return migrations.upgraded_model(stored, file.attrs["format_version"])


def _description(records: dict[str, Any]) -> tuple[Acquisition, Architecture, dict[str, Any]]:
    return Acquisition(**records["acquisition"]), Architecture(**records["architecture"]), records["origin"]


def _arrays(file: h5py.File, group: str) -> Weights:
    names: list[str] = []
    if group in file:
        file[group].visit(names.append)
    return {name: item[()] for name in names if isinstance(item := file[group][name], h5py.Dataset)}
