"""The test data of the shipped models, and their evidence, which is kept because it costs an inversion a medium."""

import dataclasses
from pathlib import Path

import numpy as np

import bpdiff
from bpdiff import files
from bpdiff.io.datasets.media_source import media_source
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import in_memory
from bpdiff.methods.gauss_newton.evidence import Evidence


@dataclasses.dataclass(frozen=True)
class Case:
    kind: str
    noise: float
    count: int
    seed: int = 0

    def media(self) -> np.ndarray:
        source = media_source(Recipe(bpdiff.Acquisition(), self.kind, num_test=self.count, seed=self.seed))
        return np.stack([source.medium("test", index) for index in range(source.counts["test"])])

    def evidence(self, cache: Path) -> Evidence:
        path = cache / f"{self.kind}_{self.noise:g}_{self.count}_{self.seed}.npz"
        if not path.exists():
            acquisition = bpdiff.Acquisition()
            exact = in_memory(self.kind, acquisition, bpdiff.simulate(self.media(), acquisition, order=6))
            data = exact.with_noise(self.noise, seed=0).data(range(exact.count))
            result = bpdiff.GaussNewtonDiffusion().prepare(data, acquisition)
            with files.atomic(path) as scratch, scratch.open("wb") as file:
                np.savez(file, **result._asdict())
        return Evidence(**np.load(path))
