"""Media that know no grid: objects of any outline at any place, which are drawn more finely than the pixels.

A grid gives two views of such a medium. An image of it holds its mean over each pixel. Waves see its Fourier transform,
which that mean damps by sinc(kh/2), a tenth at eight points a wavelength, and mixes with aliases. A prior that learns
from the first view alone takes the difference for a part of the medium.
"""

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Complex, Float

from bpdiff.media.mixture import log_uniform, matern_field, within_reach_of_inversion
from bpdiff.media.textures import texture
from bpdiff.typing import Image

Fine = Float[np.ndarray, "fine fine"]
Points = Complex[np.ndarray, "rows columns"]

FINENESS = 3  # points a pixel, along each axis; odd, so that one of them is the pixel's centre

_REACH = 0.48  # of the width, from the centre
_PEAK_RANGE = (0.02, 3.0)  # from tissue in ultrasound to plastics in microwaves
_SMALLEST_RADIUS = 0.02
_OUTLINES = {"disc": 0.34, "ellipse": 0.13, "box": 0.14, "polygon": 0.16, "blob": 0.11, "arc": 0.12}
_DEEPEST_RINGING = -0.95  # 1 + η must stay above 0, and a small, fast inclusion can overshoot that
_TEXTURE_RANGE = (0.06, 0.5)  # a texture's standard deviation, as a share of the body's contrast
_PLACINGS = 12  # positions that are tried for an object which must touch no other


def continuous(rng: np.random.Generator, n: int) -> Image:
    """Separate or overlapping objects, bodies with inclusions, or smooth fields, of either sign, as pixel means."""
    return pixel_means(fine_medium(rng, n))


def pixel_means(fine: Fine) -> Image:
    return np.mean([fine[i::FINENESS, j::FINENESS] for i, j in np.ndindex(FINENESS, FINENESS)], axis=0)


def band_limited(fine: Fine) -> Image:
    """The image on the grid that has the medium's own Fourier transform, and so scatters as the medium does."""
    n = len(fine) // FINENESS
    spectrum = scipy.fft.rfft2(np.roll(fine, -(FINENESS // 2), (0, 1)))
    cycles_y, cycles_x = np.fft.fftfreq(n, 1 / n).round().astype(int)[:, None], np.arange(n // 2 + 1)
    damping = np.sinc(cycles_y / len(fine)) * np.sinc(cycles_x / len(fine))  # of the fine points, which are means too
    image = scipy.fft.irfft2(spectrum[cycles_y, cycles_x] / (damping * FINENESS**2), (n, n))
    return image.clip(_DEEPEST_RINGING).astype(np.float32)


def fine_medium(rng: np.random.Generator, n: int) -> Fine:
    canvas = _Canvas(n)
    (_separate_objects, _body, _heap, _smooth_field)[rng.choice(4, p=(0.55, 0.27, 0.11, 0.07))](rng, canvas)
    return _finished(rng, canvas.eta) if canvas.eta.any() else fine_medium(rng, n)


def textured(rng: np.random.Generator, n: int) -> Image:
    """A body with detail of all sizes inside, as pixel means."""
    return pixel_means(fine_textured(rng, n))


def fine_textured(rng: np.random.Generator, n: int) -> Fine:
    canvas, radius = _Canvas(n), rng.uniform(0.2, _REACH)
    centre = _place(rng, _REACH - radius)
    inside = (1 + log_uniform(rng, *_TEXTURE_RANGE) * texture(rng, FINENESS * n)).clip(0)
    skin = [(1, rng.uniform(0.2, 1.5)), (rng.uniform(0.8, 0.96), inside)]
    canvas.paint(rng, centre, radius, skin if rng.random() < 0.25 else [(1, inside)])
    for _ in range(rng.integers(-3, 4)):  # inclusions: most bodies have none
        size = log_uniform(rng, _SMALLEST_RADIUS, radius / 2)
        canvas.paint(rng, centre + _place(rng, radius - size), size, [(1, rng.uniform(0, 2) * inside)])
    softness = max(rng.uniform(-1, 1), 0)  # pixels: half of the bodies stay sharp
    eta = scipy.ndimage.gaussian_filter(canvas.eta, FINENESS * softness)
    return _finished(rng, eta) if eta.any() else fine_textured(rng, n)


def _finished(rng: np.random.Generator, eta: Fine) -> Fine:
    """The medium scaled to a random contrast that an inversion can reach, and at times with its edges softened."""
    if rng.random() < 0.12:
        eta = scipy.ndimage.gaussian_filter(eta, FINENESS * log_uniform(rng, 0.4, 3))
    peak = log_uniform(rng, *_PEAK_RANGE) if rng.random() < 0.5 else log_uniform(rng, 0.2, 1.2)
    return within_reach_of_inversion(rng, eta * np.float32(peak / np.abs(eta).max())).astype(np.float32)


class _Canvas:
    """The fine grid on which a medium is painted. Points are x + iy, in widths from the centre."""

    def __init__(self, n: int) -> None:
        self.spacing = 1 / (FINENESS * (n - 1))
        self.positions = (self.spacing * (np.arange(FINENESS * n) - FINENESS // 2) - 0.5).astype(np.float32)
        self.eta = np.zeros((FINENESS * n, FINENESS * n), np.float32)

    def paint(self, rng: np.random.Generator, centre: complex, radius: float, layers: list, adds: bool = False) -> None:
        """Paints one object of random outline. It replaces the η beneath it or, if it `adds`, is added to that η.

        `layers` holds (share of the outline's size, η), from the outside in. η may be an image.
        """
        rows, columns = (
            slice(*np.searchsorted(self.positions, at + (radius + 3 * self.spacing) * np.array([-1, 1])))
            for at in (centre.imag, centre.real)
        )
        turn = 1 if rng.random() < 0.15 else np.exp(2j * np.pi * rng.random())
        points = self.positions[columns] + 1j * self.positions[rows, None]
        size = _level_set(rng, ((points - centre) * (turn / radius)).astype(np.complex64))
        slope = np.hypot(*np.gradient(size)) + 1e-9
        for share, value in layers:
            inside = np.clip(0.5 + (share - size) / slope, 0, 1)  # of each point's cell, by its distance from the edge
            value = value[rows, columns] if np.ndim(value) else value
            self.eta[rows, columns] += inside * (value if adds else value - self.eta[rows, columns])

    def texture(self, rng: np.random.Generator, length: float) -> Fine:
        """A Matérn random field of unit variance on the fine grid, with a correlation `length` in widths."""
        return matern_field(rng, len(self.eta), length).astype(np.float32)


def _level_set(rng: np.random.Generator, z: Points) -> Float[np.ndarray, "rows columns"]:
    """A level-set function of a random shape within |z| ≤ 1, which is 1 on its outline and less inside it."""
    kind = rng.choice(list(_OUTLINES), p=list(_OUTLINES.values()))
    if kind in ("ellipse", "box") or (kind in ("polygon", "blob") and rng.random() < 0.35):
        z = z.real + 1j * z.imag / np.float32(log_uniform(rng, 0.2, 1))
    if kind == "box":
        return np.sqrt(2) * np.maximum(np.abs(z.real), np.abs(z.imag))
    if kind == "polygon":
        sides = rng.integers(3, 8)
        corners = np.exp(2j * np.pi * (np.arange(sides) + rng.uniform(-0.22, 0.22, sides)) / sides)
        middles = ((corners + np.roll(corners, 1)) / 2).astype(np.complex64)
        return np.max([(z / middle).real for middle in middles], axis=0)
    if kind == "blob":
        angle = np.angle(z)
        return np.abs(z) * (
            1.3 + sum(0.1 * np.cos(m * angle + 7 * rng.random()) for m in rng.integers(2, 8, 3).tolist())
        )
    if kind == "arc":
        half_width, half_angle = rng.uniform(0.08, 0.3), min(rng.uniform(0.6, 4), np.pi)
        if rng.random() < 0.5:  # with round ends
            nearest = (1 - half_width) * np.exp(1j * np.angle(z).clip(-half_angle, half_angle))
            return np.abs(z - nearest) / half_width
        beyond_the_end = (np.abs(np.angle(z)) - half_angle) * np.abs(z) if half_angle < np.pi else -1
        return np.maximum(np.abs(np.abs(z) - 1 + half_width), half_width + beyond_the_end) / half_width
    return np.abs(z)


def _place(rng: np.random.Generator, within: float) -> complex:
    return complex(max(within, 0) * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random()))


def _layers(rng: np.random.Generator, canvas: _Canvas, signed: bool, textured: float) -> list:
    """The layers of one object for `_Canvas.paint`. It may have a core or be hollow.

    `textured` is the probability that it has a texture, and is not uniform.
    """

    def contrast() -> float:
        return rng.uniform(0.15, 1) * (rng.choice([-1, 1]) if signed else 1)

    value: float | Fine = contrast()
    if rng.random() < textured:
        texture = canvas.texture(rng, log_uniform(rng, 0.008, 0.1))
        value *= 1 + rng.uniform(0.05, 0.45) * (np.tanh(4 * texture) if rng.random() < 0.35 else texture)
    if rng.random() < 0.72:
        return [(1, value)]
    return [(1, contrast()), (rng.uniform(0.3, 0.93), value if rng.random() < 0.8 else 0)]


def _separate_objects(rng: np.random.Generator, canvas: _Canvas) -> None:
    count, signed, placed = int(log_uniform(rng, 1.3, 14)), rng.random() < 0.2, []  # type: ignore[var-annotated]
    largest, textured = rng.uniform(0.2, 0.45) / count**0.35, 0.4 * (rng.random() < 0.25)
    for radius in sorted((rng.uniform(_SMALLEST_RADIUS, largest) for _ in range(count)), reverse=True):
        for centre in (_place(rng, _REACH - radius) for _ in range(_PLACINGS)):
            if all(abs(centre - other) > radius + size for other, size in placed):
                canvas.paint(rng, centre, radius, _layers(rng, canvas, signed, textured))
                placed.append((centre, radius))
                break


def _body(rng: np.random.Generator, canvas: _Canvas) -> None:
    radius, signed = rng.uniform(0.2, _REACH), rng.random() < 0.3
    centre = _place(rng, _REACH - radius)
    canvas.paint(rng, centre, radius, _layers(rng, canvas, signed, textured=0.55))
    for _ in range(rng.integers(0, 7)):
        size = log_uniform(rng, _SMALLEST_RADIUS, radius / 2)
        canvas.paint(rng, centre + _place(rng, radius - size), size, _layers(rng, canvas, signed, textured=0.05))


def _heap(rng: np.random.Generator, canvas: _Canvas) -> None:
    adds, signed = rng.random(2) < (0.5, 0.3)
    for radius in sorted((log_uniform(rng, 0.04, 0.3) for _ in range(rng.integers(3, 16))), reverse=True):
        canvas.paint(rng, _place(rng, _REACH - radius), radius, _layers(rng, canvas, signed, textured=0.05), adds)


def _smooth_field(rng: np.random.Generator, canvas: _Canvas) -> None:
    distance = np.hypot(canvas.positions, canvas.positions[:, None])
    window = np.clip((rng.uniform(0.25, _REACH) - distance) / log_uniform(rng, 0.03, 0.3), 0, 1)
    field = canvas.texture(rng, log_uniform(rng, 0.02, 0.2)) + rng.uniform(0, 3)
    canvas.eta += np.sin(np.pi / 2 * window) ** 2 * field
