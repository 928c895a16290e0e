"""What a poor fit says about the data, such as that they were conjugated or transposed on their way into the file."""

import contextlib
import copy
from typing import NamedTuple

import numpy as np

from bpdiff.inversion.gauss_newton import fit
from bpdiff.inversion.misfit import energy
from bpdiff.inversion.reduction import Budget, OutOfBudget, Selection, grid_size_for, spread_evenly, wavelengths_across
from bpdiff.inversion.stopping import POOR_FIT
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, measured
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Measurement

_GOOD_FIT = 0.08  # a misfit that no other reading need be tried against
_FAR_BETTER = 0.6  # of the misfit of the data as they are

# The part of the data that is fitted, and the work allowed.
_BAND = 2.5  # frequencies up to this multiple of the lowest take part
_MAX_FREQUENCIES = 4
_MAX_ANTENNAS = 96  # of each kind
_MAX_WAVELENGTHS = 12  # across the square
_BAND_WAVELENGTHS = 6  # frequencies after the lowest take part only up to so many, since they are not needed
_POINTS_PER_WAVELENGTH = 8  # where the limits of the grid allow
_SMALLEST_GRID, _LARGEST_GRID = 32, 72
_POINTS_PER_INNER_WAVELENGTH = 3  # bounds η: no grid resolves shorter waves, and solving for them takes very long
_STEPS = 60  # of Gauss–Newton, for each reading
_SECONDS = 14.0  # after which no further step is begun

_OUT_OF_TIME = (
    "not checked: the quick fits did not finish in the time allowed. Compare the misfits that `bpdiff invert "
    "--method gauss_newton` leaves with each time_convention."
)


class _Reading(NamedTuple):
    """One way to read the array in the file."""

    conjugated: bool
    transposed: bool

    @property
    def remedies(self) -> dict[str, str]:
        """By the name of each change."""
        remedies = {}
        if self.conjugated:
            remedies["conjugated"] = 'set time_convention to the other of "exp(-iwt)" and "exp(+iwt)"'
        if self.transposed:
            remedies["transposed"] = "swap sources and receivers: arrays are (frequency, receiver, source)"
        return remedies


class _Score(NamedTuple):
    """Shares of the data's norm."""

    misfit: float
    unexplained: float  # the misfit beyond white noise


_AS_GIVEN = _Reading(conjugated=False, transposed=False)


def poor_fit(share: float) -> str:
    return (
        f"The result leaves {share:.0%} of the data unexplained, beyond their noise, so do not trust it. Run `bpdiff "
        "info` on the data to look for a mistake. The target may also reach outside the imaged square, be too strong "
        "for the lowest frequency, or lie outside the model, as metal, absorbing media and TE waves do."
    )


def check_conventions(data: Measurement, acquisition: Acquisition, seconds: float = _SECONDS) -> str:
    """Says whether the conjugated or the transposed data fit far better, or else why that could not be checked.

    Each reading gets a rough Gauss–Newton fit to a few low frequencies and antennas, on a small grid.
    """
    across = wavelengths_across(acquisition, acquisition.frequencies[0])
    if across > _MAX_WAVELENGTHS:
        return (
            f"not checked: the square is {across:.3g} wavelengths across at the lowest frequency, and a quick fit "
            f"allows {_MAX_WAVELENGTHS}. Include a lower frequency, or a smaller --width if the target fits in it."
        )
    part = _selection(acquisition)
    values, mask = part.of(data), part.of(measured(acquisition))
    if not values.any((1, 2)).all():
        return "not checked: the pairs of antennas chosen for a quick fit hold no data at one of its frequencies."
    budget = Budget(_STEPS, seconds)  # each reading takes a copy: its own steps, and the same deadline
    scores: dict[_Reading, _Score] = {}

    def score(reading: _Reading) -> None:
        read, read_mask = values.conj() if reading.conjugated else values, mask
        if reading.transposed:
            read, read_mask = read.swapaxes(1, 2), mask.swapaxes(1, 2)
        with contextlib.suppress(OutOfBudget):
            scores[reading] = _rough_fit(read, part.acquisition(acquisition, read_mask), copy.copy(budget))

    others = [_Reading(conjugated=True, transposed=False)]
    if len(acquisition.receivers) == len(acquisition.sources):
        others += [_Reading(conjugated=False, transposed=True), _Reading(conjugated=True, transposed=True)]
    in_parallel(score, [_AS_GIVEN])
    if _AS_GIVEN not in scores:
        return _OUT_OF_TIME
    if scores[_AS_GIVEN].misfit < _GOOD_FIT:
        return _verdict(scores, complete=True)
    in_parallel(score, others)
    return _verdict(scores, complete=len(scores) == 1 + len(others))


def _selection(acquisition: Acquisition) -> Selection:
    """With as many receivers as sources it keeps the same indices of both, so that the part can be transposed."""
    lowest, *higher = (wavelengths_across(acquisition, frequency) for frequency in acquisition.frequencies)
    band = [lowest, *(across for across in higher if across <= min(_BAND * lowest, _BAND_WAVELENGTHS))]
    band = band[:_MAX_FREQUENCIES]
    return Selection(
        frequencies=np.arange(len(band)),
        receivers=spread_evenly(len(acquisition.receivers), _MAX_ANTENNAS),
        sources=spread_evenly(len(acquisition.sources), _MAX_ANTENNAS),
        grid_size=min(max(grid_size_for(max(band), _POINTS_PER_WAVELENGTH), _SMALLEST_GRID), _LARGEST_GRID),
    )


def _rough_fit(data: Measurement, acquisition: Acquisition, budget: Budget) -> _Score:
    points_per_wavelength = (acquisition.grid_size - 1) / wavelengths_across(acquisition, acquisition.frequencies[-1])
    highest_contrast = (points_per_wavelength / _POINTS_PER_INNER_WAVELENGTH) ** 2 - 1
    misfit = fit(data, acquisition, (LOWEST_CONTRAST, highest_contrast), budget.spend, sharpen=False).misfit
    return _Score(float(np.sqrt(misfit.energies.sum() / energy(data))), misfit.unexplained_overall)


def _verdict(scores: dict[_Reading, _Score], complete: bool) -> str:
    """`complete` says that no fit ran out of its budget."""
    given, best = scores[_AS_GIVEN], min(scores, key=lambda reading: scores[reading].misfit)
    if scores[best].misfit < _FAR_BETTER * given.misfit:
        return (
            f"The {' and '.join(best.remedies)} data fit far better: a misfit of {scores[best].misfit:.0%}, against "
            f"{given.misfit:.0%} as they are. To mend that, {', and '.join(best.remedies.values())}."
            + ("" if complete else " There was no time to try every other reading.")
        )
    if not complete:
        return _OUT_OF_TIME
    verdict = "neither conjugating nor transposing fits far better"
    if given.unexplained <= POOR_FIT:
        return verdict
    return (
        f"{verdict}, but a quick fit leaves {given.unexplained:.0%} of the data unexplained, so this settles nothing. "
        "Check the calibration, the antennas' positions, and that the target lies inside the square and is weak "
        "enough for the lowest frequency."
    )
