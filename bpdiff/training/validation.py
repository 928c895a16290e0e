"""The validation media of a run, with their inputs computed once."""

from pathlib import Path

import numpy as np

from bpdiff import files
from bpdiff.data.measurements import Measurements
from bpdiff.models.inputs import INPUT_KINDS, Inputs
from bpdiff.progress import progress_bar


class Validation:
    def __init__(self, measurements: Measurements, reads: str, folder: Path, show_progress: bool) -> None:
        self.measurements, self._reads, self._folder, self._show_progress = measurements, reads, folder, show_progress

    def inputs(self, count: int, noise: float = 0.0) -> Inputs:
        """Of the first `count` media at most. Those that cost an inversion each are kept in the work directory."""
        source, prepare = self.measurements.with_noise(noise, seed=0).first(count), INPUT_KINDS[self._reads].prepare
        if self._reads != "evidence":
            return prepare(source.data(range(source.count)), source.acquisition)
        path = self._folder / f"validation_{noise:g}.h5"
        known = []
        if path.exists():
            with files.read_hdf5(path, "cache") as file:
                known = list(file["inputs"][()])
        if len(known) < source.count:
            with progress_bar("Inverting", source.count, "media", len(known), self._show_progress) as bar:
                rest = source.after(len(known))
                for chunk in rest.chunks():
                    known += list(prepare(rest.data(chunk), source.acquisition))
                    bar.update(len(chunk))
            with files.write_hdf5(path, "cache") as file:
                file["inputs"] = known
        return np.stack(known[:count])
