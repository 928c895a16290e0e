"""The simplest medium and rig that explain a measurement.

A rough fit from empty space, on the stated rig, serves most data. Where it leaves much unexplained, two remedies are
tried: further unknowns that the residual points to, and other starts. An unknown stays free only if it removes a good
part of what was left. The work is bounded by counts and not by a clock, so that every machine gives the same result.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from bpdiff.inversion import starts
from bpdiff.inversion.causes import is_misread
from bpdiff.inversion.gauss_newton import (
    Fit,
    born_estimate,
    is_opaque,
    limits,
    rough_fit,
    starting_at,
)
from bpdiff.inversion.reduction import MOST_WAVELENGTHS, quick_selection, resolved_contrast
from bpdiff.inversion.request import Request
from bpdiff.inversion.rig import ANY_GAIN, NOTHING, Rig, Unknown, names_of
from bpdiff.inversion.rytov import rytov_data
from bpdiff.inversion.scale import implausible_scale
from bpdiff.inversion.scores import CLEAR_SCORE, LEAST_SCORE, most_promising, score
from bpdiff.inversion.sharpening import has_few_data, sharpen, with_modest_gains
from bpdiff.inversion.smooth_fit import SmoothProblem, resampled
from bpdiff.inversion.stopping import EXPLAINED, POOR_FIT, SAME_FIT
from bpdiff.physics.acquisition import Acquisition, wavelengths_across
from bpdiff.physics.free_space import is_large
from bpdiff.typing import Images, Measurement, Progress

# Shares of the data's norm beyond white noise, after the rough steps.
_ASTRAY = 0.15  # with more, the start may be to blame
_FAR_ASTRAY = 0.25
_HOPELESS = 0.4  # at one frequency: the higher ones are then not added
_PROMISING_START = 0.4  # of a smooth fit: with more it is not followed up

_SLIGHT = 0.35  # of the noise's share: the estimate of the noise errs by as much
_SHRUNK = 0.35  # of the unexplained share: a greater `shortfall` is the penalty's doing

_PRICE = 1.35  # a further unknown must divide the unexplained share by this
_TIE = 1.15  # the ratio of costs within which two rough fits are as good
_UNPHYSICAL = -0.95  # Re η
_NEARLY_UNIT = 0.1  # gains so close to 1 may not be needed
_MOST_TRIALS = 3  # of further unknowns, from one start


class _Candidate(NamedTuple):
    start: Images | None  # None for empty space
    fit: Fit

    @property
    def rig(self) -> Rig:
        return self.fit.misfit.rig

    @property
    def unexplained(self) -> float:
        misfit = self.fit.misfit
        was_given_up = len(misfit.parts) < len(misfit.recorded)
        return float(np.nan_to_num(misfit.unexplained if was_given_up else misfit.unexplained_overall, nan=np.inf))

    @property
    def cost(self) -> float:
        """Lower is better. No material has 1 + η near 0, which is how a lossless fit imitates metal."""
        is_unphysical = self.fit.misfit.contrast.real.min() < _UNPHYSICAL
        return float(np.hypot(self.unexplained, SAME_FIT)) * _PRICE ** (len(self.rig.free) + is_unphysical)


def explain(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress = lambda _: None) -> Fit:
    """`acquisition` is `solvable`."""
    return with_modest_gains(_Explainer(data, acquisition, request, progress).explain())


class _Explainer:
    def __init__(self, data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> None:
        self.data, self.acquisition, self.progress = data, acquisition, progress
        self._is_off_scale = bool(data.any() and implausible_scale(data, acquisition))
        request = request.requiring(Unknown.GAINS) if self._is_off_scale else request
        self.request = dataclasses.replace(request, optional=request.optional & ~request.required)
        self._fitted: dict[tuple[int, Unknown], _Candidate] = {}  # by the identity of the start, and the unknowns

    def explain(self) -> Fit:
        first = self._first()
        if self._is_explained(first) or (self._is_off_scale and Unknown.GAINS not in first.rig.free):
            return self._sharpened(first)
        trials_are_dear = is_large(self.acquisition) and first.unexplained < _FAR_ASTRAY
        is_shrunk = first.fit.misfit.shortfall > _SHRUNK * first.unexplained
        if not (trials_are_dear or is_shrunk or has_few_data(self.acquisition)):
            return self._unless_plain_is_better(first, self._improved(first))
        # With few data, or a small target, the rough steps leave much that is no fault, and a further unknown would
        # take that up: a gain makes good what the penalty has shrunk.
        plain = _Candidate(first.start, self._sharpened(first))
        if self._is_explained(plain) or (other := self._improved(first)) is first:
            return plain.fit
        return _cheapest(plain, _Candidate(other.start, self._sharpened(other))).fit

    def _unless_plain_is_better(self, first: _Candidate, other: _Candidate) -> Fit:
        """A gain can win the rough steps for a faint target, and then fail to sharpen where the stated rig would."""
        sharp = _Candidate(other.start, self._sharpened(other))
        freed_gain = other.rig.free & self.request.optional & ANY_GAIN
        if freed_gain and sharp.fit.misfit.systematic_overall > EXPLAINED and first.unexplained < POOR_FIT:
            sharp = _cheapest(sharp, _Candidate(first.start, self._sharpened(first)))
        return sharp.fit

    def _is_explained(self, candidate: _Candidate) -> bool:
        """But for noise. Unequal antennas fill the silent modes as noise does, so the scores must agree."""
        misfit, left = candidate.fit.misfit, candidate.unexplained
        if left <= EXPLAINED:
            return True
        is_slight = len(misfit.parts) == len(self.data) and misfit.systematic_overall < _SLIGHT * misfit.presumed_noise
        least_score = CLEAR_SCORE if is_slight else LEAST_SCORE
        return (is_slight or misfit.is_mostly_noise) and not most_promising(misfit, self.request.optional, least_score)

    def _first(self) -> _Candidate:
        """From empty space, unless the data's scale is unknown: the first step could then be of any size."""
        required = self.request.required
        found = self._from_search(required, starts.weak_search, np.inf) if Unknown.GAINS in required else None
        found = found or self._from_rytov()
        if found and (Unknown.GAINS in required or found.unexplained <= _FAR_ASTRAY):
            return found
        return _cheapest(self._fit(None, Rig.perfect(self.acquisition, required), ""), *filter(None, [found]))

    def _from_rytov(self) -> _Candidate | None:
        """For a square too many wavelengths wide to search for a start."""
        request, acquisition = self.request, self.acquisition
        if wavelengths_across(acquisition)[0] <= MOST_WAVELENGTHS or request.background is not None:
            return None
        if Unknown.GAINS in request.required or (linear := rytov_data(self.data, acquisition)) is None:
            return None
        start = born_estimate(starting_at(linear, Rig.perfect(acquisition)), request.bounds)
        return None if start is None else self._fit(start, Rig.perfect(acquisition, request.required), "")

    def _improved(self, first: _Candidate) -> _Candidate:
        tick = functools.partial(self.progress, "Trying other conventions")
        if first.unexplained > POOR_FIT and is_misread(first.fit.misfit, tick):
            return first
        best = pruned = self._with_fewer_unknowns(self._with_more_unknowns(first, CLEAR_SCORE))
        may_absorb = best.rig.is_free and Unknown.ABSORPTION in self.request.optional & ~best.rig.free
        if may_absorb and score(first.fit.misfit, Unknown.ABSORPTION) > LEAST_SCORE:
            # A gain can imitate absorption, which contradicts nothing that the user has stated, and so wins a tie.
            lossy = self._refit(first, first.rig.free | Unknown.ABSORPTION)
            best = self._with_more_unknowns(lossy) if lossy.cost < _TIE * best.cost else best
        for unknown in (NOTHING, Unknown.ABSORPTION, Unknown.GAINS, Unknown.CENTRE):
            if best.unexplained > _ASTRAY and unknown in self.request.optional:
                search = starts.weak_search if unknown else starts.search
                other = self._from_search(self.request.required | unknown, search, _PROMISING_START)
                if other and other.cost < best.cost:
                    best = self._with_more_unknowns(other)
        return best if best is pruned else self._with_fewer_unknowns(best)

    def _fit(self, start: Images | None, rig: Rig, label: str) -> _Candidate:
        misfit = starting_at(self.data, rig, start, self.request.background)
        sign = int(is_opaque(misfit.eta))  # a negative η reflects too, and would take the absorption's place
        lowest, highest = self.request.bounds
        if label and self.request.background is None:  # a trial, which may run wild
            highest = min(highest, resolved_contrast(self.acquisition))
        fit = rough_fit(misfit, (lowest, highest), functools.partial(self.progress, label), sign, _HOPELESS)
        self._fitted[id(start), rig.free] = _Candidate(start, fit)
        return _Candidate(start, fit)

    def _refit(self, candidate: _Candidate, free: Unknown) -> _Candidate:
        """From the same start, with other unknowns."""
        known = self._fitted.get((id(candidate.start), free))
        return known or self._fit(candidate.start, candidate.rig.restarted(free), _trying(free))

    def _with_more_unknowns(self, best: _Candidate, least_score: float = LEAST_SCORE) -> _Candidate:
        untried = self.request.optional
        for _ in range(_MOST_TRIALS):
            among = untried & ~best.rig.free & ~(Unknown.RADIUS if best.rig.free & ANY_GAIN else NOTHING)
            # The residual of a fit that has gone far astray resembles every fault a little.
            least_score = least_score if best.unexplained > _FAR_ASTRAY else LEAST_SCORE
            if best.unexplained <= EXPLAINED or not (unknown := most_promising(best.fit.misfit, among, least_score)):
                break
            untried &= ~unknown
            free = best.rig.free | unknown | (Unknown.GAINS if unknown & ANY_GAIN else NOTHING)
            if free & ANY_GAIN and Unknown.RADIUS in self.request.optional:
                free &= ~Unknown.RADIUS  # the gains' phases do nearly all that it does
            best = _cheapest(best, self._refit(best, free))
        return best

    def _with_fewer_unknowns(self, best: _Candidate) -> _Candidate:
        """An unknown may have stood in for one that was freed later, or merely have led out of a false minimum."""
        chosen = best.rig.free & self.request.optional
        for unknown in chosen if len(chosen) > 1 else ():
            if unknown is not Unknown.GAINS or Unknown.ANTENNAS not in best.rig.free:
                best = _cheapest(best, self._refit(best, best.rig.free & ~unknown))
        if chosen & ANY_GAIN and np.abs(best.rig.gains - 1).max() < _NEARLY_UNIT:
            rig = best.rig.restarted(best.rig.free & ~(chosen & ANY_GAIN))
            best = _cheapest(best, self._fit(best.fit.misfit.eta, rig, _trying(rig.free)))
        if Unknown.GAINS | Unknown.RADIUS in self.request.optional and (stretched := best.rig.gains_as_stretch()):
            best = min(self._fit(best.start, stretched, _trying(stretched.free)), best, key=_cost_of_numbers)
        return best

    def _from_search(self, free: Unknown, search: starts.Search, promising: float) -> _Candidate | None:
        if (selection := quick_selection(self.acquisition, most_frequencies=1)) is None:
            return None
        data, coarse = selection.apply(self.data, self.acquisition)
        if not data.any():
            return None
        known = self.request.background
        problem = SmoothProblem(
            data, Rig.perfect(coarse, free), None if known is None else resampled(known, coarse.grid_size)
        )
        tick = functools.partial(self.progress, f"{_trying(free)} from other starts")
        found = search(problem, tick)
        if not found.unexplained < promising:
            return None
        rig = dataclasses.replace(Rig.perfect(self.acquisition, free), lengths=found.rig.lengths)
        return self._fit(resampled(found.eta, self.acquisition.grid_size), rig, _trying(free))

    def _sharpened(self, best: _Candidate) -> Fit:
        start = starting_at(self.data, best.rig, best.start, self.request.background)
        released = dataclasses.replace(
            best.fit.penalty, bounds=limits(start, self.request.bounds, int(is_opaque(start.eta)))
        )
        return sharpen(best.fit._replace(penalty=released), start, self.request.bounds, self.progress)


def _cheapest(*candidates: _Candidate) -> _Candidate:
    return min(candidates, key=lambda candidate: candidate.cost)


def _cost_of_numbers(candidate: _Candidate) -> float:
    """`cost`, where a stretch, which is one number, comes cheaper than a gain for each frequency."""
    return candidate.cost * (np.sqrt(_PRICE) if Unknown.GAINS in candidate.rig.free else 1)


def _trying(free: Unknown) -> str:
    return "Trying " + (" and ".join(names_of(free)) or "the stated rig")
