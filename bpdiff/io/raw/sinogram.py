"""From the pictures of a turning object to the data and the acquisition of optical tomography."""

import logging
import math

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Complex, Float, Inexact
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_finite, require_positive
from bpdiff.io.raw.turning import offset_of_axis
from bpdiff.physics.acquisition import MAX_GRID_SIZE, MIN_POINTS_PER_WAVELENGTH, Acquisition
from bpdiff.physics.camera import RIM, Camera, aperture, centred
from bpdiff.physics.grid import distances_from_zero
from bpdiff.physics.inputs import lacks_phase
from bpdiff.physics.intensities import Intensities, never_zero
from bpdiff.physics.optics.phase import FAINTEST_FIELD, border, unwrapped_phases
from bpdiff.typing import Measurement

# Pixels a wavelength in the medium. Two hold every wave that a lens passes, and the rest shows the noise. An intensity
# has twice the field's wavenumbers.
_PIXELS_OF_FIELD, _PIXELS_OF_INTENSITY = 2.5, 4.0
_MOST_VOXELS = 6  # a wavelength: more cost as their cube, and the waves resolve nothing finer
_SMALLEST_SIDE = 8  # pixels
_FAINTEST, _DEVIATIONS = 0.05, 5  # a shadow exceeds this share of the deepest one, and so many times the noise
_MARGIN = 1.5  # wavelengths between the shadow and the edge of the grid
_UNEVEN_BORDER = 0.25  # of the incident field: a picture whose border is typically further from 1 is not normalised
_MOST_TURN = 4.1 * np.pi  # angles that span more are in degrees
_PIXELS_A_WAVELENGTH = (0.2, 200)  # beyond these, the two lengths are in different units


def from_sinogram(
    fields: ArrayLike | Intensities,
    angles: ArrayLike,
    *,
    wavelength: float,
    pixel_size: float,
    refractive_index: float,
    focus: float = 0.0,
    length_unit: str = "",
    propagation: str | None = None,
) -> tuple[Measurement, Acquisition]:
    """The data and the acquisition of an object that turns before a camera, as in optical diffraction tomography.

    At the angle φ the beam travels along (−sin φ, 0, cos φ) in (x, y, z), and the pictures' columns run along
    (cos φ, 0, sin φ). The axis of the turn is y, through the middle of the pictures. In two dimensions, z is called y.

    The fields are refocused to that axis, and resampled to 2.5 pixels a wavelength, which hold all that a lens passes.
    The data are those pixels less 1, as (1, pixel, view). The grid has the given pixels, or four to six points a
    wavelength if those are smaller, and just holds the object's shadows. `dataclasses.replace` can give it another
    `width` and `grid_size`.

    With the phase, an axis that is plainly off the middle is found, and a turn that plainly goes the other way is an
    error. Intensities allow neither, and are not refocused.

    Args:
        fields: the total field over the incident one, (view, x) or (view, y, x), whose phase is positive where the
            object delays the wave. `Intensities` of that shape serve too.
        angles: of each view, in radians. They may be uneven, and need not fill a circle.
        wavelength: in the vacuum.
        pixel_size: in the object's space, and in the wavelength's unit.
        refractive_index: of the medium around the object.
        focus: how far beyond the axis, along the beam, the imaged plane lies, in the same unit.
        length_unit: its name, such as "um", for pictures and TIFF files.
        propagation: "multislice", or "full" for the whole wave equation. By default it is the first, unless the object
            proves too strong for it and is small enough for the second.

    Examples:
        >>> x = np.arange(-32, 32) + 0.5
        >>> rod = np.exp(2j * np.pi / 4 * 0.02 * 2 * np.sqrt((12**2 - x**2).clip(0)))  # its index is 0.02 higher
        >>> angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
        >>> data, rig = bpdiff.from_sinogram(40 * [rod], angles, wavelength=4, pixel_size=1, refractive_index=1.33)
        >>> index = bpdiff.invert(data, rig, method="gauss_newton").refractive_index
        >>> print(f"{index[rig.grid_size // 2, rig.grid_size // 2]:.2f}")
        1.35
    """
    for name, value in (("wavelength", wavelength), ("pixel_size", pixel_size), ("refractive_index", refractive_index)):
        require_positive(name, value)
    has_phase, in_medium = not isinstance(fields, Intensities), wavelength / refractive_index
    if not _PIXELS_A_WAVELENGTH[0] <= in_medium / pixel_size <= _PIXELS_A_WAVELENGTH[1]:
        raise BpdiffError(
            f"A wavelength in the medium would be {in_medium / pixel_size:.3g} pixels long. Give wavelength and "
            "pixel_size in one unit, and divide the camera's own pixel size by the magnification."
        )
    pictures = _checked_pictures(
        fields.amplitudes() if isinstance(fields, Intensities) else np.asarray(fields), has_phase
    )
    turns, given = _checked_angles(angles, len(pictures)), Camera(pictures.shape[1:], pixel_size, focus, propagation)
    pixel = max(pixel_size, in_medium / (_PIXELS_OF_FIELD if has_phase else _PIXELS_OF_INTENSITY))
    scattered = shadows = _through_aperture(_resampled(pictures - 1, pixel_size, pixel), in_medium / pixel)
    if has_phase:
        scattered = _refocused(scattered, in_medium / pixel, -given.focus / pixel)
        scattered, shadows = _about_axis(scattered, turns, pixel, in_medium)
    spacing = _spacing(pixel_size, in_medium, propagation)
    reach = _reach(shadows, pixel, in_medium) + _MARGIN * in_medium
    size = _grid_size(min(2 * reach, max(given.shape) * pixel_size), spacing, given.shape[-1])
    beams = np.stack([-np.sin(turns), *[0 * turns] * (pictures.ndim - 2), np.cos(turns)], axis=1)
    acquisition = Acquisition(
        wavelengths=[wavelength],
        refractive_index=refractive_index,
        length_unit=length_unit,
        grid_size=size,
        width=spacing * (size - 1),
        sources=beams,
        camera=Camera(scattered.shape[1:], pixel, 0.0 if has_phase else given.focus, propagation),
        detector="field" if has_phase else "intensity",
        time_convention="exp(-iwt)",
    )
    return never_zero(scattered.reshape(len(beams), -1).T[None]).astype(np.complex64, order="C"), acquisition


def _checked_pictures(pictures: np.ndarray, has_phase: bool) -> np.ndarray:
    if pictures.ndim not in (2, 3) or not len(pictures) or min(pictures.shape[1:]) < _SMALLEST_SIDE:
        raise BpdiffError(
            f"The sinogram has shape {pictures.shape}. Give (view, x) or (view, y, x), with {_SMALLEST_SIDE} pixels a "
            "side or more."
        )
    if pictures.dtype.kind in "fc" and not np.isfinite(pictures).all():
        raise BpdiffError(
            f"The sinogram is NaN or infinite at {np.sum(~np.isfinite(pictures)):,} pixels. Fill those in from their "
            "neighbours, or leave out their views."
        )
    require_finite("the sinogram", pictures)
    if has_phase and (not np.iscomplexobj(pictures) or lacks_phase(pictures)):
        raise BpdiffError(
            "The sinogram is real. Give the complex field, amplitude · exp(i phase), or else bpdiff.Intensities."
        )
    outside = pictures[:, border(pictures.shape[1:])]
    typical = np.median(outside.real, axis=1) + 1j * np.median(outside.imag, axis=1)
    if np.median(np.abs(typical - 1)) > _UNEVEN_BORDER:
        raise BpdiffError(
            f"At the border of the pictures the field is about {typical[len(typical) // 2]:.2f}, and not 1. Divide the "
            "total field by one without the object, and keep the object clear of the border."
        )
    return pictures.astype(np.complex64 if has_phase else np.float32)


def _checked_angles(angles: ArrayLike, views: int) -> Float[np.ndarray, " view"]:
    turns = np.ravel(angles)
    require_finite("the angles", turns)
    if len(turns) != views or np.iscomplexobj(turns):
        raise BpdiffError(
            f"There are {len(turns)} angles, and the sinogram has {views} views. Give a real angle for each, and put "
            "the views along its first axis."
        )
    if np.ptp(turns) > _MOST_TURN:
        raise BpdiffError(
            f"The angles run from {turns.min():g} to {turns.max():g}, as if in degrees. Give radians, within two turns."
        )
    return turns.astype(float)


def _resampled(pictures: np.ndarray, old: float, new: float) -> np.ndarray:
    """The pictures on larger pixels about the same middle."""
    if new == old:
        return pictures
    for axis in range(1, pictures.ndim):
        pictures = _along_axis(pictures, axis, centred(max(round(pictures.shape[axis] * old / new), 3), new / old))
    return pictures


def _along_axis(pictures: np.ndarray, axis: int, places: Float[np.ndarray, " place"]) -> np.ndarray:
    """Their values at `places`, in pixels from the middle, by one term of their cosine series for each."""
    count, orders = pictures.shape[axis], np.arange(len(places))
    terms = np.cos(np.pi / count * np.outer(places + count / 2, orders)) * np.where(orders, 1, 0.5) / count
    matrix = terms @ scipy.fft.dct(np.eye(count), axis=0)[orders]
    return (pictures.swapaxes(axis, -1) @ matrix.T.astype(np.float32)).swapaxes(axis, -1)


def _refocused(scattered: Complex[np.ndarray, "view *row column"], wavelength: float, distance: float) -> np.ndarray:
    """The field a `distance` further along the beam, by its angular spectrum. Both lengths are in pixels."""
    if not distance:
        return scattered
    shape = scattered.shape[1:]
    padded = [scipy.fft.next_fast_len(side + min(math.ceil(2 * abs(distance)), 2 * side)) for side in shape]
    sines = wavelength * distances_from_zero(*map(scipy.fft.fftfreq, padded))
    delays = np.where(sines < 1, np.sqrt(np.abs(1 - sines**2)) - 1, 0) * 2 * np.pi / wavelength
    onwards, inside = np.exp(1j * delays * distance), tuple(map(slice, shape))
    return np.array([scipy.fft.ifftn(scipy.fft.fftn(one, padded) * onwards)[inside] for one in scattered], np.complex64)


def _through_aperture(scattered: Inexact[np.ndarray, "view *row column"], wavelength: float) -> np.ndarray:
    """The pictures with the `aperture` of a `Camera`. Waves well beyond it stay, to show the noise."""
    axes = range(1, scattered.ndim)
    sines = wavelength * distances_from_zero(*(np.arange(side) / (2 * side) for side in scattered.shape[1:]))
    passed = aperture(sines) + 1 - aperture(sines - RIM)
    return scipy.fft.idctn(scipy.fft.dctn(scattered, axes=axes) * passed.astype(np.float32), axes=axes)


def _about_axis(
    scattered: Complex[np.ndarray, "view *row column"], angles: np.ndarray, pixel: float, wavelength: float
) -> tuple[np.ndarray, np.ndarray]:
    """The fields, moved sideways if the axis is off their middle, and their unwrapped phases."""
    phases, logger = unwrapped_phases(1 + scattered), logging.getLogger("bpdiff")
    logarithms = np.log(np.abs(1 + scattered).clip(FAINTEST_FIELD)) + 1j * phases
    if offset := offset_of_axis(
        logarithms.reshape(len(angles), -1, phases.shape[-1]).sum(1), angles, pixel / wavelength
    ):
        logger.warning(
            f"The axis of the turn lies at {offset * pixel:.3g} along the columns. The pictures are moved to it."
        )
        scattered = _along_axis(scattered, -1, centred(phases.shape[-1], 1) + offset)
        phases = unwrapped_phases(1 + scattered)
    if phases.mean() < 0:
        logger.warning(
            "The phase of these fields is negative, so the object's index comes out below the medium's. If it is "
            "above, the fields go as exp(+iwt): conjugate them."
        )
    return scattered, phases


def _reach(shadows: Float[np.ndarray, "view *row column"], pixel: float, wavelength: float) -> float:
    """How far from the pictures' middle, along a row or a column, any view shows the object."""
    depths = np.abs(scipy.ndimage.gaussian_filter(shadows, wavelength / pixel / 2, axes=range(1, shadows.ndim)))
    noise = np.median(depths[:, border(depths.shape[1:])]) / 0.6745  # a Gaussian's median modulus, in deviations
    shown = np.nonzero((depths > max(_FAINTEST * depths.max(), _DEVIATIONS * noise)).any(0))
    reaches = (np.abs(centred(side, pixel)[own]) for side, own in zip(depths.shape[1:], shown, strict=True))
    return max(own.max() if own.size else np.inf for own in reaches)


def _spacing(pixel: float, wavelength: float, propagation: str | None) -> float:
    """The pixel, or a multiple of it, if that gives four to six points a wavelength. Otherwise it gives five.

    Larger pixels stay as they are, unless the whole wave equation is asked for, which needs four.
    """
    binned = pixel * math.ceil(wavelength / pixel / _MOST_VOXELS)
    may_be_coarse = binned == pixel and propagation != "full"
    return (
        binned if may_be_coarse or MIN_POINTS_PER_WAVELENGTH * binned < wavelength else wavelength / (_MOST_VOXELS - 1)
    )


def _grid_size(width: float, spacing: float, pixels: int) -> int:
    """Points a side for at least that width: even or odd as the `pixels` are, and quick to Fourier transform."""
    size = max(math.ceil(width / spacing - 1e-9), _SMALLEST_SIDE)
    if size > MAX_GRID_SIZE:
        raise BpdiffError(
            f"The object is {size} points wide at a spacing of {spacing:g}, and no grid has more than {MAX_GRID_SIZE}. "
            "Bin the pixels, or crop the pictures about the axis."
        )
    alike = range(size + (size - pixels) % 2, min(size + 12, MAX_GRID_SIZE + 1), 2)
    return next((own for own in alike if scipy.fft.next_fast_len(own) == own), size)
