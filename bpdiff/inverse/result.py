"""What a `Reconstruction` and a `Posterior` share: what was found of each medium, and the one verdict on it."""

import functools
import logging
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from bpdiff.inverse.fit import Fault, Findings, Gains, gains_of, telling_density
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.quantities import Properties

Doubts = Sequence[Sequence[str]]  # for each medium of a batch, the reasons not to trust it

_MOST_NAMED = 10  # media, in one warning


class Result(Properties):
    """A result for one medium or a batch. It is `trusted` exactly where it has no `warnings`."""

    acquisition: Acquisition
    findings: tuple[Findings, ...]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, which count the media."""
        raise NotImplementedError

    @property
    def doubts(self) -> Doubts:
        """The `warnings` of each medium by itself, in the order of a flattened batch."""
        raise NotImplementedError

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons not to trust the result. In a batch, each starts with the numbers of its media."""
        return tuple(warnings_of(self.doubts))

    @property
    def trusted(self) -> Bool[np.ndarray, "*batch"]:
        """Whether a medium has no warning, (...)."""
        return np.reshape([not reasons for reasons in self.doubts], self.batch_shape)

    @functools.cached_property
    def gains(self) -> Gains:
        """What self-calibration found."""
        return gains_of(self.findings, self.acquisition, self.batch_shape)

    @property
    def faults(self) -> tuple[tuple[Fault, ...], ...]:
        """For each medium, the antennas that are noisy, dead, inverted or exchanged. The result allows for them."""
        return tuple(found.faults for found in self.findings)

    @property
    def tells_density(self) -> Bool[np.ndarray, "*batch"]:
        """Whether the method and the data could tell a density from η, (...). Transmission alone cannot."""
        return telling_density(self.findings, self.batch_shape)


def warnings_of(doubts: Doubts, first_index: int | None = None) -> list[str]:
    """Each reason once, after the numbers of its media. One medium by itself, with no `first_index`, needs none."""
    if first_index is None and len(doubts) == 1:
        return list(doubts[0])
    media_of: dict[str, list[str]] = {}
    for index, reasons in enumerate(doubts, first_index or 0):
        for reason in reasons:
            media_of.setdefault(reason, []).append(str(index))
    return [f"{_named(media)}: {reason}" for reason, media in media_of.items()]


def _named(media: list[str]) -> str:
    more = f" and {len(media) - _MOST_NAMED:,} more" if len(media) > _MOST_NAMED else ""
    return f"{'Media' if media[1:] else 'Medium'} {', '.join(media[:_MOST_NAMED])}{more}"


def announce(result: Result) -> None:
    """Logs what was decided, by the logger "bpdiff", and gives the warnings to the caller of `invert` or `sample`."""
    notes = [[f"Notes on the fit: {'; '.join(found.notes)}."] if found.notes else [] for found in result.findings]
    for note in warnings_of(notes):
        logging.getLogger("bpdiff").warning(note)
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=3)
