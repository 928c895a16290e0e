"""The one verdict on a fit: the reasons not to trust it, in a user's words. Python and the commands share it."""

import functools
from collections.abc import Iterator

import numpy as np

from bpdiff.inverse.instrument import ANY_GAIN, Unknown
from bpdiff.inverse.noise import LEAST_POWER, Powers
from bpdiff.inverse.optimisers.stopping import NO_FIT, POOR_FIT, Outcome
from bpdiff.inverse.regularisers.penalty import rms
from bpdiff.inverse.selection.alternatives import SUSPECT, Alternative, hinted_unknown, is_poor, looks_like
from bpdiff.inverse.selection.candidates import Candidate, penalised_score
from bpdiff.inverse.selection.hypotheses import Hypothesis
from bpdiff.inverse.selection.proposals import is_nearly_born, is_unconfirmed
from bpdiff.inverse.selection.score import implausibility, is_unphysical
from bpdiff.inverse.verdict.scale import implausible_scale
from bpdiff.physics.acquisition import is_conducting_bath
from bpdiff.physics.equations.scalar import NO_BOUNDS

# Shares of the data's norm beyond white noise.
_ALARMING, _TIMES_NOISE = 0.2, 3  # above this share and this multiple of the noise, no known cause is needed
_STRONG_NOISE, _TOO_CLOSE = 0.1, 0.15  # for `fits_noise`: noise over the data's norm, and residual over that noise
_ALIKE, _ANOTHER_MEDIUM = 10, 0.3  # nats between two fits, and the relative difference of their media
_MOST_REWIRED = 1 / 3  # of the antennas of a kind
_WRONG_NOISE = 2  # the factor by which a given noise may miss the residual, which is 4 in χ²
_CALIBRATE = "Calibrate the rig on a known target, or by its incident field."
_OWN_REGULARISER = (
    "Try the default regulariser: yours may be too strong, or be a denoiser with which ADMM diverges. The mean of a "
    "denoiser's input and output is safer."
)
_THREE_DIMENSIONS = "be three-dimensional, where bpdiff takes it to be a long cylinder"
_UNFINISHED = (
    "The medium was still changing when the iterations ran out, so do not trust its values. Add antennas or "
    "frequencies, or raise max_steps in the settings of gauss_newton."
)
_NO_CONDUCTIVITY = (
    "This method estimates no absorption, so it gives every material the bath's loss tangent, and both the "
    "permittivity and the conductivity may be far off. Use gauss_newton."
)
_NO_POLARISATION = (
    "No polarisation is stated, and this method takes TM without trying TE. State it, or use gauss_newton."
)
_NOT_LINEAR = (
    "The image leaves {:.0%} of the data unexplained, so the linear model of this method, the Born approximation, does "
    "not hold: the medium scatters too strongly, or the antennas are too few for it. Use gauss_newton."
)
_TOO_FEW_DATA = (
    "There are too few data to confirm so detailed a medium, and another may fit them as well. Do not trust it. Add "
    "antennas or frequencies."
)
_STOPPED = "The callback stopped the fit, so the medium is not final."


def warnings_of_fit(best: Candidate, alternative: Alternative | None) -> list[str]:
    """The reasons not to trust the selected fit, given the `alternative` that beats it. A sound fit has none.

    An active bound or a poor fit would cause the other warnings too, so it is reported alone.
    """
    if best.final.outcome is Outcome.STOPPED:
        return [_STOPPED]
    if causes := [*_warnings_of_bounds(best)] or [*_warnings_of_residual(best, alternative)]:
        return causes
    of_records = [*_warnings_of_wiring(best), *_warnings_of_given_noise(best)]
    return of_records or [
        *_warnings_of_iteration(best),
        *_warnings_of_few_data(best),
        *_warnings_of_ambiguity(best),
    ]


def warnings_of_linear(best: Candidate, has_scale: bool = True) -> list[str]:
    """The reasons not to trust an image in the Born approximation. The full wave equation judges whether it fits.

    Its residual always has a pattern, from the multiple scattering that it ignores, so only the size of that counts.
    The residual of an image without a scale says nothing.
    """
    acquisition, left = best.task.acquisition, best.final.likelihood.powers.unexplained_share
    reasons = [_NO_CONDUCTIVITY] * is_conducting_bath(acquisition) + [_NO_POLARISATION] * (not acquisition.polarisation)
    reasons += [_NOT_LINEAR.format(left)] * (has_scale and not left <= POOR_FIT)
    reasons += [_TOO_FEW_DATA] * is_unconfirmed(best.hypothesis, best.final)
    return reasons + [_UNFINISHED] * (best.final.outcome is Outcome.UNFINISHED)


def poor_fit(share: float) -> str:
    """The warning about any estimate that leaves more than `POOR_FIT` unexplained."""
    return (
        f"The result leaves {share:.0%} of the data unexplained, beyond their noise, so do not trust it. Run `bpdiff "
        "info` on the data to look for a mistake. The target may also reach outside the imaged square, be too strong "
        f"for the lowest frequency, or {_THREE_DIMENSIONS}."
    )


def _warnings_of_bounds(best: Candidate) -> Iterator[str]:
    """Yields a warning if a user's bound is active, and a large residual or a freed gain suggests that it binds.

    A bound that the medium merely reaches does no harm, and nearly every medium reaches 0.
    """
    likelihood, request = best.final.likelihood, best.task.request
    own_bounds = [bound for bound, free in zip(request.bounds, NO_BOUNDS, strict=True) if bound not in (0, free)]
    pinned = [bound for bound in own_bounds if np.isclose(likelihood.contrast.real, bound, rtol=1e-3).any()]
    left = likelihood.powers.unexplained_share
    is_strained = left > max(2 * request.settings.solver_error, likelihood.powers.noise_share)
    if pinned and (is_strained or likelihood.instrument.free & request.optional & ANY_GAIN):
        yield (
            f"The medium is pinned at the bound {pinned[0]:g}, and the result leaves {left:.0%} of the data "
            "unexplained. The data may call for more, so do not trust it. Widen the bounds."
        )


def _warnings_of_residual(best: Candidate, alternative: Alternative | None) -> Iterator[str]:
    likelihood = best.final.likelihood
    if not likelihood.recorded.any():
        return
    powers = likelihood.powers
    left, noise = powers.unexplained_share, powers.noise_share
    finding = f"The result leaves {left:.0%} of the data unexplained, beyond noise of {noise:.0%}."
    if likelihood.leaves_a_pattern(SUSPECT):
        finding = (
            f"The result leaves {likelihood.residual_share:.0%} of the data unexplained, and that is not white noise."
        )
    is_alarming = powers.is_shown.any() and left > max(_ALARMING, _TIMES_NOISE * noise)
    if cause := _cause(best, alternative):
        yield f"{finding} {cause}"
    elif not left <= POOR_FIT:
        yield poor_fit(left) + ("" if powers.is_shown.any() else " With so few antennas, noise looks the same.")
    elif is_alarming or likelihood.leaves_a_pattern(POOR_FIT):
        yield (
            f"{finding} No cause that could be tested fits far better: check the rig's geometry and its calibration. "
            f"The target may also {_THREE_DIMENSIONS}."
        )


def _cause(best: Candidate, alternative: Alternative | None) -> str | None:
    """The likely cause of a poor fit, in a user's words, or None if none is found."""
    likelihood, request = best.final.likelihood, best.task.request
    if Unknown.GAINS not in likelihood.instrument.free and (
        scale := implausible_scale(likelihood.recorded, likelihood.instrument.stated)
    ):
        return scale
    shares = np.sqrt(likelihood.powers.residual / np.maximum(likelihood.powers.data, LEAST_POWER))
    if shares.min() < POOR_FIT and shares.max() > NO_FIT:  # a free gain can hide this, by falling to 0
        frequency = likelihood.instrument.stated.frequencies[shares.argmax()]
        return (
            f"The data of frequency {frequency:g} hold next to nothing that the medium explains. Leave it out. The "
            f"target may also {_THREE_DIMENSIONS}."
        )
    if alternative:
        return alternative.words(likelihood.instrument.stated)
    if not is_poor(likelihood):
        return None
    if unknown := hinted_unknown(best):
        return looks_like(unknown)
    return _OWN_REGULARISER if request.has_own_regulariser and likelihood.powers.is_poor(_ALARMING) else None


def _warnings_of_wiring(best: Candidate) -> Iterator[str]:
    """Yields a warning if many antennas were rewired.

    The wiring is judged by a medium that is fitted to the same data, so most of it must be right to begin with.
    """
    for ports, role in zip(best.hypothesis.faults.wiring or (), ("receivers", "sources"), strict=False):
        if ports.changed > _MOST_REWIRED * len(ports.order):
            yield (
                f"The data fit only if {ports.changed} of the {len(ports.order)} {role} are moved or inverted, and the "
                "image may then be turned or mirrored. Do not trust it. Check the order of the antennas in the file "
                "against the geometry."
            )


def _warnings_of_given_noise(best: Candidate) -> Iterator[str]:
    likelihood, request = best.final.likelihood, best.task.request
    if request.noise is None:
        return
    variances = likelihood.powers.variances(request.settings.solver_error)
    ratio = np.sqrt(np.sum(likelihood.energies / variances) / likelihood.powers.pairs.sum())
    if not 1 / _WRONG_NOISE < ratio < _WRONG_NOISE:
        yield (
            f"The residual is {ratio:.2g} times the noise that was given, with the solver's error, so the data were "
            "not weighed as they deserve. Give √E|n|² in the units of the data, or leave that argument out."
        )


def _warnings_of_iteration(best: Candidate) -> Iterator[str]:
    fit = best.final
    if fit.outcome is Outcome.STALLED:
        yield (
            "The medium that fits the data is too ragged for the final steps, so it may be a false one. Do not trust "
            "it."
        )
    elif fit.outcome is Outcome.UNFINISHED:
        yield _UNFINISHED
    if is_unphysical(fit.likelihood):
        eta = fit.likelihood.contrast.real
        yield (
            f"η runs from {eta.min():.2f} to {eta.max():.2f}, which no material has or this grid does not resolve, so "
            "do not trust it. The target may be metal, or need a finer grid."
        )


def _warnings_of_few_data(best: Candidate) -> Iterator[str]:
    """Yields a warning if the data are too few to confirm the medium, and one if a frequency's noise was fitted."""
    if is_unconfirmed(best.hypothesis, best.final):
        yield _TOO_FEW_DATA
    if fits_noise(best.final.likelihood.powers):
        yield (
            "A frequency with too few data to show its noise is fitted far more closely than the noise of the others. "
            "If it is as noisy, the image is mostly noise and its error bars are far too narrow. Leave out the highest "
            "frequency, or add antennas."
        )


def fits_noise(powers: Powers) -> bool:
    """True if a frequency without a noise subspace is fitted far below the noise of the highest that has one.

    With fewer data than unknowns, a closer fit lowers the variance assumed there, which makes the next fit closer
    still.
    """
    energies = np.where(powers.is_shown, powers.white * powers.pairs, powers.residual * powers.modes)
    shares = np.sqrt(energies / np.maximum(powers.modes * powers.data, LEAST_POWER))
    nearest, unshown = shares[powers.is_shown][-1:].sum(), shares[~powers.is_shown & (powers.data > 0)]
    return bool(nearest > _STRONG_NOISE and (unshown < _TOO_CLOSE * nearest).any())


def _warnings_of_ambiguity(best: Candidate) -> Iterator[str]:
    likelihood = best.final.likelihood
    free = likelihood.instrument.free
    stretch_is_a_phase = len(likelihood.parts) == 1 and free & (Unknown.RADIUS | Unknown.SPEED)
    if (free & ANY_GAIN or stretch_is_a_phase) and is_nearly_born(likelihood):
        scale = "the gain's modulus from the size of η, nor " if free & ANY_GAIN else ""
        yield (
            f"The medium scatters so weakly that the data cannot tell {scale}the instrument's phase from absorption. "
            f"The image's shape holds, but not its values. {_CALIBRATE}"
        )
    elif (free & ANY_GAIN or stretch_is_a_phase) and Unknown.ABSORPTION in free:
        yield (
            "The instrument's gain and the absorption are both estimated, and the one can largely stand in for the "
            f"other. The absorption may be far off. {_CALIBRATE}"
        )
    elif rival := rival_of(best):
        yield _two_answers(best, rival)


def rival_of(best: Candidate) -> Candidate | None:
    """A candidate that lost, though its clearly different medium explains the data as well."""
    return next(filter(functools.partial(_fits_alike, best), best.others), None)


def _two_answers(best: Candidate, rival: Candidate) -> str:
    mine, theirs = (" and ".join(one.hypothesis.assumes()) or "the stated instrument" for one in (best, rival))
    if mine == theirs and best.task.acquisition.detector == "intensity":
        return (
            "Without their phase, two different media fit the data alike: twin images. An estimate shows one, and "
            "samples show both. Say which sign the contrast has with bounds, or record further from the object."
        )
    return (
        f"Two different media fit the data alike, the one with {mine} and the other with {theirs}. An estimate shows "
        "the first, and samples show both. Add frequencies or antennas, or say what you know of the polarisation, or "
        "with absorption, density and self_calibrate."
    )


def _fits_alike(best: Candidate, other: Candidate) -> bool:
    """True if `other` found a clearly different medium that scores about as well when unknowns carry no penalty.

    A candidate that only adds unknowns to the best one's does not count, since it would always score as well.
    """
    mine, theirs = best.final.likelihood, other.final.likelihood
    if mine.instrument.free in theirs.instrument.free and mine.instrument.free != theirs.instrument.free:
        return False
    plain = Hypothesis(other.task.request.required)
    my_score, their_score = (penalised_score(fit, plain, other.task, implausibility(fit)) for fit in (mine, theirs))
    is_alike = their_score < my_score + _ALIKE
    return is_alike and rms(np.abs(theirs.contrast - mine.contrast)) > _ANOTHER_MEDIUM * rms(np.abs(mine.contrast))
