"""What an inversion finds: the medium, its absorption, the rig's errors, the noise, and doubts."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from bpdiff.inverse.instrument import ANY_GAIN, AXIS_OFFSET, RECEIVER_OFFSET, STRETCH, Rig, Unknown
from bpdiff.inverse.noise import Noise, PerDatum, white_at_most
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.inverse.reading import AS_GIVEN, Reading
from bpdiff.inverse.settings import InversionSettings
from bpdiff.inverse.wiring import Wiring
from bpdiff.physics.acquisition import (
    LOWEST_CONTRAST,
    Acquisition,
    at_speed,
    measured,
    other_time_convention,
    time_sign,
)
from bpdiff.physics.forward import modelled_data
from bpdiff.physics.linearisation import about_empty_space
from bpdiff.physics.materials import made_passive
from bpdiff.physics.scattering import Scattering
from bpdiff.physics.standing import solvable
from bpdiff.typing import Contrast, Data, Image, Measurement, Media, PerMedium, Samples


class Gains(NamedTuple):
    """What self-calibration found, for each medium of a batch. All that it did not free is 1, or 0 for an offset.

        recorded[f, r, s] = frequency[f] · receiver[f, r] · source[f, s] · what the true antennas would record

    Attributes:
        frequency: complex, (..., frequency).
        receiver: complex, (..., frequency, receiver), with a geometric mean of 1.
        source: complex, (..., frequency, source), with a geometric mean of 1.
        radius: the antennas' true distances from the square's centre over the stated ones, (...).
        wave_speed: the background's true wave speed over the stated one, (...).
        receiver_offset: (x, y) by which the receivers stand off their stated places, (..., 2).
        axis_offset: from a turntable's axis to the centre of the receivers' circle, (..., 2): along the way from the
            source to the axis, and to the left of that.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> eta = np.pad(np.full((6, 6), 0.3), 5)
        >>> doubled = 2 * bpdiff.simulate(3 * eta, ring)
        >>> result = bpdiff.invert(doubled, ring, method="gauss_newton", self_calibrate=["gains"])
        >>> print(abs(result.gains.frequency).round())
        [2. 2.]
    """

    frequency: Complex[np.ndarray, "*batch frequency"]
    receiver: Complex[np.ndarray, "*batch frequency receiver"]
    source: Complex[np.ndarray, "*batch frequency source"]
    radius: Float[np.ndarray, "*batch"]
    wave_speed: Float[np.ndarray, "*batch"]
    receiver_offset: Float[np.ndarray, "*batch 2"]
    axis_offset: Float[np.ndarray, "*batch 2"]


class Fault(NamedTuple):
    """What is wrong with some antennas. The inversion that found it has allowed for it.

    Attributes:
        kind: "noisy", "dead", "inverted" or "exchanged".
        role: "receiver", "source", or "transceiver" for both.
        antennas: their indices in the data: one, or all that are exchanged with each other.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> eta = np.pad(np.full((6, 6), 0.3), 5)
        >>> data = bpdiff.add_noise(bpdiff.simulate(eta, ring), 0.02)
        >>> data[:, 3] *= -1
        >>> bpdiff.invert(data, ring, method="gauss_newton").faults[0]
        (Fault(kind='inverted', role='receiver', antennas=(3,)),)
    """

    kind: str
    role: str
    antennas: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """What an inversion has found about one medium, besides Re η.

    `doubts` are the reasons not to trust the result, and `notes` say what was decided or mended. All that describes the
    instrument refers to the data as their `reading` has them, except for the `noise`, which is laid out as given.
    """

    acquisition: Acquisition | None = None  # with this medium's own pairs and polarisation; by default the batch's
    reading: Reading = AS_GIVEN
    beyond_grid: Measurement | None = None  # the part of the prediction that only a wider or finer grid gives
    absorption: Image | None = None
    rig: Rig | None = None
    report: str = ""  # how the iteration ended, in a line
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    doubts_of_samples: tuple[str, ...] = ()  # those that a model adds, which say nothing against the fit
    is_lossy: bool = False  # whether the absorption was estimated, and not merely given
    absorption_conditions: Any = None  # what a model needs to sample the absorption, as a batch of one
    misfit: Any = None  # the fit's `Misfit` with its fields, kept until a model has drawn its samples
    absorption_samples: Samples | None = None  # blurred as that model's samples are
    has_scale: bool = True  # whether the medium's values mean anything, or only its shape
    wiring: Wiring | None = None
    faults: tuple[Fault, ...] = ()
    noise: PerDatum | None = None  # the standard deviation that the fit ended with, in the user's layout
    density: Image | None = None  # None unless it was estimated
    polarisation: str | None = None  # the polarisation that the data decided on, if they did
    tells_density: bool = False  # whether the data could tell a density from η


NOTHING_FOUND = Findings()


class Estimate(NamedTuple):
    """The result of inverting one measurement."""

    eta: Image
    converged: bool
    findings: Findings


class Residual(NamedTuple):
    """One measurement's residual, as each datum's noise `std` and the share of the data `unexplained` beyond it."""

    std: PerDatum
    unexplained: float


def judged_residual(
    prediction: Measurement, data: Measurement, acquisition: Acquisition, found: Findings = NOTHING_FOUND
) -> Residual:
    """Splits data − prediction into noise and an unexplained share, for the estimate of any method.

    If a fit has `found` a noise, it sets the relative weights of the data. The noise's level is estimated afresh.
    """
    equivalent = solvable(found.acquisition or acquisition)
    heard = measured(equivalent.acquisition)

    def spread(values: np.ndarray) -> np.ndarray:
        return equivalent.spread(found.reading.of(values))

    noise = Noise() if found.noise is None else Noise.of_shape(np.where(heard, spread(found.noise), np.inf))
    data = data.astype(complex)  # the squares of data of a wrong scale overflow single precision
    residuals = list(spread(data - prediction))
    powers = noise.powers(about_empty_space(equivalent.acquisition, Scattering), residuals, list(spread(data)))
    variances = powers.variances(InversionSettings.solver_error)
    # Where no noise can be measured the whole residual counts as noise, which would give even a poor fit a χ² of 1.
    if not powers.is_shown.any() and POOR_FIT < powers.unexplained_share < np.inf:
        whitened = [noise.whitened(values, index) for index, values in enumerate(residuals)]
        variances = np.minimum(variances, white_at_most(whitened, heard))
    return Residual(found.reading.of(equivalent.gather(noise.std(variances, heard))), powers.unexplained_share)


def chi_square(residual: Data, std: np.ndarray) -> PerMedium:
    """The mean of |residual / std|² over the data that count."""
    return np.asarray(np.sum(np.abs(residual / std) ** 2, axis=(-3, -2, -1)) / np.isfinite(std).sum((-3, -2, -1)))


def absorption_of(contrast: Contrast, acquisition: Acquisition) -> Image | None:
    if not np.iscomplexobj(contrast):
        return None
    return made_passive(time_sign(acquisition) * contrast.imag, contrast.real, acquisition)


def predicted(media: Media, findings: Sequence[Findings], acquisition: Acquisition) -> Data:
    """What the rig that was found would record of these media, with the absorption and density that were found.

    It is laid out as the data were given, with 0 for the pairs that a medium lacks.
    """
    media = np.maximum(media, LOWEST_CONTRAST)
    if not findings:
        return modelled_data(media, acquisition)

    def one(eta: np.ndarray, found: Findings) -> np.ndarray:
        own = found.acquisition or acquisition
        contrast = eta if found.absorption is None else eta + 1j * time_sign(own) * found.absorption
        equivalent = solvable(own)
        rig = found.rig or Rig.perfect(equivalent.acquisition)
        # An exchanged cable may have recorded a pair that the mask leaves out.
        heard = dataclasses.replace(rig.acquisition, mask=None) if found.wiring else rig.acquisition
        heard = dataclasses.replace(heard, polarisation=found.polarisation) if found.polarisation else heard
        data = rig.factors * modelled_data(contrast, heard, found.density)
        data = equivalent.gather(found.wiring.by_port(found.wiring.signs * data) if found.wiring else data)
        return found.reading.of(measured(own) * data) + (0 if found.beyond_grid is None else found.beyond_grid)

    data = list(map(one, media.reshape(-1, *media.shape[-2:]), findings))
    return np.array(data, np.result_type(*data)).reshape(*media.shape[:-2], *acquisition.data_shape)


def absorptions(findings: Sequence[Findings], shape: tuple[int, ...]) -> Media:
    """The absorption images of a batch, in the `shape` of its media, and 0 for a medium that has none."""
    findings = findings or [NOTHING_FOUND] * math.prod(shape[:-2])
    images = [np.zeros(shape[-2:]) if found.absorption is None else found.absorption for found in findings]
    return np.array(images, np.float32).reshape(shape)


def densities(findings: Sequence[Findings], shape: tuple[int, ...]) -> Media:
    """The density images of a batch, in the `shape` of its media, and 1 where none was estimated."""
    findings = findings or [NOTHING_FOUND] * math.prod(shape[:-2])
    images = [np.ones(shape[-2:]) if found.density is None else found.density for found in findings]
    return np.array(images, np.float32).reshape(shape)


def telling_density(findings: Sequence[Findings], batch: tuple[int, ...]) -> Bool[np.ndarray, "*batch"]:
    return np.reshape([found.tells_density for found in findings] or [False] * math.prod(batch), batch)


def as_taken(acquisition: Acquisition, findings: Sequence[Findings]) -> Acquisition:
    """The acquisition with the polarisation and the time convention that the data decided on, where all media agree."""
    if (taken := {found.polarisation for found in findings}) in ({"TM"}, {"TE"}):
        acquisition = dataclasses.replace(acquisition, polarisation=taken.pop())
    if {found.reading.conjugated for found in findings} == {True}:
        acquisition = dataclasses.replace(acquisition, time_convention=other_time_convention(acquisition))
    return acquisition


def gains_of(findings: Sequence[Findings], acquisition: Acquisition, batch: tuple[int, ...]) -> Gains:
    def one(found: Findings) -> tuple:
        rig = found.rig or Rig.perfect(acquisition)
        stretch, width = 1 + rig.lengths[STRETCH].item(), acquisition.width
        radius, speed = (1.0, 1 / stretch) if Unknown.SPEED in rig.free else (stretch, 1.0)
        receivers = rig.receiver_gains if Unknown.ANTENNAS in rig.free else np.ones(acquisition.data_shape[:2], complex)
        offsets = width * rig.lengths[RECEIVER_OFFSET], width * rig.lengths[AXIS_OFFSET]
        gains = (np.conj(g) if found.reading.conjugated else g for g in (rig.gains, receivers, rig.source_gains))
        return *gains, radius, speed, *offsets

    fields = zip(*map(one, findings or [NOTHING_FOUND] * math.prod(batch)), strict=True)
    return Gains(*(np.reshape(field, (*batch, *np.shape(field[0]))) for field in fields))


def at_found_speeds(acquisition: Acquisition, gains: Gains) -> list[Acquisition]:
    """For each medium of a batch, the acquisition at the estimated wave speed, to which its η is the contrast."""
    return [
        acquisition if speed == 1 else at_speed(acquisition, 1 / speed) for speed in gains.wave_speed.ravel().tolist()
    ]


def stored_gains(gains: Gains) -> dict[str, np.ndarray]:
    """The arrays of `gains`, keyed by their paths in a file of results."""
    return {f"gains/{name}": values for name, values in gains._asdict().items()}


def stored_decisions(findings: Sequence[Findings]) -> dict[str, np.ndarray]:
    """How each medium's data were read, as datasets for a file, and their polarisation if they decided one."""
    readings = {name: np.array([getattr(found.reading, name) for found in findings]) for name in Reading._fields}
    taken = [found.polarisation for found in findings]
    return readings | ({"polarisation": np.array([name or "" for name in taken], "S2")} if any(taken) else {})


def describe_rig(rig: Rig, reading: Reading) -> list[str]:
    """A phrase for each free unknown of the rig, with its estimated value."""
    stretch, phrases = rig.lengths[STRETCH].item(), []
    if rig.free & ANY_GAIN:
        gains = rig.gains.conj() if reading.conjugated else rig.gains
        phrases += ["gains of " + ", ".join(f"{abs(g):.3g} at {np.angle(g, deg=True):.0f}°" for g in gains)]
    if Unknown.ANTENNAS in rig.free:
        logs = np.log(np.hstack([rig.receiver_gains, rig.source_gains]))
        phrases += [f"antennas that differ by {logs.real.std():.0%} and {np.degrees(logs.imag.std()):.0f}°"]
    if Unknown.RADIUS in rig.free:
        phrases += [
            f"antennas at {1 + stretch:.4f} times their stated radius (a wave speed of {1 / (1 + stretch):.4f} times "
            'the stated one gives the same data: choose that with self_calibrate="speed")'
        ]
    if Unknown.SPEED in rig.free:
        phrases += [f"{1 / (1 + stretch):.4f} times the stated wave speed"]
    if Unknown.CENTRE in rig.free:
        fixed, turning = (
            f"({x:.2g}, {y:.2g}) {rig.stated.length_unit}".strip()
            for x, y in rig.stated.width * np.array([rig.lengths[RECEIVER_OFFSET], rig.lengths[AXIS_OFFSET]])
        )
        phrases += [f"receivers centred {fixed} off their stated place, and {turning} off the turntable's axis"]
    return phrases
