"""What the moduli of an empty rig's direct waves say of its antennas:

    log |recorded| = log |G| + log gain of the receiver + log gain of the source + pattern(scattering angle).

The pattern is 0 straight through. For antennas that radiate alike all around, it is 0 everywhere.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Bool, Float

from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.rays import Rays

Moduli = Float[np.ndarray, "frequency receiver source"]

# Between these scattering angles the pattern is linear in their square, as a Gaussian beam's is everywhere. With more
# of them, it would take up the gains of the receivers.
_KNOTS = np.radians([0, 25, 45, 65, 90, 120, 150, 180])
_MAIN_BEAM = 0.85  # of the amplitude straight through. Within that, a horn's phase is within half a radian of G's
_SIDE_OF_BEAM = 0.5  # of that amplitude: a pattern that never falls so far is rather the shadow of something in the rig
_CLEARLY_BETTER = 0.4  # the ratio of two fits' residuals that decides between them
_FAINT_RESIDUAL = 0.03  # of a logarithm: a fit that leaves less needs no other explanation
_POOR_FIT = 0.1  # likewise: more deserves a warning
_ALIKE = 0.1  # the weight that draws each receiver's log gain to 0, where a pattern would do as well as they
_PAIRS_AN_UNKNOWN = 2  # with fewer, a fit follows the noise
_NOT_EMPTY = (
    "The incident intensities depart by {:.0%} from those of the acquisition's antennas, so the image may be wrong. "
    "Check their positions and order. If that recording holds a container, give it as the background."
)


class Beams(NamedTuple):
    """The main beams of directional antennas that face the centre.

    Attributes:
        angles: for each frequency, the scattering angle up to which the direct wave is that of a unit source.
        is_inside: whether a pair's angle is smaller.
        gains: of each pair, without the pattern.
    """

    angles: tuple[float, ...]
    is_inside: Bool[np.ndarray, "frequency receiver source"]
    gains: Moduli

    @classmethod
    def of(cls, recorded: np.ndarray, direct: np.ndarray, acquisition: Acquisition) -> "Beams | None":
        """None unless the antennas are clearly directional. `direct` is |G|, and `recorded` NaN where it is unknown.

        The first medium's recording stands for all. It raises if `recorded` is plainly some other power of |u|.
        """
        is_ratio = len(np.unique(recorded[np.isfinite(recorded)])) <= 1  # the user has divided by the recording
        if acquisition.source_kind == "plane" or is_ratio:
            return None
        logs, of_direct = np.log(recorded.reshape(-1, *direct.shape)[0]), np.log(np.where(direct > 0, direct, np.nan))
        turns, weights = np.abs(Rays(acquisition).turns), _weights(logs - of_direct)

        def fits(power: float, angles: np.ndarray | None = None) -> list[_Fit]:
            return [_fit(*own, angles) for own in zip(power * logs - of_direct, weights, strict=True)]

        plain = _residual(fits(1))
        if not _FAINT_RESIDUAL < plain < np.inf:
            return None
        for power, mistake in ((2, "the moduli |u|. Square them"), (0.5, "squared twice. Take their square root")):
            if _residual(fits(power)) < _CLEARLY_BETTER * min(plain, power * plain):
                raise BpdiffError(f"The incident intensities fall with distance as if they were {mistake}.")
        each = fits(1, turns)
        falls = min(np.nanmin(one.pattern) for one in each) < np.log(_SIDE_OF_BEAM)
        if not (falls and _residual(each) < _CLEARLY_BETTER * plain):
            if plain > _POOR_FIT:
                warnings.warn(_NOT_EMPTY.format(plain), stacklevel=2)
            return None
        angles = tuple(_edge_of_beam(one.pattern) for one in each)
        return cls(angles, turns <= np.array(angles)[:, None, None], np.exp([one.log_gains for one in each]))


def fits_clearly_better(recorded: np.ndarray, direct: Moduli, other: Moduli) -> bool:
    """Whether the first medium's recording is clearly more like `direct` than like `other`, with any gains."""
    first = recorded.reshape(-1, *direct.shape)[0]
    each = [np.log(first / np.where(np.minimum(direct, other) > 0, own, np.nan)) for own in (direct, other)]
    better, worse = (_residual([_fit(*own, None) for own in zip(logs, _weights(logs), strict=True)]) for logs in each)
    return better < _CLEARLY_BETTER * worse


def _weights(logs: Moduli) -> Moduli:
    """Noise disturbs the logarithm of a weak wave most."""
    amplitudes = np.nan_to_num(np.exp(logs))
    return amplitudes / np.maximum(amplitudes.max(1, keepdims=True), np.finfo(float).tiny)


class _Fit(NamedTuple):
    log_gains: Float[np.ndarray, "receiver source"]
    pattern: Float[np.ndarray, " knot"]
    variance: float  # of the residual, or infinite if the pairs are too few to tell


def _fit(logs: Float[np.ndarray, "receiver source"], weights: np.ndarray, turns: np.ndarray | None) -> _Fit:
    """The weighted least-squares gains of one frequency and, with `turns`, its pattern."""
    (receivers, sources), pairs = logs.shape, np.nonzero(np.isfinite(logs))
    blocks = [scipy.sparse.eye_array(count, format="csr")[own] for count, own in zip(logs.shape, pairs, strict=True)]
    if turns is not None:
        hats = [np.interp(turns[pairs] ** 2, _KNOTS**2, unit) for unit in np.eye(len(_KNOTS))[1:]]
        blocks.append(scipy.sparse.csr_array(np.transpose(hats)))
    design = scipy.sparse.csr_array(weights[pairs][:, None] * scipy.sparse.hstack(blocks, "csr"))
    is_seen, values = np.bincount(design.indices, minlength=design.shape[1]) > 0, (weights * logs)[pairs]
    system = scipy.sparse.vstack([design, _ALIKE * scipy.sparse.eye_array(receivers, design.shape[1])])
    solution = scipy.sparse.linalg.lsqr(system, np.pad(values, (0, receivers)))[0]
    of_receivers, of_sources, pattern = np.split(solution.copy(), [receivers, receivers + sources])
    pattern[~is_seen[receivers + sources :]] = np.nan
    has_enough, left = len(values) > _PAIRS_AN_UNKNOWN * is_seen.sum(), np.sum((design @ solution - values) ** 2)
    variance = left / (len(values) - is_seen.sum()) if has_enough else np.inf
    return _Fit(of_receivers[:, None] + of_sources, np.append(0, pattern), variance)


def _residual(fits: list[_Fit]) -> float:
    return float(np.sqrt(np.mean([one.variance for one in fits])))


def _edge_of_beam(pattern: np.ndarray) -> float:
    """The first scattering angle at which the pattern has left the main beam, or π."""
    angles, is_seen = np.linspace(0, np.pi, 361), np.isfinite(pattern)
    is_outside = np.abs(np.interp(angles**2, _KNOTS[is_seen] ** 2, pattern[is_seen])) > -np.log(_MAIN_BEAM)
    return float(angles[is_outside].min(initial=np.pi))
