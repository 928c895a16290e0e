"""Exact fields of layered, lossy discs that do not touch, by their T-matrices and Graf's addition theorem.

About its centre, a disc turns the regular wave a_m J_m(kr) e^{imφ} into the outgoing one T_m a_m H_m(kr) e^{imφ}.
Each disc is lit by the source and by the outgoing waves of all others, which gives one linear system.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import h1vp, hankel1, jv, jvp

from tests.oracles.rig import Rig


@dataclasses.dataclass(frozen=True)
class Disc:
    """`radii` of its layers rise from the core outwards, and each layer has one of the `contrasts` η.

    Each has one of the `densities` too, relative to the background's. Without any they are 1.
    """

    centre: complex
    radii: tuple[float, ...]
    contrasts: tuple[complex, ...]
    densities: tuple[float, ...] = ()

    def orders(self, k: complex) -> np.ndarray:
        """Wiscombe's rule for the last order that matters, with a margin for close neighbours."""
        size = abs(k) * self.radii[-1]
        last = int(size + 4 * size ** (1 / 3) + 8)
        return np.arange(-last, last + 1)

    def t_matrix(self, k: complex, transverse_electric: bool = False) -> np.ndarray:
        """Its diagonal. In each layer the field is J_m + t H_m, and u and (∂u/∂r) / ρ are continuous between layers.

        For TE waves the permittivity 1 + η takes the place of the density ρ.
        """
        m, t = self.orders(k), 0.0
        wavenumbers = [*(k * np.sqrt(1 + np.array(self.contrasts, complex))), k]
        densities = [1 + eta for eta in self.contrasts] if transverse_electric else self.densities
        jumps = [outer / inner for inner, outer in itertools.pairwise([*(densities or [1] * len(self.radii)), 1])]
        for radius, jump, (inner, outer) in zip(self.radii, jumps, itertools.pairwise(wavenumbers), strict=True):
            value = jv(m, inner * radius) + t * hankel1(m, inner * radius)
            slope = jump * inner * (jvp(m, inner * radius) + t * h1vp(m, inner * radius))
            x = outer * radius
            t = (slope * jv(m, x) - value * outer * jvp(m, x)) / (value * outer * h1vp(m, x) - slope * hankel1(m, x))
        return t


def scattered(discs: Sequence[Disc], rig: Rig, k: complex, transverse_electric: bool = False) -> np.ndarray:
    """The antennas must lie outside the discs. The receivers may have a row for each source."""
    if any(abs(a.centre - b.centre) <= a.radii[-1] + b.radii[-1] for a, b in itertools.combinations(discs, 2)):
        raise ValueError("Two discs touch or overlap, where the addition theorem fails.")
    t = np.concatenate([disc.t_matrix(k, transverse_electric) for disc in discs])
    coupling = np.block([[_translation(target, origin, k) for origin in discs] for target in discs])
    lighting = np.concatenate([_regular_waves(disc, rig, k) for disc in discs])
    # T falls with the order as fast as the translations grow. With √T on both sides, all entries are of order 1.
    root = np.sqrt(t)[:, None]
    amplitudes = root * np.linalg.solve(np.eye(len(t)) - root * coupling * root.T, root * lighting)

    def heard_at(receivers: np.ndarray) -> np.ndarray:
        return np.hstack([_outgoing(disc.orders(k), k, receivers[:, None] - disc.centre) for disc in discs])

    if rig.receivers.ndim == 1:
        return heard_at(rig.receivers) @ amplitudes
    return np.stack([heard_at(places) @ own for places, own in zip(rig.receivers, amplitudes.T, strict=True)], axis=1)


def contrast_at(discs: Sequence[Disc], points: np.ndarray) -> np.ndarray:
    eta = np.zeros(points.shape, complex)
    for disc in discs:
        for radius, contrast in zip(disc.radii[::-1], disc.contrasts[::-1], strict=True):
            eta[np.abs(points - disc.centre) < radius] = contrast
    return eta


def density_at(discs: Sequence[Disc], points: np.ndarray) -> np.ndarray:
    dense = [Disc(disc.centre, disc.radii, tuple(np.subtract(disc.densities, 1))) for disc in discs if disc.densities]
    return 1 + contrast_at(dense, points).real


def _outgoing(m: np.ndarray, k: complex, offset: np.ndarray | complex) -> np.ndarray:
    """H_m(kr) e^{imφ}. The orders come by their recurrence, which is stable upwards and far quicker than one by one."""
    x = k * np.abs(offset)
    table = [hankel1(0, x), hankel1(1, x)]
    for order in range(1, np.abs(m).max()):
        table.append(2 * order / x * table[-1] - table[-2])
    values = np.array(table).reshape(len(table), -1)[np.abs(m), np.arange(np.size(x)).reshape(np.shape(x))]
    return values * np.where(m < 0, (-1.0) ** m, 1) * np.exp(1j * m * np.angle(offset))


def _translation(target: Disc, origin: Disc, k: complex) -> np.ndarray:
    """Graf: the outgoing wave n of `origin` holds the regular wave m of `target` times H_{n−m}(kd) e^{i(n−m)θ}."""
    difference = origin.orders(k) - target.orders(k)[:, None]
    return np.zeros(difference.shape) if target is origin else _outgoing(difference, k, target.centre - origin.centre)


def _regular_waves(disc: Disc, rig: Rig, k: complex) -> np.ndarray:
    """(order, source): each incident field about the disc's centre."""
    m = disc.orders(k)[:, None]
    if rig.plane:
        return rig.incident(k, np.array([disc.centre])) * (1j / rig.sources) ** m
    return 0.25j * _outgoing(-m, k, disc.centre - rig.sources)
