"""Multi-slice propagation, or the beam propagation method: the wave crosses the medium one thin slice after another.

With a the field over the incident one, each slice delays it by φ = k ∫ (√(1 + η) − 1) ds, and what that scatters goes
on through empty space:

    FFT(a − 1)  ←  exp(i (k_z − k) d) [FFT(a − 1) + (T k / k_z) FFT((exp(iφ) − 1) a)].

The factor k / k_z makes it exact for single scattering at every angle, as in the multi-layer Born model of Chen, Ren,
Liu, Chowdhury and Waller (Optica 7 (2020) 394). It keeps all multiple scattering forwards, and no reflection.
"""

import math

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
from jaxtyping import Complex, Float, Inexact

from bpdiff.physics.optics.window import Window
from bpdiff.physics.threads import in_pieces

_THICKNESS = 0.5  # wavelengths. Thinner slices change the pictures of a sphere by under a percent
_VIEWS_TOGETHER = 4  # whose FFTs are one call
_RINGING = 3  # rows beyond the cube, which its band-limited image still reaches


class Slices:
    """The pictures of any medium at one frequency."""

    def __init__(self, window: Window) -> None:
        self._window, acquisition, grid = window, window.acquisition, window.acquisition.grid
        self._thickness = _THICKNESS * 2 * np.pi / window.k
        half = math.ceil(window.reach / self._thickness) + 1
        self._depths = self._thickness * np.arange(-half, half + 1)
        x, z = np.meshgrid(grid.coordinates(-1), grid.coordinates(0))
        self._places = np.stack([x.ravel(), z.ravel()])
        # The voxels are spread over the columns by a cubic B-spline, whose blur and their own are then undone.
        cycles = scipy.fft.fftfreq(len(window.columns))
        blur = np.sinc(cycles) ** 4 * np.sinc((cycles * grid.spacing / window.pixel).clip(-0.5, 0.5))
        self._deblurring = scipy.linalg.circulant(scipy.fft.ifft(1 / blur).real).astype(np.float32)
        self._rows, self._to_rows = slice(0, 1), np.ones((1, 1), np.float32)
        if grid.dimensions == 3:
            (near,) = np.nonzero(
                abs(window.rows - acquisition.centre[1]) < acquisition.width / 2 + _RINGING * window.pixel
            )
            self._rows, cycles = slice(near[0], near[-1] + 1), window.kappas[1] * grid.spacing / (2 * np.pi)
            undamped = (np.abs(cycles) <= 0.5) / np.sinc(cycles.clip(-0.5, 0.5))
            waves = np.cos(np.subtract.outer(acquisition.y, window.rows[near])[..., None] * window.kappas[1])
            self._to_rows = (waves @ undamped * grid.spacing / (window.pixel * len(window.rows))).astype(np.float32)

    def pictures(self, potential: Inexact[np.ndarray, "*z y x"]) -> Complex[np.ndarray, "pixel view"]:
        """a − 1 on the camera, for the potential 2 (√(1 + η) − 1)."""
        window, n = self._window, len(potential)
        delay = window.k / 2 * window.acquisition.grid.spacing**2 / window.pixel  # of a line of voxels, in one pixel
        lines = potential.reshape(n, -1, n).swapaxes(1, 2).reshape(n * n, -1) @ (np.float32(delay) * self._to_rows)
        return np.hstack(in_pieces(lambda views: self._of_views(lines, views), len(window.beams), _VIEWS_TOGETHER))

    def _of_views(self, lines: Inexact[np.ndarray, "line row"], views: slice) -> Complex[np.ndarray, "pixel view"]:
        window = self._window
        each = zip(window.beams[views], window.sideways[views], strict=True)
        screens = np.stack([_screens(self._phases(lines, beam, sideways)) for beam, sideways in each], axis=1)
        onwards = np.exp(1j * window.delays * self._thickness).astype(np.complex64)
        obliquity = window.obliquity.astype(np.float32)
        spectra = np.zeros((screens.shape[1], *window.shape), np.complex64)
        for screen in screens:
            spectra *= onwards
            fields = scipy.fft.ifft(scipy.fft.ifft(spectra, axis=-1)[..., self._rows], axis=-2, overwrite_x=True)
            fields += 1
            fields *= screen
            scattered = np.zeros_like(spectra)
            scattered[..., self._rows] = scipy.fft.fft(fields, axis=-2, overwrite_x=True)
            spectra += obliquity * scipy.fft.fft(scattered, axis=-1, overwrite_x=True)
        spectra *= np.exp(1j * window.delays * (window.camera.focus - self._depths[-1]))
        return window.pictures(spectra)

    def _phases(
        self, lines: np.ndarray, beam: np.ndarray, sideways: np.ndarray
    ) -> Inexact[np.ndarray, "slice column row"]:
        """φ of each slice. A voxel is shared between the two nearest slices, and most of that blur is undone."""
        columns, count = self._window.columns, len(self._depths)
        slices, slice_weights = _linear_spline((beam @ self._places - self._depths[0]) / self._thickness)
        across, column_weights = _cubic_spline((sideways @ self._places - columns[0]) / self._window.pixel)
        targets = slices[:, :, None] * len(columns) + across[:, None] % len(columns)
        weights = slice_weights[:, :, None] * column_weights[:, None]
        spreading = scipy.sparse.csc_array(
            (weights.ravel(), targets.ravel(), np.arange(0, targets.size + 1, targets[0].size)),
            shape=(count * len(columns), len(lines)),
        )
        blurred = self._deblurring @ (spreading @ lines).reshape(count, len(columns), -1)
        phases = np.float32(7 / 6) * blurred
        blurred /= 12
        phases[1:] -= blurred[:-1]
        phases[:-1] -= blurred[1:]
        return phases


def _screens(phases: np.ndarray) -> np.ndarray:
    """exp(iφ) − 1. Real sines and cosines are many times faster than a complex exponential."""
    screens = np.empty(phases.shape, np.complex64)
    screens.real, screens.imag = np.cos(phases.real), np.sin(phases.real)
    if np.iscomplexobj(phases):
        screens *= np.exp(-phases.imag)
    screens -= 1
    return screens


def _linear_spline(places: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "place 2"]]:
    """The points that each place is spread over, and their weights."""
    whole = np.floor(places)
    part = (places - whole).astype(np.float32)
    return whole.astype(int)[:, None] + np.arange(2), np.stack([1 - part, part], axis=1)


def _cubic_spline(places: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "place 4"]]:
    points, weights = _linear_spline(places)
    before, after = weights.T
    cubic = before**3, 4 - 6 * after**2 + 3 * after**3, 4 - 6 * before**2 + 3 * before**3, after**3
    return points[:, :1] + np.arange(-1, 3), np.stack(cubic, axis=1) / 6
