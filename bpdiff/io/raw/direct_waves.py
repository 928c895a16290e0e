"""Calibrating one measurement at one frequency by its direct waves, and judging whether that can be trusted."""

from typing import NamedTuple

import numpy as np

from bpdiff.errors import BpdiffError
from bpdiff.io.raw.gains import Field, GainFit, Pairs, fit_gains
from bpdiff.physics.acquisition import Acquisition, has_transceivers, other_time_convention
from bpdiff.physics.rays import Rays

_MAIN_BEAM = np.radians(46)  # of the scattering angle: just enough for three pairs a source on a ring of eight

_PAIRS_AN_UNKNOWN = 1.5  # with fewer, a fit follows the noise and its residual says nothing
_WORTHWHILE = 0.7  # further unknowns are kept if they bring the residual, per degree of freedom, down to this share

# Shares of the fitted pairs' norm. An empty rig should fit well, and with a target its echo is left over too.
_ROUNDING, _GOOD_FIT, _POOR_FIT = 1e-6, 0.1, 0.3

# An antenna is faulty if the fit leaves half its energy, or a noticeable share that is many times the usual one.
_HALF_THE_ENERGY, _NOTICEABLE, _MANY_TIMES = 0.7, 0.05, 8
_DEAD_GAIN = 0.01  # of the median: 40 dB down. With few pairs, a fit can follow a dead antenna's noise
_FELL_SILENT, _SILENCE_PAIRS = 0.1, 4  # share of an antenna's empty-rig level, over more pairs than a target shadows

_MUCH_LEAKED, _MOSTLY_LEAKED = 0.1, 0.5  # direct wave in the scattered data, as a share of their norm
_RECORD_EMPTY_RIG = "Record the rig without the target, and give that as `incident`."


class ConjugatedError(BpdiffError):
    """The direct waves are those of the other time convention, and nothing else would give them."""


class Outcome(NamedTuple):
    scattered: Field
    unexplained: float  # the residual of the gains' fit, as a share of the fitted pairs' norm
    kind: str  # which gains were fitted, in words
    warning: str = ""


class Scans(NamedTuple):
    """The scan and the reference scan at one frequency, divided by the gains. The other fields are as in `Outcome`."""

    total: Field
    incident: Field
    unexplained: float
    kind: str
    warning: str


class DirectWaves:
    """Calibrates one frequency by comparing the recorded direct waves with the field of unit sources.

    `known` is the scattered field of a medium that is present in both recordings, such as a container. It counts as a
    part of the direct waves.
    """

    def __init__(self, acquisition: Acquisition, frequency: float, known: Field | float = 0.0) -> None:
        self._rays, self._acquisition = Rays(acquisition), acquisition
        self._has_transceivers = has_transceivers(acquisition)
        self._free = self._rays.free_field(frequency) + known
        self._apart, self._passing = self._rays.apart(frequency), self._rays.passing(frequency)

    def over_gains(self, total: Field, incident: Field) -> Scans:
        """Fits the gains to the reference scan `incident`, and divides both recordings by them."""
        used = self._apart & ~np.isnan(incident)
        remedy = "Give more receivers, or scattered data that you have calibrated."
        self._require_two_a_source(used, total, "hear its incident field from a distance", remedy)
        kind, fit = self._omnidirectional(incident, used, used)
        in_beam = used & (abs(self._rays.turns) < _MAIN_BEAM)
        faces_receivers = not self._rays.are_plane and (in_beam.sum(0) >= 2)[used.any(0)].all()
        if fit.unexplained() > _GOOD_FIT and faces_receivers and self._is_directional(incident, used):
            # Only the main beam lights the target, and side lobes are not worth modelling.
            beam_kind, beam_fit = _fewest_unknowns(incident, self._free, in_beam, used, self._rays.turns)
            if _noise(beam_fit) < _WORTHWHILE * _noise(fit):
                kind, fit = f"{beam_kind} on the axis of its beam", beam_fit
        empty, full = _divided_by_gains(incident, fit), _divided_by_gains(total, fit)
        warning = self._warning_if_swapped(total, incident) or (_poor_fit(fit) if fit.unexplained() > _GOOD_FIT else "")
        return Scans(np.where(_fell_silent(full, empty), np.nan, full), empty, float(fit.unexplained()), kind, warning)

    def difference(self, scans: Scans) -> Outcome:
        scattered = scans.total - scans.incident
        return Outcome(
            scattered,
            scans.unexplained,
            scans.kind,
            scans.warning or self._warning_if_unlike(scattered, scans.incident),
        )

    def by_itself(self, total: Field) -> Outcome:
        """The scattered field without a reference scan, with gains fitted to the pairs that pass by the target."""
        heard = self._apart & ~np.isnan(total)
        used, remedy = heard & self._passing, f"{_RECORD_EMPTY_RIG} Or give a smaller width."
        self._require_two_a_source(used, total, "hear it clear of the target", remedy)
        kind, fit = self._omnidirectional(total, used, heard)
        scattered = np.where(self._apart, _divided_by_gains(total, fit) - self._free, np.nan)
        # The target's echo disturbs the gains as noise would, and their error leaves some direct wave in every pair.
        gain_error, kept = _noise(fit) * np.sqrt(fit.unknowns / used.sum()), ~np.isnan(scattered)
        direct, echo = (np.linalg.norm(field[kept]) for field in (self._free, scattered))
        warning = ""
        if fit.unexplained() > _POOR_FIT:
            warning = f"{_poor_fit(fit)} Directional antennas, and rings of a few, need more: {_RECORD_EMPTY_RIG}"
        elif echo > _ROUNDING * direct and (leaked := gain_error * direct / echo) > _MUCH_LEAKED:
            warning = (
                f"about {leaked:.0%} of the calibrated data is direct wave that could not be told from the target's "
                f"echo, and more if the antennas are not quite as stated. {_RECORD_EMPTY_RIG}"
            )
        return Outcome(scattered, float(fit.unexplained()), kind, warning)

    def unexplained_in(self, incident: Field) -> float:
        """The share of the norm of `incident` that is left after fitting a gain for each antenna.

        No beam pattern is fitted, since one could imitate a container's shadow.
        """
        used = self._apart & ~np.isnan(incident)
        return float(fit_gains(incident, self._free, used, receivers_differ=True).unexplained())

    def _require_two_a_source(self, used: Pairs, total: Field, receivers_that: str, remedy: str) -> None:
        if np.isnan(total).all():
            raise BpdiffError("No pair is measured at one of the frequencies. Leave that frequency out.")
        partners = used | used.T if self._has_transceivers else used  # a fault of an antenna shows in both directions
        if (lacking := np.flatnonzero(~np.isnan(total).all(0) & (partners.sum(0) < 2))).size:
            raise BpdiffError(
                f"Source {lacking[0]} has fewer than two receivers that {receivers_that}, so its strength cannot be "
                f"checked. {remedy}"
            )

    def _omnidirectional(self, field: Field, used: Pairs, heard: Pairs) -> tuple[str, GainFit]:
        kind, fit = _fewest_unknowns(field, self._free, used, heard)
        if fit.unexplained() <= _POOR_FIT:
            return kind, fit

        def fits_far_better(free: Field) -> bool:
            left = _fewest_unknowns(field, free, used, heard)[1].unexplained()
            return bool(left < min(_POOR_FIT, fit.unexplained() / 2))

        if not fits_far_better(self._free.conj()):
            return kind, fit
        message = (
            "The raw fields fit the antennas' positions only when conjugated. If they do not go as "
            f'{self._acquisition.time_convention}, set time_convention = "{other_time_convention(self._acquisition)}".'
        )
        if self._rays.are_plane:
            raise BpdiffError(
                f"{message} The same is seen if the plane waves are given by where they come from, and not by where "
                "they go."
            )
        if fits_far_better(self._free[::-1]):
            raise BpdiffError(f"{message} The same is seen if one of two facing arrays is listed backwards.")
        raise ConjugatedError(message)

    def _is_directional(self, incident: Field, used: Pairs) -> bool:
        """Whether the moduli of the reference scan depart from those of omnidirectional antennas.

        Phases are ignored: a wrong speed or radius shows in them alone, and must not pass for a beam pattern.
        """
        recorded, free = (abs(field).astype(complex) for field in (incident, self._free))
        return bool(fit_gains(recorded, free, used, receivers_differ=True).unexplained() > _GOOD_FIT)

    def _warning_if_swapped(self, total: Field, incident: Field) -> str:
        """A warning if `total` fits the field of empty space far better than `incident` does, or else empty.

        A target can only spoil that fit, so the two recordings are then probably swapped.
        """
        both = self._apart & ~np.isnan(total - incident)

        def noise_of(field: Field) -> float:
            return _noise(_fewest_unknowns(field, self._free, both, both)[1])

        if (with_target := noise_of(total)) < _GOOD_FIT and with_target < noise_of(incident) / 2:
            return "the total field looks more like an empty rig's than the incident one does. They seem swapped."
        return ""

    def _warning_if_unlike(self, scattered: Field, empty: Field) -> str:
        """A warning if the recordings are identical, or their direct waves differ beside the target, or else empty."""
        kept = self._apart & ~np.isnan(scattered)
        if not scattered[kept].any():
            return "the total field equals the incident one, so the data are 0. Check that they are two recordings."
        passing = kept & self._passing & (abs(empty) > abs(self._free) / 2)  # an echo can rival a side lobe
        if passing.sum() < 2 * len(passing.T):  # two a source
            return ""
        change = abs(np.vdot(empty[passing], scattered[passing])) / np.linalg.norm(empty[passing]) ** 2
        # An echo adds to them incoherently and is weaker. What is as strong as they are is some other direct wave.
        if (whole := np.linalg.norm(scattered[passing]) / np.linalg.norm(empty[passing])) >= 1:
            change = whole
        if change < _NOTICEABLE or change * np.linalg.norm(empty[kept]) < _MOSTLY_LEAKED * np.linalg.norm(
            scattered[kept]
        ):
            return ""
        return (
            f"the direct waves that pass by the target differ by {change:.0%} from those of the empty rig, which "
            "swamps the data. Check that the field is total and not scattered, and that both have one scale and order. "
            "On a ring of few antennas, a strong echo of a round target at the centre can look like that too."
        )


def _poor_fit(fit: GainFit) -> str:
    return (
        f"{fit.unexplained():.0%} of the direct waves is not what the acquisition's antennas would give, so the "
        "calibration may be wrong. Check the antennas' positions and order, the wave speed, and that the total, the "
        "incident and the scattered field are not mixed up. If the reference scan holds a container, give that as "
        "the background."
    )


def _fewest_unknowns(
    field: Field, free: Field, used: Pairs, heard: Pairs, angles: np.ndarray | None = None
) -> tuple[str, GainFit]:
    """A fit of the sources' gains, and of the receivers' too if that is clearly better, with its description.

    The receivers are taken to be alike unless the field shows otherwise, since each unknown adds noise.
    """
    alike = fit_gains(field, free, used, False, angles)
    if (used.any(1) == heard.any(1)).all():
        apiece = fit_gains(field, free, used, True, angles)
        if _noise(apiece) < _WORTHWHILE * _noise(alike) < np.inf:
            return "each source and each receiver", apiece
    return "each source", alike


def _noise(fit: GainFit) -> float:
    """The fit's relative residual, corrected for its degrees of freedom: what the true gains would leave.

    It is infinite if the pairs are too few to tell.
    """
    pairs = fit.used.sum()
    if pairs < _PAIRS_AN_UNKNOWN * fit.unknowns:
        return np.inf
    return max(float(fit.unexplained() * np.sqrt(pairs / (pairs - fit.unknowns))), _ROUNDING)


def _divided_by_gains(field: Field, fit: GainFit) -> Field:
    """The field divided by the fitted gains, with NaN for the pairs of a faulty antenna.

    If the whole fit is poor, it cannot single out a faulty antenna, and only pairs without a gain become NaN.
    """
    is_live = fit.gains != 0
    for axis in (0, 1) if fit.unexplained() <= _POOR_FIT else ():
        fitted, left = fit.used.any(axis, keepdims=True), fit.unexplained(axis)
        strength = abs(fit.gains).max(axis, keepdims=True)
        most_left = np.clip(_MANY_TIMES * np.median(left[fitted]), _NOTICEABLE, _HALF_THE_ENERGY)
        is_live &= (left < most_left) & (strength > _DEAD_GAIN * np.median(strength[fitted]))
    return np.where(is_live, field / np.where(is_live, fit.gains, 1), np.nan)


def _fell_silent(total: Field, incident: Field) -> Pairs:
    """The pairs of an antenna that worked in the empty rig, and not with the target."""
    both, silent = ~np.isnan(total - incident), np.zeros(total.shape, bool)
    for axis in (0, 1):
        now, before = (
            np.linalg.norm(np.where(both, field, 0), axis=axis, keepdims=True) for field in (total, incident)
        )
        if (judged := both.sum(axis, keepdims=True) >= _SILENCE_PAIRS).any():
            silent |= judged & (now < _FELL_SILENT * np.median(now[judged] / before[judged]) * before)
    return silent
