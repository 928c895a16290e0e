"""The exact field that a layered sphere scatters, as a series in spherical harmonics, for Δu + k²(1 + η) u = 0.

By the addition theorem, the series needs only the angle γ between the source's and the receiver's directions:

    u = Σ_l (2l + 1) a_l T_l h_l(kr) P_l(cos γ),

with a_l = iˡ for a plane wave and (ik/4π) h_l(k r_s) for a point source. Points are rows of (x, y, z).
"""

import dataclasses

import numpy as np
from scipy.special import j0, spherical_jn, spherical_yn


@dataclasses.dataclass(frozen=True)
class Sphere:
    centre: tuple[float, float, float]
    radii: tuple[float, ...]  # from the inside out
    contrasts: tuple[complex, ...]


def _outgoing(degrees, z, derivative=False):
    return spherical_jn(degrees, z, derivative) + 1j * spherical_yn(degrees, z, derivative)


def coefficients(sphere: Sphere, k: complex) -> np.ndarray:
    """T_l. The logarithmic derivative u′/u is carried outwards through the layers, since u and u′ are continuous."""
    size = abs(k) * sphere.radii[-1]
    degrees, layers = np.arange(int(size + 4 * size ** (1 / 3) + 12)), k * np.sqrt(1 + np.array(sphere.contrasts) + 0j)
    outgoing = np.zeros(len(degrees))
    for radius, inside, outside in zip(sphere.radii, layers, [*layers[1:], k + 0j], strict=True):
        value, slope = (
            spherical_jn(degrees, inside * radius, d) + outgoing * _outgoing(degrees, inside * radius, d)
            for d in (False, True)
        )
        ratio = inside / outside * slope / value
        regular, radiating = (
            wave(degrees, outside * radius, True) - ratio * wave(degrees, outside * radius)
            for wave in (spherical_jn, _outgoing)
        )
        outgoing = -regular / radiating
    return outgoing


def scattered(sphere: Sphere, k: complex, sources, receivers, plane: bool = False, far: bool = False) -> np.ndarray:
    """(receiver, source). With `plane` the sources are directions of travel, and with `far` the receivers are too."""
    series, centre = coefficients(sphere, k), np.array(sphere.centre)
    degrees = np.arange(len(series))
    incoming, outgoing = (
        np.asarray(p, float) - (0 if free else centre) for p, free in ((sources, plane), (receivers, far))
    )
    (from_source, to_receiver) = (np.linalg.norm(vectors, axis=1, keepdims=True) for vectors in (incoming, outgoing))
    sent = (
        1j**degrees * np.exp(1j * k * incoming @ centre)[:, None]
        if plane
        else 0.25j * k / np.pi * _outgoing(degrees, k * from_source)
    )
    heard = (
        (-1j) ** (degrees + 1) / k * np.exp(-1j * k * outgoing @ centre)[:, None]
        if far
        else _outgoing(degrees, k * to_receiver)
    )
    legendre = np.polynomial.legendre.legvander((outgoing / to_receiver) @ (incoming / from_source).T, degrees[-1])
    return np.einsum("rsl,rl,sl,l->rs", legendre, heard, sent, (2 * degrees + 1) * series)


def sinogram(sphere: Sphere, k: float, angles, shape: tuple[int, int], pixel: float, focus: float = 0.0) -> np.ndarray:
    """The total field over the incident one (view, y, x), which a lens images from the plane at `focus`.

    It is the scattered field's plane waves in the forward half, summed over the azimuth in closed form:

        u = (ik/2π) ∫ f(θ) exp(ik z cos θ) 2π J₀(kρ sin θ) sin θ dθ,    for the scattering amplitude f.
    """
    series = coefficients(sphere, k)
    y, x = (pixel * (np.arange(count) - (count - 1) / 2) for count in shape)
    radii = np.arange(0, np.hypot(y[-1], x[-1]) + 2 * np.linalg.norm(sphere.centre) + pixel, np.pi / k / 40)
    nodes, weights = np.polynomial.legendre.leggauss(int(k * (radii[-1] + abs(focus) + sphere.radii[-1])) + 40)
    theta, weights = np.pi / 4 * (1 + nodes), np.pi / 4 * weights
    amplitudes = np.polynomial.legendre.legval(np.cos(theta), (2 * np.arange(len(series)) + 1) * series) / (1j * k)
    rings = 1j * k * j0(k * np.outer(radii, np.sin(theta))) * (amplitudes * np.sin(theta) * weights)
    pictures = []
    for angle in angles:
        beam, columns = np.array([-np.sin(angle), 0, np.cos(angle)]), np.array([np.cos(angle), 0, np.sin(angle)])
        profile = rings @ np.exp(1j * k * (np.cos(theta) - 1) * (focus - beam @ sphere.centre))
        distances = np.hypot(y[:, None] - sphere.centre[1], x - columns @ sphere.centre)
        pictures.append(1 + np.interp(distances, radii, profile))
    return np.array(pictures)


def voxel_means(sphere: Sphere, x, y, z, points: int = 4) -> np.ndarray:
    """η averaged over each voxel (z, y, x), from `points`³ small cells that each have a linear edge."""
    step = (x[1] - x[0]) / points
    steps = np.diff([*sphere.contrasts, 0])
    total = np.zeros((len(z), len(y), len(x)), steps.dtype if steps.dtype.kind == "c" else float)
    for shift in np.ndindex(3 * (points,)):
        along = (
            axis - middle + step * (own - (points - 1) / 2)
            for axis, middle, own in zip((z, y, x), sphere.centre[::-1], shift, strict=True)
        )
        distances = np.sqrt(sum(np.square(own) for own in np.ix_(*along)))
        total -= sum(
            jump * np.clip((radius - distances) / step + 0.5, 0, 1)
            for jump, radius in zip(steps, sphere.radii, strict=True)
        )
    return total / points**3
