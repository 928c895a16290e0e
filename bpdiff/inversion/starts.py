"""A start for Gauss–Newton where empty space leads it astray: the best of many quick fits to the lowest frequency.

A medium that delays a wave by more than half a period has false minima, about one for each period. So the starts are
uniform media on rough outlines of the target, with delays that lie much closer together than that.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.ndimage
from jaxtyping import Bool

from bpdiff.inversion.rig import AXIS_OFFSET, Unknown
from bpdiff.inversion.smooth_fit import SmoothFit, SmoothProblem
from bpdiff.inversion.total_variation import rms
from bpdiff.physics.acquisition import wavelengths_across
from bpdiff.physics.antennas import pixel_positions
from bpdiff.physics.linearisation import about_empty_space

Outline = Bool[np.ndarray, "y x"]
Tick = Callable[[], None]
Search = Callable[[SmoothProblem, Tick], SmoothFit]

# Outlines. The back-projection of a strong target shows little more than its place and size.
_SMOOTHING = 0.05  # of the width
_TIGHT, _LOOSE = 0.4, 0.25  # of the peak power of the back-projection
_FILLING_RADIUS = 0.4  # widths: of a target for which the square was chosen

_DELAYS = (0.15, 0.35, 0.55, 0.7, 0.85, 1.0, 1.15, 1.35)  # periods, across an outline
_ADVANCES = (0.25, 0.55)  # the same for media that are faster than the background
_WEAK_DELAY = 0.15
_OPAQUE = 8.0  # an absorption at which a body mostly reflects
_AXIS_OFFSETS = (-0.75, -0.5, -0.25, 0.0, 0.25, 0.5, 0.75)  # wavelengths
_LOWEST = -0.9

# Successive halving: so many steps for all starts, then for the best few, and so on.
_ROUNDS = ((None, 3), (5, 5), (2, 8))
_GOOD = 0.05  # an unexplained share that ends the search
_SMOOTH_ERROR = 0.2  # the misfit that the smoothing alone can cause
_PARSIMONY = 1 / 8


def search(problem: SmoothProblem, tick: Tick) -> SmoothFit:
    """Among strong media. It takes about 130 steps at most, whatever the data."""
    return _best_of((start for outline in _outlines(problem) for start in _uniform(problem, outline)), _rank, tick)


def weak_search(problem: SmoothProblem, tick: Tick) -> SmoothFit:
    """From a few starts, for a medium that is not strong, but is opaque or on a rig that is far from the stated one."""
    outline, _, _ = _outlines(problem)
    weak, free = _delaying(problem, outline, _WEAK_DELAY), problem.rig.free
    starts = [problem.start(weak), problem.start(-weak.clip(max=-_LOWEST), (_LOWEST, 0.0))]
    if Unknown.ABSORPTION in free:
        starts += [_opaque(problem, outline)]
    if Unknown.CENTRE in free:
        offsets = np.array(_AXIS_OFFSETS) / wavelengths_across(problem.rig.stated)[0]
        starts = [_off_axis(problem, offset) for offset in offsets]
    return _best_of(starts, lambda fit: fit.misfit, tick)


def _opaque(problem: SmoothProblem, outline: Outline) -> SmoothFit:
    return problem.start(np.stack([0.0 * outline, _OPAQUE * outline]))


def _off_axis(problem: SmoothProblem, offset: float) -> SmoothFit:
    lengths = np.zeros_like(problem.rig.lengths)
    lengths[AXIS_OFFSET.start] = offset
    moved = problem.with_lengths(lengths)
    return moved.start(_delaying(moved, _outlines(moved)[0], _WEAK_DELAY))


def _best_of(starts: Iterable[SmoothFit], rank: Callable[[SmoothFit], float], tick: Tick) -> SmoothFit:
    fits = list(starts)
    for count, steps in _ROUNDS:
        fits = sorted(fits, key=rank)[:count]
        for index in range(len(fits)):
            for _ in range(steps):
                if not fits[index].at_rest:
                    tick()
                    fits[index] = fits[index].stepped()
            if fits[index].unexplained < _GOOD:
                return fits[index]
    return min(fits, key=rank)


def _rank(fit: SmoothFit) -> float:
    """Of media that fit about alike the weaker wins: a lens that delays by a whole period is nearly invisible."""
    strength = rms(fit.eta) * abs(fit.rig.gains[0])  # a gain can stand in for a contrast
    return max(fit.misfit, _SMOOTH_ERROR + fit.misfit / 4) * max(strength, 1e-30) ** _PARSIMONY


def _uniform(problem: SmoothProblem, outline: Outline) -> Iterator[SmoothFit]:
    for delay in _DELAYS:
        if (eta := _delaying(problem, outline, delay)).max() < problem.highest or delay == _DELAYS[0]:
            yield problem.start(eta)
    if Unknown.ABSORPTION in problem.rig.free:
        yield _opaque(problem, outline)
    for advance in _ADVANCES:
        yield problem.start(_delaying(problem, outline, -advance), (_LOWEST, 0.0))


def _delaying(problem: SmoothProblem, outline: Outline, periods: float) -> np.ndarray:
    """The uniform medium that delays a wave so much across the disc of the outline's area."""
    thickness = wavelengths_across(problem.rig.stated)[0] * math.sqrt(4 * outline.mean() / math.pi)
    return (max(1 + periods / thickness, 0) ** 2 - 1) * outline


def _outlines(problem: SmoothProblem) -> tuple[Outline, Outline, Outline]:
    """The back-projection's bright part, a disc in place of a looser such part, and a disc that fills the square."""
    (part, *_), n = about_empty_space(problem.rig.stated), problem.rig.stated.grid_size
    data = problem.data[0] / problem.rig.pair_factors[0]
    image = part.adjoint((data / np.abs(data).max()).astype(np.complex64)).astype(complex).reshape(n, n)
    power = scipy.ndimage.gaussian_filter(np.abs(image) ** 2, _SMOOTHING * n)
    points, loose = ([1, 1j] @ pixel_positions(n)).reshape(n, n), power >= _LOOSE * power.max()
    disc = np.abs(points - points[loose].mean()) <= max(math.sqrt(loose.mean() / math.pi), 1 / n)
    return power >= _TIGHT * power.max(), disc, np.abs(points) <= _FILLING_RADIUS
