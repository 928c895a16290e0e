"""Random scenes, as discs whose exact fields are known or as functions of the plane for the method of moments."""

import string

import numpy as np
import scipy.ndimage
from matplotlib import cbook
from matplotlib.path import Path
from PIL import Image, ImageDraw, ImageFont

from tests.oracles.discs import Disc
from tests.oracles.moments import Contrast

_REACH, _GAP = 0.47, 0.02  # from the centre, and between discs


def disc_scene(rng: np.random.Generator) -> list[Disc]:
    """Three to six discs in the unit square, of radius 0.04 to 0.15 and η from 0.1 to 0.6. A third have a core."""
    scene: list[Disc] = []
    count = rng.integers(3, 7)
    while len(scene) < count:
        radius = rng.uniform(0.04, 0.15)
        centre = (_REACH - radius) * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
        radii = (radius / 2, radius) if rng.random() < 1 / 3 else (radius,)
        if all(abs(centre - disc.centre) > radius + disc.radii[-1] + _GAP for disc in scene):
            scene.append(Disc(centre, radii, tuple(rng.uniform(0.1, 0.6, len(radii)))))
    return scene


def polygons(rng: np.random.Generator) -> Contrast:
    """Of three to six corners, in the places of a disc scene."""
    shapes = []
    for disc in disc_scene(rng):
        count = rng.integers(3, 7)
        angles = 2 * np.pi * (rng.random() + (np.arange(count) + rng.uniform(0, 0.4, count)) / count)
        corners = disc.centre + 1.15 * disc.radii[-1] * np.exp(1j * angles)
        shapes.append((Path(corners.view(float).reshape(-1, 2)), disc.contrasts[0]))

    def contrast(z: np.ndarray) -> np.ndarray:
        points = z.view(float).reshape(-1, 2)
        return np.max([eta * outline.contains_points(points) for outline, eta in shapes], axis=0).reshape(z.shape)

    return contrast


def arcs(rng: np.random.Generator) -> Contrast:
    """Two or three concentric ones."""
    centre, count = 0.06 * np.exp(2j * np.pi * rng.random()), rng.integers(2, 4)
    drawn = rng.uniform((0.02, 0.8, 0, 0.1), (0.04, 2.6, 2 * np.pi, 0.6), (count, 4))

    def contrast(z: np.ndarray) -> np.ndarray:
        return sum(
            eta
            * (abs(abs(z - centre) - radius) < half_width)
            * (abs(np.angle((z - centre) / np.exp(1j * turn))) < span)
            for radius, (half_width, span, turn, eta) in zip(np.linspace(0.12, 0.35, count), drawn, strict=True)
        )

    return contrast


def textured_body(rng: np.random.Generator) -> Contrast:
    """An ellipse that ripples by a fifth of its contrast, in twelve random plane waves."""
    axes, turn, eta = rng.uniform(0.2, 0.4, 2), np.exp(2j * np.pi * rng.random()), rng.uniform(0.1, 0.35)
    waves, phases = 2 * np.pi * rng.normal(0, 3, (12, 2)) @ [1, 1j], rng.uniform(0, 2 * np.pi, 12)

    def contrast(z: np.ndarray) -> np.ndarray:
        ripple = sum(np.cos((z * k.conj()).real + phase) for k, phase in zip(waves, phases, strict=True)) / np.sqrt(6)
        return eta * (1 + ripple / 5) * (np.hypot((z * turn).real / axes[0], (z * turn).imag / axes[1]) < 1)

    return contrast


def letters(rng: np.random.Generator) -> Contrast:
    """One to three capitals of contrast 0.2 to 0.6."""
    text, page = "".join(rng.choice(list(string.ascii_uppercase), rng.integers(1, 4))), Image.new("L", (960, 960))
    font = ImageFont.load_default(700 / len(text) ** 0.8)
    ImageDraw.Draw(page).text((480, 480), text, 255, font, anchor="mm", stroke_width=9)
    return picture(rng, np.asarray(page) / 255 * rng.uniform(0.2, 0.6))


def relief(rng: np.random.Generator) -> Contrast:
    """A round piece of the Jacksboro Fault's elevations, which come with Matplotlib, as η from half its peak up."""
    with cbook.get_sample_data("jacksboro_fault_dem.npz") as file:
        heights = file["elevation"].astype(float)
    size, radius, peak = rng.integers(100, 300), rng.uniform(0.25, 0.42), rng.uniform(0.2, 0.6)
    row, column = (rng.integers(length - size) for length in heights.shape)
    piece = heights[row : row + size, column : column + size]
    inside = picture(rng, peak * (1 + (piece - piece.min()) / np.ptp(piece)) / 2)
    return lambda z: inside(z) * (abs(z) < radius)


def picture(rng: np.random.Generator, image: np.ndarray) -> Contrast:
    """Stretched over the unit square, and turned by any angle."""
    turn = np.exp(2j * np.pi * rng.random())

    def contrast(z: np.ndarray) -> np.ndarray:
        places = (np.array([(z * turn).imag, (z * turn).real]) + 0.5) * (len(image) - 1)
        return scipy.ndimage.map_coordinates(image, places, order=1)

    return contrast
