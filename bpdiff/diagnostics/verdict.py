"""The one verdict on a fit: the reasons to doubt it, in a user's words. Python and the commands all give this one."""

import functools
from collections.abc import Iterator

import numpy as np

from bpdiff.calibration.rig import ANY_GAIN, Unknown
from bpdiff.diagnostics.scale import implausible_scale
from bpdiff.inversion.misfit import Misfit
from bpdiff.inversion.noise import LEAST_POWER, Powers
from bpdiff.inversion.optimisers.stopping import NO_FIT, POOR_FIT, Outcome
from bpdiff.inversion.regularisers.penalty import rms
from bpdiff.inversion.selection.candidates import Candidate, priced
from bpdiff.inversion.selection.hypotheses import Hypothesis
from bpdiff.inversion.selection.loop import Selected
from bpdiff.inversion.selection.proposals import has_few_data
from bpdiff.inversion.selection.rivals import Cause, Reading, Rival, WiderSquare, hinted_unknown, winning_rival
from bpdiff.inversion.selection.score import implausibility, is_unphysical, vagueness
from bpdiff.physics.equations.scalar import NO_BOUNDS
from bpdiff.physics.products import best_gain, born_data, energy
from bpdiff.typing import Progress

# Shares of the data's norm beyond white noise. Careful measurements leave 5 to 10%, of errors that are not white.
_SUSPECT = 0.08  # rivals are tried if more than this, and more than the noise, is unexplained
_ALARMING, _TIMES_NOISE = 0.2, 3  # above this share and this multiple of the noise, a fit is doubted with no rival
_NEARLY_BORN = 0.1  # of the data: multiple scattering tells a gain from a contrast if it exceeds the residual by this
_STRONG_NOISE, _TOO_CLOSE = 0.1, 0.15  # for `fits_noise`: noise over the data's norm, and residual over that noise
_ALIKE, _ANOTHER_MEDIUM = 10, 0.3  # nats between two fits, and the relative difference of their media
_TOO_VAGUE = 2.1  # `vagueness`: good images from one line of antennas have up to 1.9, and false minima more
_MOST_REWIRED = 1 / 3  # of the antennas of a kind
_WRONG_NOISE = 2  # the factor by which a given noise may miss the residual, which is 4 in χ²
_CALIBRATE = "Calibrate the rig on a known target, or by its incident field."
_OWN_REGULARISER = (
    "Try the default regulariser: yours may be too strong, or be a denoiser with which ADMM diverges. The mean of a "
    "denoiser's input and output is safer."
)
_RULED_OUT = {
    Unknown.RADIUS: ("a wrong wave speed, or a wrong radius of the antennas", "self_calibrate"),
    Unknown.GAINS: ("a wrong gain or wave speed", "self_calibrate"),
    Unknown.CENTRE: ("receivers whose circle is off centre", "self_calibrate"),
    Unknown.ABSORPTION: ("absorption", "absorption"),
    Unknown.DENSITY: ("a contrast of density", "density"),
    Unknown.ANTENNAS: ("antennas whose gains differ", "self_calibrate"),
}


def doubts_of(selected: Selected, progress: Progress) -> list[str]:
    """The reasons to doubt the selected fit. The list is empty if the image can be trusted.

    An active bound or a poor fit would cause the other doubts too, so it is reported alone.
    """
    if selected.fit.outcome is Outcome.STOPPED:
        return []
    if causes := [*_doubts_of_bounds(selected)] or [*_doubts_of_residual(selected, progress)]:
        return causes
    of_records = [*_doubts_of_wiring(selected), *_doubts_of_given_noise(selected)]
    return of_records or [
        *_doubts_of_iteration(selected),
        *_doubts_of_few_data(selected),
        *_doubts_of_ambiguity(selected),
    ]


def poor_fit(share: float) -> str:
    """The doubt about any estimate that leaves more than `POOR_FIT` unexplained."""
    return (
        f"The result leaves {share:.0%} of the data unexplained, beyond their noise, so do not trust it. Run `bpdiff "
        "info` on the data to look for a mistake. The target may also reach outside the imaged square, or be too "
        "strong for the lowest frequency."
    )


def _doubts_of_bounds(selected: Selected) -> Iterator[str]:
    """Yields a doubt if a user's bound is active, and a large residual or a freed gain suggests that it binds.

    A bound that the medium merely reaches does no harm, and nearly every medium reaches 0.
    """
    misfit, request = selected.fit.misfit, selected.best.task.request
    own_bounds = [bound for bound, free in zip(request.bounds, NO_BOUNDS, strict=True) if bound not in (0, free)]
    pinned = [bound for bound in own_bounds if np.isclose(misfit.contrast.real, bound, rtol=1e-3).any()]
    left = misfit.powers.unexplained_share
    is_strained = left > max(2 * request.settings.solver_error, misfit.powers.noise_share)
    if pinned and (is_strained or misfit.rig.free & request.optional & ANY_GAIN):
        yield (
            f"The medium is pinned at the bound {pinned[0]:g}, and the result leaves {left:.0%} of the data "
            "unexplained. The data may call for more, so do not trust it. Widen the bounds."
        )


def _doubts_of_residual(selected: Selected, progress: Progress) -> Iterator[str]:
    misfit = selected.fit.misfit
    if not misfit.recorded.any():
        return
    powers, has_pattern = misfit.powers, misfit.leaves_a_pattern(_SUSPECT)
    left, noise = powers.unexplained_share, powers.noise_share
    finding = f"The result leaves {left:.0%} of the data unexplained, beyond noise of {noise:.0%}."
    if has_pattern:
        finding = f"The result leaves {misfit.residual_share:.0%} of the data unexplained, and that is not white noise."
    # A target outside the square passes for noise, so that counts only where it is measured, and is white.
    is_poor = has_pattern or powers._replace(white=powers.white * powers.is_shown).is_poor(_SUSPECT)
    is_alarming = powers.is_shown.any() and left > max(_ALARMING, _TIMES_NOISE * noise)
    if cause := _cause(selected, is_poor, progress):
        yield f"{finding} {cause}"
    elif not left <= POOR_FIT:
        yield poor_fit(left) + ("" if powers.is_shown.any() else " With so few antennas, noise looks the same.")
    elif is_alarming or misfit.leaves_a_pattern(POOR_FIT):
        yield f"{finding} No cause that could be tested fits far better: check the rig's geometry and its calibration."


def _cause(selected: Selected, is_poor: bool, progress: Progress) -> str | None:
    """The likely cause of a poor fit, in a user's words, or None if none is found.

    A cause is sought also for a good fit that has freed an unknown unasked, since that may stand in for a mistake.
    """
    best, misfit, request = selected.best, selected.fit.misfit, selected.best.task.request
    if Unknown.GAINS not in misfit.rig.free and (scale := implausible_scale(misfit.recorded, misfit.rig.stated)):
        return scale
    shares = np.sqrt(misfit.powers.residual / np.maximum(misfit.powers.data, LEAST_POWER))
    if shares.min() < POOR_FIT and shares.max() > NO_FIT:  # a free gain can hide this, by falling to 0
        frequency = misfit.rig.stated.frequencies[shares.argmax()]
        return f"The data of frequency {frequency:g} hold next to nothing that the medium explains. Leave it out."
    if not is_poor and not misfit.rig.free & request.optional:
        return None
    if rival := winning_rival(best, misfit, is_poor, lambda _: progress("Looking for a cause")):
        return _words_for(rival)
    if is_poor and (unknown := hinted_unknown(best)):
        return _looks_like(unknown)
    is_own = request.penalty is not None and not request.penalty.follows_the_medium
    return _OWN_REGULARISER if is_own and misfit.powers.is_poor(_ALARMING) else None


def _words_for(rival: Rival) -> str:
    cause: Cause = rival.cause
    shares = f"a residual of {rival.share:.0%}, against {rival.best_share:.0%}"
    if isinstance(cause, Unknown):
        return _looks_like(cause)
    if isinstance(cause, Reading):
        name, remedy = words_for_reading(cause)
        return f"The {name} data leave {shares} as they are, with whatever was freed. To mend that, {remedy}."
    if isinstance(cause, WiderSquare):
        return (
            f"The target seems to reach outside the imaged square: one of width {cause.width:.3g} leaves {shares}. "
            "Change its width or centre."
        )
    field = "in the imaged plane" if cause.name == "TE" else "along the axis"
    otherwise = " or, for sound, density=True" * (cause.name == "TE")
    return (
        f"These seem to be {cause.name} data, with the electric field {field}: as such they leave {shares} as they "
        f'are stated. Set polarisation = "{cause.name}"{otherwise}.'
    )


def words_for_reading(reading: Reading) -> tuple[str, str]:
    """The name of a misreading, such as "conjugated", and what the user should change to mend it."""
    names = ["conjugated"] * reading.conjugated + ["transposed"] * reading.transposed
    remedies = ['set time_convention to the other of "exp(-iwt)" and "exp(+iwt)"'] * reading.conjugated
    remedies += ["swap sources and receivers: arrays are (frequency, receiver, source)"] * reading.transposed
    return " and ".join(names), ", and ".join(remedies)


def _looks_like(unknown: Unknown) -> str:
    cause, argument = _RULED_OUT[unknown]
    return f"The residual looks like {cause}. Leave out {argument}, so that this is estimated where it helps."


def _doubts_of_wiring(selected: Selected) -> Iterator[str]:
    """Yields a doubt if many antennas were rewired.

    The wiring is judged by a medium that is fitted to the same data, so most of it must be right to begin with.
    """
    for ports, role in zip(selected.best.hypothesis.faults.wiring or (), ("receivers", "sources"), strict=False):
        if ports.changed > _MOST_REWIRED * len(ports.order):
            yield (
                f"The data fit only if {ports.changed} of the {len(ports.order)} {role} are moved or inverted, and the "
                "image may then be turned or mirrored. Do not trust it. Check the order of the antennas in the file "
                "against the geometry."
            )


def _doubts_of_given_noise(selected: Selected) -> Iterator[str]:
    misfit, request = selected.fit.misfit, selected.best.task.request
    if request.noise is None:
        return
    variances = misfit.powers.variances(request.settings.solver_error)
    ratio = np.sqrt(np.sum(misfit.energies / variances) / misfit.powers.pairs.sum())
    if not 1 / _WRONG_NOISE < ratio < _WRONG_NOISE:
        yield (
            f"The residual is {ratio:.2g} times the noise that was given, with the solver's error, so the data were "
            "not weighed as they deserve. Give √E|n|² in the units of the data, or leave that argument out."
        )


def _doubts_of_iteration(selected: Selected) -> Iterator[str]:
    fit = selected.fit
    if fit.outcome is Outcome.STALLED:
        yield "The medium that fits the data is too ragged to sharpen, so it may be a false one. Do not trust it."
    elif fit.outcome is Outcome.UNFINISHED:
        yield (
            "The medium was still changing when the steps ran out, so do not trust its values. Add antennas or "
            "frequencies, or raise max_steps in the settings."
        )
    if is_unphysical(fit.misfit):
        eta = fit.misfit.contrast.real
        yield (
            f"η runs from {eta.min():.2f} to {eta.max():.2f}, which no material has or this grid does not resolve, so "
            "do not trust it. The target may be metal, or need a finer grid."
        )


def _doubts_of_few_data(selected: Selected) -> Iterator[str]:
    """Yields a doubt if the data are too few to confirm the medium, and one if a frequency's noise was fitted.

    If it took a search to find the medium, the misfit is known to have several minima. The data confirm this one if
    they are many, or if their noise can be measured and accounts for the residual.
    """
    misfit, was_searched = selected.fit.misfit, selected.best.hypothesis.start.eta is not None
    is_confirmed = not has_few_data(selected.fit) or misfit.powers.unexplained_share < misfit.powers.noise_share
    if vagueness(misfit) > _TOO_VAGUE or (was_searched and not is_confirmed):
        yield (
            "There are too few data to confirm so detailed a medium, and another may fit them as well. Do not trust "
            "it. Add antennas or frequencies."
        )
    if fits_noise(misfit.powers):
        yield (
            "A frequency with too few data to show its noise is fitted far more closely than the noise of the others. "
            "If it is as noisy, the image is mostly noise and its error bars are far too narrow. Leave out the highest "
            "frequency, or add antennas."
        )


def fits_noise(powers: Powers) -> bool:
    """True if a frequency without silent modes is fitted far below the noise of the highest that has them.

    With fewer data than unknowns, a closer fit lowers the variance assumed there, which makes the next fit closer
    still.
    """
    energies = np.where(powers.is_shown, powers.white * powers.pairs, powers.residual * powers.modes)
    shares = np.sqrt(energies / np.maximum(powers.modes * powers.data, LEAST_POWER))
    nearest, unshown = shares[powers.is_shown][-1:].sum(), shares[~powers.is_shown & (powers.data > 0)]
    return bool(nearest > _STRONG_NOISE and (unshown < _TOO_CLOSE * nearest).any())


def _doubts_of_ambiguity(selected: Selected) -> Iterator[str]:
    misfit = selected.fit.misfit
    free = misfit.rig.free
    stretch_is_a_phase = len(misfit.parts) == 1 and free & (Unknown.RADIUS | Unknown.SPEED)
    if (free & ANY_GAIN or stretch_is_a_phase) and _multiple_scattering(misfit) < _NEARLY_BORN + misfit.residual_share:
        scale = "the gain's modulus from the size of η, nor " if free & ANY_GAIN else ""
        yield (
            f"The medium scatters so weakly that the data cannot tell {scale}the rig's phase from absorption. The "
            f"image's shape holds, but not its values. {_CALIBRATE}"
        )
    elif (free & ANY_GAIN or stretch_is_a_phase) and Unknown.ABSORPTION in free:
        yield (
            "The rig's gain and the absorption are both estimated, and the one can largely stand in for the other. "
            f"The absorption may be far off. {_CALIBRATE}"
        )
    elif other := next(filter(functools.partial(_fits_alike, selected), selected.others), None):
        names = (" and ".join(one.hypothesis.assumes()) or "the stated rig" for one in (selected.best, other))
        yield (
            "Two different media fit the data alike, the one with {} and the other with {}. This is the first. Add "
            "frequencies or antennas, or say what you know of the polarisation, or with absorption, density and "
            "self_calibrate."
        ).format(*names)


def _fits_alike(selected: Selected, other: Candidate) -> bool:
    """True if `other` found a clearly different medium that scores about as well when unknowns carry no price.

    A candidate that only adds unknowns to the best one's does not count, since it would always score as well.
    """
    mine, theirs = selected.fit.misfit, other.sharp.misfit
    if mine.rig.free in theirs.rig.free and mine.rig.free != theirs.rig.free:
        return False
    plain = Hypothesis(other.task.request.required)
    my_score, their_score = (priced(fit, plain, other.task, implausibility(fit)) for fit in (mine, theirs))
    is_alike = their_score < my_score + _ALIKE
    return is_alike and rms(np.abs(theirs.contrast - mine.contrast)) > _ANOTHER_MEDIUM * rms(np.abs(mine.contrast))


def _multiple_scattering(misfit: Misfit) -> float:
    """The share of the predicted data that no multiple of their Born approximation gives, where it is largest."""
    shares = []
    for part in misfit.parts:
        born = born_data(
            part.receivers.fields, part.sources.fields, part.problem.potential(misfit.contrast, misfit.density).ravel()
        )
        rest = part.predicted - best_gain(born, part.predicted) * born
        shares += [np.sqrt(energy(rest) / (energy(part.predicted) or 1))]
    return float(max(shares))
