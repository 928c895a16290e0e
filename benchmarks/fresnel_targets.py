"""The Institut Fresnel's dielectric targets as discs: simulated files of them, and the discs that an image shows."""

from typing import NamedTuple

import numpy as np
import scipy.constants
import scipy.ndimage
import scipy.special

import bpdiff
from bpdiff.io.readers.fresnel import SERIES
from bpdiff.physics.arguments import ring

_ROD_LEVEL, _FOAM_LEVEL, _ZOOM = 1.2, 0.225, 4  # of η: halfway between foam and rod, and between air and foam


class Disc(NamedTuple):
    x: float  # millimetres
    y: float
    radius: float
    permittivity: float


class Target(NamedTuple):
    year: int
    views: int
    gigahertz: tuple[float, ...]
    discs: tuple[Disc, ...]  # the later lie on top


_FOAM, _OUTSIDE, _INSIDE = Disc(0, 0, 40, 1.45), Disc(-55.5, 0, 15.5, 3), Disc(-5, 0, 15.5, 3)
FOAM_BESIDE_ROD = (_FOAM, _OUTSIDE)  # the measured target FoamDielExt
_TWO_RODS = (Disc(-10, 44, 15, 3), Disc(10, -44, 15, 3))
TARGETS = {
    "one rod, 4–16 GHz": Target(2001, 36, (4, 8, 12, 16), (Disc(0, 30, 15, 3),)),
    "two rods, 1–8 GHz": Target(2001, 36, tuple(range(1, 9)), _TWO_RODS),
    "two rods, 4–16 GHz": Target(2001, 36, (4, 8, 12, 16), _TWO_RODS),
    "rod inside foam": Target(2005, 8, tuple(range(2, 11)), (_FOAM, _INSIDE)),
    "both, 18 views": Target(2005, 18, tuple(range(2, 11)), (_FOAM, _OUTSIDE, _INSIDE)),
}


def simulated_rows(target: Target, grid_size: int = 120, noise: float = 0.1, polarisation: str = "TM") -> np.ndarray:
    """The seven columns, by order 6 on another grid than the inversion's, with an unknown gain a frequency and view."""
    series, rng = next(series for series in SERIES if series.year == target.year), np.random.default_rng(0)
    width = 2.1e-3 * max(np.hypot(disc.x, disc.y) + disc.radius for disc in target.discs)
    sources, receivers = series.emitter_radius * ring(target.views), series.receiver_radius * ring(series.positions)
    rig = bpdiff.Acquisition(
        frequencies=1e9 * np.array(target.gigahertz),
        grid_size=grid_size,
        sources=sources,
        receivers=receivers,
        source_kind="line",
        width=width,
        wave_speed=scipy.constants.c,
        polarisation=polarisation,
    )
    fine = 1e3 * (rig.coordinates[:, None] + width / (grid_size - 1) * (np.arange(4) - 1.5) / 4).ravel()
    eta = np.zeros((len(fine), len(fine)))
    for disc in target.discs:
        eta[np.hypot(fine - disc.x, fine[:, None] - disc.y) <= disc.radius] = disc.permittivity - 1
    scattered = bpdiff.add_noise(bpdiff.simulate(eta.reshape(grid_size, 4, -1, 4).mean((1, 3)), rig, order=6), noise)
    gains = np.exp(rng.normal(0, 0.3, (len(scattered), target.views, 2)) @ [1, 10j])
    rows = []
    for view in range(target.views):
        for degrees in range(60, 301, 360 // series.positions):
            receiver = (360 * view // target.views + degrees) % 360 * series.positions // 360
            distance = np.linalg.norm(receivers[receiver] - sources[view])
            for index, gigahertz in enumerate(target.gigahertz):
                incident = 0.25j * scipy.special.hankel1(0, 2e9 * np.pi * gigahertz / scipy.constants.c * distance)
                fields = np.conj(gains[index, view] * np.array([incident + scattered[index, receiver, view], incident]))
                rows.append([view + 1, receiver + 1, gigahertz, *fields.view(float)])
    return np.array(rows)


def found_discs(eta: np.ndarray, acquisition: bpdiff.Acquisition) -> tuple[list[Disc], Disc | None]:
    """Every connected region of plastic, however small, and the largest disc that fits in the foam, if there is any."""
    n = _ZOOM * (acquisition.grid_size - 1) + 1
    image, grid = scipy.ndimage.zoom(eta, n / len(eta), order=1), np.linspace(-500, 500, n) * acquisition.width
    (x, y), step = np.meshgrid(grid, grid), grid[1] - grid[0]
    labels, count = scipy.ndimage.label(scipy.ndimage.binary_fill_holes(image > _ROD_LEVEL))
    rods = [
        Disc(x[rod].mean(), y[rod].mean(), step * np.sqrt(rod.sum() / np.pi), 1 + np.median(image[rod]))
        for rod in (labels == label for label in range(1, count + 1))
    ]
    depth = scipy.ndimage.distance_transform_edt(scipy.ndimage.binary_fill_holes(image > _FOAM_LEVEL)) * step
    centre = np.unravel_index(depth.argmax(), depth.shape)
    inside = (np.hypot(x - x[centre], y - y[centre]) <= depth.max()) & (labels == 0)
    if depth.max() < 1.5 * max((rod.radius for rod in rods), default=0):
        return rods, None
    return rods, Disc(x[centre], y[centre], depth.max(), 1 + np.median(image[inside]))


def bar_sides(absorption: np.ndarray, acquisition: bpdiff.Acquisition) -> tuple[float, ...]:
    """In millimetres, the shorter first: the extents along x and y of what absorbs half as much as the most."""
    image = scipy.ndimage.zoom(absorption, _ZOOM, order=1)
    body, step = image > image.max() / 2, 1e3 * acquisition.width / (len(image) - 1)
    return tuple(sorted(step * float(body.any(axis).sum()) for axis in (0, 1)))
