"""EquiNet in complex form, which starts as the filtered back-projection of each frequency.

It works on the Fourier series in the angle. By the Jacobi–Anger expansion, the back-projection

    α(x) = Σ_{r,s} exp(iω(r − s)·x) w(φ_r − φ_s) F(r, s)

of the far field F under a filter w has, at the radius ρ, the angular modes

    α_m(ρ) = Σ_{k+l=m} left_k(ρ) right_l(ρ) Y[k, l],    left_k = (−i)^k J_k(ωρ),    right_l = i^l J_l(ωρ)

where Y is the two-dimensional Fourier series of w·F. The weights are `left`, `right` and w. Whatever their values, a
rotation of the medium rotates α.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.special
from flax import nnx
from jaxtyping import Array, Complex, Float

from bpdiff.nn.initializers import parameter
from bpdiff.nn.interfaces import SPARE_MODES
from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition

_RING_RADIUS = 0.5
_SPARE_RADII = 4  # at both ends, over which the spline's prefilter forgets its boundary
_ANGLES_PER_ANTENNA = 3  # α has twice the modes of the data, and a cubic spline needs some room beyond those
_GAIN = 3.0  # brings the images of the paper's media, from data of unit variance, to about unit variance


class FilteredLayer(nnx.Module):
    """Maps one frequency's data to the spline coefficients of a complex polar image.

    Its initial weights are those of the filtered back-projection in a lossless background.
    """

    def __init__(self, acquisition: Acquisition, frequency: float) -> None:
        self.acquisition, self.omega = acquisition, antennas.angular_frequency(acquisition, frequency).real
        n, modes = acquisition.grid_size, _modes(acquisition.grid_size, self.omega)[:, None]
        bessel = scipy.special.jv(modes, self.omega * _radii(n) / (n - 1))
        self.left, self.right = _complex_parameter((-1j) ** modes * bessel), _complex_parameter(1j**modes * bessel)
        # |sin| is the Jacobian from the two angles to the wave vector. Where it vanishes, a sixth of the step is the
        # trapezoid rule's correction at a kink.
        step = 2 * np.pi / n
        self.filter = _complex_parameter(np.maximum(np.abs(np.sin(step * np.arange(n))), step / 6))

    def __call__(self, data: Float[Array, "batch source receiver 2"]) -> Complex[Array, "angle radius batch"]:
        n = data.shape[1]
        antenna, modes = np.arange(n), _modes(n, self.omega)
        left, right, weights = (_as_complex(pair[...]) for pair in (self.left, self.right, self.filter))
        # The authors' layout holds −conj(Λ).
        far_field = (-data[..., 0] + 1j * data[..., 1]) @ _to_far_field(self.acquisition, self.omega)
        series = jnp.fft.fft2(far_field * weights[antenna - antenna[:, None]])

        # For each mode m of the image and k of the sources, the receivers' mode is l = m − k, if there is such a one.
        image_modes = np.arange(2 * modes[0], 2 * modes[-1] + 1)
        partners = image_modes[:, None] - modes
        exists, partners = np.abs(partners) <= modes[-1], partners.clip(modes[0], modes[-1])
        kernel = left * right[partners - modes[0]]
        polar_modes = jnp.einsum("bmk,mkr->mrb", series[:, modes, partners] * exists, kernel)

        polar_modes = jnp.einsum("qr,mrb->mqb", _radial_prefilter(n), polar_modes)
        scale = _GAIN * (self.omega / n) ** 2 / 2  # the filtered back-projection has ω² Δφ² / 8π²
        return _angular_synthesis(scale * polar_modes, image_modes, _ANGLES_PER_ANTENNA * n)


def to_grid(polar: Complex[Array, "angle radius batch frequency"], n: int) -> Float[Array, "batch channel y x"]:
    """Interpolates polar images to the n × n grid by cubic B-splines, with 0 outside the ring.

    The channels are the real and the imaginary part of each frequency in turn.
    """
    angles, radii, batch, _ = polar.shape
    sources, weights = _interpolation_table(n)
    columns = jnp.stack([polar.real, polar.imag], axis=-1).reshape(angles * radii, -1)
    pixels = (columns[sources] * weights[..., None]).sum(1)
    return jnp.moveaxis(pixels.reshape(n, n, batch, -1), (2, 3), (0, 1))


def _complex_parameter(values: np.ndarray) -> nnx.Param:
    """A complex parameter, stored as its stacked real and imaginary parts, which every optimiser can take."""
    return parameter(np.stack([values.real, values.imag]))


def _as_complex(pair: Array) -> Array:
    return pair[0] + 1j * pair[1]


def _modes(n: int, omega: float) -> np.ndarray:
    """The angular orders that a medium inside the ring scatters into, as far as n antennas can tell them apart."""
    highest = min(math.ceil(omega * _RING_RADIUS) + SPARE_MODES, (n - 1) // 2)
    return np.arange(-highest, highest + 1)


def _radii(n: int) -> np.ndarray:
    """The radii of the polar grid, in pixels. A negative radius is a point on the other side of the centre."""
    return np.arange(-_SPARE_RADII, n // 2 + _SPARE_RADII + 1)


@functools.cache
def _to_far_field(acquisition: Acquisition, omega: float) -> Complex[np.ndarray, "receiver direction"]:
    """The matrix from the field on the ring to the far field F(r) = ∫ exp(−iω r·y) η u dy.

    It expands the field in the outgoing waves H_l(ωρ) exp(ilφ). Those are interpolated from the grid as the receivers
    are, so the error of that interpolation cancels.
    """
    n = acquisition.grid_size
    interpolation, modes = antennas.interpolation_matrix(acquisition), _modes(n, omega)
    used = np.unique(interpolation.indices)
    points = ([1, 1j] @ antennas.pixel_positions(n))[used, None]
    on_ring = scipy.special.hankel1(modes, omega * _RING_RADIUS)
    waves = scipy.special.hankel1(modes, omega * np.abs(points)) / on_ring * np.exp(1j * modes * np.angle(points))
    to_coefficients = np.linalg.pinv(interpolation[:, used] @ waves).T / on_ring
    directions = np.exp(1j * np.outer(modes, 2 * np.pi * np.arange(n) / n - np.pi / 2))
    return (to_coefficients @ directions / (0.25j * omega**2)).astype(np.complex64)


def _radial_prefilter(n: int) -> Float[np.ndarray, "coefficient radius"]:
    return scipy.ndimage.spline_filter1d(np.eye(len(_radii(n))), axis=0, output=np.float32)


def _angular_synthesis(
    series: Complex[Array, "mode radius batch"], modes: np.ndarray, angles: int
) -> Complex[Array, "angle radius batch"]:
    """Cubic B-spline coefficients from consecutive angular modes. The spline's damping by sinc⁴ is undone."""
    undamped = series * (np.sinc(modes / angles) ** -4).astype(np.float32)[:, None, None]
    padded = jnp.pad(undamped, ((0, angles - len(modes)), (0, 0), (0, 0)))
    return jnp.fft.ifft(jnp.roll(padded, modes[0], axis=0), axis=0, norm="forward")


@functools.cache
def _interpolation_table(n: int) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the 16 spline coefficients that it draws on, and their weights."""
    points, radii, count = (n - 1) * ([1, 1j] @ antennas.pixel_positions(n)), _radii(n), _ANGLES_PER_ANTENNA * n
    inside = np.abs(points) <= n // 2
    angle, angle_weights = _cubic_spline(np.angle(points) * count / (2 * np.pi))
    radius, radius_weights = _cubic_spline(np.abs(points) * inside - radii[0])
    sources = (angle % count)[:, :, None] * len(radii) + radius[:, None]
    weights = inside[:, None, None] * angle_weights[:, :, None] * radius_weights[:, None]
    return sources.reshape(n * n, -1).astype(np.int32), weights.reshape(n * n, -1).astype(np.float32)


def _cubic_spline(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four knots about each position, and the B-spline's value at their distances."""
    knots = np.floor(positions).astype(int)[:, None] + np.arange(-1, 3)
    distance = np.abs(positions[:, None] - knots)
    return knots, (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
