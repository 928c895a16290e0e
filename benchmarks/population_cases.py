"""Rigs, scenes and faults drawn at random, with exact data. Each case has a control without its faults."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.rig_cases import Case, acquisition_of, on_grid, with_contrasts
from tests.oracles import discs
from tests.oracles.discs import Disc
from tests.oracles.rig import Rig, circle
from tests.oracles.scenes import disc_scene

GRID_SIZE = 40
_LIGHT = 3e8  # metres a second


def log_uniform(rng: np.random.Generator, lowest: float, highest: float, size: int | None = None) -> np.ndarray:
    return np.exp(rng.uniform(np.log(lowest), np.log(highest), size))


def unit_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


@dataclasses.dataclass(frozen=True)
class Experiment:
    """What really happens. The user knows the `rig`, the `frequencies` and which pairs were `measured`."""

    scene: list[Disc]
    rig: Rig
    frequencies: np.ndarray  # in wavelengths across the unit square
    measured: np.ndarray  # (receiver, source)
    noise: np.ndarray  # (frequency, receiver, source), as a share of each frequency's root mean square
    speed: float = 1.0
    gains: np.ndarray | float = 1.0
    exchanged: tuple[int, ...] = ()  # two ports
    grid_size: int = GRID_SIZE

    @property
    def has_transceivers(self) -> bool:
        return self.rig.sources is self.rig.receivers

    def of_port(self, port: int, factor: complex) -> np.ndarray:
        """(receiver, source): that factor on all that a receiver hears, and on all that it sends if it does."""
        factors = np.ones(self.measured.shape, complex)
        factors[port] *= factor
        if self.has_transceivers:
            factors[:, port] *= factor
        return factors

    def recorded(self) -> Case:
        fields = np.stack([discs.scattered(self.scene, self.rig, 2 * np.pi * f / self.speed) for f in self.frequencies])
        data = self.gains * fields
        levels = np.sqrt(np.mean(np.abs(data[:, self.measured]) ** 2, axis=1))
        data = data + levels[:, None, None] * self.noise
        ports, swapped = list(self.exchanged), list(self.exchanged[::-1])
        data[:, ports] = data[:, swapped]
        if self.has_transceivers:
            data[:, :, ports] = data[:, :, swapped]
        fields = {"frequencies": self.frequencies.tolist(), "grid_size": self.grid_size, "mask": self.measured}
        acquisition = acquisition_of(self.rig, **fields)
        return Case(data * self.measured, acquisition, on_grid(self.scene, acquisition))


def random_rig(rng: np.random.Generator, count: int) -> tuple[Rig, np.ndarray]:
    """A ring of transceivers that may not hear themselves, or a ring of receivers with line sources or plane waves."""
    kind, sources = rng.integers(3), circle(count, rng.uniform(0.8, 1.5)) * np.exp(2j * np.pi * rng.random())
    if kind == 0:
        return Rig(sources, sources), ~np.eye(count, dtype=bool) | (rng.random() < 0.5)
    receivers = circle(rng.integers(count, 2 * count + 1), rng.uniform(0.8, 1.5))
    rig = Rig(sources, receivers) if kind == 1 else Rig(sources / np.abs(sources), receivers, plane=True)
    return rig, np.ones((len(receivers), count), bool)


def random_experiment(rng: np.random.Generator) -> Experiment:
    """10 to 32 sources, 1 to 4 frequencies of up to 5 wavelengths across, discs of either sign, and 1 to 15% noise."""
    rig, measured = random_rig(rng, rng.integers(10, 33))
    count, lowest = rng.integers(1, 5), rng.uniform(1.5, 2.5)
    frequencies = np.linspace(lowest, rng.uniform(3.5, 5), count) if count > 1 else np.array([lowest + 1])
    negative = rng.choice([0, 0.5, 1], p=[0.5, 0.3, 0.2])  # the share of the layers that are faster than the background
    scene = with_contrasts(disc_scene(rng), lambda eta: -0.6 * eta if rng.random() < negative else eta)
    noise = log_uniform(rng, 0.01, 0.15) * unit_noise(rng, (count, *measured.shape))
    return Experiment(scene, rig, frequencies, measured, noise)


def strong_disc(rng: np.random.Generator) -> Experiment:
    """One that delays the wave by 0.45 to 0.95 periods, before 8 to 14 transceivers at one frequency or two."""
    ring, radius, lowest = circle(rng.integers(8, 15), rng.uniform(0.8, 1.5)), *rng.uniform((0.2, 2), (0.33, 3))
    centre = rng.uniform(0, 0.42 - radius) * np.exp(2j * np.pi * rng.random())
    index = 1 + rng.uniform(0.45, 0.95) / (2 * radius * lowest)
    frequencies = lowest * np.array([1, 1.3][: rng.integers(1, 3)])
    noise = log_uniform(rng, 0.01, 0.05) * unit_noise(rng, (len(frequencies), len(ring), len(ring)))
    scene, measured = [Disc(centre, (radius,), (index**2 - 1,))], np.ones((len(ring), len(ring)), bool)
    return Experiment(scene, Rig(ring, ring), frequencies, measured, noise)


def metal_rod(rng: np.random.Generator) -> Case:
    """Anywhere in a square of 180 mm, on the Institut Fresnel's rig of 2001 with half of its views, and 10% noise."""
    radius, rig = rng.uniform(0.007, 0.015), Rig(circle(18, 0.72), circle(72, 0.76))
    scene = [Disc(rng.uniform(radius - 0.08, 0.08 - radius, 2) @ [1, 1j], (radius,), (300j,))]
    measured = np.abs(np.angle(rig.receivers[:, None] / rig.sources, deg=True)) > 59
    acquisition = acquisition_of(
        rig, frequencies=[4e9, 8e9], wave_speed=_LIGHT, width=0.18, grid_size=48, mask=measured
    )
    data = np.stack([discs.scattered(scene, rig, 2 * np.pi * f / _LIGHT) for f in acquisition.frequencies])
    data += 0.1 * np.sqrt(np.mean(np.abs(data) ** 2, axis=(1, 2), keepdims=True)) * unit_noise(rng, data.shape)
    return Case(data * measured, acquisition, on_grid(scene, acquisition))


def gains(rng: np.random.Generator, clean: Experiment) -> Experiment:
    """Of each frequency: from 0.6 to 1.7, and up to a radian."""
    logs = rng.uniform((-0.5, -1), (0.5, 1), (len(clean.frequencies), 1, 1, 2)) @ [1, 1j]
    return dataclasses.replace(clean, gains=clean.gains * np.exp(logs))


def antennas(rng: np.random.Generator, clean: Experiment) -> Experiment:
    """Each has a gain of its own, with standard deviations of 10% and 10°."""
    count, spread = len(clean.frequencies), [0.1, 1j * np.radians(10)]
    receivers, sources = (np.exp(rng.normal(size=(count, n, 2)) @ spread) for n in clean.measured.shape)
    sources = receivers if clean.has_transceivers else sources
    return dataclasses.replace(clean, gains=clean.gains * receivers[:, :, None] * sources[:, None])


def speed(rng: np.random.Generator, clean: Experiment) -> Experiment:
    """Off by 0.2 to 0.8%."""
    return dataclasses.replace(clean, speed=1 + rng.choice([-1, 1]) * rng.uniform(0.002, 0.008))


def absorption(rng: np.random.Generator, clean: Experiment) -> Experiment:
    """Of 0.1 to 0.5 times each contrast."""
    scene = with_contrasts(clean.scene, lambda eta: eta + 1j * abs(eta) * rng.uniform(0.1, 0.5))
    return dataclasses.replace(clean, scene=scene)


def dead(rng: np.random.Generator, clean: Experiment) -> Experiment:
    """One port records its noise alone."""
    return dataclasses.replace(clean, gains=clean.gains * clean.of_port(rng.integers(len(clean.measured)), 0))


def inverted(rng: np.random.Generator, clean: Experiment) -> Experiment:
    """One port has the wrong sign."""
    return dataclasses.replace(clean, gains=clean.gains * clean.of_port(rng.integers(len(clean.measured)), -1))


def exchanged(rng: np.random.Generator, clean: Experiment) -> Experiment:
    """The cables of two neighbours."""
    port, count = int(rng.integers(len(clean.measured))), len(clean.measured)
    return dataclasses.replace(clean, exchanged=(port, (port + 1) % count))


def noisy(rng: np.random.Generator, clean: Experiment) -> Experiment:
    """One receiver, or every eighth, has 20 to 40 dB more noise."""
    noise, count = clean.noise.copy(), len(clean.measured)
    noise[:, rng.integers(8) :: rng.choice([8, count])] *= log_uniform(rng, 10, 100)
    return dataclasses.replace(clean, noise=noise)


def wild(rng: np.random.Generator, clean: Experiment) -> Experiment:
    """One value in a hundred is off by 1 to 10 times the data's root mean square."""
    noise, count = clean.noise.copy(), -(-clean.noise.size // 100)
    errors = log_uniform(rng, 1, 10, count) * np.exp(2j * np.pi * rng.random(count))
    noise.flat[rng.choice(noise.size, count, replace=False)] += errors
    return dataclasses.replace(clean, noise=noise)


def glitches(rng: np.random.Generator, clean: Experiment) -> Experiment:
    """Four values have the wrong sign."""
    signs = np.ones(clean.noise.shape)
    signs.flat[rng.choice(signs.size, 4, replace=False)] = -1
    return dataclasses.replace(clean, gains=clean.gains * signs)


Fault = Callable[[np.random.Generator, Experiment], Experiment]
FAULTS: Sequence[Fault] = (gains, antennas, speed, absorption, dead, inverted, exchanged, noisy, wild, glitches)


def faulty(rng: np.random.Generator, clean: Experiment, faults: Sequence[Fault]) -> Experiment:
    for fault in faults:
        clean = fault(rng, clean)
    return clean
