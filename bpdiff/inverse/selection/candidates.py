"""Every hypothesis is fitted alike: roughly, from low to high frequency, and then sharply if it is worth it."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from bpdiff.inverse.instrument import OF_RIG, Unknown
from bpdiff.inverse.likelihood import Misfit
from bpdiff.inverse.optimisers.gauss_newton import FINE, ROUGH, Fit, Phase, Watch, continuation, descend, stages
from bpdiff.inverse.optimisers.stopping import Outcome
from bpdiff.inverse.regularisers.penalty import rms
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.hints import hint
from bpdiff.inverse.selection.hypotheses import NO_FAULTS, Hypothesis, Task
from bpdiff.inverse.selection.reduction import resolved_contrast
from bpdiff.inverse.selection.score import assumptions, implausibility, score
from bpdiff.physics.equations.scalar import NO_BOUNDS

ROUGHNESS = 0.08  # an unexplained share that the rough steps may leave on a perfect rig
_EMPTIED = 0.2  # of the rough medium's RMS: a sharp fit with less may have been shrunk to nothing
_SAME_MEDIUM = ROUGH.tolerance / 2  # of the rough medium's RMS: two media that differ by less count as the same
_BORN_PHASE = 0.4  # k · width · η, up to which multiple scattering stays below a tenth of the data
_ENOUGH_FREQUENCIES = 3  # to tell a gain from an absorption, and a stretch from a gain
_FAULTS = 0.25  # what faulty antennas add to the score's K: little, since they have passed a significance test
_WITH_UNKNOWNS = ROUGH._replace(tolerance=0.12)  # the rig still moves when the medium has nearly come to rest
# Exact steps in which the penalty has little say. They fit what the data determine before the penalty takes over.
_SETTLING = FINE._replace(unexplained_weight=0.01, steps=30, tolerance=0.01)


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A hypothesis with its fits, each of which is made when it is first asked for.

    A `trial` keeps to the contrasts that the grid resolves until it is sharpened, since it may run wild.
    """

    task: Task
    hypothesis: Hypothesis
    watch: Watch
    give_up: float = math.inf  # an unexplained share at which the rough fit adds no higher frequency
    trial: bool = True
    _hints: dict[tuple[Unknown, bool], float] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def rough(self) -> Fit:
        request, (lowest, highest) = self.task.request, self.task.request.bounds
        if self.trial and request.background is None:
            highest = min(highest, resolved_contrast(self.task.acquisition))
        hypothesis = self.hypothesis
        start = Fit.starting(hypothesis.misfit(self.task), request.penalty, (lowest, highest), hypothesis.start.sign)
        phase = _WITH_UNKNOWNS if hypothesis.free & OF_RIG else ROUGH
        fit = continuation(start, self.watch, self.give_up, screened_frequencies(self.task), phase)
        if fit.sign and fit.misfit.powers.unexplained_share <= self.give_up:
            fit = descend(fit, _SETTLING, self.watch)  # rough steps end before the sign has made a difference
        return _for_judging(fit)

    @functools.cached_property
    def sharp(self) -> Fit:
        """The rough fit with all frequencies, after exact steps.

        What is unexplained counts as noise in the last steps, so they shrink a fit further that starts too far from
        the data. Settling steps therefore go first, where the rough ones are known to stop short. If the medium is
        emptied all the same, it was too ragged to be true, and the rough one stands, as stalled.
        """
        fit = rough = _for_judging(continuation(self.rough._replace(bounds=self.task.request.bounds), self.watch))
        powers = fit.misfit.powers
        is_shrunk = powers.leaves_more_than(ROUGHNESS) and not powers.is_poor(ROUGHNESS)  # in strong noise
        if is_shrunk or Unknown.GAINS | Unknown.ABSORPTION in self.hypothesis.free:
            fit = descend(fit, _SETTLING, self.watch)
        # A negative η reflects too, and would take the place of an opaque body's absorption.
        fit = fit._replace(sign=int(fit.misfit.equation.is_opaque(fit.misfit.eta)))
        fit = _for_judging(descend(fit, _last_phase(self.task.request), self.watch))
        is_emptied = rms(fit.misfit.eta) < _EMPTIED * rms(rough.misfit.eta) and self.score(rough) < self.score(fit)
        return rough._replace(outcome=Outcome.STALLED) if is_emptied else _fix_scale_ambiguity(fit)

    def fit(self, sharp: bool) -> Fit:
        return self.sharp if sharp else self.rough

    def hint(self, unknown: Unknown, sharp: bool) -> float:
        """The score test for freeing `unknown`, at the sharp or the rough fit. It is computed once."""
        if (unknown, sharp) not in self._hints:
            self._hints[unknown, sharp] = hint(self.fit(sharp).misfit, unknown, self.task.request.bounds != NO_BOUNDS)
        return self._hints[unknown, sharp]

    def repeats(self, other: "Candidate") -> bool:
        """True if this candidate differs from `other` only in its start, and has reached the same rough medium."""
        mine, theirs = self.hypothesis, other.hypothesis
        if mine._replace(start=theirs.start) != theirs or mine.start.sign != theirs.start.sign:
            return False
        first, second = self.rough.misfit, other.rough.misfit
        return len(first.parts) == len(second.parts) and rms(first.eta - second.eta) < _SAME_MEDIUM * rms(second.eta)

    @property
    def is_sharpened(self) -> bool:
        return "sharp" in vars(self)

    def score(self, fit: Fit, further: float = 0.0) -> float:
        """The score of `fit`, charged for the hypothesis, for an implausible medium, and for `further` assumptions."""
        return priced(fit.misfit, self.hypothesis, self.task, further + implausibility(fit.misfit))

    @functools.cached_property
    def final_score(self) -> float:
        """The score of the sharp fit. A fit that has stalled is charged for one further assumption."""
        return self.score(self.sharp, self.sharp.outcome is Outcome.STALLED)


def _for_judging(fit: Fit) -> Fit:
    """The fit with the scattering beyond the modes added to its prediction, as it must be before it is judged.

    What the modes omit would otherwise pass for noise or gain errors of the antennas nearest to the medium.
    """
    return fit if fit.misfit.is_whole else fit._replace(misfit=dataclasses.replace(fit.misfit, is_whole=True))


def _fix_scale_ambiguity(fit: Fit) -> Fit:
    """Weak scattering determines only g·η, so rescale η until the gain g is near 1, or the medium is no longer weak."""
    misfit, rig = fit.misfit, fit.misfit.rig
    if Unknown.GAINS not in rig.free or misfit.equation.background is not None:
        return fit
    phase = np.abs(rig.omegas).max() * float(np.abs(misfit.eta).max())
    factor = min(np.exp(np.log(np.abs(rig.gains)).mean()), _BORN_PHASE / (phase or np.inf))
    return fit._replace(misfit=misfit.about(np.float32(factor) * misfit.eta)) if factor > 1 else fit


def _last_phase(request: Request) -> Phase:
    phase = FINE._replace(steps=request.settings.max_steps, tolerance=request.settings.tolerance)
    return phase._replace(unexplained_weight=None) if request.has_own_regulariser else phase


def screened_frequencies(task: Task) -> int:
    """How many low frequencies a rough fit takes. More would cost far more time, and seldom change its rank."""
    counts = stages(task.acquisition.frequencies)
    return next((count for count in counts if count >= _ENOUGH_FREQUENCIES), counts[-1])


def priced(misfit: Misfit, hypothesis: Hypothesis, task: Task, further: float = 0.0, unexplained: bool = True) -> float:
    """The `score` of a fit, charged for the assumptions of `hypothesis` and for `further` ones."""
    request = task.request
    count = assumptions(hypothesis.free & ~request.required) + _FAULTS * (hypothesis.faults is not NO_FAULTS) + further
    surcharge, frequencies = request.settings.price**count, max(len(misfit.parts), screened_frequencies(task))
    return score(misfit, request.settings.solver_error, surcharge, unexplained, frequencies)


Fitter = Callable[[Hypothesis], Candidate]
