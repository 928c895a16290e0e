"""Layered spheres drawn at random, with exact data: before point sources all around, or turning before a camera."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import bpdiff
from bpdiff.physics.arguments import spread_around
from tests.oracles import spheres
from tests.oracles.spheres import Sphere


class Case(NamedTuple):
    data: np.ndarray
    acquisition: bpdiff.Acquisition
    sphere: Sphere

    @property
    def truth(self) -> np.ndarray:
        return spheres.voxel_means(self.sphere, self.acquisition.x, self.acquisition.y, self.acquisition.z)


def random_sphere(rng: np.random.Generator, radius: float, offset: float, contrasts: tuple[float, float]) -> Sphere:
    radii = radius * rng.uniform(0.35, 0.65), radius
    return Sphere(tuple(rng.uniform(-offset, offset, 3)), radii, tuple(rng.uniform(*contrasts, 2)))


def among_antennas(rng: np.random.Generator) -> Case:
    """About three wavelengths across, with 24 to 40 sources, 96 to 144 receivers, two frequencies and 2% noise."""
    sphere, highest = random_sphere(rng, rng.uniform(0.33, 0.41), 0.04, (0.05, 0.35)), rng.uniform(3.6, 4.2)
    return _measured(rng, sphere, highest, ((24, 41), (96, 145)), grid_size=28, noise=0.02)


def small_among_antennas(rng: np.random.Generator) -> Case:
    """Half a wavelength to two across, with 12 to 24 sources, 32 to 64 receivers, and 2 to 10% noise."""
    sphere, highest = random_sphere(rng, rng.uniform(0.2, 0.4), 0.04, (0.05, 0.35)), rng.uniform(1.25, 2.5)
    return _measured(rng, sphere, highest, ((12, 25), (32, 65)), grid_size=16, noise=rng.uniform(0.02, 0.1))


def _measured(
    rng: np.random.Generator,
    sphere: Sphere,
    highest: float,
    ranges: tuple[tuple[int, int], tuple[int, int]],
    grid_size: int,
    noise: float,
) -> Case:
    """The sphere at that frequency and half of it, with numbers of sources and receivers from those `ranges`."""
    sources, receivers = (
        rng.uniform(1.2, 2) * Rotation.random(rng=rng).apply(spread_around(int(rng.integers(*counts)), 3))
        for counts in ranges
    )
    frequencies = (highest / 2, highest)
    rig = bpdiff.Acquisition(
        frequencies=frequencies, grid_size=grid_size, sources=sources, receivers=receivers, source_kind="point"
    )
    data = np.array([spheres.scattered(sphere, 2 * np.pi * f, sources, receivers) for f in frequencies])
    return Case(bpdiff.add_noise(data, noise, seed=int(rng.integers(2**31))), rig, sphere)


def before_camera(rng: np.random.Generator) -> Case:
    """Six to eight wavelengths across, like a small cell in water, at 40 to 80 uneven angles, with noise of 0.03."""
    sphere, angles = (
        random_sphere(rng, rng.uniform(3, 4), 1, (0.02, 0.08)),
        rng.uniform(0, 2 * np.pi, rng.integers(40, 81)),
    )
    fields = spheres.sinogram(sphere, 2 * np.pi, angles, (72, 72), pixel=0.2)
    fields = fields + 0.03 * rng.normal(size=(*fields.shape, 2)) @ [1, 1j]
    return Case(*bpdiff.from_sinogram(fields, angles, wavelength=1.33, pixel_size=0.2, refractive_index=1.33), sphere)
