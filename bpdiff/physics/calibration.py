"""From raw total fields, in the instrument's own scale, to the scattered field of unit sources."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_finite
from bpdiff.physics.acquisition import TIME_CONVENTIONS, Acquisition, complex_data, measured
from bpdiff.physics.gains import Field, GainFit, Pairs, fit_gains
from bpdiff.physics.rays import Rays
from bpdiff.typing import Data

# Neighbours couple, and their field changes fast with their distance. Pairs are near within both of these.
_NEAR_WAVELENGTHS, _NEAR_WIDTHS = 2.0, 0.1
_TARGET_RADIUS = 0.499  # widths: the circle in the square, less a hair so that the paper's receivers lie outside it
_MAIN_BEAM = np.radians(46)  # of the scattering angle: just enough for three pairs a source on a ring of eight
_PAIRS_AN_UNKNOWN = 1.5  # with fewer, a fit follows the noise and its residual says nothing
_WORTHWHILE = 0.7  # further unknowns are kept if they bring the residual, per degree of freedom, down to this share
_GOOD_FIT, _POOR_FIT = 0.1, 0.3  # of the norm of the fitted pairs
_ROUNDING = 1e-6  # likewise: a smaller residual is no reason for further unknowns
_DEAD = 0.7  # an antenna is dead if the fit leaves this share of its own norm, which is half its energy
_MUCH_LEAKED = 0.1  # of the scattered data's norm
_RECORD_EMPTY_RIG = "Record the rig without the target, and give that as `incident`."


class Calibrated(NamedTuple):
    data: Data
    notes: tuple[str, ...]  # what was done
    doubts: tuple[str, ...]  # what the user should look into


class _Outcome(NamedTuple):
    """Of one medium at one frequency."""

    scattered: Field
    unexplained: float  # the share of the fitted pairs' norm
    leaked: float  # the direct wave that errors of the gains leave in `scattered`, as a share of its norm
    kind: str


def calibrate(total: ArrayLike, acquisition: Acquisition, incident: ArrayLike | None = None) -> Data:
    """The scattered data Λ that bpdiff inverts, from the total field as an instrument records it.

        total[r, s] = b[r] a[s] (G[r, s] + Λ[r, s])

    G is the field of a unit source in the empty background. The complex gains a of the sources and b of the receivers
    are fitted at each frequency, by least squares. With `incident`, they are fitted to it, together with the beam
    pattern of directional antennas that face the centre, and Λ = (total − incident) / (b a). Without it, they are
    fitted to the pairs whose direct wave passes by the target, which needs antennas that radiate alike all around.

    Pairs that cannot be calibrated become NaN: those of a dead antenna and, without `incident`, near neighbours.
    It warns of dead antennas, and where the fields do not look like those of the acquisition's antennas.

    Args:
        total: complex, (..., frequency, receiver, source), in any scale. NaN or 0 marks an unmeasured pair.
        acquisition: with point receivers. The target must lie within the circle that touches the square's sides.
        incident: the same recording without the target, of the same shape or one for all media.

    Examples:
        >>> rig = bpdiff.Acquisition(grid_size=16, frequencies=[2])
        >>> data = bpdiff.simulate(bpdiff.random_media("squares", 1, grid_size=16), rig)
        >>> empty = np.exp(4j * np.pi * np.array(rig.receivers) @ np.array(rig.sources).T)[None]
        >>> np.allclose(bpdiff.calibrate(3000j * (empty + data), rig, 3000j * empty), data, atol=1e-4)
        True
    """
    result = calibrated(total, acquisition, incident)
    for doubt in result.doubts:
        warnings.warn(doubt, stacklevel=2)
    return result.data


def calibrated(total: ArrayLike, acquisition: Acquisition, incident: ArrayLike | None = None) -> Calibrated:
    if acquisition.receiver_kind == "far":
        raise BpdiffError(
            "Far-field receivers record no incident field, so there is nothing to calibrate them by. "
            "Give their true positions as point receivers, or give scattered data that you have calibrated."
        )
    totals = _raw(total, acquisition, "the total field")
    references = totals if incident is None else _raw(incident, acquisition, "the incident field")
    if references.shape != totals.shape and references.size != np.prod(acquisition.data_shape):
        raise BpdiffError(
            f"The incident field has shape {references.shape} and the total field {totals.shape}. "
            "Give one incident field for all media, or one for each."
        )
    flat = totals.reshape(-1, *acquisition.data_shape)
    references = np.broadcast_to(references.reshape(-1, *acquisition.data_shape), flat.shape)
    outcomes = []  # by frequency, then by medium
    for index, frequency in enumerate(acquisition.frequencies):
        rig = _Rig(acquisition, frequency)
        pairs = zip(flat[:, index], references[:, index], strict=True)
        outcomes.append([rig.by_itself(a) if incident is None else rig.by_empty_rig(a, b) for a, b in pairs])
    data = np.array([[outcome.scattered for outcome in row] for row in outcomes], np.complex64).swapaxes(0, 1)
    every = [outcome for row in outcomes for outcome in row]
    note = (
        f"Calibrated by {'the pairs that pass by the target' if incident is None else 'the incident field'}, with a "
        f"gain for {max((outcome.kind for outcome in every), key=len)}. The fit leaves at most "
        f"{max(outcome.unexplained for outcome in every):.1%} of the direct waves unexplained."
    )
    doubts = *_poor_fits(outcomes, acquisition, incident is None), *_lost_antennas(flat, data)
    return Calibrated(data.reshape(totals.shape), (note,), doubts)


def _raw(field: ArrayLike, acquisition: Acquisition, what: str) -> np.ndarray:
    """With NaN for each pair that was not measured."""
    values = complex_data(field, acquisition).astype(complex)
    if not values.size:
        raise BpdiffError(f"There is no medium in {what}. Give at least one.")
    heard = measured(acquisition) & ~np.isnan(values) & (values != 0)
    require_finite(what, np.where(heard, values, 0))
    return np.where(heard, values, np.nan)


class _Rig:
    """At one frequency."""

    def __init__(self, acquisition: Acquisition, frequency: float) -> None:
        self._rays, self._convention = Rays(acquisition), acquisition.time_convention
        self._free = self._rays.free_field(frequency)
        wavelength = acquisition.wave_speed / frequency / acquisition.width
        self._apart = self._rays.lengths > min(_NEAR_WAVELENGTHS * wavelength, _NEAR_WIDTHS)

    def by_empty_rig(self, total: Field, incident: Field) -> _Outcome:
        used = self._apart & ~np.isnan(incident)
        _require_two_a_source(
            used, total, "hear its incident field from a distance", "Mark that source's pairs as NaN."
        )
        kind, fit = self._omnidirectional(incident, used)
        in_beam = used & (abs(self._rays.turns) < _MAIN_BEAM)
        faces_receivers = not self._rays.are_plane and (in_beam.sum(0) >= 2)[used.any(0)].all()
        if fit.unexplained() > _GOOD_FIT and faces_receivers:
            # Only the main beam lights the target, and side lobes are not worth modelling.
            beam_kind, beam_fit = _fewest_unknowns(incident, self._free, in_beam, used, self._rays.turns)
            if _noise(beam_fit) < _WORTHWHILE * _noise(fit):
                kind, fit = f"{beam_kind} on the axis of its beam", beam_fit
        return _Outcome(_divided(total - incident, fit), float(fit.unexplained()), 0.0, kind)

    def by_itself(self, total: Field) -> _Outcome:
        # A target scatters forwards far more than back, and its shadow is as strong as the direct wave.
        passing = self._rays.clear_of(_TARGET_RADIUS) & (abs(self._rays.turns) > np.pi / 2)
        used = self._apart & ~np.isnan(total) & passing
        _require_two_a_source(
            used, total, "hear it clear of the target", f"{_RECORD_EMPTY_RIG} Or give a smaller width."
        )
        kind, fit = self._omnidirectional(total, used, heard=self._apart & ~np.isnan(total))
        scattered = np.where(self._apart, _divided(total, fit) - self._free, np.nan)
        # The target's echo disturbs the gains as noise would, and their error leaves some direct wave in every pair.
        gain_error, kept = _noise(fit) * np.sqrt(fit.unknowns / used.sum()), ~np.isnan(scattered)
        direct, echo = (np.linalg.norm(field[kept]) for field in (self._free, scattered))
        leaked = gain_error * direct / echo if echo > _ROUNDING * direct else 0
        return _Outcome(scattered, float(fit.unexplained()), float(leaked), kind)

    def _omnidirectional(self, field: Field, used: Pairs, heard: Pairs | None = None) -> tuple[str, GainFit]:
        heard = used if heard is None else heard
        kind, fit = _fewest_unknowns(field, self._free, used, heard)
        if fit.unexplained() > _POOR_FIT:
            conjugated = _fewest_unknowns(field, self._free.conj(), used, heard)[1]
            if conjugated.unexplained() < min(_POOR_FIT, fit.unexplained() / 2):
                (other,) = set(TIME_CONVENTIONS) - {self._convention}
                raise BpdiffError(
                    "The raw fields fit the antennas' positions only when conjugated, so they do not go as "
                    f'{self._convention}. Set time_convention = "{other}".'
                )
        return kind, fit


def _require_two_a_source(used: Pairs, total: Field, receivers_that: str, remedy: str) -> None:
    if np.isnan(total).all():
        raise BpdiffError("No pair is measured at one of the frequencies. Leave that frequency out.")
    if (lacking := np.flatnonzero(~np.isnan(total).all(0) & (used.sum(0) < 2))).size:
        raise BpdiffError(
            f"Source {lacking[0]} has fewer than two receivers that {receivers_that}, so its strength is unknown. "
            f"{remedy}"
        )


def _fewest_unknowns(
    field: Field, free: Field, used: Pairs, heard: Pairs, angles: np.ndarray | None = None
) -> tuple[str, GainFit]:
    """The receivers are taken to be alike unless the field shows otherwise, since each unknown adds noise."""
    alike = fit_gains(field, free, used, False, angles)
    if (used.any(1) == heard.any(1)).all():
        apiece = fit_gains(field, free, used, True, angles)
        if _noise(apiece) < _WORTHWHILE * _noise(alike) < np.inf:
            return "each source and each receiver", apiece
    return "each source", alike


def _noise(fit: GainFit) -> float:
    """The share of the field that would be left with the true gains, by the degrees of freedom."""
    pairs = fit.used.sum()
    if pairs < _PAIRS_AN_UNKNOWN * fit.unknowns:
        return np.inf
    return max(float(fit.unexplained() * np.sqrt(pairs / (pairs - fit.unknowns))), _ROUNDING)


def _divided(field: Field, fit: GainFit) -> Field:
    """By the gains, and NaN for a dead antenna. Where nothing fits, no antenna can be told to be dead."""
    is_live = fit.gains != 0
    if fit.unexplained() <= _POOR_FIT:
        is_live &= (fit.unexplained(0) < _DEAD) & (fit.unexplained(1) < _DEAD)
    return np.where(is_live, field / np.where(is_live, fit.gains, 1), np.nan)


def _poor_fits(outcomes: list[list[_Outcome]], acquisition: Acquisition, by_itself: bool) -> Iterator[str]:
    unexplained = [max(outcome.unexplained for outcome in row) for row in outcomes]
    leaked = [max(outcome.leaked for outcome in row) for row in outcomes]
    if max(unexplained) > _POOR_FIT:
        yield (
            f"At the frequency {acquisition.frequencies[np.argmax(unexplained)]:g}, {max(unexplained):.0%} of the "
            "direct waves is not what the acquisition's antennas would give, so the calibration may be wrong. Check "
            "the antennas' positions and order, the wave speed, and that the fields are total and not scattered."
            + (f" Directional antennas need more: {_RECORD_EMPTY_RIG}" if by_itself else "")
        )
    elif max(leaked) > _MUCH_LEAKED:
        yield (
            f"At the frequency {acquisition.frequencies[np.argmax(leaked)]:g}, about {max(leaked):.0%} of the "
            f"calibrated data is direct wave that could not be told from the target's echo. {_RECORD_EMPTY_RIG}"
        )


def _lost_antennas(totals: Data, data: Data) -> Iterator[str]:
    for name, others in (("sources", -2), ("receivers", -1)):
        lost = ~np.isnan(totals).all(others) & np.isnan(data).all(others)
        if (numbers := np.flatnonzero(lost.any((0, 1)))).size:
            yield (
                f"The {name} {', '.join(map(str, numbers[:20]))} (counted from 0) show no clear direct wave at one "
                "frequency or more, and are left out there. Check their connections and positions."
            )
