"""The last, exact steps of Gauss–Newton, with their safeguards for few data, poor fits and free gains."""

import dataclasses
import functools

import numpy as np

from bpdiff.inversion.gauss_newton import FINE, Bounds, Fit, descend, limits, rough_fit, with_all_frequencies
from bpdiff.inversion.misfit import Misfit, energy
from bpdiff.inversion.rig import ANY_GAIN, Unknown
from bpdiff.inversion.stopping import EXPLAINED, POOR_FIT, SAME_FIT, Outcome
from bpdiff.inversion.total_variation import rms
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.linearisation import about_empty_space
from bpdiff.typing import Progress

_FEW_MODES = 1000  # at all frequencies together
_GENTLE = FINE._replace(unexplained_weight=0.01)  # the penalty has less say
_PATIENT = _GENTLE._replace(steps=30, tolerance=0.01)
_SHRUNK = 0.1  # of the rough medium: a sharpened one that is fainter counts as empty
_CLEARLY_WORSE = 1.35  # a ratio of unexplained shares
_BORN_PHASE = 0.4  # k · width · η, up to which multiple scattering stays below a tenth of the data


def sharpen(rough: Fit, start: Misfit, bounds: Bounds, progress: Progress) -> Fit:
    """`start` is where the `rough` fit began."""
    tick = functools.partial(progress, "")
    rough = with_all_frequencies(rough, tick)
    # A gain's modulus can stand in for absorption, and under the usual weights the penalty would prefer that.
    trades_off = Unknown.GAINS | Unknown.ABSORPTION in start.rig.free
    result = descend(descend(rough, _GENTLE, tick) if trades_off else rough, FINE, tick)
    is_settled = result.converged and result.misfit.unexplained_overall <= EXPLAINED
    if not is_settled and rough.misfit.unexplained_overall < POOR_FIT and has_few_data(start.rig.stated):
        result = min(result, *(_of_one_sign(start, bounds, sign, progress) for sign in (1, -1)), key=_relative_misfit)
    if _collapsed(rough, result):
        result = descend(rough, _GENTLE, tick)
    return rough._replace(outcome=Outcome.STALLED) if _collapsed(rough, result) else result


def has_few_data(acquisition: Acquisition) -> bool:
    """Such data leave much to the penalty, and their fit is slow to settle."""
    parts = about_empty_space(acquisition)
    return sum(min(part.predicted.size, int(part.problem.measured.sum())) for part in parts) < _FEW_MODES


def with_modest_gains(fit: Fit) -> Fit:
    """Without multiple scattering a gain can grow without end while η shrinks. This takes it back towards 1."""
    misfit, rig = fit.misfit, fit.misfit.rig
    if not rig.free & ANY_GAIN or misfit.background is not None:
        return fit
    phase = np.abs(rig.omegas).max() * float(np.abs(misfit.eta).max())
    factor = min(np.exp(np.log(np.abs(rig.gains)).mean()), _BORN_PHASE / (phase or np.inf))
    return fit._replace(misfit=misfit.about(np.float32(factor) * misfit.eta)) if factor > 2 else fit


def _of_one_sign(start: Misfit, bounds: Bounds, sign: int, progress: Progress) -> Fit:
    """A poor aperture misses wavenumbers, and a fit fills them with side lobes. Most targets have one sign."""
    tick = functools.partial(progress, "Trying a medium of one sign")
    bounded = descend(rough_fit(start, bounds, tick, sign), _PATIENT, tick)
    released = dataclasses.replace(bounded.penalty, bounds=limits(start, bounds))
    return descend(bounded._replace(penalty=released), FINE, tick)


def _collapsed(rough: Fit, sharp: Fit) -> bool:
    """What is unexplained counts as noise in the last steps, so a poor fit or a faint target can shrink to nothing."""
    before, after = rough.misfit.unexplained_overall, sharp.misfit.unexplained_overall
    is_empty = rms(sharp.misfit.eta) < _SHRUNK * rms(rough.misfit.eta)
    return after > before + POOR_FIT or (is_empty and after > _CLEARLY_WORSE * np.hypot(before, SAME_FIT))


def _relative_misfit(fit: Fit) -> float:
    return float(np.sum(fit.misfit.energies / [energy(data) or 1 for data in fit.misfit.data]))
