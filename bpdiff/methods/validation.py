"""The validation media of a run, with their conditions computed once."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from bpdiff import files
from bpdiff.io.measurements import Measurements
from bpdiff.methods.preparation import Preparation
from bpdiff.progress import progress_bar


class Validation:
    """Conditions that cost an inversion each are kept, and in `folder` too where there is one."""

    def __init__(
        self, measurements: Measurements, method: Preparation, folder: Path | None, show_progress: bool
    ) -> None:
        self.measurements, self._method, self._folder, self._show_progress = measurements, method, folder, show_progress
        self._known: dict[float, list[np.ndarray]] = {}  # by noise level, the leaves of the conditions

    def conditions(self, most: int, noise: float = 0.0) -> Any:
        """The conditions of the first `most` media, with the paper's noise at this level."""
        source, method = self.measurements.with_noise(noise, seed=0).first(most), self._method
        if not method.solves_the_equation:
            return method.prepare(source.data(range(source.count)), source.acquisition)
        blank, structure = jax.tree.flatten(method.blank(source.acquisition))
        leaves = self._known.get(noise) or self._read(noise) or [leaf[:0] for leaf in blank]
        if (done := len(leaves[0])) < source.count:
            with progress_bar("Inverting", source.count, "media", done, self._show_progress) as bar:
                rest = source.after(done)
                for chunk in rest.chunks():
                    more = jax.tree.leaves(method.prepare(rest.data(chunk), source.acquisition))
                    leaves = [np.concatenate(pair) for pair in zip(leaves, more, strict=True)]
                    bar.update(len(chunk))
            self._write(noise, leaves)
        self._known[noise] = leaves
        return jax.tree.unflatten(structure, [leaf[:most] for leaf in leaves])

    def _path(self, noise: float) -> Path | None:
        return self._folder and self._folder / f"validation_{noise:g}.h5"

    def _names(self) -> list[str]:
        leaves = jax.tree.leaves_with_path(self._method.blank(self.measurements.acquisition))
        return [jax.tree_util.keystr(path, simple=True) for path, _ in leaves]

    def _read(self, noise: float) -> list[np.ndarray] | None:
        path, names = self._path(noise), self._names()
        if path is None or not path.exists():
            return None
        with files.read_hdf5(path, "cache") as file:  # one of version 1 has other names, and is made again
            return [file[name][()] for name in names] if all(name in file for name in names) else None

    def _write(self, noise: float, leaves: list[np.ndarray]) -> None:
        if path := self._path(noise):
            with files.write_hdf5(path, "cache") as file:
                file.update(dict(zip(self._names(), leaves, strict=True)))
