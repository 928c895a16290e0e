"""Scenes on imperfect rigs, with strong or lossy media and with poor apertures, and their exact data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import bpdiff
from tests.oracles import discs, moments
from tests.oracles.discs import Disc
from tests.oracles.rig import TEST_RIG, Rig, circle
from tests.oracles.scenes import disc_scene

NOISE = 0.05  # of each frequency's norm


class Case(NamedTuple):
    data: np.ndarray
    acquisition: bpdiff.Acquisition  # as the user states it
    truth: np.ndarray  # complex, averaged over each pixel


def rows(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)


def acquisition_of(rig: Rig, **fields: Any) -> bpdiff.Acquisition:
    kind = "plane" if rig.plane else "line"
    return bpdiff.Acquisition(sources=rows(rig.sources), receivers=rows(rig.receivers), source_kind=kind, **fields)


def on_grid(scene: list[Disc], acquisition: bpdiff.Acquisition) -> np.ndarray:
    return moments.cell_means(lambda points: discs.contrast_at(scene, points), acquisition.coordinates)


def noisy(rng: np.random.Generator, data: np.ndarray, share: float = NOISE) -> np.ndarray:
    white = rng.normal(size=(*data.shape, 2)) @ [1, 1j]
    signal, noise = (np.linalg.norm(values, axis=(1, 2), keepdims=True) for values in (data, white))
    return data + share * white * signal / noise


def recorded(
    rng: np.random.Generator,
    scene: list[Disc],
    rig: Rig = TEST_RIG,
    stated: Rig | None = None,
    gains: Any = 1.0,
    speed_error: float = 0.0,
    **fields: Any,
) -> Case:
    """Of `rig`, which the user believes to be the `stated` one."""
    acquisition = acquisition_of(stated or rig, **fields)
    speed = np.multiply(acquisition.wave_speed, 1 + speed_error)
    wavenumbers = 2 * np.pi * np.array(acquisition.frequencies) / speed + 1j * np.array(acquisition.attenuation)
    data = gains * np.stack([discs.scattered(scene, rig, k) for k in wavenumbers])
    truth = on_grid(scene, acquisition)
    return Case(noisy(rng, data), acquisition, truth)


def with_contrasts(scene: list[Disc], change: Callable[[complex], complex]) -> list[Disc]:
    return [dataclasses.replace(disc, contrasts=tuple(map(change, disc.contrasts))) for disc in scene]


def antennas(rng: np.random.Generator) -> Case:
    """Each antenna's gain has standard deviations of 10% and 10°, anew at each frequency."""
    scene = disc_scene(rng)
    receivers, sources = (np.exp(rng.normal(size=(3, n, 2)) @ [0.1, 1j * np.radians(10)]) for n in (48, 24))
    return recorded(rng, scene, gains=receivers[:, :, None] * sources[:, None])


def lossy(rng: np.random.Generator) -> Case:
    scene = with_contrasts(disc_scene(rng), lambda eta: eta * (1 + 1j * rng.uniform(0, 0.5)))
    return recorded(rng, scene, attenuation=0.02 * 2 * np.pi * np.array([2.5, 5, 10]))


def austria(rng: np.random.Generator, permittivity: float) -> Case:
    """Belkebir and Tijhuis's ring and two discs, at 400 MHz, turned by a random angle."""
    turn, eta = np.exp(2j * np.pi * rng.random()), permittivity - 1
    scene = [Disc(-0.2j * turn, (0.3, 0.6), (0, eta)), *(Disc((x + 0.6j) * turn, (0.2,), (eta,)) for x in (-0.3, 0.3))]
    rig = Rig(circle(16, 1), circle(32, 3), plane=True)
    return recorded(rng, scene, rig, frequencies=[4e8], wave_speed=3e8, width=2, grid_size=64)


def arrays(rng: np.random.Generator, facing: bool) -> Case:
    """A rod of η = 0.5 before a line of 16 sources, whose receivers are in the same places or across from them."""
    line, centre = np.linspace(-0.15, 0.15, 16) - 0.15j, 0.025 * np.exp(2j * np.pi * rng.random())
    rig = Rig(line, line.conj() if facing else line)
    fields = {"frequencies": [2e9, 4e9], "wave_speed": 3e8, "width": 0.15, "grid_size": 48}
    return recorded(rng, [Disc(centre, (0.025,), (0.5,))], rig, **fields)


def turning(rng: np.random.Generator) -> Case:
    """A disc six wavelengths wide that delays the wave by 0.3 to 0.56 of a period, before a detector that turns."""
    scene = [Disc(0.5 * np.exp(2j * np.pi * rng.random()), (3,), ((1 + rng.uniform(0.3, 0.56) / 6) ** 2 - 1,))]
    travel = circle(16, 1)
    receivers = travel[:, None] * (8 + 1j * np.linspace(-8, 8, 33))
    views = [Rig(np.array([s]), places, plane=True) for s, places in zip(travel, receivers, strict=True)]
    data = np.hstack([discs.scattered(scene, view, 2 * np.pi) for view in views])[None]
    acquisition = acquisition_of(Rig(travel, receivers, plane=True), frequencies=[1], width=10, grid_size=56)
    truth = on_grid(scene, acquisition)
    return Case(noisy(rng, data), acquisition, truth)


def metal(rng: np.random.Generator) -> Case:
    """A conducting rod beside a foam cylinder."""
    turn = np.exp(2j * np.pi * rng.random())
    scene = [Disc(0.012 * turn, (0.035,), (0.45,)), Disc(-0.042 * turn, (0.014,), (300j,))]
    rig = Rig(circle(18, 0.7), circle(48, 0.75))
    return recorded(rng, scene, rig, frequencies=[2e9, 4e9, 6e9], wave_speed=3e8, width=0.15, grid_size=64)


_WIDER = Rig(1.01 * TEST_RIG.sources, 1.01 * TEST_RIG.receivers)
CASES: dict[str, Callable[[np.random.Generator], Case]] = {
    "perfect": lambda rng: recorded(rng, disc_scene(rng)),
    "gain_0.7": lambda rng: recorded(rng, disc_scene(rng), gains=0.7),
    "gain_3000i": lambda rng: recorded(rng, disc_scene(rng), gains=3000j),
    "antennas": antennas,
    "speed": lambda rng: recorded(rng, disc_scene(rng), speed_error=0.003),
    "radius": lambda rng: recorded(rng, disc_scene(rng), _WIDER, stated=TEST_RIG),
    "lossy": lossy,
    "strong": lambda rng: recorded(rng, with_contrasts(disc_scene(rng), lambda _: rng.uniform(1, 2))),
    "austria_2.5": lambda rng: austria(rng, 2.5),
    "austria_3": lambda rng: austria(rng, 3),
    "austria_3.5": lambda rng: austria(rng, 3.5),
    "metal": metal,
    "one_side": lambda rng: arrays(rng, facing=False),
    "facing": lambda rng: arrays(rng, facing=True),
    "turning": turning,
}
