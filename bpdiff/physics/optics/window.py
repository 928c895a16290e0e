"""The plane across the beam, on which a camera's fields are Fourier transformed. Its arrays are (..., column, row).

It has the camera's pixels, and so many more that a wave which leaves at 45° does not come back in at the other side.
A camera in two dimensions has one row, so the same code serves both.
"""

import math

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float

from bpdiff.physics.acquisition import Acquisition, is_volume
from bpdiff.physics.camera import aperture

_RINGING = 4  # wavelengths beyond that wave, over which the aperture's rim spreads a point


class Window:
    """The window of one frequency. Lengths are in the acquisition's unit.

    Attributes:
        columns: the positions t of its columns, as `rows` are the positions y.
        kappas: the transverse wavenumbers along each of those two axes, in the order of an FFT.
        sines: |κ| / k.
        delays: k_z − k, by which a wave falls behind the beam over a unit length. It is −k for an evanescent one.
        obliquity: T k / k_z, the amplitude of a scattered wave relative to one along the beam.
    """

    def __init__(self, acquisition: Acquisition, omega: complex) -> None:
        assert acquisition.camera
        self.acquisition, self.camera, self.omega = acquisition, acquisition.camera, omega
        self.k, self.pixel = omega.real / acquisition.width, self.camera.pixel_size
        self.beams = np.array(acquisition.sources)[:, [0, -1]]  # s, as (x, z)
        self.sideways = np.stack([self.beams[:, 1], -self.beams[:, 0]], axis=1)  # t
        corner = np.abs(acquisition.centre) + acquisition.width / 2
        self.reach = math.hypot(corner[0], corner[-1])  # of the grid, from the axis
        self.columns, of_columns = self._axis(self.camera.shape[-1], self.reach)
        self.rows: np.ndarray = np.zeros(1)
        of_rows = slice(0, 1)
        if is_volume(acquisition):
            self.rows, of_rows = self._axis(self.camera.shape[0], corner[1])
        self._of_camera = slice(None), of_columns, of_rows
        self.shape = (len(self.columns), len(self.rows))
        self.kappas = [2 * np.pi * scipy.fft.fftfreq(count, self.pixel) for count in self.shape]
        self.sines = np.hypot(self.kappas[0][:, None], self.kappas[1]) / self.k
        cosines = np.sqrt(np.maximum(1 - self.sines**2, 0))
        self.delays, self.obliquity = self.k * (cosines - 1), aperture(self.sines) / np.where(cosines > 0, cosines, 1)
        self.passed = np.nonzero(self.obliquity)  # the waves that the aperture lets through

    def _axis(self, pixels: int, reach: float) -> tuple[Float[np.ndarray, " place"], slice]:
        """The positions along one axis, and the camera's part of them."""
        depth = self.acquisition.width / 2 + abs(self.camera.focus)
        period = max(pixels * self.pixel / 2, reach) + reach + depth + _RINGING * 2 * np.pi / self.k
        count = scipy.fft.next_fast_len(max(math.ceil(period / self.pixel), pixels))
        first = (count - pixels) // 2
        return self.pixel * (np.arange(count) - first - (pixels - 1) / 2), slice(first, first + pixels)

    def transfer(self) -> Complex[np.ndarray, " wave"]:
        """For each wave that has `passed`, the factor from the sum over the voxels to the FFT of the window's field.

        That sum is Σ η u exp(−i (κ + k_z s)·x), as in the theorem of `camera`.
        """
        grid = self.acquisition.grid
        first_pixel = self.kappas[0][:, None] * self.columns[0] + self.kappas[1] * self.rows[0]
        factor = 0.5j * self.k * self.obliquity * np.exp(1j * (self.delays * self.camera.focus + first_pixel))
        return factor[self.passed] * grid.spacing**grid.dimensions / self.pixel ** (grid.dimensions - 1)

    def wavevectors(self) -> Float[np.ndarray, "view wave 2"]:
        """(x, z) of κ + (k_z − k) s: the medium's wavevector that scatters the beam into each of those waves."""
        across, along = self.kappas[0][self.passed[0]], self.delays[self.passed]
        return across[:, None] * self.sideways[:, None] + along[:, None] * self.beams[:, None]

    def pictures(self, spectra: Complex[np.ndarray, "view column row"]) -> Complex[np.ndarray, "pixel view"]:
        """The camera's pixels, row after row, from the FFT of the window's field."""
        return scipy.fft.ifft2(spectra, overwrite_x=True)[self._of_camera].T.reshape(-1, len(spectra))

    def pictures_of_waves(self, waves: Complex[np.ndarray, "view wave"]) -> Complex[np.ndarray, "pixel view"]:
        """The same, from the waves that have `passed` alone."""
        spectra = np.zeros((len(waves), *self.shape), np.complex64)
        spectra[:, self.passed[0], self.passed[1]] = waves
        return self.pictures(spectra)

    def waves_of_pictures(self, pictures: Complex[np.ndarray, "pixel view"]) -> Complex[np.ndarray, "view wave"]:
        """The adjoint of `pictures_of_waves`."""
        fields = np.zeros((pictures.shape[1], *self.shape), np.complex64)
        fields[self._of_camera] = pictures.reshape(-1, self.camera.shape[-1], pictures.shape[1]).T
        return scipy.fft.fft2(fields, norm="forward", overwrite_x=True)[:, *self.passed]
