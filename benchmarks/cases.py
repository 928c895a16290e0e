"""The test data of the shipped models, and their evidence, which is kept because it costs an inversion a medium."""

import dataclasses
import string
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import bpdiff
from bpdiff import files
from bpdiff.data.measurements import in_memory
from bpdiff.data.media_source import media_source
from bpdiff.data.recipe import Recipe
from bpdiff.media.resize import resize
from bpdiff.methods.gauss_newton.evidence import Evidence
from bpdiff.physics.acquisition import ring

ACQUISITIONS = {
    "paper": bpdiff.Acquisition(),
    **{f"{count} sources": bpdiff.Acquisition(sources=count) for count in (40, 16, 8)},
    # The waves come from the half of the ring where the receivers are not, as in a transmission scanner.
    "half ring": bpdiff.Acquisition(sources=ring(80)[:40], receivers=0.5 * ring(80)[:40]),
}


@dataclasses.dataclass(frozen=True)
class Case:
    kind: str
    noise: float
    count: int
    acquisition: str = "paper"

    def media(self) -> np.ndarray:
        if self.kind == "letters":
            return np.stack([_letters(np.random.default_rng(index)) for index in range(self.count)])
        source = media_source(Recipe(bpdiff.Acquisition(), self.kind, num_test=self.count))
        return np.stack([source.medium("test", index) for index in range(source.counts["test"])])

    def evidence(self, cache: Path) -> Evidence:
        path = cache / f"{self.kind}_{self.noise:g}_{self.count}_{self.acquisition.replace(' ', '_')}.npz"
        if not path.exists():
            acquisition = ACQUISITIONS[self.acquisition]
            exact = in_memory(self.kind, acquisition, bpdiff.simulate(self.media(), acquisition, order=6))
            data = exact.with_noise(self.noise, seed=0).data(range(exact.count))
            result = bpdiff.GaussNewtonDiffusion().prepare(data, acquisition)
            with files.atomic(path) as scratch, scratch.open("wb") as file:
                np.savez(file, **result._asdict())
        return Evidence(**np.load(path))


def _letters(rng: np.random.Generator) -> np.ndarray:
    """One to three capitals of contrast 0.2 to 0.8, turned by any angle."""
    text, page = "".join(rng.choice(list(string.ascii_uppercase), rng.integers(1, 4))), Image.new("L", (320, 320))
    font = ImageFont.load_default(240 / len(text) ** 0.8)
    ImageDraw.Draw(page).text((160, 160), text, 255, font, anchor="mm", stroke_width=3)
    return resize(np.asarray(page.rotate(rng.uniform(0, 360))) / 255, 80) * np.float32(rng.uniform(0.2, 0.8))
