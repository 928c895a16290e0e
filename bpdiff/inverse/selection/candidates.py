"""Every hypothesis is fitted alike: coarsely, from low to high frequency, and then to the end if it is worth it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable

import numpy as np

from bpdiff.inverse.instrument import NOTHING, OF_INSTRUMENT, Unknown
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import Noise, PerDatum, residual_variances
from bpdiff.inverse.optimisers.gauss_newton import COARSE, FINAL, Iterate, Phase, Watch, continuation, descend, stages
from bpdiff.inverse.optimisers.stopping import Outcome
from bpdiff.inverse.regularisers.penalty import rms
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.hints import hint
from bpdiff.inverse.selection.hypotheses import NO_FAULTS, Hypothesis, Task
from bpdiff.inverse.selection.reduction import resolved_contrast
from bpdiff.inverse.selection.score import assumptions, implausibility, score
from bpdiff.physics.acquisition import measured
from bpdiff.physics.equations.scalar import NO_BOUNDS
from bpdiff.typing import Images

COARSE_RESIDUAL = 0.08  # an unexplained share that the coarse steps may leave on a perfect instrument
_EMPTIED = 0.2  # of the coarse medium's RMS: a final fit with less may have been shrunk to nothing
_SAME_MEDIUM = COARSE.tolerance / 2  # of the coarse medium's RMS: two media that differ by less count as the same
_BORN_PHASE = 0.4  # k · width · η, up to which multiple scattering stays below a tenth of the data
_ENOUGH_FREQUENCIES = 3  # to tell a gain from an absorption, and a stretch from a gain
_FAULTS = 0.25  # what faulty antennas add to the score's K: little, since they have passed a significance test
_WITH_UNKNOWNS = COARSE._replace(tolerance=0.12)  # the instrument still moves when the medium has nearly come to rest
# Exact steps in which the penalty has little say. They fit what the data determine before the penalty takes over.
_SETTLING = FINAL._replace(unexplained_weight=0.01, steps=30, tolerance=0.01)


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A hypothesis with its fits, each of which is made when it is first asked for.

    A `trial` keeps to the contrasts that the grid resolves until its final fit, since it may run wild.
    """

    task: Task
    hypothesis: Hypothesis
    watch: Watch
    give_up: float = math.inf  # an unexplained share at which the coarse fit adds no higher frequency
    trial: bool = True
    # What a selection adds to its winner.
    end: Iterate | None = None  # the final fit, if it is made already
    others: tuple["Candidate", ...] = ()  # the losing candidates that got a final fit too
    untried: Unknown = NOTHING  # optional unknowns that the selection did not try
    work: str = ""  # what a baseline took to reach its `end`, in words
    image: Images | None = None  # a baseline's own image, which may be one that no wave can be solved for
    _hints: dict[tuple[Unknown, bool], float] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def coarse(self) -> Iterate:
        request, (lowest, highest) = self.task.request, self.task.request.bounds
        if self.trial and request.background is None:
            highest = min(highest, resolved_contrast(self.task.acquisition))
        hypothesis = self.hypothesis
        start = Iterate.starting(
            hypothesis.likelihood(self.task), request.penalty, (lowest, highest), hypothesis.start.sign
        )
        phase = _WITH_UNKNOWNS if hypothesis.free & OF_INSTRUMENT else COARSE
        fit = continuation(start, self.watch, self.give_up, screened_frequencies(self.task), phase)
        if fit.sign and fit.likelihood.powers.unexplained_share <= self.give_up:
            fit = descend(fit, _SETTLING, self.watch)  # coarse steps end before the sign has made a difference
        return _for_judging(fit)

    @functools.cached_property
    def final(self) -> Iterate:
        """The coarse fit with all frequencies, after exact steps.

        What is unexplained counts as noise in the last steps, so they shrink a fit further that starts too far from
        the data. Settling steps therefore go first, where the coarse ones are known to stop short. If the medium is
        emptied all the same, it was too ragged to be true, and the coarse one stands, as stalled.
        """
        if self.end:
            return self.end
        fit = coarse = _for_judging(continuation(self.coarse._replace(bounds=self.task.request.bounds), self.watch))
        powers = fit.likelihood.powers
        is_shrunk = powers.leaves_more_than(COARSE_RESIDUAL) and not powers.is_poor(COARSE_RESIDUAL)  # in strong noise
        # Without a noise subspace any data can be fitted, so a residual above a given noise is the penalty's doing.
        is_given = fit.likelihood.noise.white is not None
        is_shrunk |= is_given and not powers.has_noise_subspace and powers.leaves_more_than(FINAL.floor)
        if is_shrunk or Unknown.GAINS | Unknown.ABSORPTION in self.hypothesis.free:
            fit = descend(fit, _SETTLING, self.watch)
        # A negative η reflects too, and would take the place of an opaque body's absorption.
        fit = fit._replace(sign=int(fit.likelihood.equation.is_opaque(fit.likelihood.eta)))
        fit = _for_judging(descend(fit, _last_phase(self.task.request), self.watch))
        is_emptied = rms(fit.likelihood.eta) < _EMPTIED * rms(coarse.likelihood.eta) and self.score(
            coarse
        ) < self.score(fit)
        return coarse._replace(outcome=Outcome.STALLED) if is_emptied else _fix_scale_ambiguity(fit)

    def ending_at(self, end: Iterate, others: Iterable["Candidate"] = ()) -> "Candidate":
        """This candidate as the winner of a selection, with `end` as its final fit."""
        return dataclasses.replace(self, end=end, others=tuple(others))

    @property
    def std(self) -> PerDatum:
        """The standard deviation of each recorded datum, as given or estimated, and raised where faults were found."""
        request, likelihood, faults = self.task.request, self.final.likelihood, self.hypothesis.faults
        wiring, heard = faults.wiring, measured(self.task.acquisition)
        if (given := request.noise) is None:
            variances = residual_variances(
                likelihood.powers, likelihood.whitened_residuals, heard, request.settings.solver_error
            )
            std = likelihood.noise.std(variances * np.abs(likelihood.instrument.gains) ** 2, heard)
        else:
            std = (wiring.by_antenna(given) if wiring else given) * Noise(faults.weights).std(
                np.ones(len(given)), heard
            )
        return wiring.by_port(std) if wiring else std

    def fit(self, final: bool) -> Iterate:
        return self.final if final else self.coarse

    def hint(self, unknown: Unknown, final: bool) -> float:
        """The score test for freeing `unknown`, at the final or the coarse fit. It is computed once."""
        if (unknown, final) not in self._hints:
            self._hints[unknown, final] = hint(
                self.fit(final).likelihood, unknown, self.task.request.bounds != NO_BOUNDS
            )
        return self._hints[unknown, final]

    def repeats(self, other: "Candidate") -> bool:
        """True if this candidate differs from `other` only in its start, and has reached the same coarse medium."""
        mine, theirs = self.hypothesis, other.hypothesis
        if mine._replace(start=theirs.start) != theirs or mine.start.sign != theirs.start.sign:
            return False
        first, second = self.coarse.likelihood, other.coarse.likelihood
        return len(first.parts) == len(second.parts) and rms(first.eta - second.eta) < _SAME_MEDIUM * rms(second.eta)

    @property
    def is_finished(self) -> bool:
        return "final" in vars(self)

    def score(self, fit: Iterate, further: float = 0.0) -> float:
        """The score of `fit`, charged for the hypothesis, for an implausible medium, and for `further` assumptions."""
        return penalised_score(fit.likelihood, self.hypothesis, self.task, further + implausibility(fit.likelihood))

    @functools.cached_property
    def final_score(self) -> float:
        """The score of the final fit. A fit that has stalled is charged for one further assumption."""
        return self.score(self.final, self.final.outcome is Outcome.STALLED)


def _for_judging(fit: Iterate) -> Iterate:
    """The fit with the scattering beyond the modes added to its prediction, as it must be before it is judged.

    What the modes omit would otherwise pass for noise or gain errors of the antennas nearest to the medium.
    """
    return (
        fit if fit.likelihood.is_whole else fit._replace(likelihood=dataclasses.replace(fit.likelihood, is_whole=True))
    )


def _fix_scale_ambiguity(fit: Iterate) -> Iterate:
    """Weak scattering determines only g·η, so rescale η until the gain g is near 1, or the medium is no longer weak."""
    likelihood, instrument = fit.likelihood, fit.likelihood.instrument
    if Unknown.GAINS not in instrument.free or likelihood.equation.background is not None:
        return fit
    phase = np.abs(instrument.omegas).max() * float(np.abs(likelihood.eta).max())
    factor = min(np.exp(np.log(np.abs(instrument.gains)).mean()), _BORN_PHASE / (phase or np.inf))
    return fit._replace(likelihood=likelihood.about(np.float32(factor) * likelihood.eta)) if factor > 1 else fit


def _last_phase(request: Request) -> Phase:
    phase = FINAL._replace(steps=request.settings.max_steps, tolerance=request.settings.tolerance)
    return phase._replace(unexplained_weight=None) if request.has_own_regulariser else phase


def screened_frequencies(task: Task) -> int:
    """How many low frequencies a coarse fit takes. More would cost far more time, and seldom change its rank."""
    counts = stages(task.acquisition.frequencies)
    return next((count for count in counts if count >= _ENOUGH_FREQUENCIES), counts[-1])


def penalised_score(
    likelihood: Likelihood, hypothesis: Hypothesis, task: Task, further: float = 0.0, unexplained: bool = True
) -> float:
    """The `score` of a fit, charged for the assumptions of `hypothesis` and for `further` ones."""
    request = task.request
    count = assumptions(hypothesis.free & ~request.required) + _FAULTS * (hypothesis.faults is not NO_FAULTS) + further
    penalty, frequencies = request.settings.price**count, max(len(likelihood.parts), screened_frequencies(task))
    return score(likelihood, request.settings.solver_error, penalty, unexplained, frequencies)


Fitter = Callable[[Hypothesis], Candidate]
