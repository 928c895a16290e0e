"""The test data of the shipped models."""

import dataclasses
from collections.abc import Iterator

import numpy as np

import bpdiff
from bpdiff import resources
from bpdiff.io.datasets.media_source import media_source
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import in_memory
from bpdiff.methods.gauss_newton.error_bars import Examined


@dataclasses.dataclass(frozen=True)
class Case:
    kind: str
    noise: float
    count: int
    seed: int = 0

    def media(self) -> np.ndarray:
        source = media_source(Recipe(bpdiff.Acquisition(), self.kind, num_test=self.count, seed=self.seed))
        return np.stack([source.medium("test", index) for index in range(source.counts["test"])])

    def examined(self) -> Iterator[tuple[Examined, np.ndarray]]:
        """Gauss–Newton's fit of each medium in turn, with that medium."""
        acquisition, media = bpdiff.Acquisition(), self.media()
        exact = in_memory(self.kind, acquisition, bpdiff.simulate(media, acquisition, order=6))
        noisy, examine = exact.with_noise(self.noise, seed=0), bpdiff.GaussNewtonDiffusion().examine
        for rows in noisy.chunks(resources.core_count()):
            yield from zip(examine(noisy.data(rows), acquisition), media[rows], strict=True)
