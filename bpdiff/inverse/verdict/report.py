"""One measurement's `Fit`: the selected medium with its report, its notes and its warnings."""

import dataclasses

import numpy as np

from bpdiff.inverse.fit import Fault, Fit
from bpdiff.inverse.instrument import (
    ANY_GAIN,
    AXIS_OFFSET,
    OF_MEDIUM,
    RECEIVER_OFFSET,
    STRETCH,
    Instrument,
    Unknown,
    names_of,
)
from bpdiff.inverse.optimisers.stopping import Outcome
from bpdiff.inverse.reading import Reading
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.candidates import Candidate
from bpdiff.inverse.selection.decision import Decision, Selector, decide, on_stated_grid
from bpdiff.inverse.selection.hypotheses import Task
from bpdiff.inverse.selection.premises import STATED_GRID, Premises
from bpdiff.inverse.verdict.camera import with_remarks_on_camera
from bpdiff.inverse.verdict.density import with_remarks_on_density
from bpdiff.inverse.verdict.faults import describe_faults, named_faults
from bpdiff.inverse.verdict.mirror import mirror_ambiguity
from bpdiff.inverse.verdict.reasons import rival_of, warnings_of_fit, warnings_of_linear
from bpdiff.inverse.verdict.scale import implausible_scale
from bpdiff.physics.acquisition import Acquisition, measured, time_sign
from bpdiff.physics.antennas import receivers_on_grid
from bpdiff.physics.forward import dispersion
from bpdiff.physics.inputs import WITHOUT_PHASE, lacks_phase, own_acquisition
from bpdiff.physics.materials import made_passive
from bpdiff.typing import Measurement, Progress

_BATH = "took every material to keep its permittivity and conductivity over the band, as the background does"
_WITHOUT_SCALE = (
    "The image shows where the medium scatters, and not its values. {} This method cannot check the time convention of "
    "such data either."
)


def fit_and_judge(
    data: Measurement, acquisition: Acquisition, request: Request, progress: Progress, selector: Selector
) -> Fit:
    """The fit of one medium of a batch, on the stated grid, with all that it has found."""
    own = own_acquisition(data, acquisition)
    request, wrong_scale = request.for_acquisition(own), data.any() and implausible_scale(data, own)
    task = Task.of(data, own, request.requiring(Unknown.GAINS) if wrong_scale else request)
    if wrong_scale and selector.is_linear:  # such an image has the right shape, and values that mean nothing
        image = selector.select(task, progress, None, lambda _: None)
        assert image.image is not None
        fit = Fit(own, image.image[0], has_scale=False, converged=image.final.converged, report=f"took {image.work}")
        fit = fit.with_warnings(*mirror_ambiguity(image.image[0], own), _WITHOUT_SCALE.format(wrong_scale))
        fit = fit.with_warnings(*warnings_of_linear(image, has_scale=False))
    else:
        fit = _judged(decide(task, progress, selector), task, selector)
    return with_remarks_on_data(fit, data, acquisition)


def with_remarks_on_data(fit: Fit, data: Measurement, of_batch: Acquisition) -> Fit:
    """The fit, with what every method says of the data themselves."""
    gaps = measured(of_batch).sum() - measured(fit.acquisition).sum()
    notes = [f"left out {gaps:,} pairs that are NaN or exactly 0 in this medium"] * bool(gaps)
    notes += [_BATH] * (of_batch.loss_exponent is None and len(data) > 1 and fit.is_lossy)
    reasons = (WITHOUT_PHASE.format("the data"),) * (of_batch.detector == "field" and lacks_phase(data))
    return dataclasses.replace(fit, notes=(*notes, *fit.notes), warnings=reasons + fit.warnings)


def _judged(decision: Decision, task: Task, selector: Selector) -> Fit:
    premises, best, alternative = decision
    likelihood, fitted = best.final.likelihood, premises.acquisition(task.acquisition)
    fit = _found(best, fitted, premises).with_warnings(
        *(warnings_of_linear(best) if selector.is_linear else warnings_of_fit(best, alternative)),
        *mirror_ambiguity(np.abs(likelihood.stack).sum(0), fitted),
    )
    if not selector.is_linear:
        # Only receivers inside the square take their field from the finite differences, and so suffer their dispersion.
        if receivers_on_grid(fitted).any() and (lag := dispersion(fitted)):
            fit = fit.with_warnings(lag)
        left = likelihood.powers.unexplained_share
        fit = with_remarks_on_density(fit, likelihood.stack[0], left, best.task.data, fitted, best.task.request)
    fit = with_remarks_on_camera(fit, likelihood.contrast)
    notes = (*_notes_on(premises, task.acquisition), *fit.notes)
    fit = dataclasses.replace(fit, report=_report(best, fit), notes=notes)
    if premises.grid != STATED_GRID:
        fit = _on_stated_grid(fit, best, premises, task)
    if not (rival := rival_of(best)):
        return fit
    other = _found(rival, fitted, premises)
    return dataclasses.replace(
        fit, rival=other if premises.grid == STATED_GRID else _on_stated_grid(other, rival, premises, task)
    )


def _found(best: Candidate, acquisition: Acquisition, premises: Premises) -> Fit:
    likelihood, wiring, weights = best.final.likelihood, best.hypothesis.faults.wiring, best.hypothesis.faults.weights
    instrument, polarisation = likelihood.instrument, best.hypothesis.polarisation or premises.polarisation
    faults: tuple[Fault, ...] = ()
    if wiring or weights is not None:
        faults = named_faults(
            likelihood.recorded, measured(instrument.stated) * likelihood.prediction, weights, wiring, acquisition
        )
    outliers = 0 if weights is None else int(np.sum(weights == 0))
    unknowns = names_of(instrument.free & OF_MEDIUM) + _describe_instrument(instrument, premises.reading)
    notes = [f"took {polarisation} waves, since no polarisation was stated"] * bool(polarisation)
    notes += [f"found {'; '.join(unknowns)}"] * bool(unknowns) + describe_faults(faults)
    notes += [f"set {outliers} wild value{'s' * (outliers > 1)} aside"] * bool(outliers)
    fit = Fit(
        acquisition,
        is_lossy=likelihood.equation.absorbs,
        reading=premises.reading,
        polarisation=polarisation,
        wiring=wiring,
        faults=faults,
        noise=premises.reading.of(best.std),
        converged=best.final.converged,
        notes=tuple(notes),
    )
    return _with_medium(fit, best)


def _with_medium(fit: Fit, best: Candidate) -> Fit:
    """The fit with the candidate's medium and instrument, and the likelihood about them."""
    likelihood = best.final.likelihood
    contrast, absorption = likelihood.contrast if best.image is None else likelihood.equation.contrast(best.image), None
    if np.iscomplexobj(contrast):
        absorption = made_passive(time_sign(fit.acquisition) * contrast.imag, contrast.real, fit.acquisition)
    instrument = likelihood.instrument if likelihood.instrument.is_free else None
    return dataclasses.replace(
        fit,
        eta=contrast.real,
        absorption=absorption,
        density=likelihood.density,
        instrument=instrument,
        likelihood=likelihood,
    )


def _on_stated_grid(fit: Fit, best: Candidate, premises: Premises, task: Task) -> Fit:
    """A fit on a wider or finer grid, restated on the user's. It still predicts the same data."""
    # The stated grid may be too coarse for the full solve. What slices then miss goes with the rest beyond that grid.
    stated = premises._replace(grid=STATED_GRID, propagation=None if premises.grid.factor > 1 else premises.propagation)
    restated = dataclasses.replace(fit, acquisition=stated.acquisition(task.acquisition))
    restated = _with_medium(restated, on_stated_grid(best, premises.grid, stated.applied(task)))
    assert fit.eta is not None and restated.eta is not None
    return dataclasses.replace(restated, beyond_grid=fit.predicted(fit.eta) - restated.predicted(restated.eta))


def _notes_on(premises: Premises, acquisition: Acquisition) -> list[str]:
    notes, grid = premises.reading.notes(acquisition), premises.grid
    if grid.margin:
        width = f"{grid.width(acquisition):.3g} {acquisition.length_unit}".strip()
        notes += [
            f"fitted a {acquisition.grid.name} of width {width}, since the target reaches beyond the stated one, "
            "which is shown"
        ]
    if grid.factor > 1:
        notes += [f"fitted a grid {grid.factor} times as fine, since the stated one is too coarse for this medium"]
    return notes


def _report(best: Candidate, fit: Fit) -> str:
    """One line on how the iteration ended, and on what is left in the residual.

    The residual is called white noise only if the fit is trusted, and the noise was given or could be measured.
    """
    likelihood, outcome = best.final.likelihood, best.final.outcome
    powers, work = likelihood.powers, best.work or f"{len(best.final.steps)} Gauss–Newton steps"
    if outcome is Outcome.STOPPED:
        return "stopped by the callback"
    if outcome is Outcome.STALLED:
        share = powers.unexplained_share
        left = f"{share:.0%} of the data unexplained" if np.isfinite(share) else "a misfit that is not finite"
        return f"stalled after {work}, with {left} (check the data with `bpdiff info`)"
    whole, by_solver = likelihood.residual_share, 2 * best.task.request.settings.solver_error
    if likelihood.leaves_a_pattern(by_solver):
        left = f"a residual of {whole:.1%}, which is not white noise"
    elif fit.warnings or not powers.is_shown.any():
        left = f"a residual, which may be noise or error, of about {whole:.1%}"
    elif powers.leaves_more_than(by_solver):
        left = f"{powers.unexplained_share:.1%} unexplained beyond white noise of about {powers.noise_level:.1%}"
    else:
        left = f"white noise of about {powers.noise_level:.1%}"
    return f"{'converged in' if fit.converged else 'still changing after'} {work}, with {left}"


def _describe_instrument(instrument: Instrument, reading: Reading) -> list[str]:
    """A phrase for each free unknown of the instrument, with its estimated value."""
    stretch, phrases = instrument.lengths[STRETCH].item(), []
    if instrument.free & ANY_GAIN:
        gains = instrument.gains.conj() if reading.conjugated else instrument.gains
        phrases += ["gains of " + ", ".join(f"{abs(g):.3g} at {np.angle(g, deg=True):.0f}°" for g in gains)]
    if Unknown.ANTENNAS in instrument.free:
        logs = np.log(np.hstack([instrument.receiver_gains, instrument.source_gains]))
        phrases += [f"antennas that differ by {logs.real.std():.0%} and {np.degrees(logs.imag.std()):.0f}°"]
    if Unknown.RADIUS in instrument.free:
        phrases += [
            f"antennas at {1 + stretch:.4f} times their stated radius (a wave speed of {1 / (1 + stretch):.4f} times "
            'the stated one gives the same data: choose that with self_calibrate="speed")'
        ]
    if Unknown.SPEED in instrument.free:
        phrases += [f"{1 / (1 + stretch):.4f} times the stated wave speed"]
    if Unknown.CENTRE in instrument.free:
        fixed, turning = (
            f"({x:.2g}, {y:.2g}) {instrument.stated.length_unit}".strip()
            for x, y in instrument.stated.width
            * np.array([instrument.lengths[RECEIVER_OFFSET], instrument.lengths[AXIS_OFFSET]])
        )
        phrases += [f"receivers centred {fixed} off their stated place, and {turning} off the turntable's axis"]
    return phrases
