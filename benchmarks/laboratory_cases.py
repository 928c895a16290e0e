"""Scenes as a laboratory records them, on rigs drawn at random: in a bath, with drift, in a beaker, or as traces.

Each has exact data with 2% noise, and a control: the same scene as clean scattered fields.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.constants

import bpdiff
from benchmarks.rig_cases import acquisition_of, noisy, on_grid
from tests.oracles import discs
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle

NOISE = 0.02
_MICROWAVES = {"frequencies": (2e9, 3e9, 4e9), "wave_speed": scipy.constants.c, "width": 0.15, "grid_size": 32}
_ULTRASOUND = {"frequencies": (1e5, 1.5e5, 2e5), "wave_speed": 1500.0, "width": 0.04, "grid_size": 40}


class Recorded(NamedTuple):
    data: np.ndarray  # as bpdiff makes them from the record
    control: np.ndarray
    acquisition: bpdiff.Acquisition
    truth: np.ndarray
    background: np.ndarray | None = None


def transceivers(rng: np.random.Generator, counts: tuple[int, int], radii: tuple[float, float]) -> Rig:
    places = circle(rng.integers(*counts, endpoint=True), rng.uniform(*radii)) * np.exp(2j * np.pi * rng.random())
    return Rig(places, places)


def two_rods(rng: np.random.Generator, width: float, contrasts: Any) -> list[Disc]:
    """On opposite sides of the centre, so that they do not touch."""
    turn = np.exp(2j * np.pi * rng.random())
    return [
        Disc(side * width * rng.uniform(0.18, 0.25) * turn, (width * rng.uniform(0.12, 0.17),), (contrast,))
        for side, contrast in zip((1, -1), contrasts, strict=True)
    ]


def fields(scene: list[Disc], rig: Rig, acquisition: bpdiff.Acquisition, speed: float = 1.0) -> np.ndarray:
    """The direct and the scattered one, at that multiple of the stated speed. No antenna hears itself."""
    wavenumbers = 2 * np.pi * np.array(acquisition.frequencies) / (speed * np.array(acquisition.wave_speed))
    both = [(rig.incident(k, rig.receivers), discs.scattered(scene, rig, k)) for k in wavenumbers]
    return without_own_echo(np.swapaxes(both, 0, 1))


def without_own_echo(values: np.ndarray) -> np.ndarray:
    return np.where(np.eye(values.shape[-1], dtype=bool), 0, values)


def gains(rng: np.random.Generator, rig: Rig, spread: complex = 0.3 + 3j) -> np.ndarray:
    """Of each pair. The parts of `spread` are the standard deviations of an antenna's log modulus and phase."""
    receivers, sources = np.exp(rng.normal(size=(2, 3, len(rig.sources), 2)) @ [spread.real, 1j * spread.imag])
    return receivers[:, :, None] * sources[:, None]


def set_up(rig: Rig, **settings: Any) -> bpdiff.Acquisition:
    return acquisition_of(rig, mask=~np.eye(len(rig.sources), dtype=bool), length_unit="m", **settings)


class Tissues(NamedTuple):
    data: np.ndarray
    exact: np.ndarray  # without noise
    acquisition: bpdiff.Acquisition
    truth: np.ndarray
    rods: list[Disc]  # with their contrasts at the lowest frequency
    materials: np.ndarray  # the permittivity and the conductivity of each rod


def lossy_bath(rng: np.random.Generator) -> Tissues:
    """Gland and fat in a coupling liquid, each with a constant permittivity and conductivity."""
    rig, frequencies = transceivers(rng, (16, 24), (0.072, 0.085)), np.array([0.9e9, 1.1e9, 1.3e9])
    liquid, *tissues = rng.uniform([(20, 0.7), (35, 0.6), (8, 0.1)], [(30, 1.2), (45, 1.2), (14, 0.3)])
    bath, *inside = (
        permittivity + 1j * conductivity / (2 * np.pi * frequencies * scipy.constants.epsilon_0)
        for permittivity, conductivity in (liquid, *tissues)
    )
    shapes = two_rods(rng, 0.1, (0, 0))
    scenes = [
        [dataclasses.replace(rod, contrasts=(own[at] / bath[at] - 1,)) for rod, own in zip(shapes, inside, strict=True)]
        for at in range(len(frequencies))
    ]
    wavenumbers = 2 * np.pi * frequencies / scipy.constants.c * np.sqrt(bath)
    exact = without_own_echo(np.stack(list(map(discs.scattered, scenes, [rig] * len(scenes), wavenumbers))))
    settings = {"frequencies": frequencies, "width": 0.1, "grid_size": 32}
    acquisition = set_up(rig, permittivity=liquid[0], conductivity=liquid[1], **settings)
    return Tissues(
        noisy(rng, exact, NOISE), exact, acquisition, on_grid(scenes[0], acquisition), scenes[0], np.array(tissues)
    )


def bath_drift(rng: np.random.Generator, gain_drift: complex = 0j) -> Recorded:
    """The water's speed changes by up to 3 m/s after the reference scan, and perhaps each antenna's gain."""
    rig = transceivers(rng, (28, 40), (0.05, 0.08))
    acquisition, scene = set_up(rig, **_ULTRASOUND), two_rods(rng, 0.04, rng.uniform(0.03, 0.08, 2) * (1, -1))
    change, gain = rng.uniform(-3, 3) / acquisition.wave_speed, gains(rng, rig)
    (before, control), (direct, scattered) = (fields(scene, rig, acquisition, speed) for speed in (1, 1 + change))
    total = gain * gains(rng, rig, gain_drift) * (direct + noisy(rng, scattered, NOISE))
    data = bpdiff.calibrate(total, acquisition, gain * before)
    return Recorded(data, noisy(rng, control, NOISE), acquisition, on_grid(scene, acquisition))


def beaker(rng: np.random.Generator) -> Recorded:
    """The reference scan holds a beaker of a liquid, and the scan a rod on its axis too."""
    rig = transceivers(rng, (16, 24), (0.17, 0.25))
    acquisition, centre = set_up(rig, **_MICROWAVES), rng.uniform(-0.01, 0.01, 2) @ [1, 1j]
    rod, inner, liquid, wall, contrast = rng.uniform((0.012, 0.04, 0.2, 0.8, 1), (0.02, 0.05, 0.5, 1.5, 2))
    empty = [Disc(centre, (inner, inner + 0.008), (liquid, wall))]
    scene = [Disc(centre, (rod, inner, inner + 0.008), (contrast, liquid, wall))]
    (direct, known), (_, scattered) = (fields(discs_in_it, rig, acquisition) for discs_in_it in (empty, scene))
    gain, control, background = gains(rng, rig), noisy(rng, scattered, NOISE), on_grid(empty, acquisition).real
    data = bpdiff.calibrate(gain * (direct + control), acquisition, gain * (direct + known), background=background)
    return Recorded(data, control, acquisition, on_grid(scene, acquisition), background)


def in_air(rng: np.random.Generator) -> tuple[Rig, bpdiff.Acquisition, list[Disc]]:
    rig = transceivers(rng, (16, 24), (0.17, 0.25))
    return rig, set_up(rig, **_MICROWAVES), two_rods(rng, 0.15, rng.uniform(0.5, 1.5, 2))


def one_way(rng: np.random.Generator) -> Recorded:
    """Each pair is measured in one direction, and the other is saved as 0."""
    rig, acquisition, scene = in_air(rng)
    (direct, scattered), gain = fields(scene, rig, acquisition), np.tril(gains(rng, rig))
    control = noisy(rng, scattered, NOISE)
    data = bpdiff.calibrate(gain * (direct + control), acquisition, gain * direct)
    return Recorded(data, control, acquisition, on_grid(scene, acquisition))


def traces(rng: np.random.Generator) -> Recorded:
    """A Gaussian pulse of unknown delay, sampled 256 times."""
    rig, acquisition, scene = in_air(rng)
    step, count, delay = rng.uniform(3.5e-11, 4.5e-11), 256, rng.uniform(1e-9, 2e-9)
    bins = np.fft.rfftfreq(count, step)
    pulse = np.exp(-(((bins - 3e9) / 1e9) ** 2) + 2j * np.pi * bins * delay)
    band = np.flatnonzero(np.abs(pulse) > 1e-3)
    spectra = np.zeros((2, len(bins), *acquisition.data_shape[1:]), complex)
    direct, scattered = fields(scene, rig, dataclasses.replace(acquisition, frequencies=bins[band], mask=None))
    spectra[:, band] = pulse[band, None, None] * [direct + noisy(rng, scattered, NOISE), direct]
    total, incident = bpdiff.from_traces(np.fft.irfft(spectra.conj(), axis=1), acquisition, time_step=step)
    control = noisy(rng, fields(scene, rig, acquisition)[1], NOISE)
    return Recorded(bpdiff.calibrate(total, acquisition, incident), control, acquisition, on_grid(scene, acquisition))


CASES: dict[str, Callable[[np.random.Generator], Recorded]] = {
    "bath_drift": bath_drift,
    "gain_drift": functools.partial(bath_drift, gain_drift=0.02 + 0.02j),
    "beaker": beaker,
    "one_way": one_way,
    "traces": traces,
}
