"""Why a fit leaves more than noise, or needed further unknowns: each suspect is fitted to a part of the data."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bpdiff.inversion import starts
from bpdiff.inversion.gauss_newton import rough_fit, starting_at
from bpdiff.inversion.misfit import Misfit, energy
from bpdiff.inversion.mistakes import AS_GIVEN, other_readings
from bpdiff.inversion.reduction import quick_selection, resolved_contrast
from bpdiff.inversion.request import Request
from bpdiff.inversion.rig import ANY_GAIN, NOTHING, Rig, Unknown, identifiable
from bpdiff.inversion.scale import implausible_scale
from bpdiff.inversion.scores import CLEAR_SCORE, most_promising
from bpdiff.inversion.smooth_fit import SmoothProblem, resampled
from bpdiff.inversion.stopping import SAME_FIT
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, receivers_move
from bpdiff.physics.antennas import receivers_on_grid
from bpdiff.typing import Images, Measurement

_FAR_BETTER = 0.6  # of the share that the result leaves
_AS_GOOD = 1.15  # the same, for a reading that needs none of the result's further unknowns
_GOOD_FIT = 0.1
_WIDENING = 1.6
_OUTSIDE = 0.05  # of ∫|η|, where the wider fit must have its medium for that to be the cause
_LESS_ENERGY = 0.6  # of the whole residual: a wider square fits a little more of the noise too, but not so much
_TE_FREQUENCIES, _TE_STEPS = 3, 8

_FIXED = {
    Unknown.RADIUS: ("a wrong wave speed, or a wrong radius of the antennas", "self_calibrate"),
    Unknown.GAINS: ("a wrong gain or wave speed", "self_calibrate"),
    Unknown.CENTRE: ("receivers whose circle is off centre", "self_calibrate"),
    Unknown.ANTENNAS: ("antennas of unequal gains", "self_calibrate"),
    Unknown.ABSORPTION: ("absorption", "absorption"),
}


class _Suspect(NamedTuple):
    ratio: float  # of the share that it leaves to the result's, over the ratio that would convict it
    verdict: str


def likeliest_cause(result: Misfit, request: Request, is_poor: bool, tick: Callable[[], None]) -> str | None:
    """A sentence that names it, with the remedy. None where no cause that could be tested fits far better.

    Of a fit that is not poor, it asks only whether the unknowns that were freed hide a mistake.
    """
    if Unknown.GAINS not in result.rig.free and (wrong_scale := implausible_scale(result.recorded, result.rig.stated)):
        return wrong_scale
    fixed = identifiable(result.rig.stated) & ~(request.required | request.optional)
    if Unknown.GAINS in request.optional:
        fixed &= ~Unknown.ANTENNAS  # if so, it was their number that ruled them out, and not the user
    suspects = [*_misreadings(result, tick), *_polarisation(result, tick)]
    suspects += [*_outside(result, tick), *_ruled_out(result, fixed, tick)] if is_poor else []
    if (worst := min(suspects, default=_Suspect(np.inf, ""))).ratio < 1:
        return worst.verdict
    unknown = most_promising(result, fixed, CLEAR_SCORE) if is_poor else None
    return _looks_like(unknown) if unknown else None


def target_outside(result: Misfit, tick: Callable[[], None]) -> str | None:
    """That one cause alone. It fills the silent modes, so its residual passes for noise."""
    return next((suspect.verdict for suspect in _outside(result, tick) if suspect.ratio < 1), None)


def _looks_like(unknown: Unknown) -> str:
    cause, argument = _FIXED[unknown]
    return f"The residual looks like {cause}. Leave out {argument}, so that this is estimated where it helps."


def _ruled_out(result: Misfit, fixed: Unknown, tick: Callable[[], None]) -> Iterator[_Suspect]:
    """Gain and absorption leave such similar residuals that only a fit tells them apart."""
    unknowns, selection = fixed & (Unknown.ABSORPTION | Unknown.GAINS), quick_selection(result.rig.stated)
    if not unknowns or selection is None or result.background is not None:
        return
    data, acquisition = selection.apply(result.recorded, result.rig.stated)
    reference = _refitted(result, data, acquisition, tick).unexplained_overall
    for unknown in unknowns:
        other = _fitted(data, Rig.perfect(acquisition, result.rig.free | unknown), None, tick).unexplained_overall
        yield _Suspect(_ratio(other, reference) / _FAR_BETTER, _looks_like(unknown))


def is_misread(misfit: Misfit, tick: Callable[[], None]) -> bool:
    """Whether the conjugated or the transposed data fit well on the stated rig. That is quicker than any search."""
    if (selection := quick_selection(misfit.rig.stated)) is None or misfit.background is not None:
        return False
    given = selection.of(misfit.recorded)
    parts = (
        reading.part(selection, misfit.recorded, misfit.rig.stated) for reading in other_readings(misfit.rig.stated)
    )
    return any(
        _fitted(data, Rig.perfect(acquisition), None, tick).unexplained_overall < _GOOD_FIT
        for data, acquisition in parts
        if not _is_same(data, given)
    )


def _is_same(data: Measurement, other: Measurement) -> bool:
    """As reciprocal data are to their transpose."""
    return energy(data - other) <= _GOOD_FIT**2 * energy(data)


def _misreadings(result: Misfit, tick: Callable[[], None]) -> Iterator[_Suspect]:
    """A weak target's conjugated data are nearly its mirror image's times a gain, so a good fit proves little."""
    if (selection := quick_selection(result.rig.stated)) is None or result.background is not None:
        return
    reference = _refitted(result, *AS_GIVEN.part(selection, result.recorded, result.rig.stated), tick)
    if not reference.recorded.any():
        return
    for reading in other_readings(result.rig.stated):
        data, acquisition = reading.part(selection, result.recorded, result.rig.stated)
        if _is_same(data, reference.recorded):
            continue
        for free in dict.fromkeys([NOTHING, result.rig.free & Unknown.GAINS]):
            other = _fitted(data, Rig.perfect(acquisition, free), None, tick).unexplained_overall
            limit = _FAR_BETTER if free == result.rig.free else _AS_GOOD if result.rig.free & ~free else 1
            verdict = (
                f"The {reading.name} data leave {other:.0%} unexplained{' with free gains' if free else ''}, against "
                f"{reference.unexplained_overall:.0%} as they are{' with the unknowns freed' * bool(result.rig.free)}"
                f". To mend that, {reading.remedy}."
            )
            yield _Suspect(_ratio(other, reference.unexplained_overall) / limit, verdict)


def _outside(result: Misfit, tick: Callable[[], None]) -> Iterator[_Suspect]:
    if (selection := quick_selection(result.rig.stated, widening=_WIDENING)) is None or result.background is not None:
        return
    data, acquisition = selection.apply(result.recorded, result.rig.stated)
    wider = dataclasses.replace(acquisition, width=_WIDENING * acquisition.width)
    if receivers_move(wider) and receivers_on_grid(wider).any():
        return
    found = _fitted(data, Rig.perfect(wider, result.rig.free & (Unknown.GAINS | Unknown.ABSORPTION)), None, tick)
    inside, mass = np.abs(wider.coordinates) <= acquisition.width / 2, np.abs(found.contrast)
    if mass[np.ix_(inside, inside)].sum() < (1 - _OUTSIDE) * mass.sum() and found.unexplained_overall < _left(
        result, len(data)
    ):
        refitted = _refitted(result, data, acquisition, tick)
        if found.energies.sum() > _LESS_ENERGY * refitted.energies.sum():
            return
        reference = refitted.unexplained_overall
        verdict = (
            f"The target seems to reach outside the imaged square: one of width {wider.width:.3g} leaves "
            f"{found.unexplained_overall:.0%} unexplained, against {reference:.0%}. Change its width or centre."
        )
        yield _Suspect(_ratio(found.unexplained_overall, reference) / _FAR_BETTER, verdict)


def _polarisation(result: Misfit, tick: Callable[[], None]) -> Iterator[_Suspect]:
    """Both equations are fitted with the same smooth media. At one frequency, TE data fit a scalar medium too."""
    selection = quick_selection(result.rig.stated, _TE_FREQUENCIES)
    if selection is None or len(selection.frequencies) < 2 or result.background is not None:
        return
    data, acquisition = selection.apply(result.recorded, result.rig.stated)
    if not data.any((1, 2)).all():
        return

    def left(transverse_electric: bool) -> float:
        problem = SmoothProblem(data, Rig.perfect(acquisition, Unknown.GAINS), None, transverse_electric)
        fit = problem.start(np.abs(resampled(result.of_real_part().eta, acquisition.grid_size)) / 2)
        for _ in range(_TE_STEPS):
            tick()
            fit = fit if fit.at_rest else fit.stepped()
        return fit.unexplained

    scalar, electric = left(False), left(True)
    verdict = (
        f"These seem to be TE data, with the electric field in the imaged plane: a smooth medium leaves {electric:.0%} "
        f"of them unexplained as such, against {scalar:.0%} under the scalar equation, which bpdiff solves. Measure in "
        "TM polarisation. In acoustics, a contrast of density has the same effect."
    )
    yield _Suspect(_ratio(electric, scalar) / _FAR_BETTER, verdict)


def _refitted(result: Misfit, data: Measurement, acquisition: Acquisition, tick: Callable[[], None]) -> Misfit:
    """The result, on that part of its data."""
    rig = dataclasses.replace(Rig.perfect(acquisition, result.rig.free), lengths=result.rig.lengths)
    return _fitted(data, rig, resampled(result.eta, acquisition.grid_size), tick)


def _fitted(data: Measurement, rig: Rig, start: Images | None, tick: Callable[[], None]) -> Misfit:
    if start is None and rig.free & ANY_GAIN and data[0].any():
        lowest = quick_selection(rig.stated, most_frequencies=1)
        assert lowest
        part, coarse = lowest.apply(data, rig.stated)
        found = starts.weak_search(SmoothProblem(part, Rig.perfect(coarse, rig.free)), tick)
        start = resampled(found.eta, rig.stated.grid_size)
    return rough_fit(starting_at(data, rig, start), (LOWEST_CONTRAST, resolved_contrast(rig.stated)), tick).misfit


def _left(result: Misfit, count: int) -> float:
    """The share that the result leaves at its first frequencies."""
    return dataclasses.replace(result, parts=result.parts[:count]).unexplained_overall


def _ratio(share: float, reference: float) -> float:
    return float(np.nan_to_num(np.hypot(share, SAME_FIT) / np.hypot(reference, SAME_FIT), nan=np.inf))
