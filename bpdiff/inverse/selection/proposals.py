"""The hypotheses that are worth a fit, given the best so far. Each source of them can be removed by itself."""

import dataclasses
import math
from collections.abc import Callable, Iterator

from bpdiff.inverse.instrument import ANY_GAIN, NOTHING, Unknown
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.optimisers.gauss_newton import Iterate
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.inverse.selection.candidates import COARSE_RESIDUAL, Candidate, Fitter, penalised_score
from bpdiff.inverse.selection.hints import CLEAR_HINT, FAINT_HINT
from bpdiff.inverse.selection.hypotheses import NEGATIVE, NO_FAULTS, POSITIVE, Hypothesis
from bpdiff.inverse.selection.score import ASSUMPTIONS, complexity, implausibility, is_unphysical
from bpdiff.inverse.selection.suspects import faults_shown_by, without_worst_antenna
from bpdiff.physics.antennas import receivers_on_grid
from bpdiff.physics.full_wave import as_full_wave
from bpdiff.physics.products import best_gain, born_data, energy

_NEARLY_AS_CLEAR = 0.85  # of the clearest hint: among unknowns with hints this clear, the cheapest is tried first
_LOST = 0.15  # an unexplained share for which the start may be to blame
_LEAST_GAIN = 0.02  # nats a datum: weights that gain less leave the image as it is
# A very detailed image can fit few data by chance. When its `complexity` approaches the number of independent data,
# bpdiff tries other starting points, and then marks the result as untrusted.
_FEW_DATA = 1.5  # well below the complexity of the false minima of strong discs, since a search is cheap
_TOO_COMPLEX = 2.1  # good images from one line of antennas have up to 1.9, and false minima more
_NEARLY_BORN = 0.1  # of the data: multiple scattering tells a gain from a contrast if it exceeds the residual by this


@dataclasses.dataclass(frozen=True, eq=False)
class Proposals:
    """The hypotheses to try against the `best` candidate, judged from its coarse or its `final` fit.

    `candidate` fits a hypothesis, and `search` gives copies of one with other starts, if it finds any.
    """

    best: Candidate
    final: bool
    candidate: Fitter
    search: Callable[[Hypothesis], list[Hypothesis]]

    def __iter__(self) -> Iterator[Hypothesis]:
        """Yields the quickest and likeliest hypotheses first. The caller stops at the first that wins."""
        likelihood, task = self.fit.likelihood, self.best.task
        if task.acquisition.polarisation is None:
            yield self.best.hypothesis.in_other_polarisation(task)
        left, is_complex = likelihood.powers.unexplained_share, has_few_data(self.fit)
        if not self.final and not is_lost(self.fit) and (is_complex or not likelihood.powers.is_poor(COARSE_RESIDUAL)):
            return  # the final steps may yet remove what is left
        yield from self._other_faults(self.best, self.fit)
        # The residual of a fit that is lost resembles every fault a little.
        yield from self._with_an_unknown_more(self.best, CLEAR_HINT if is_complex or left > POOR_FIT else FAINT_HINT)
        yield from self._hidden_faults()
        yield from self._other_starts()
        yield from self._with_an_unknown_more(self.best, FAINT_HINT)
        yield from self._with_an_unknown_less()
        yield from self._twins()

    @property
    def fit(self) -> Iterate:
        return self.best.fit(self.final)

    def could_win(self, hypothesis: Hypothesis) -> bool:
        """True if `hypothesis` would beat the best by explaining all that the best leaves unexplained.

        Gains of single antennas may explain what seems to be noise too, so for them the whole residual counts.
        """
        likelihood, task = self.fit.likelihood, self.best.task
        if Unknown.ANTENNAS in hypothesis.free & ~self.best.hypothesis.free:
            return likelihood.residual_share > task.request.settings.solver_error
        return penalised_score(likelihood, hypothesis, task, unexplained=False) < self.best.score(self.fit)

    def _other_faults(self, base: Candidate, fit: Iterate) -> Iterator[Hypothesis]:
        """Yields `base` with each set of faults that the residual of `fit` shows, if it wins even without a refit."""
        task, hypothesis, likelihood = base.task, base.hypothesis, fit.likelihood
        is_refinement = self.best.hypothesis.faults is not NO_FAULTS
        needed = self.best.score(self.fit) - is_refinement * _LEAST_GAIN * likelihood.powers.pairs.sum()
        for faults in faults_shown_by(base, likelihood):
            other = hypothesis._replace(faults=faults)
            data, noise = faults.applied(task)
            mended = dataclasses.replace(likelihood, recorded=data, noise=noise)
            if faults is NO_FAULTS or penalised_score(mended, other, task, implausibility(likelihood)) < needed:
                yield other

    def _hidden_faults(self) -> Iterator[Hypothesis]:
        """Yields the faults that show only in a fit that leaves out the worst antenna.

        Where the antennas are few, the medium can take up the fault of one, and so hide it.
        """
        if not self.final and is_lost(self.fit) and (faults := without_worst_antenna(self.best, self.fit.likelihood)):
            without = self.candidate(self.best.hypothesis._replace(faults=faults))
            yield from self._other_faults(without, without.coarse)

    def _with_an_unknown_more(self, base: Candidate, least_hint: float) -> Iterator[Hypothesis]:
        present = base.hypothesis
        optional = base.task.request.optional & ~present.free
        others = {unknown: present._replace(free=_with_unknown(present.free, unknown, base)) for unknown in optional}
        hints = {
            unknown: base.hint(unknown, self.final and base.is_finished)
            for unknown, other in others.items()
            if other not in (present, self.best.hypothesis) and self.could_win(other)
        }
        enough = _NEARLY_AS_CLEAR * max(hints.values(), default=0)
        for unknown in sorted(hints, key=lambda one: (-min(hints[one], enough), ASSUMPTIONS[one], one.value)):
            if hints[unknown] >= least_hint:
                yield others[unknown]

    def _with_an_unknown_less(self) -> Iterator[Hypothesis]:
        """Yields the best hypothesis without each freed unknown, and then with another in its place.

        An unknown may have stood in for another, or may only have led the fit out of a false minimum.
        """
        present, request = self.best.hypothesis, self.best.task.request
        for unknown in present.free & request.optional:
            dropped = ANY_GAIN if unknown is Unknown.GAINS else unknown  # those of the antennas cannot stay alone
            simpler = present._replace(free=present.free & ~dropped)
            yield simpler
            yield from self._with_an_unknown_more(self.candidate(simpler), FAINT_HINT)

    def _other_starts(self) -> Iterator[Hypothesis]:
        present, request = self.best.hypothesis, self.best.task.request
        is_unconfirmed = self.final and (has_few_data(self.fit) or not self.fit.converged)
        choices = [request.required] if is_lost(self.fit) or is_unconfirmed else []
        if is_lost(self.fit):  # each of these can lead a fit astray by itself
            choices += [request.required | one for one in _MISLEADING if one in request.optional]
        # A weak medium of either sign fits a strong one's data roughly, with a gain that makes up for the difference.
        if self.final and Unknown.GAINS in present.free and is_nearly_born(self.fit.likelihood):
            choices += [present.free]
        for other in self._promising(choices):
            yield from self.search(other)
        # A poor aperture misses wavenumbers, which a coarse fit fills with side lobes of the other sign. An unknown may
        # have been freed only to make up for those.
        if self.final and has_few_data(self.best.coarse):
            for other in self._promising([request.required, present.free]):
                yield from (other._replace(start=start) for start in (POSITIVE, NEGATIVE))

    def _twins(self) -> Iterator[Hypothesis]:
        """Yields starts of either sign, for intensities from receivers within reach of the medium.

        Intensities cannot tell a weak scattered wave from its conjugate, which is that of a twin image: the medium's
        negative, as far beyond the receivers as the medium is before them. Elsewhere that twin is off the grid.
        """
        acquisition, camera = self.best.task.acquisition, self.best.task.acquisition.camera
        is_near = abs(camera.focus) < acquisition.width / 2 if camera else receivers_on_grid(acquisition).any()
        if self.final and acquisition.detector == "intensity" and is_near:
            yield from (self.best.hypothesis._replace(start=start) for start in (POSITIVE, NEGATIVE))

    def _promising(self, choices: list[Unknown]) -> Iterator[Hypothesis]:
        """The best hypothesis with each of those sets of unknowns, where it could win from another start."""
        present = self.best.hypothesis
        others = (present._replace(free=free) for free in dict.fromkeys(choices))
        return (other for other in others if other == present or self.could_win(other))


_MISLEADING = (Unknown.ABSORPTION, Unknown.GAINS, Unknown.CENTRE)


def is_lost(fit: Iterate) -> bool:
    likelihood = fit.likelihood
    return likelihood.powers.is_poor(_LOST) or is_unphysical(likelihood)


def has_few_data(fit: Iterate) -> bool:
    """True if the data are too few, for so detailed a medium, to expose a false minimum."""
    return complexity(fit.likelihood) > _FEW_DATA


def is_unconfirmed(hypothesis: Hypothesis, fit: Iterate) -> bool:
    """True if the data are so few that another medium may fit them as well.

    If it took a search to find the medium, the misfit is known to have several minima. The data confirm this one if
    they are many, or if their noise can be measured and accounts for the residual.
    """
    powers, was_searched = fit.likelihood.powers, hypothesis.start.eta is not None
    is_confirmed = not has_few_data(fit) or powers.unexplained_share < powers.noise_share
    return complexity(fit.likelihood) > _TOO_COMPLEX or (was_searched and not is_confirmed)


def is_nearly_born(likelihood: Likelihood) -> bool:
    """True if the medium scatters so weakly that the data fix only its product with a gain.

    Multiple scattering is the share of the predicted data that no multiple of their Born approximation gives.
    """
    shares = []
    for part in map(as_full_wave, likelihood.parts):
        potential = part.problem.potential(likelihood.contrast, likelihood.density).ravel()
        born = born_data(part.receivers.fields, part.sources.fields, potential)
        rest = part.predicted - best_gain(born, part.predicted) * born
        shares += [math.sqrt(energy(rest) / (energy(part.predicted) or 1))]
    return max(shares) < _NEARLY_BORN + likelihood.residual_share


def _with_unknown(free: Unknown, unknown: Unknown, base: Candidate) -> Unknown:
    """The unknowns `free` with `unknown` added.

    Gains of the antennas bring those of the frequencies with them. Any gains replace an optional radius, since their
    phases do nearly all that it does.
    """
    free |= unknown | (Unknown.GAINS if unknown & ANY_GAIN else NOTHING)
    return free & ~(Unknown.RADIUS & base.task.request.optional) if free & ANY_GAIN else free
