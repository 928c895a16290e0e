"""Gauss–Newton's fit of one medium, with all that it has found in words: its report, its notes and its doubts."""

import dataclasses

import numpy as np

from bpdiff.inverse.fit import Fault, Findings, absorption_of, describe_rig, predicted
from bpdiff.inverse.instrument import OF_MEDIUM, Unknown, names_of
from bpdiff.inverse.optimisers.gauss_newton import Fit
from bpdiff.inverse.optimisers.stopping import Outcome
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.decision import decide, on_stated_grid
from bpdiff.inverse.selection.hypotheses import Task
from bpdiff.inverse.selection.loop import Selected
from bpdiff.inverse.selection.premises import STATED_GRID, Premises
from bpdiff.inverse.verdict.density import with_word_on_density
from bpdiff.inverse.verdict.faults import describe_faults, named_faults
from bpdiff.inverse.verdict.mirror import mirror_ambiguity
from bpdiff.inverse.verdict.reasons import doubts_of
from bpdiff.inverse.verdict.scale import implausible_scale
from bpdiff.physics.acquisition import Acquisition, measured
from bpdiff.physics.antennas import receivers_on_grid
from bpdiff.physics.forward import dispersion
from bpdiff.physics.inputs import WITHOUT_PHASE, lacks_phase, own_acquisition
from bpdiff.physics.standing import solvable
from bpdiff.typing import Measurement, Progress

_BATH = "took every material to keep its permittivity and conductivity over the band, as the background does"


def fit_and_judge(
    data: Measurement, acquisition: Acquisition, request: Request, progress: Progress
) -> tuple[Selected, Findings]:
    """Gauss–Newton's fit of one medium of a batch, on the stated grid, and all that it has found."""
    own = own_acquisition(data, acquisition)
    request = request.for_acquisition(own)
    if data.any() and implausible_scale(data, own):
        request = request.requiring(Unknown.GAINS)
    task = Task.of(data, own, request)
    premises, selected, rival = decide(task, progress)
    misfit, fitted = selected.fit.misfit, premises.acquisition(own)
    doubts = doubts_of(selected, rival) + mirror_ambiguity(np.abs(misfit.stack).sum(0), fitted)
    # Only receivers inside the square take their field from the finite differences, and so suffer their dispersion.
    if receivers_on_grid(fitted).any() and (lag := dispersion(fitted)):
        doubts += [lag]
    found = dataclasses.replace(_findings(selected, fitted, premises), doubts=tuple(doubts))
    left, read = misfit.powers.unexplained_share, premises.reading.of(data)
    found = with_word_on_density(found, misfit.stack[0], left, read, fitted, selected.best.task.request)
    found = dataclasses.replace(found, report=_report(selected.fit, found, request))
    if premises.grid != STATED_GRID:
        of_fit, stated = predicted(misfit.contrast.real, [found], fitted), premises._replace(grid=STATED_GRID)
        selected = on_stated_grid(selected, premises.grid, stated.applied(task))
        found = _on_stated_grid(found, selected, stated.acquisition(own), of_fit)
    return selected, with_word_on_data(found, data, own, acquisition, _notes_on(premises, own))


def _on_stated_grid(found: Findings, restated: Selected, acquisition: Acquisition, of_fit: Measurement) -> Findings:
    """The findings of a fit on another grid, whose prediction was `of_fit`, for the same fit `restated`."""
    misfit = restated.fit.misfit
    found = dataclasses.replace(
        found,
        acquisition=acquisition,
        rig=found.rig and misfit.rig,
        absorption=absorption_of(misfit.contrast, acquisition),
        density=misfit.density,
    )
    return dataclasses.replace(found, beyond_grid=of_fit - predicted(misfit.contrast.real, [found], acquisition))


def _notes_on(premises: Premises, acquisition: Acquisition) -> list[str]:
    notes, grid = premises.reading.notes(acquisition), premises.grid
    if grid.margin:
        width = f"{grid.width(acquisition):.3g} {acquisition.length_unit}".strip()
        notes += [f"fitted a square of width {width}, since the target reaches beyond the stated one, which is shown"]
    if grid.factor > 1:
        notes += [f"fitted a grid {grid.factor} times as fine, since the stated one is too coarse for this medium"]
    return notes


def with_word_on_data(
    found: Findings, data: Measurement, own: Acquisition, of_batch: Acquisition, decided: list[str]
) -> Findings:
    """The findings, with what every method says of the data themselves, and of what they have `decided`."""
    gaps = np.sum(measured(of_batch) & ~measured(own))
    notes = [f"left out {gaps:,} pairs that are NaN or exactly 0 in this medium"] * bool(gaps)
    notes += [_BATH] * (own.loss_exponent is None and len(data) > 1 and found.is_lossy) + decided
    doubts = (WITHOUT_PHASE.format("the data"),) * lacks_phase(data)
    return dataclasses.replace(found, notes=(*notes, *found.notes), doubts=doubts + found.doubts)


def _findings(selected: Selected, acquisition: Acquisition, premises: Premises) -> Findings:
    misfit, mended = selected.fit.misfit, selected.best.hypothesis.faults
    wiring, weights = mended.wiring, mended.weights
    polarisation = selected.best.hypothesis.polarisation or premises.polarisation
    rig, gather = misfit.rig, solvable(acquisition).gather
    faults: tuple[Fault, ...] = ()
    outliers = 0
    if wiring or weights is not None:
        weights = None if weights is None else gather(weights)
        prediction = measured(misfit.rig.stated) * misfit.prediction
        faults = named_faults(gather(misfit.recorded), gather(prediction), weights, wiring, acquisition)
        outliers = 0 if weights is None else int(np.sum(weights == 0))
    found = names_of(rig.free & OF_MEDIUM) + describe_rig(rig, premises.reading)
    notes = notes_on_polarisation(polarisation) + [f"found {'; '.join(found)}"] * bool(found) + describe_faults(faults)
    notes += [f"set {outliers} wild value{'s' * (outliers > 1)} aside"] * bool(outliers)
    return Findings(
        acquisition=acquisition,
        reading=premises.reading,
        absorption=absorption_of(misfit.contrast, acquisition),
        rig=rig if rig.is_free else None,
        notes=tuple(notes),
        is_lossy=misfit.equation.absorbs,
        wiring=wiring,
        faults=faults,
        noise=premises.reading.of(gather(selected.std)),
        density=misfit.density,
        polarisation=polarisation,
    )


def notes_on_polarisation(polarisation: str | None) -> list[str]:
    return [f"took {polarisation} waves, since no polarisation was stated"] if polarisation else []


def _report(fit: Fit, findings: Findings, request: Request) -> str:
    """One line on how the iteration ended, and on what is left in the residual.

    The residual is called white noise only if the fit is trusted, and the noise was given or measured in silent modes.
    """
    powers, work = fit.misfit.powers, f"{len(fit.steps)} Gauss–Newton steps"
    if fit.outcome is Outcome.STOPPED:
        return "stopped by the callback"
    if fit.outcome is Outcome.STALLED:
        return stall_report(work, powers.unexplained_share)
    whole, by_solver = fit.misfit.residual_share, 2 * request.settings.solver_error
    if fit.misfit.leaves_a_pattern(by_solver):
        left = f"a residual of {whole:.1%}, which is not white noise"
    elif findings.doubts or not powers.is_shown.any():
        left = f"a residual, which may be noise or error, of about {whole:.1%}"
    elif powers.leaves_more_than(by_solver):
        left = f"{powers.unexplained_share:.1%} unexplained beyond white noise of about {powers.noise_level:.1%}"
    else:
        left = f"white noise of about {powers.noise_level:.1%}"
    return f"{'converged in' if fit.converged else 'still changing after'} {work}, with {left}"


def stall_report(work: str, unexplained: float) -> str:
    left = f"{unexplained:.0%} of the data unexplained" if np.isfinite(unexplained) else "a misfit that is not finite"
    return f"stalled after {work}, with {left} (check the data with `bpdiff info`)"
