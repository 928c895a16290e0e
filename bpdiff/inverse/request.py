"""What a user asks of an inversion, checked."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, choice
from bpdiff.inverse.instrument import ANY_GAIN, NOTHING, OF_INSTRUMENT, Unknown, identifiable, names_of
from bpdiff.inverse.noise import checked_std
from bpdiff.inverse.regularisers.penalty import Penalty
from bpdiff.inverse.settings import InversionProgress, InversionSettings
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, is_conducting_bath, is_stated
from bpdiff.physics.equations.scalar import NO_BOUNDS
from bpdiff.physics.inputs import NO_DENSITY_IN_TE, checked_background, require_equation_with_density
from bpdiff.physics.quantities import may_be_sound, seems_to_be_sound
from bpdiff.resources import require_memory
from bpdiff.typing import Contrast, Data, Images

SelfCalibrate = bool | str | Sequence[str] | None
INSTRUMENT_UNKNOWNS = dict(zip(names_of(OF_INSTRUMENT), OF_INSTRUMENT, strict=True))
Callback = Callable[[InversionProgress], bool | None]

_NO_DENSITY_IN_LIGHT = (
    'These waves are electromagnetic, and density is for sound. Leave it out, or try polarisation="TE".'
)
_CONVENTIONS = ("time_convention", "polarisation")  # fields of an acquisition
_MOST_UNASKED_GAINS = 1000  # of antennas, at all frequencies: the work grows as the cube of their number


class Checkpoint(Protocol):
    """Keeps the present medium of a long fit, as a `Likelihood.stack`, so that the same job can go on from it."""

    def load(self) -> Images | None: ...

    def save(self, stack: Images) -> None: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The options of one inversion.

    The `required` unknowns are always estimated, and the `optional` ones only where the data call for them.
    """

    required: Unknown
    optional: Unknown
    background: Contrast | None = None
    bounds: tuple[float, float] = NO_BOUNDS
    may_rewire: bool = True  # whether cables may be found to be exchanged or inverted
    stated: frozenset[str] = frozenset()  # those of `_CONVENTIONS` that the user chose, which no data may overrule
    noise: np.ndarray | None = None  # the standard deviation of each datum, if the user gave it
    penalty: Penalty | None = None  # total variation by default
    callback: Callback | None = None
    settings: InversionSettings = dataclasses.field(default_factory=InversionSettings)
    checkpoint: Checkpoint | None = None
    first_medium: int = 0  # its number in the user's batch, by which an error names it

    @classmethod
    def of(
        cls,
        acquisition: Acquisition,
        absorption: bool | None = None,
        self_calibrate: SelfCalibrate = None,
        background: ArrayLike | None = None,
        bounds: Sequence[float | None] | None = None,
        density: bool | None = None,
    ) -> "Request":
        for name, wanted in (("absorption", absorption), ("density", density)):
            if wanted is not None and not isinstance(wanted, bool | np.bool_):
                raise BpdiffError(f"{name} is {wanted!r:.40}. Give True, False, or None to let the data decide.")
        if acquisition.polarisation is None and (density or seems_to_be_sound(acquisition)):
            raise BpdiffError('Sound has no polarisation, and None would rule out its density. Leave it at "TM".')
        if density:
            require_equation_with_density(acquisition)
        if density and not may_be_sound(acquisition):
            raise BpdiffError(NO_DENSITY_IN_TE if acquisition.polarisation == "TE" else _NO_DENSITY_IN_LIGHT)
        required, optional = _instrument_unknowns(self_calibrate, acquisition)
        if Unknown.ANTENNAS in required:
            numbers = 2 * _antenna_gains(acquisition)
            needed = numbers * (32.0 * numbers + 16 * acquisition.grid.size)
            require_memory("A gain for each antenna", needed, 'Use fewer frequencies, or self_calibrate="gains".')
        for unknown, wanted in ((Unknown.ABSORPTION, absorption), (Unknown.DENSITY, density)):
            required |= unknown if wanted else NOTHING
            optional |= unknown & identifiable(acquisition) if wanted is None else NOTHING
        known = None if background is None else checked_background(background, acquisition)
        lowest, highest = _bounds(bounds)
        if bounds is not None and known is not None and not lowest <= known.real.min() <= known.real.max() <= highest:
            raise BpdiffError(
                f"The background exceeds the bounds {bounds}, which hold for the whole medium. Widen them."
            )
        stated = frozenset(name for name in _CONVENTIONS if is_stated(getattr(acquisition, name)))
        return cls(required, optional, known, (lowest, highest), bool(optional & OF_INSTRUMENT), stated)

    def with_noise(self, noise: ArrayLike | None, data: Data, acquisition: Acquisition, given: Any = None) -> "Request":
        """A copy with the `noise` that the user has stated, if any. The checked `data` were made from those `given`."""
        return self if noise is None else dataclasses.replace(self, noise=checked_std(noise, data, acquisition, given))

    def with_parts(self, penalty: Penalty | None, callback: Any, settings: Any) -> "Request":
        """A copy with a researcher's own penalty, callback and settings, each of which may be None."""
        if callback is not None and not callable(callback):
            raise BpdiffError(f"callback is {callback!r:.40}. Give a function of one argument, the progress.")
        if settings is not None and not isinstance(settings, InversionSettings):
            raise BpdiffError(f"settings is {settings!r:.40}. Give a bpdiff.InversionSettings(...).")
        return dataclasses.replace(self, penalty=penalty, callback=callback, settings=settings or self.settings)

    def for_each(self, data: Data) -> list["Request"]:
        """One request for each measurement of the flat batch `data`, with that measurement's own noise."""
        noises = [None] * len(data) if self.noise is None else self.noise.reshape(data.shape)
        return [dataclasses.replace(self.after(index), noise=std) for index, std in enumerate(noises)]

    def of_rows(self, data: Data, rows: slice) -> "Request":
        """The request for `rows` of the flat batch `data`, with the noise cut to match."""
        noise = None if self.noise is None else self.noise.reshape(data.shape)[rows]
        return dataclasses.replace(self.after(rows.start), noise=noise)

    def after(self, count: int) -> "Request":
        """The request for media that stand `count` places later in the batch."""
        return dataclasses.replace(self, first_medium=self.first_medium + count)

    def requiring(self, unknown: Unknown) -> "Request":
        """A copy in which `unknown` is required if it was optional. One that the user has ruled out stays so."""
        return dataclasses.replace(
            self, required=self.required | (self.optional & unknown), optional=self.optional & ~unknown
        )

    def for_acquisition(self, acquisition: Acquisition) -> "Request":
        """A copy with only those optional unknowns that one medium's own pairs and polarisation can determine.

        It requires absorption in a conducting bath, where η is real only at the bath's loss tangent.
        """
        request = dataclasses.replace(self, optional=self.optional & identifiable(acquisition))
        return request.requiring(Unknown.ABSORPTION) if is_conducting_bath(acquisition) else request

    @property
    def has_own_regulariser(self) -> bool:
        """Whether the penalty has a weight of the user's own, which is meant for the true noise and the stated grid."""
        return self.penalty is not None and not self.penalty.follows_the_medium

    def record(self) -> dict[str, Any]:
        """The bounds and the unknowns, as attributes for a file of results."""
        bounds = None if self.bounds == NO_BOUNDS else [bound if np.isfinite(bound) else None for bound in self.bounds]
        unknowns = {"required": self.required, "optional": self.optional}
        return {"bounds": bounds, "unknowns": {kind: names_of(flags) for kind, flags in unknowns.items()}}

    def arrays(self) -> dict[str, np.ndarray]:
        """The known background, if there is one, as a dataset for a file of results."""
        return {} if self.background is None else {"background": self.background}

    def require_only(self, what: str, remedy: str, *supported: str) -> None:
        """Refuses each argument that was given, unless it is among those that `what` supports."""
        given = {
            "bounds": self.bounds != NO_BOUNDS,
            "absorption": Unknown.ABSORPTION in self.required,
            "density": Unknown.DENSITY in self.required,
            "self_calibrate": bool(self.required & OF_INSTRUMENT),
            "background": self.background is not None,
            "noise": self.noise is not None,
            "regulariser": self.penalty is not None,
            "callback": self.callback is not None,
            "settings": self.settings != InversionSettings(),
        }
        if refused := [name for name, is_given in given.items() if is_given and name not in supported]:
            raise BpdiffError(f"{what} takes no {refused[0]}. Leave that out, or use {remedy}.")


def _instrument_unknowns(wanted: Any, acquisition: Acquisition) -> tuple[Unknown, Unknown]:
    """The required and the optional unknowns of the instrument, for the value `wanted` of `self_calibrate`."""
    possible = identifiable(acquisition)
    usual = possible & (ANY_GAIN | Unknown.RADIUS | Unknown.CENTRE)
    if wanted is None:
        return NOTHING, usual & ~Unknown.ANTENNAS if _antenna_gains(acquisition) > _MOST_UNASKED_GAINS else usual
    if isinstance(wanted, bool | np.bool_):
        if wanted and not usual:
            raise BpdiffError("The data of this acquisition cannot calibrate the rig. Leave out self_calibrate.")
        return (usual & ANY_GAIN, usual & ~ANY_GAIN) if wanted else (NOTHING, NOTHING)
    required = NOTHING
    for word in wanted if isinstance(wanted, list | tuple | set | np.ndarray) else [wanted]:
        name = choice("value of self_calibrate (besides True, False and None)", word, INSTRUMENT_UNKNOWNS)
        if INSTRUMENT_UNKNOWNS[name] not in possible:
            others = ", ".join(name for name, unknown in INSTRUMENT_UNKNOWNS.items() if unknown in possible)
            remedy = f"Choose from: {others}." if others else "Leave out self_calibrate."
            raise BpdiffError(f"The data of this acquisition cannot calibrate the {name}. {remedy}")
        required |= INSTRUMENT_UNKNOWNS[name]
    if Unknown.RADIUS | Unknown.SPEED in required:
        raise BpdiffError(
            "A wrong speed gives the same data as a wrong radius. Free only the one that is less certain."
        )
    return required | (Unknown.GAINS if required & ANY_GAIN else NOTHING), NOTHING


def _antenna_gains(acquisition: Acquisition) -> int:
    frequencies, receivers, sources = acquisition.data_shape
    return frequencies * (receivers + sources)


def _bounds(bounds: Sequence[float | None] | None) -> tuple[float, float]:
    if bounds is None:
        return NO_BOUNDS
    remedy = "Give the lowest and the highest η, with the background 0 between, and None for no bound."
    try:
        lowest, highest = (
            free if given is None else float(given) for given, free in zip(bounds, NO_BOUNDS, strict=True)
        )
    except (TypeError, ValueError):
        raise BpdiffError(f"The bounds are {bounds!r}. {remedy}") from None
    if not (lowest <= 0 <= highest and lowest < highest):
        raise BpdiffError(f"The bounds are {bounds}. {remedy}")
    return max(lowest, LOWEST_CONTRAST), highest
