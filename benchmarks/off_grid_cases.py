"""Measurements that no grid has touched, on the test rig and on poorer ones."""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import bpdiff
from benchmarks.population_cases import log_uniform, random_experiment
from benchmarks.rig_cases import Case, acquisition_of, noisy, with_contrasts
from bpdiff import files
from bpdiff.io.datasets.media_source import media_source
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.media.continuous import FINENESS, band_limited
from tests.oracles import discs, moments, scenes
from tests.oracles.rig import TEST_RIG, Rig

WAVENUMBERS = 2 * np.pi * np.array(bpdiff.Acquisition().frequencies)
FAULTS = ("gain", "speed", "positions", "TE", "outside")
_LINE = np.linspace(-0.8, 0.8, 24) - 0.8j
FACING = Rig(_LINE, _LINE.conj())
VALIDATION_SEED, _FURTHER_LOSSY_SEED = 7, 21
_OTHER_KINDS = ("half ring", "facing", "lossy")
_HIGHEST_FREQUENCY = 1 / 8  # of the grid size, at most: the paper has eight points a wavelength
_SHAPES = (scenes.polygons, scenes.arcs, scenes.textured_body)


@dataclasses.dataclass(frozen=True)
class Trial:
    """`kind` is "ring", "half ring", "facing", "lossy", "unseen", "random" or a fault. `noise` is a share of the
    data's norm. A random rig draws its own noise, and its own grid of 32 to 128 points.

    On the ring and the half ring, every other scene is of polygons, arcs or a textured body. The unseen ones are
    letters. All others are of discs.
    """

    kind: str
    noise: float
    seed: int
    index: int
    grid_size: int = 80  # another serves discs alone, and a coarser one lowers the frequencies

    def case(self, cache: Path) -> Case:
        rng = np.random.default_rng([self.seed, self.index])
        if self.kind == "random":
            experiment, n = random_experiment(rng), int(log_uniform(rng, 32, 129))
            frequencies = experiment.frequencies * min(n / experiment.grid_size, 2)  # up to the ring's highest
            return dataclasses.replace(experiment, frequencies=frequencies, grid_size=n).recorded()
        if self.kind == "unseen" or (self.kind.endswith("ring") and self.index % 2):
            contrast = self._contrast(rng)
            name = f"{'shapes' if self.kind.endswith('ring') else self.kind} {self.seed} {self.index}"
            data, rig = kept(cache / name, functools.partial(by_moments, contrast)), TEST_RIG
        else:
            scene, data, rig = self._discs(rng)
            contrast = functools.partial(discs.contrast_at, scene)
        if self.kind == "half ring":  # the sources on one half, and the receivers on the other
            data, rig = data[:, 24:, :12], Rig(rig.sources[:12], rig.receivers[24:])
        acquisition = acquisition_of(rig, frequencies=self._wavenumbers / (2 * np.pi), grid_size=self.grid_size)
        return Case(noisy(rng, data, self.noise), acquisition, moments.cell_means(contrast, acquisition.x))

    def scatterer(self) -> np.ndarray:
        """Of a scene on the ring: the image that scatters as it does, from which a surrogate pair is made."""
        rng = np.random.default_rng([self.seed, self.index])
        contrast = (
            self._contrast(rng) if self.index % 2 else functools.partial(discs.contrast_at, scenes.disc_scene(rng))
        )
        fine = (np.arange(FINENESS * 80) - FINENESS // 2) / (FINENESS * 79) - 0.5
        return band_limited(moments.cell_means(contrast, fine).real)

    def __str__(self) -> str:
        return f"{self.kind} {self.noise:.0%} {self.seed} {self.index}" + f" n={self.grid_size}" * (
            self.grid_size != 80
        )

    @property
    def _wavenumbers(self) -> np.ndarray:
        return WAVENUMBERS * min(1, 2 * np.pi * _HIGHEST_FREQUENCY * self.grid_size / WAVENUMBERS[-1])

    def _contrast(self, rng: np.random.Generator) -> moments.Contrast:
        return scenes.letters(rng) if self.kind == "unseen" else _SHAPES[self.index // 2 % len(_SHAPES)](rng)

    def _discs(self, rng: np.random.Generator) -> tuple[list[discs.Disc], np.ndarray, Rig]:
        """The scene, its data, and the rig as it is stated."""
        scene, stated = scenes.disc_scene(rng), FACING if self.kind == "facing" else TEST_RIG
        rig, wavenumbers, gain = stated, self._wavenumbers, 1.0
        if self.kind == "lossy":
            scene = with_contrasts(scene, lambda eta: eta * (1 + 1j * rng.uniform(0, 0.5)))
        elif self.kind == "gain":
            gain = np.exp(rng.uniform(-0.7, 0.7) + 1j * rng.uniform(-1, 1))
        elif self.kind == "speed":
            wavenumbers = wavenumbers * (1 + rng.choice([-1, 1]) * rng.uniform(0.001, 0.005))
        elif self.kind == "positions":  # each antenna is off by a thirtieth of the shortest wavelength, along each axis
            rig = Rig(*(z + rng.normal(0, 0.1 / 30, (len(z), 2)) @ [1, 1j] for z in (rig.sources, rig.receivers)))
        elif self.kind == "outside":
            scene = [*scene, discs.Disc(0.65 * 1j ** rng.integers(4) * np.exp(0.3j * rng.random()), (0.08,), (0.3,))]
        data = gain * np.stack([discs.scattered(scene, rig, k, self.kind == "TE") for k in wavenumbers])
        return scene, data, stated


def trials(kind: str, noise: float, seed: int, indices: range) -> list[Trial]:
    return [Trial(kind, noise, seed, index) for index in indices]


def kept(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        result = make()
        with files.atomic(path) as scratch:
            scratch.write_bytes(pickle.dumps(result))
    return pickle.loads(path.read_bytes())


def by_moments(contrast: moments.Contrast) -> np.ndarray:
    """On cells of a 24th of the wavelength at most, which is three to a pixel at the highest frequency."""
    cells = np.maximum(24 * WAVENUMBERS / (2 * np.pi), 120).round().astype(int).tolist()
    pairs = zip(WAVENUMBERS, cells, strict=True)
    return np.stack([moments.scattered(contrast, TEST_RIG, k, count, tolerance=2e-4) for k, count in pairs])


@functools.cache
def brain_slices() -> Any:
    return media_source(Recipe(bpdiff.Acquisition(grid_size=240), "mri"))


def groups(kind: str, seed: int, count: int) -> list[list[Trial]]:
    """`count` media, at 2% and at 30% noise. The ring has all of them at both levels, and the others half at each."""
    quiet, loud = (range(count), range(count)) if kind == "ring" else (range(count // 2), range(count // 2, count))
    return [trials(kind, 0.02, seed, quiet), trials(kind, 0.3, seed, loud)]


def absorption_trials() -> list[Trial]:
    """For its calibration. Faint absorbers are lost now and then, and it takes many media to tell how often."""
    further = [trial for some in groups("lossy", _FURTHER_LOSSY_SEED, 40) for trial in some]
    return [trial for trial in calibration_trials() if trial.kind == "lossy"] + further


def calibration_trials() -> list[Trial]:
    """Noisy data of a poor aperture have the most varied errors, so there are more of those."""
    found = [trial for noise in (0.02, 0.3) for trial in trials("ring", noise, VALIDATION_SEED, range(20))]
    for kind in _OTHER_KINDS:
        found += trials(kind, 0.02, VALIDATION_SEED, range(8)) + trials(kind, 0.3, VALIDATION_SEED, range(26, 40))
    found += trials("random", 0, VALIDATION_SEED, range(24))
    return found + [Trial(fault, 0.05, VALIDATION_SEED, index) for index, fault in enumerate(FAULTS[:3])]
