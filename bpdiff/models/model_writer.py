"""Writes the file that `model_file` reads."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from bpdiff import files
from bpdiff.methods.architecture import Architecture, class_names
from bpdiff.methods.method import Method
from bpdiff.metrics.conformal import Conformal
from bpdiff.models import probe
from bpdiff.nn.weights import named_buffers, named_weights
from bpdiff.physics.acquisition import Acquisition


def write_model(
    path: Path,
    acquisition: Acquisition,
    method: Method,
    architecture: Architecture,
    origin: dict[str, Any],
    history: dict[str, np.ndarray],
    conformal: Conformal | None,
) -> None:
    assert method.statistics
    columns = {name: [None if np.isnan(v) else v for v in values.tolist()] for name, values in history.items()}
    records = {
        "acquisition": dataclasses.asdict(acquisition),
        "architecture": dataclasses.asdict(architecture),
        "origin": origin,
        "classes": class_names(method, architecture),
        "history": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
    }
    if conformal:
        records["conformal"] = dataclasses.asdict(conformal)
    groups = {
        "weights": named_weights(method.networks),
        "buffers": named_buffers(method.networks),
        "statistics": dataclasses.asdict(method.statistics),
        "probe": {"output": probe.probe_output(method, acquisition)} if architecture.own_parts else {},
    }
    with files.write_hdf5(path, "model", **records, **method.fitted()) as file:
        for group, arrays in groups.items():
            for name, values in arrays.items():
                checked = np.ndim(values) > 0 and np.size(values) > 0
                file.create_dataset(f"{group}/{name}", data=storable(values), fletcher32=checked)


def storable(values: Any) -> np.ndarray:
    """HDF5 has no type for bfloat16, which float32 holds exactly."""
    array = np.asarray(values)
    return array.astype(np.float32) if array.dtype.kind == "V" else array
