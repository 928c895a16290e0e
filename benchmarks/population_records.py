"""Random scenes as they reach bpdiff in practice: in another convention, beyond the square, or as imperfect traces.

Each function gives the case as it was recorded, and its control: the same scene and noise, recorded and stated as
bpdiff would ask. All data are exact series.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.signal

import bpdiff
from benchmarks import laboratory_cases as laboratory
from benchmarks.population_cases import Experiment, log_uniform, random_experiment, unit_noise
from benchmarks.rig_cases import Case, noisy, on_grid
from tests.oracles import discs
from tests.oracles.discs import Disc
from tests.oracles.rig import circle

_WATER = {"frequencies": (1e5, 1.5e5, 2e5), "wave_speed": 1500.0, "width": 0.04, "grid_size": 32}
_SAMPLES = 384  # of a trace


class Pair(NamedTuple):
    case: Case
    control: Case
    options: dict[str, Any] = {}  # noqa: RUF012  (of `invert`, for the control alone)
    image: str = "eta"  # the attribute of the result that is scored, less its value in the background


def conjugated(rng: np.random.Generator) -> Pair:
    control = random_experiment(rng).recorded()
    return Pair(control._replace(data=control.data.conj()), control)


def transposed(rng: np.random.Generator) -> Pair:
    """As many receivers as sources, on another ring."""
    clean = random_experiment(rng)
    count = len(clean.rig.sources)
    rig = dataclasses.replace(clean.rig, receivers=circle(count, rng.uniform(0.8, 1.5)))
    noise = clean.noise[:, :count]
    control = dataclasses.replace(clean, rig=rig, measured=np.ones((count, count), bool), noise=noise).recorded()
    return Pair(control._replace(data=control.data.swapaxes(1, 2)), control)


def transverse_electric(rng: np.random.Generator) -> Pair:
    """Microwaves whose polarisation is not stated."""
    rig, acquisition, scene = laboratory.in_air(rng)
    wavenumbers = 2 * np.pi * np.array(acquisition.frequencies) / acquisition.wave_speed
    data = noisy(rng, np.stack([discs.scattered(scene, rig, k, True) for k in wavenumbers]), laboratory.NOISE)
    case = Case(laboratory.without_own_echo(data), acquisition, on_grid(scene, acquisition))
    return Pair(case, case._replace(acquisition=dataclasses.replace(acquisition, polarisation="TE")))


def over_the_edge(rng: np.random.Generator) -> Pair:
    """A disc reaches 0.02 to 0.12 beyond one side. The control has a square that is 12 pixels wider."""
    rig = laboratory.transceivers(rng, (16, 32), (1.0, 1.5))
    radius, overhang, along = rng.uniform((0.12, 0.02, -0.2), (0.25, 0.12, 0.2))
    turn = 1j ** rng.integers(4)
    scene = [Disc((0.5 + overhang - radius + 1j * along) * turn, (radius,), (rng.uniform(0.15, 0.5),))]
    scene += [Disc(-0.25 * turn, (rng.uniform(0.06, 0.15),), (rng.uniform(0.1, 0.5),))] * rng.integers(2)
    frequencies, measured = np.linspace(rng.uniform(1.5, 2.5), 4, 3), ~np.eye(len(rig.sources), dtype=bool)
    noise = log_uniform(rng, 0.01, 0.05) * unit_noise(rng, (3, *measured.shape))
    case = Experiment(scene, rig, frequencies, measured, noise, grid_size=32).recorded()
    return Pair(case, case._replace(acquisition=dataclasses.replace(case.acquisition, width=43 / 31, grid_size=44)))


def too_strong(rng: np.random.Generator) -> Pair:
    """A disc with 2.5 to 4 points for its shortest inner wavelength. The control has a grid that is twice as fine."""
    rig = laboratory.transceivers(rng, (24, 32), (1.0, 1.5))
    scene = [Disc(0.15 * np.exp(2j * np.pi * rng.random()), (rng.uniform(0.15, 0.25),), (rng.uniform(1.2, 2.5),))]
    highest = 20 / (rng.uniform(2.6, 4) * np.sqrt(1 + scene[0].contrasts[0]))
    frequencies, measured = np.linspace(1, min(highest, 4.9), 4), ~np.eye(len(rig.sources), dtype=bool)
    noise = 0.02 * unit_noise(rng, (4, *measured.shape))
    case = Experiment(scene, rig, frequencies, measured, noise, grid_size=21).recorded()
    return Pair(case, case._replace(acquisition=dataclasses.replace(case.acquisition, grid_size=41)))


def density_alone(rng: np.random.Generator) -> Pair:
    """A rod with the speed of water, and a density that is 3 to 15% higher or lower. The control is told so."""
    rig = laboratory.transceivers(rng, (24, 40), (0.05, 0.08))
    density = 1 + rng.choice([-1, 1]) * rng.uniform(0.03, 0.15)
    scene = [Disc(rng.uniform(-0.006, 0.006, 2) @ [1, 1j], (rng.uniform(0.005, 0.011),), (0.0,), (density,))]
    acquisition = laboratory.set_up(rig, **_WATER | {"grid_size": 40})
    data = noisy(rng, laboratory.fields(scene, rig, acquisition)[1], laboratory.NOISE)
    truth = on_grid([dataclasses.replace(scene[0], contrasts=(density - 1,))], acquisition)
    case = Case(data, acquisition, truth)
    return Pair(case, case, {"density": True, "self_calibrate": False}, "density")


def lossy_bath(rng: np.random.Generator) -> Pair:
    """The bath is given by its speeds and losses, to four digits, and in the control by its ε and σ."""
    tissues = laboratory.lossy_bath(rng)
    bath = tissues.acquisition
    typed = {name: [float(f"{v:.4g}") for v in getattr(bath, name)] for name in ("wave_speed", "attenuation")}
    acquisition = dataclasses.replace(bath, permittivity=None, conductivity=0.0, loss_exponent=None, **typed)
    return Pair(Case(tissues.data, acquisition, tissues.truth), Case(tissues.data, bath, tissues.truth))


def lossless_bath(rng: np.random.Generator) -> Pair:
    """A bath of ε from 2 to 9, with a gain of any phase. The control has no gain."""
    rig, permittivity = laboratory.transceivers(rng, (16, 24), (0.17, 0.25)), rng.uniform(2, 9)
    frequencies = np.array([2e9, 3e9, 4e9]) / np.sqrt(permittivity)
    acquisition = laboratory.set_up(rig, frequencies=frequencies, width=0.15, grid_size=32, permittivity=permittivity)
    scene = laboratory.two_rods(rng, 0.15, rng.uniform(0.4, 1.2, 2))
    control = Case(
        noisy(rng, laboratory.fields(scene, rig, acquisition)[1], 0.02), acquisition, on_grid(scene, acquisition)
    )
    return Pair(
        control._replace(data=log_uniform(rng, 0.2, 5) * np.exp(2j * np.pi * rng.random()) * control.data), control
    )


def aborted_scan(rng: np.random.Generator) -> Pair:
    """A second scan in the batch stops after a few sources. The first is scored."""
    control = random_experiment(rng).recorded()
    aborted = np.where(np.arange(control.data.shape[2]) < rng.integers(2, 6), control.data, np.nan)
    return Pair(control._replace(data=np.stack([control.data, aborted])), control)


def no_diagonal(rng: np.random.Generator) -> Pair:
    """Each source's partners stand in ascending order, or in turn from its neighbour on."""
    rig, acquisition, scene = laboratory.in_air(rng)
    data, count = noisy(rng, laboratory.fields(scene, rig, acquisition)[1], laboratory.NOISE), len(rig.sources)
    partners = (np.arange(count) + np.arange(1, count)[:, None]) % count
    partners = partners if rng.random() < 0.5 else np.sort(partners, axis=0)
    control = Case(data, acquisition, on_grid(scene, acquisition))
    return Pair(control._replace(data=data[:, partners, np.arange(count)]), control)


class Traces(NamedTuple):
    """Both scans (time, receiver, source), with the arguments of `from_traces`."""

    total: np.ndarray
    incident: np.ndarray
    timing: dict[str, float]

    def data(self, acquisition: bpdiff.Acquisition) -> np.ndarray:
        total, incident = (bpdiff.from_traces(scan, acquisition, **self.timing) for scan in (self.total, self.incident))
        return bpdiff.calibrate(total, acquisition, incident)


def pulses(rng: np.random.Generator) -> tuple[Traces, bpdiff.Acquisition, np.ndarray]:
    """Two weak rods in water under a pulse of 150 kHz, in the counts of a converter that has 1.5 counts of noise."""
    rig = laboratory.transceivers(rng, (16, 28), (0.05, 0.07))
    acquisition, step = laboratory.set_up(rig, **_WATER), rng.uniform(4e-7, 6e-7)
    scene = laboratory.two_rods(rng, 0.04, rng.uniform(0.05, 0.15, 2) * (1, -1))
    bins = np.fft.rfftfreq(_SAMPLES, step)
    pulse = np.exp(-(((bins - 1.5e5) / 5.5e4) ** 2) + 2j * np.pi * bins * rng.uniform(2e-5, 3e-5))
    band = np.flatnonzero((np.abs(pulse) > 1e-3) & (bins > 0))
    wide = dataclasses.replace(acquisition, frequencies=bins[band], mask=None, grid_size=64)
    direct, scattered = laboratory.fields(scene, rig, wide)
    spectra = np.zeros((2, len(bins), *direct.shape[1:]), complex)
    spectra[:, band] = pulse[band, None, None] * [direct + scattered, direct]
    scans = np.fft.irfft(spectra.conj(), axis=1)
    counts = np.round(16000 * scans / np.abs(scans).max() + 1.5 * rng.normal(size=scans.shape))
    return Traces(*counts, {"time_step": step}), acquisition, on_grid(scene, acquisition)


def _delayed(traces: np.ndarray, samples: Any) -> np.ndarray:
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(_SAMPLES)[:, None, None] * samples)
    return np.fft.irfft(turns * np.fft.rfft(traces, axis=0), axis=0)


def late(rng: np.random.Generator, clean: Traces) -> Traces:
    """By up to five samples either way."""
    return clean._replace(total=_delayed(clean.total, rng.uniform(-5, 5)))


def louder(rng: np.random.Generator, clean: Traces) -> Traces:
    """By up to 12 dB either way."""
    return clean._replace(total=log_uniform(rng, 0.25, 4) * clean.total)


def jitter(rng: np.random.Generator, clean: Traces) -> Traces:
    """Each shot of both scans is off by up to 0.2 to 2 samples, and half the time in strength too."""
    shots, most = clean.total.shape[2], rng.uniform(0.2, 2)
    total, incident = (_delayed(scan, rng.uniform(-most, most, shots)) for scan in (clean.total, clean.incident))
    return Traces(total * rng.uniform(0.8, 1.2, shots) ** rng.integers(2), incident, clean.timing)


def clipped(rng: np.random.Generator, clean: Traces) -> Traces:
    """At 60 to 130% of the wave that crosses the ring."""
    rail = np.round(rng.uniform(0.6, 1.3) * np.abs(clean.incident[:, clean.total.shape[1] // 2, 0]).max())
    return Traces(clean.total.clip(-rail, rail), clean.incident.clip(-rail, rail), clean.timing)


def demodulated(rng: np.random.Generator, clean: Traces) -> Traces:
    """Of the complex samples, every second to fourth is kept."""
    step, carrier, every = clean.timing["time_step"], rng.uniform(1.4e5, 1.6e5), int(rng.integers(2, 5))
    mixer = np.exp(-2j * np.pi * carrier * step * np.arange(_SAMPLES))[:, None, None]
    total, incident = ((scipy.signal.hilbert(scan, axis=0) * mixer)[::every] for scan in (clean.total, clean.incident))
    return Traces(total, incident, {"time_step": every * step, "carrier": carrier})


def _of_traces(change: Callable[[np.random.Generator, Traces], Traces], rng: np.random.Generator) -> Pair:
    clean, acquisition, truth = pulses(rng)
    return Pair(*(Case(traces.data(acquisition), acquisition, truth) for traces in (change(rng, clean), clean)))


_OF_FIELDS = (conjugated, transposed, transverse_electric, over_the_edge, too_strong, density_alone, lossy_bath)
_OF_FIELDS += (lossless_bath, aborted_scan, no_diagonal)
RECORDS: dict[str, Callable[[np.random.Generator], Pair]] = {case.__name__: case for case in _OF_FIELDS} | {
    change.__name__: functools.partial(_of_traces, change) for change in (late, louder, jitter, clipped, demodulated)
}
