"""What changed in the rig between the reference scan and the scan: the background's speed, and the antennas' gains.

A weak target scatters far less than the direct wave, so a drift of that by a part in a hundred swamps it. The pairs
whose direct wave passes by the target measure the drift, since the target adds only its faint echo to those:

    total[f, r, s] = incident[f, r, s] exp(ε ∂log G[f, r, s]/∂log k + g[f] + b[f, r] + a[f, s]) + echo

The wavenumber has become (1 + ε) k, and g, b and a are the logarithms of the gains' changes. This is fitted by least
squares, with as few of the terms as are needed.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from jaxtyping import Bool, Complex

from bpdiff.physics.acquisition import Acquisition, at_speed, wavelengths_across
from bpdiff.physics.rays import Rays
from bpdiff.typing import Measurement

Used = Bool[np.ndarray, "frequency receiver source"]

_SMALL_CHANGE = 1e-6  # of k, for a derivative by finite differences
_STEPS = 4  # of Gauss–Newton, each of which squares the error of a drift that is small to begin with
_CHANCE = 1e-4  # the F-test's significance level. A wrong correction is as harmful as a drift
_MOST_LEFT_BY_ANTENNAS = 0.25  # of the residual's energy: so many gains can imitate half of an echo
# The difference of the two recordings, as a share of the direct waves. Single precision holds none below the first.
# Beyond the second, it is the echo that outweighs a beam's side lobes, or the recordings do not belong together.
_LEAST_DRIFT, _MOST_DRIFT = 1e-6, 0.4


class Drift(NamedTuple):
    """The factors by which the scan's direct waves and its echoes differ from those of the rig as it was."""

    direct: Measurement
    echoes: Measurement
    note: str


class _Fit(NamedTuple):
    terms: Complex[np.ndarray, " term"]  # ε, and then as many of g, b and a as were fitted
    energy: float  # of the residual


class _PassingPairs(NamedTuple):
    """The pairs that pass by the target: their values in both recordings, and the design matrix of their logarithms."""

    total: Complex[np.ndarray, " pair"]
    incident: Complex[np.ndarray, " pair"]
    design: scipy.sparse.csr_array

    def fit(self, count: int, pooling: scipy.sparse.sparray) -> _Fit:
        """Fits the first `count` terms by Gauss–Newton. Each row of `pooling` merges residuals into one value."""
        design, terms = self.design[:, :count], np.zeros(count, complex)
        for _ in range(_STEPS if count else 0):
            direct, residual = self._residual(design @ terms)
            terms += _least_squares(pooling @ scipy.sparse.diags_array(direct) @ design, pooling @ residual)
        return _Fit(terms, float(np.linalg.norm(pooling @ self._residual(design @ terms)[1]) ** 2))

    def _residual(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moduli of the drifted direct waves, and the scan less those waves, with its phase relative to theirs."""
        direct = self.incident * np.exp(logs)
        return np.abs(direct), np.abs(direct) * (self.total / direct - 1)


def estimate_drift(total: Measurement, incident: Measurement, acquisition: Acquisition) -> Drift | None:
    """The drift between the reference scan `incident` and the scan `total`, or None if none is significant.

    Both must already be divided by the reference scan's gains, and be NaN where a pair is unmeasured.
    """
    rays, heard = Rays(acquisition), ~np.isnan(total + incident)
    used = heard & np.stack([rays.passing(frequency) for frequency in acquisition.frequencies])
    differences, sizes = (np.linalg.norm(np.where(used, at, 0), axis=(1, 2)) for at in (total - incident, incident))
    if (differences >= _MOST_DRIFT * sizes).any() or (differences < _LEAST_DRIFT * sizes).all():
        return None
    slopes, echo_slopes = _slopes(acquisition)
    design = _design(slopes)
    pairs = _PassingPairs(total[used], incident[used], design[used.ravel()])
    pooling = _pooling(rays, used, np.abs(pairs.incident), acquisition)
    every_antenna_passes = all((used.any(axis) == heard.any(axis)).all() for axis in (1, 2))
    found = _of_each_antenna(pairs, pooling.shape[0], acquisition) if every_antenna_passes else None
    if not (found := found or _shared_by_all(pairs, pooling, acquisition)):
        return None

    change, direct = found.terms[0], (design[:, : len(found.terms)] @ found.terms).reshape(slopes.shape)
    log_gains = direct - change * slopes
    note = f"Between the two recordings the wave speed changed by {1 / (1 + change.real) - 1:+.3%}"
    if len(found.terms) > 1:
        modulus, phase = np.abs(np.expm1(log_gains.real)).max(), np.degrees(np.abs(log_gains.imag).max())
        note += f", and the gains by up to {modulus:.1%} and {phase:.1f}°"
    return Drift(np.exp(direct), np.exp(log_gains + change * echo_slopes), f"{note}. That drift is taken out.")


def _shared_by_all(pairs: _PassingPairs, pooling: scipy.sparse.csr_array, acquisition: Acquisition) -> _Fit | None:
    """The fit of the drift that all antennas share: ε, with g if that is needed too. None if neither is significant.

    These terms act alike on all paths of one length, and so does a round target at the centre. So `pooling` counts such
    paths as one value.
    """
    nothing, speed, gains = (pairs.fit(count, pooling) for count in (0, 1, 1 + len(acquisition.frequencies)))
    if _is_better(gains, speed, pooling.shape[0]):
        return gains
    return speed if _is_better(speed, nothing, pooling.shape[0]) else None


def _of_each_antenna(pairs: _PassingPairs, lengths: int, acquisition: Acquisition) -> _Fit | None:
    """The fit of all the terms, or None unless the antennas' own gains b and a improve it significantly.

    `lengths` counts the pools of paths of one length. The F-test takes each antenna to have one path in each pool.
    """
    unpooled = scipy.sparse.eye_array(len(pairs.total))
    alike, apiece = (pairs.fit(count, unpooled) for count in (1 + len(acquisition.frequencies), pairs.design.shape[1]))
    is_significant = _is_better(apiece, alike, lengths * min(acquisition.data_shape[1:]))
    return apiece if is_significant and apiece.energy < _MOST_LEFT_BY_ANTENNAS * alike.energy else None


def _slopes(acquisition: Acquisition) -> tuple[Measurement, Measurement]:
    """∂log G/∂log k of the direct waves, and of the waves that go by way of the square's centre."""
    rays, slower = Rays(acquisition), Rays(at_speed(acquisition, 1 + _SMALL_CHANGE))
    slopes = []
    for field in (Rays.free_field, Rays.field_by_way_of_centre):
        before, after = (np.stack([field(own, f) for f in acquisition.frequencies]) for own in (rays, slower))
        slopes.append((after - before) / (_SMALL_CHANGE * np.where(before == 0, 1, before)))
    return slopes[0], slopes[1]


def _design(slopes: Measurement) -> scipy.sparse.csr_array:
    """The design matrix of log(total / incident), with a row for each (f, r, s) and columns for ε, g, b and a."""
    frequencies, receivers, sources = slopes.shape
    f, r, s = np.indices(slopes.shape).reshape(3, -1)
    b, a = 1 + frequencies + f * receivers + r, 1 + frequencies * (1 + receivers) + f * sources + s
    entries = np.concatenate([slopes.ravel(), np.ones(3 * slopes.size)])
    return scipy.sparse.csr_array((entries, (np.tile(np.arange(slopes.size), 4), np.concatenate([0 * f, 1 + f, b, a]))))


def _least_squares(system: scipy.sparse.sparray, values: np.ndarray) -> np.ndarray:
    """Solves by LSQR with the columns normalised, since the column of ε is many times larger than the others."""
    norms = scipy.sparse.linalg.norm(system, axis=0)
    scales = 1 / np.where(norms > 0, norms, 1)
    return scales * scipy.sparse.linalg.lsqr(system @ scipy.sparse.diags_array(scales), values)[0]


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
    added, spare = len(more.terms) - len(fewer.terms), count - len(more.terms)
    if spare <= 0 or more.energy >= fewer.energy:
        return False
    return bool(scipy.special.betainc(spare, added, more.energy / fewer.energy) < _CHANCE)
