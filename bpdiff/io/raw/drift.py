"""What changed in the rig between the reference scan and the scan: the background's speed, the gains, and the timing.

A weak target scatters far less than the direct wave, so a change of that by a part in a hundred swamps it. The pairs
whose direct wave passes by the target measure the change, since the target adds only its faint echo to those:

    log(total[f, r, s] / incident[f, r, s]) = ε ∂log G[f, r, s]/∂log k + log gain[f, r, s] + echo / incident

The wavenumber has become (1 + ε) k. The gain is one of these, from the simplest on:

    a · exp(iωτ)              the whole scan is louder, or later
    g[f]                      each frequency has a gain of its own
    a · exp(iωτ[s])           the shots jitter
    a[s] · exp(iωτ[s])        and differ in strength
    b[f, r] · a[f, s]         each antenna has drifted

Each model is linear in its terms once the phases are unwrapped. The simplest that no other beats significantly is kept.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from jaxtyping import Bool, Complex, Float

from bpdiff.physics.acquisition import Acquisition, at_speed, time_sign, wavelengths_across
from bpdiff.physics.rays import Rays
from bpdiff.typing import Measurement

Used = Bool[np.ndarray, "frequency receiver source"]
Terms: TypeAlias = scipy.sparse.csr_array  # a row for each (f, r, s), and a column for each real coefficient

_SMALL_CHANGE = 1e-6  # of k, for a derivative by finite differences
_CHANCE = 1e-4  # the F-test's significance level. A wrong correction is as harmful as a drift
_MOST_LEFT_BY_ANTENNAS = 0.25  # of the residual's energy: so many gains can imitate half of an echo
_ROUNDING = 1e-6  # of the direct waves: single precision holds no smaller difference
# Of the direct waves. If a drift leaves more, the echo outweighs a beam's side lobes, or the scans are unrelated.
_MOST_LEFT = 0.4
_LONGEST_DELAY = 8  # periods of the lowest frequency, either way, within which a shot's delay is sought
_DELAYS_A_PERIOD = 16  # of the highest frequency, so that the nearest one is within 11° of the true phase
_AS_GOOD = 0.98  # of the best match. Evenly spaced frequencies match many delays alike, and the shortest is taken


class Drift(NamedTuple):
    """The factors by which the scan's direct waves and its echoes differ from those of the rig as it was."""

    direct: Measurement
    echoes: Measurement
    note: str


class _Model(NamedTuple):
    """The terms of the log gain, and a rough value of it about which the phases are unwrapped."""

    gains: Terms
    rough: Complex[np.ndarray, "#frequency 1 #source"]
    has_speed: bool = False


class _Fit(NamedTuple):
    model: _Model
    speed: complex  # ε
    log_gains: Measurement
    coefficients: int  # how many real ones it has
    residual: Complex[np.ndarray, " value"]

    @property
    def energy(self) -> float:
        return float(np.linalg.norm(self.residual) ** 2)


@dataclasses.dataclass(frozen=True)
class _PassingPairs:
    """Both recordings, with the pairs that are `used`, and ∂log G/∂log k. Each row of `pooling` merges residuals."""

    total: Measurement
    incident: Measurement
    used: Used
    slopes: Measurement
    pooling: scipy.sparse.sparray

    def fit(self, model: _Model) -> _Fit:
        """Least squares on the logarithm, in which each pair is weighted by its direct wave."""
        speed = scipy.sparse.csr_array(self.slopes.reshape(-1, 1) * [1, 1j][: 2 * model.has_speed])
        design = scipy.sparse.csr_array(scipy.sparse.hstack([speed, model.gains]))
        ratios, weights = self.total[self.used] / self.incident[self.used], np.abs(self.incident[self.used])
        rough = np.broadcast_to(model.rough, self.used.shape)[self.used]
        weighted = self.pooling @ scipy.sparse.diags_array(weights)
        terms = _least_squares(
            weighted @ design[self.used.ravel()], weighted @ (rough + np.log(ratios / np.exp(rough)))
        )
        logs = (design @ terms).reshape(self.used.shape)
        residual = weighted @ (ratios / np.exp(logs[self.used]) - 1)
        change = complex(*terms[: speed.shape[1]])
        return _Fit(model, change, logs - change * self.slopes, len(terms), residual)


def estimate_drift(total: Measurement, incident: Measurement, acquisition: Acquisition) -> Drift | None:
    """The drift between the reference scan `incident` and the scan `total`, or None if none is significant.

    Both must already be divided by the reference scan's gains, and be NaN where a pair is unmeasured.
    """
    rays, heard = Rays(acquisition), ~np.isnan(total + incident)
    used = heard & np.stack([rays.passing(frequency) for frequency in acquisition.frequencies])
    total, incident = np.where(used, total, 0), np.where(used, incident, 0)
    sizes = np.linalg.norm(incident, axis=(1, 2))
    if not sizes.all() or (np.linalg.norm(total - incident, axis=(1, 2)) < _ROUNDING * sizes).all():
        return None
    slopes, echo_slopes = _slopes(acquisition)
    pooling = _pooling(rays, used, np.abs(incident[used]), acquisition)
    pooled = _PassingPairs(total, incident, used, slopes, pooling)
    unchanged, shared, of_shots, of_antennas = _models(total, incident, acquisition)
    # What all antennas share acts alike on all paths of one length, and so does a round target at the centre. So such
    # paths count as one value.
    candidates = [pooled.fit(one) for model in (unchanged, *shared) for one in (model, model._replace(has_speed=True))]
    found = _simplest(candidates, pooling.shape[0])
    of_shots = of_shots if (used.any((0, 1)) == heard.any((0, 1))).all() else []
    every_antenna_passes = all((used.any(axis) == heard.any(axis)).all() for axis in (1, 2))
    found = _of_single_antennas(pooled, shared, of_shots, of_antennas if every_antenna_passes else None) or found
    direct = np.exp(found.log_gains + found.speed * slopes)
    if not found.coefficients or (np.linalg.norm(total / direct - incident, axis=(1, 2)) >= _MOST_LEFT * sizes).any():
        return None
    return Drift(direct, np.exp(found.log_gains + found.speed * echo_slopes), _note(found))


def _simplest(fits: Sequence[_Fit], count: int) -> _Fit:
    """The fit with the fewest terms that no other beats significantly, on `count` independent complex values."""
    best, *others = sorted(fits, key=lambda fit: (fit.coefficients, fit.energy))
    for fit in others:
        best = fit if _is_better(fit, best, count) else best
    return best


def _of_single_antennas(
    pooled: _PassingPairs, shared: Sequence[_Model], of_shots: Sequence[_Model], of_antennas: _Model | None
) -> _Fit | None:
    """The fit of each shot or of each antenna, if one is significantly better than all that the antennas could share.

    The F-test takes each antenna to have one path of each length. All shots see much the same echo, so their own terms
    must be significant even on the paths of one shot.
    """
    each = dataclasses.replace(pooled, pooling=scipy.sparse.eye_array(pooled.used.sum()))
    lengths, (_, receivers, sources) = pooled.pooling.shape[0], pooled.used.shape
    alike = min((each.fit(model._replace(has_speed=True)) for model in shared), key=lambda fit: fit.energy)
    fits = [alike, *(each.fit(model._replace(has_speed=True)) for model in of_shots)]
    by_shot = [fit._replace(coefficients=count) for count, fit in enumerate(fits)]  # none, a delay, and a strength too
    best = fits[_simplest(by_shot, lengths).coefficients]
    if of_antennas:
        apiece = each.fit(of_antennas)
        is_significant = _is_better(apiece, best, lengths * min(receivers, sources))
        if is_significant and apiece.energy < _MOST_LEFT_BY_ANTENNAS * best.energy:
            return apiece
    if best is alike:
        return None
    # The speed is shared, so it must show in the pooled residual.
    at_one_speed = each.fit(best.model._replace(has_speed=False))
    with_speed, without = (fit._replace(residual=pooled.pooling @ fit.residual) for fit in (best, at_one_speed))
    return best if _is_better(with_speed, without, lengths + without.coefficients // 2) else at_one_speed


def _models(
    total: Measurement, incident: Measurement, acquisition: Acquisition
) -> tuple[_Model, list[_Model], list[_Model], _Model]:
    """The models of the gain: none, those that all antennas share, those of each shot, and that of each antenna."""
    frequency, receiver, source = np.indices(total.shape).reshape(3, -1)
    everywhere, (_, receivers, sources) = np.zeros_like(source), total.shape
    omega = 2 * np.pi * time_sign(acquisition) * np.array(acquisition.frequencies) / acquisition.frequencies[0]

    def terms(*kinds: tuple[np.ndarray, complex | np.ndarray]) -> Terms:
        """Each kind has a coefficient for each group of pairs, and a factor by which that enters the logarithm."""
        rows = np.arange(total.size)
        blocks = [scipy.sparse.csr_array((factor + 0j * rows, (rows, groups))) for groups, factor in kinds]
        return scipy.sparse.csr_array(scipy.sparse.hstack(blocks))

    def complex_terms(*groupings: np.ndarray) -> Terms:
        return terms(*((groups, factor) for groups in groupings for factor in (1, 1j)))

    overlaps, delay = np.sum(incident.conj() * total, axis=1, keepdims=True), 1j * omega[frequency]
    of_scan = overlaps.sum(2, keepdims=True)
    scan_delay, shot_delays = (1j * omega[:, None, None] * _delays(values, omega) for values in (of_scan, overlaps))
    unchanged = _Model(scipy.sparse.csr_array((total.size, 0), dtype=complex), np.zeros((1, 1, 1), complex))
    shared = [
        _Model(terms((everywhere, 1), (everywhere, delay)), scan_delay),
        _Model(complex_terms(frequency), 1j * np.angle(of_scan)),
    ]
    of_shots = [_Model(terms((strengths, 1), (source, delay)), shot_delays) for strengths in (everywhere, source)]
    of_antennas = complex_terms(frequency * receivers + receiver, frequency * sources + source)
    return unchanged, shared, of_shots, _Model(of_antennas, 1j * np.angle(overlaps), has_speed=True)


def _delays(
    overlaps: Complex[np.ndarray, "frequency 1 shot"], omega: Float[np.ndarray, " frequency"]
) -> Float[np.ndarray, " shot"]:
    """The delay τ of each shot that maximises Re Σ_f overlap · exp(−iωτ), in periods of the lowest frequency."""
    step = 2 * np.pi / np.abs(omega).max() / _DELAYS_A_PERIOD
    trials = np.outer(np.arange(0, _LONGEST_DELAY, step), [1, -1]).ravel()  # the shortest first
    phases = np.exp(1j * np.angle(overlaps[:, 0])) * (overlaps[:, 0] != 0)
    matches = (np.exp(-1j * np.outer(trials, omega)) @ phases).real
    return trials[np.argmax(matches >= _AS_GOOD * matches.max(0), axis=0)]


def _note(found: _Fit) -> str:
    changes = [f"the wave speed changed by {1 / (1 + found.speed.real) - 1:+.3%}"] * found.model.has_speed
    if found.model.gains.shape[1]:
        modulus = np.abs(np.expm1(found.log_gains.real)).max()
        phase = np.degrees(np.abs(found.log_gains.imag).max())
        changes += [f"the gains and the shots' timing changed the fields by up to {modulus:.1%} and {phase:.1f}°"]
    return f"Between the two recordings {', and '.join(changes)}. That drift is taken out."


def _slopes(acquisition: Acquisition) -> tuple[Measurement, Measurement]:
    """∂log G/∂log k of the direct waves, and of the waves that go by way of the square's centre."""
    rays, slower = Rays(acquisition), Rays(at_speed(acquisition, 1 + _SMALL_CHANGE))
    slopes = []
    for field in (Rays.free_field, Rays.field_by_way_of_centre):
        before, after = (np.stack([field(own, f) for f in acquisition.frequencies]) for own in (rays, slower))
        slopes.append((after - before) / (_SMALL_CHANGE * np.where(before == 0, 1, before)))
    return slopes[0], slopes[1]


def _least_squares(system: scipy.sparse.sparray, values: np.ndarray) -> np.ndarray:
    """The real solution of a complex system, by LSQR. The columns are normalised, since that of ε is the largest."""
    if not system.shape[1]:
        return np.zeros(0)
    real, norms = scipy.sparse.vstack([system.real, system.imag]), scipy.sparse.linalg.norm(system, axis=0)
    scales = 1 / np.where(norms > 0, norms, 1)
    normalised, stacked = real @ scipy.sparse.diags_array(scales), np.append(values.real, values.imag)
    return scales * scipy.sparse.linalg.lsqr(normalised, stacked, atol=1e-9, btol=1e-9)[0]


def _pooling(rays: Rays, used: Used, weights: np.ndarray, acquisition: Acquisition) -> scipy.sparse.csr_array:
    """Orthonormal rows, each of which averages the pairs of one frequency whose detours agree to half a wavelength."""
    halves = np.round(2 * wavelengths_across(acquisition)[:, None, None] * rays.detours)
    _, pools = np.unique(np.stack([np.nonzero(used)[0], halves[used]]), axis=1, return_inverse=True)
    norms = np.sqrt(np.bincount(pools, weights**2))
    return scipy.sparse.csr_array((weights / norms[pools], (pools, np.arange(len(pools)))))


def _is_better(more: _Fit, fewer: _Fit, count: int) -> bool:
    """Whether the fit with `more` terms is significantly better than that with `fewer`.

    This is Fisher's F-test on `count` independent complex values, whose p-value is an incomplete beta function.
    """
    added, spare = max(more.coefficients - fewer.coefficients, 1) / 2, count - more.coefficients / 2
    if spare <= 0 or more.energy >= fewer.energy:
        return False
    return bool(scipy.special.betainc(spare, added, more.energy / fewer.energy) < _CHANCE)
