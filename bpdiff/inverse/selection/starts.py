"""Starts for where empty space leads Gauss–Newton astray. Multi-start takes the best of many quick fits.

A medium that delays a wave by more than half a period has false minima, about one for each period. So the starts are
uniform media on rough outlines of the target, with delays that lie much closer together than that. They are fitted to
the lowest frequency on a coarse grid.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.ndimage
from jaxtyping import Bool

from bpdiff.inverse.instrument import AXIS_OFFSET, Instrument, Unknown
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import SOLVER_ERROR
from bpdiff.inverse.optimisers.gauss_newton import Iterate, Phase, Watch, born_estimate, descend
from bpdiff.inverse.selection.hypotheses import NO_FAULTS, Hypothesis, Start, Task, part_of
from bpdiff.inverse.selection.reduction import QUICK_LIMITS, quick_selection, resolved_contrast
from bpdiff.inverse.selection.rytov import rytov_data
from bpdiff.inverse.selection.score import score
from bpdiff.physics.acquisition import wavelengths_across
from bpdiff.physics.antennas import pixel_positions
from bpdiff.physics.scattering import Scattering
from bpdiff.physics.waves import about_empty_space
from bpdiff.typing import Images

Outline = Bool[np.ndarray, "*z y x"]

# Outlines. The back-projection of a strong target shows little more than its place and size.
_SMOOTHING = 0.05  # of the width
_TIGHT, _LOOSE = 0.4, 0.25  # of the peak power of the back-projection
_FILLING_RADIUS = 0.4  # widths: of a target for which the square was chosen

_DELAYS = (0.15, 0.35, 0.55, 0.7, 0.85, 1.0, 1.15, 1.35, -0.25, -0.55)  # periods, across an outline
_WEAK_DELAYS = (0.15, -0.15)
_LOWEST_INDEX = 0.3  # of a start
_OPAQUE = 8.0  # an absorption at which a body mostly reflects
_AXIS_OFFSETS = (-0.75, -0.5, -0.25, 0.0, 0.25, 0.5, 0.75)  # wavelengths

# The penalty has more say than in a coarse fit, so that a poor start moves towards a simple medium.
_SEARCH = Phase(floor=2 * SOLVER_ERROR, unexplained_weight=0.25, iterations=10, tolerance=0.03, exact=False)
_ROUNDS = ((None, 3), (6, 5), (2, 6))  # successive halving: so many steps for all starts, then for the best few


def rytov_start(task: Task) -> Start | None:
    """A start from Rytov's approximation, or None where that is not needed or does not apply.

    It serves a camera, or a square too many wavelengths wide to search, with a medium too thick for a first step from
    empty space.
    """
    data, acquisition, request, _ = task
    may_search = wavelengths_across(acquisition)[0] <= QUICK_LIMITS[2].wavelengths and not acquisition.camera
    if may_search or request.background is not None:
        return None
    if (linear := rytov_data(data, acquisition)) is None:
        return None
    eta = born_estimate(Likelihood.starting_at(linear, Instrument.perfect(acquisition)), request.bounds)
    return None if eta is None else Start(eta)


def searched_starts(task: Task, hypothesis: Hypothesis, watch: Watch) -> list[Start]:
    """The winner of a multi-start search on a coarse grid, after an opaque start if the absorption is free.

    The list is empty if the lowest frequency is too high for quick fits, or holds no data.
    """
    selection = quick_selection(task.acquisition, most_frequencies=1)
    if selection is None or not (coarse := part_of(task, hypothesis.faults, selection)).data.any():
        return []
    hypothesis, (lowest, highest) = hypothesis._replace(faults=NO_FAULTS), task.request.bounds
    bounds = lowest, min(highest, resolved_contrast(coarse.acquisition)) if task.request.background is None else highest

    def best_of(starts: Iterable[Start]) -> Start:
        fits = [
            Iterate.starting(hypothesis._replace(start=one).likelihood(coarse), None, bounds, one.sign)
            for one in starts
        ]
        for count, steps in _ROUNDS:
            leaders = sorted(fits, key=_rank)[:count]
            fits = [fit if fit.converged else descend(fit, _SEARCH._replace(steps=steps), watch) for fit in leaders]
        best = min(fits, key=_rank).likelihood
        return Start(
            best.stack, int(best.equation.is_opaque(best.eta)), best.instrument.lengths, best.instrument.gains[0]
        )

    found = [best_of(_starts(coarse, hypothesis))]
    if Unknown.ABSORPTION in hypothesis.free:  # the coarse grid cannot judge metal, whose skin is thinner than a pixel
        outline, _, _ = _outlines(hypothesis.likelihood(coarse))
        found.insert(0, best_of([Start(np.stack([0.0 * outline, _OPAQUE * outline]), 1)]))
    return found


def _rank(fit: Iterate) -> float:
    return score(fit.likelihood, _SEARCH.floor)


def _starts(task: Task, hypothesis: Hypothesis) -> Iterator[Start]:
    """Yields the starts of a search: weak to strong uniform media, if no unknown besides Re η is in doubt.

    Otherwise the media are weak, and are tried with each offset of a turntable's axis, or beside six phases of a gain.
    """
    empty, free = hypothesis.likelihood(task), hypothesis.free & ~(task.request.required & ~Unknown.GAINS)
    outlines, across = _outlines(empty), wavelengths_across(task.acquisition)[0]
    if Unknown.CENTRE in free:
        for offset in _AXIS_OFFSETS:
            lengths = np.zeros_like(empty.instrument.lengths)
            lengths[AXIS_OFFSET.start] = offset / across
            outline, _, _ = _outlines(
                dataclasses.replace(empty, instrument=dataclasses.replace(empty.instrument, lengths=lengths))
            )
            yield Start(_medium_with_delay(outline, _WEAK_DELAYS[0], across), 1, lengths)
        return
    for outline in outlines[:1] if free else outlines:
        for delay in _WEAK_DELAYS if free else _DELAYS:
            eta = _medium_with_delay(outline, delay, across)
            if eta.max() < resolved_contrast(task.acquisition) or delay == _DELAYS[0]:
                yield Start(eta, int(np.sign(delay)))
    if Unknown.GAINS in free:  # for a medium of both signs
        for turn in range(6):
            yield Start(gain=np.exp(2j * np.pi * turn / 6))


def _medium_with_delay(outline: Outline, periods: float, wavelengths: float) -> Images:
    """The uniform medium on `outline` that delays a wave by `periods`, across a disc of the same size."""
    thickness = 2 * wavelengths * _radius_of(outline)
    return (max(1 + periods / thickness, _LOWEST_INDEX) ** 2 - 1) * outline[None]


def _radius_of(outline: Outline) -> float:
    """In widths, that of a disc with the outline's area, or of a ball with its volume."""
    return math.sqrt(outline.mean() / math.pi) if outline.ndim == 2 else math.cbrt(3 / 4 * outline.mean() / math.pi)


def _outlines(empty: Likelihood) -> tuple[Outline, Outline, Outline]:
    """Three guesses at the target's support.

    They are the back-projection's bright part, a disc with the centre and the area of its part above a lower threshold,
    and a disc that fills the square.
    """
    acquisition, grid = empty.instrument.stated, empty.instrument.stated.grid
    (part, *_), n = about_empty_space(acquisition, Scattering), acquisition.grid_size
    data = empty.noise.weighted(empty.recorded[0] / empty.instrument.pair_factors[0], 0)
    jacobian = part.jacobian(part.problem.slopes(np.zeros(grid.shape, np.float32))[:2])
    real, absorption = jacobian.adjoint((data / np.abs(data).max()).astype(np.complex64)).astype(float)
    power = scipy.ndimage.gaussian_filter(real**2 + absorption**2, _SMOOTHING * n)
    points, loose = (
        pixel_positions(n, dimensions=grid.dimensions).T.reshape(*grid.shape, -1),
        power >= _LOOSE * power.max(),
    )
    disc = np.linalg.norm(points - points[loose].mean(0), axis=-1) <= max(_radius_of(loose), 1 / n)
    return power >= _TIGHT * power.max(), disc, np.linalg.norm(points, axis=-1) <= _FILLING_RADIUS
