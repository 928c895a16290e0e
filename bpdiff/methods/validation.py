"""The validation media of a run, with their conditions computed once."""

from pathlib import Path

import jax
import numpy as np

from bpdiff import files
from bpdiff.io.measurements import Measurements
from bpdiff.methods.method import Method
from bpdiff.methods.sampling import Conditions
from bpdiff.progress import progress_bar


def validation_conditions(
    method: Method, measurements: Measurements, cache: Path | None, show_progress: bool
) -> Conditions:
    """They may cost an inversion each, so they are kept in the file `cache` for a run that is resumed."""
    blank, structure = jax.tree.flatten(method.blank(measurements.acquisition))
    names = [f"conditions/{index}" for index in range(len(blank))]
    if cache and cache.exists():
        with files.read_hdf5(cache, "cache") as file:
            if all(name in file for name in names):
                return jax.tree.unflatten(structure, [file[name][()] for name in names])
    parts = []
    with progress_bar("Preparing validation", measurements.count, "media", show=show_progress) as bar:
        for chunk in measurements.chunks():
            parts.append(jax.tree.leaves(method.prepare(measurements.data(chunk), measurements.acquisition)))
            bar.update(len(chunk))
    leaves = [np.concatenate(own) for own in zip(*parts, strict=True)]
    if cache:
        with files.write_hdf5(cache, "cache") as file:
            file.update(dict(zip(names, leaves, strict=True)))
    return jax.tree.unflatten(structure, leaves)
