"""Disc scenes in TE polarisation or with densities, and their exact data."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

import bpdiff
from benchmarks.population_cases import GRID_SIZE, random_experiment
from benchmarks.rig_cases import acquisition_of, noisy, on_grid
from bpdiff.physics.acquisition import at_frequencies
from tests.oracles import discs, moments
from tests.oracles.discs import Disc
from tests.oracles.rig import TEST_RIG, Rig, circle
from tests.oracles.scenes import disc_scene

_WATER, _WIDTH = 1500.0, 0.04  # m/s, and m
_LINE = np.linspace(-0.03, 0.03, 32)
RING_IN_WATER = Rig(circle(32, 0.06), circle(32, 0.06))
TRANSMISSION = Rig(_LINE - 0.06j, _LINE + 0.06j)


class Scene(NamedTuple):
    discs: list[Disc]
    rig: Rig
    acquisition: bpdiff.Acquisition

    def exact(self) -> np.ndarray:
        wavenumbers = 2 * np.pi * np.divide(self.acquisition.frequencies, self.acquisition.wave_speed)
        is_te = self.acquisition.polarisation == "TE"
        return np.stack([discs.scattered(self.discs, self.rig, k, is_te) for k in wavenumbers])

    def data(self, rng: np.random.Generator) -> np.ndarray:
        return noisy(rng, self.exact())

    @property
    def eta(self) -> np.ndarray:
        return on_grid(self.discs, self.acquisition).real

    @property
    def density(self) -> np.ndarray | None:
        if not any(disc.densities for disc in self.discs):
            return None
        return moments.cell_means(lambda points: discs.density_at(self.discs, points), self.acquisition.x)

    def scalar_control(self) -> "Scene":
        """The same speeds at equal density, or in TM polarisation."""
        plain = [dataclasses.replace(disc, densities=()) for disc in self.discs]
        return Scene(plain, self.rig, dataclasses.replace(self.acquisition, polarisation="TM"))

    def inside(self, disc: Disc) -> np.ndarray:
        """The pixels within two thirds of its radius."""
        return np.abs(self.acquisition.x + 1j * self.acquisition.y[:, None] - disc.centre) < 2 / 3 * disc.radii[-1]


def transverse_electric(rng: np.random.Generator) -> Scene:
    return Scene(disc_scene(rng), TEST_RIG, acquisition_of(TEST_RIG, polarisation="TE"))


def dense_discs(rng: np.random.Generator) -> Scene:
    return Scene(_with_densities(rng, disc_scene(rng)), TEST_RIG, acquisition_of(TEST_RIG))


def _with_densities(rng: np.random.Generator, scene: list[Disc]) -> list[Disc]:
    return [dataclasses.replace(disc, densities=tuple(rng.uniform(0.8, 1.5, len(disc.radii)))) for disc in scene]


def rods(rng: np.random.Generator, rig: Rig = RING_IN_WATER) -> Scene:
    """One to three in water, of 1540 to 1650 m/s and radii of 3 to 8 mm, at 100, 150 and 200 kHz.

    The excess of their densities is log-uniform from 0.03 to 0.3.
    """
    scene: list[Disc] = []
    count = rng.integers(1, 4)
    while len(scene) < count:
        radius = rng.uniform(0.003, 0.008)
        centre = (0.45 * _WIDTH - radius) * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
        eta, density = (_WATER / rng.uniform(1540, 1650)) ** 2 - 1, 1 + 0.03 * 10 ** rng.random()
        if all(abs(centre - disc.centre) > radius + disc.radii[-1] + 0.001 for disc in scene):
            scene.append(Disc(centre, (radius,), (eta,), (density,)))
    fields = {"frequencies": (1e5, 1.5e5, 2e5), "wave_speed": _WATER, "width": _WIDTH, "length_unit": "m"}
    return Scene(scene, rig, acquisition_of(rig, grid_size=40, **fields))


def rods_at_one_frequency(rng: np.random.Generator) -> Scene:
    scene = rods(rng)
    return scene._replace(acquisition=at_frequencies(scene.acquisition, [1]))


def on_a_random_rig(rng: np.random.Generator, is_te: bool) -> Scene:
    """Discs of either sign before 10 to 32 sources, at two to four frequencies. In TM they have densities."""
    while len((drawn := random_experiment(rng)).frequencies) < 2:
        pass
    fields = {"frequencies": drawn.frequencies.tolist(), "grid_size": GRID_SIZE, "mask": drawn.measured}
    acquisition = acquisition_of(drawn.rig, polarisation="TE" if is_te else "TM", **fields)
    return Scene(drawn.scene if is_te else _with_densities(rng, drawn.scene), drawn.rig, acquisition)


CASES = {
    "te": transverse_electric,
    "dense": dense_discs,
    "rods": rods,
    "random_te": functools.partial(on_a_random_rig, is_te=True),
    "random_dense": functools.partial(on_a_random_rig, is_te=False),
    "one_frequency": rods_at_one_frequency,
    "transmission": functools.partial(rods, rig=TRANSMISSION),
}
