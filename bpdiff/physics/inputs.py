"""Checks that a user's media and data suit an acquisition."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy.typing import ArrayLike

from bpdiff.errors import ONLY_REAL_MEDIA, BpdiffError, require_finite
from bpdiff.physics.acquisition import Acquisition, has_transceivers, is_stated, measured, require_plane, time_sign
from bpdiff.physics.grid import Grid
from bpdiff.physics.intensities import Intensities
from bpdiff.physics.materials import least_absorption
from bpdiff.physics.products import single
from bpdiff.typing import Contrast, Data, Measurement

NO_DENSITY_IN_TE = "TE waves have no density: 1 + η takes its place. Leave out density, or the polarisation."
COMPLEX_DENSITY = "The density is complex. Give a real one, and any loss as Im η."
WITHOUT_PHASE = (
    "All values of {} are real and positive, as moduli without their phase are. Give the complex field, or "
    "the squared moduli with and without the target as bpdiff.Intensities(total, incident)."
)
_IN_OTHER_UNITS = 25  # no solid is so many times as dense as water, and a target does not fill the whole square
_MOST_IMAGINARY = 0.7  # of the real part's size. A field has as much of either, and so has noise alone
_ROUNDING = 1.001  # slack on the bound of passivity, on which a lossless material in a lossy background lies
_FAR_MORE_RECIPROCAL = 0.25  # in energy. Unequal gains make a raw field asymmetric in either order, by about as much


def require_grid(shape: tuple[int, ...], acquisition: Acquisition) -> None:
    grid = acquisition.grid
    if shape[-grid.dimensions :] != grid.shape:
        raise BpdiffError(
            f"The medium has shape {shape}, and the acquisition's grid is {grid}. Give an array "
            f"(..., {', '.join(map(str, grid.shape))}), or an acquisition whose grid_size is the medium's."
        )


def is_allowed(grid: Grid, eta: Any, density: Any = 1.0) -> Any:
    """Whether each medium on the grid is finite, with 1 + Re η and ρ above 0. It takes NumPy's arrays or JAX's."""
    return ((eta.real > -1) & (abs(eta) < np.inf) & (density > 0) & (density < np.inf)).all(grid.axes)


def checked_image(eta: ArrayLike, acquisition: Acquisition) -> Inexact[np.ndarray, "*batch y x"]:
    """`eta` in single precision, once it is known to be finite and on the acquisition's grid."""
    media = np.asarray(eta)
    require_finite("the medium", media)
    require_grid(media.shape, acquisition)
    return single(media)


def checked_shape(eta: ArrayLike, acquisition: Acquisition) -> Float[np.ndarray, "*batch y x"]:
    """`eta` in single precision, once it is known to be real, finite and on the acquisition's grid."""
    if np.iscomplexobj(eta):
        raise BpdiffError(ONLY_REAL_MEDIA)
    return checked_image(eta, acquisition)


def checked_media(eta: ArrayLike, acquisition: Acquisition) -> Float[np.ndarray, "*batch y x"]:
    """`eta` in single precision, once it is known to be real, finite, on the grid and above −1."""
    media = checked_shape(eta, acquisition)
    if media.size and media.min() <= -1:
        raise BpdiffError(
            f"The medium falls to {media.min():g}, and 1 + η must stay above 0. "
            "Give the contrast η = (background speed / speed)² − 1."
        )
    return media


def checked_contrast(eta: ArrayLike, acquisition: Acquisition) -> Inexact[np.ndarray, "*batch y x"]:
    """`eta` checked as by `checked_media`, except that it may be complex. It warns if the medium only amplifies."""
    media = np.asarray(eta)
    if not np.iscomplexobj(media):
        return checked_media(media, acquisition)
    checked_media(checked_image(media, acquisition).real, acquisition)
    if _only_amplifies(media, acquisition):
        warnings.warn(
            f"Under {acquisition.time_convention} this medium amplifies the wave. If it should absorb, conjugate it: "
            "loss is Im η > 0 under exp(-iwt), and Im η < 0 under exp(+iwt).",
            stacklevel=4,
        )
    return media.astype(np.complex64, copy=False)


def _only_amplifies(media: np.ndarray, acquisition: Acquisition) -> bool:
    loss = time_sign(acquisition) * media.imag
    return bool((loss < _ROUNDING * least_absorption(media.real, acquisition)).any() and not (loss > 0).any())


def require_equation_with_density(acquisition: Acquisition) -> None:
    require_plane(acquisition, "The equation with a density", "The waves in a volume are scalar. Leave out density.")
    if acquisition.camera:
        raise BpdiffError("A camera sees scalar waves, which know no density. Leave out density.")


def require_density_suits(shape: tuple[int, ...], acquisition: Acquisition) -> None:
    require_equation_with_density(acquisition)
    n = acquisition.grid_size
    if acquisition.polarisation == "TE":
        raise BpdiffError(NO_DENSITY_IN_TE)
    if shape[-2:] != (n, n):
        raise BpdiffError(f"The density has shape {shape}. Give an image (..., {n}, {n}), with 1 in the background.")


def checked_density(density: ArrayLike, acquisition: Acquisition) -> Float[np.ndarray, "*batch y x"]:
    values = np.asarray(density)
    require_density_suits(values.shape, acquisition)
    require_finite("the density", values)
    remedy = "Give it relative to the background's, so 1 outside the target."
    if np.iscomplexobj(values):
        raise BpdiffError(COMPLEX_DENSITY)
    if values.size and not single(values).min() > 0:
        raise BpdiffError(f"The density falls to {values.min():g}, and must stay above 0. {remedy}")
    if values.size and values.min() > _IN_OTHER_UNITS:
        raise BpdiffError(f"The density is {values.min():g} or more everywhere, as if it were in kg/m³. {remedy}")
    return single(values)


def common_shape(eta: tuple[int, ...], density: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(eta, density)
    except ValueError:
        raise BpdiffError(
            f"The media have shape {eta} and the density {density}. Give one density for all, or one for each."
        ) from None


def require_one_medium(shape: tuple[int, ...], acquisition: Acquisition) -> None:
    require_grid(shape, acquisition)
    if np.prod(acquisition.grid.batch_of(shape)) != 1:
        raise BpdiffError(f"The background has shape {shape}. Give one medium, which all the data share.")


def checked_background(eta: ArrayLike, acquisition: Acquisition) -> Contrast:
    """One known medium. Where no time convention is stated, the sign of its loss shows which one it is in."""
    media = checked_image(eta, acquisition)
    if np.iscomplexobj(media) and not is_stated(acquisition.time_convention) and _only_amplifies(media, acquisition):
        media = media.conj()
    media = checked_contrast(media, acquisition)
    require_one_medium(media.shape, acquisition)
    return media.reshape(acquisition.grid.shape)


def checked_data(data: ArrayLike, acquisition: Acquisition) -> Data:
    """`data` as an array, once it is known to be finite and of the acquisition's size. Unmeasured pairs become 0."""
    values = complex_data(data, acquisition)
    if acquisition.mask is not None:
        values = np.where(measured(acquisition), values, 0)
    with np.errstate(over="ignore"):
        values = values.astype(np.complex64, copy=False)
    require_finite("the data", values)
    return values


def with_gaps(data: ArrayLike | Intensities, acquisition: Acquisition) -> tuple[Data, Acquisition]:
    """`checked_data` of one medium or more, and the acquisition with a mask of the pairs that any of them measured.

    `Intensities` become the data of their detector. A pair that is NaN becomes 0. If other media have it,
    `own_acquisition` tells by that 0 that this one does not.
    """
    if isinstance(data, Intensities):
        matrices = (with_diagonal(np.asarray(own), acquisition) for own in (data.total, data.incident))
        data, acquisition = Intensities(*matrices).as_data(acquisition)
    values = complex_data(data, acquisition)
    if not values.size:
        raise BpdiffError("The data hold no medium. Give at least one.")
    if acquisition.detector == "intensity":
        values = _without_imaginary_part(values)
    elif _is_real_of_both_signs(values):
        raise BpdiffError(
            "Every imaginary part of these data is 0, as no wave's is. Give the complex field. If they come from an "
            'acquisition with detector="intensity", give that one.'
        )
    heard = measured(acquisition) & ~np.isnan(values)
    by_medium = heard.reshape(-1, *acquisition.data_shape)
    if len(lacking := np.argwhere(~by_medium.any((2, 3)))):
        medium, frequency = lacking[0]
        raise BpdiffError(
            f"Every pair at the frequency {acquisition.frequencies[frequency]:g} is NaN in medium {medium}, and NaN "
            "marks a pair that was not measured. Leave that frequency out, or give that medium by itself without it."
        )
    if (by_medium.any(0) != measured(acquisition)).any():
        acquisition = dataclasses.replace(acquisition, mask=by_medium.any(0))  # type: ignore[arg-type]
    return checked_data(values if heard.all() else np.where(heard, values, 0), acquisition), acquisition


def _is_real_of_both_signs(values: Data) -> bool:
    return not np.nan_to_num(values.imag).any() and bool((values.real < 0).any() and (values.real > 0).any())


def _without_imaginary_part(values: Data) -> Data:
    """The data of intensities are real, apart from what `add_noise` has added."""
    if np.nansum(np.abs(values.imag)) > _MOST_IMAGINARY * np.nansum(np.abs(values.real)):
        raise BpdiffError(
            'These data are a complex field, and the acquisition has the detector "intensity". Give it "field".'
        )
    return values.real.astype(values.dtype)


def zero_pairs(data: Data) -> Bool[np.ndarray, "*batch frequency receiver source"]:
    """The pairs that are exactly 0 while others of their medium and frequency are not.

    No scatterer brings that about, so they were not measured.
    """
    zero = data == 0
    return zero & ~(zero | np.isnan(data)).all((-2, -1), keepdims=True)


def own_acquisition(data: Measurement, acquisition: Acquisition) -> Acquisition:
    """The acquisition of a batch, without the pairs that this one of its media lacks."""
    kept = measured(acquisition) & ~zero_pairs(data)
    if (kept == measured(acquisition)).all():
        return acquisition
    return dataclasses.replace(acquisition, mask=kept)  # type: ignore[arg-type]


def with_diagonal(values: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """Matrices of transceivers that were saved without each antenna's own echo, with NaN in its place.

    Their shape is (..., n − 1, n) or (..., n, n − 1), and any other array is returned as it is. The n − 1 partners of
    an antenna stand in ascending order, or in turn from its neighbour on. Reciprocity, data[r, s] = data[s, r], tells
    which. It also shows an array that lacks one antenna instead, which is returned as it is too.
    """
    n = len(acquisition.sources)
    if not has_transceivers(acquisition) or not values.size or values.shape[-2:] not in ((n - 1, n), (n, n - 1)):
        return values
    partners, antenna = np.indices((n - 1, n))
    by_source = values.shape[-1] == n
    ascending, in_turn = (np.full((*values.shape[:-2], n, n), np.nan, np.result_type(values, 1.0)) for _ in range(2))
    for matrix, places in ((ascending, partners + (partners >= antenna)), (in_turn, (antenna + 1 + partners) % n)):
        matrix[..., places, antenna] = values if by_source else values.swapaxes(-1, -2)
    matrix = in_turn if _asymmetry(in_turn) < _FAR_MORE_RECIPROCAL * _asymmetry(ascending) else ascending
    last = (-1,) * (values.ndim - 2)  # one matrix is enough, since n antennas have to be tried
    without_one = (np.delete(values[last], antenna, -1 if by_source else -2) for antenna in range(n))
    if min(map(_asymmetry, without_one)) < _FAR_MORE_RECIPROCAL * _asymmetry(matrix[last]):
        return values
    return matrix if by_source else matrix.swapaxes(-1, -2)


def _asymmetry(matrices: np.ndarray) -> float:
    return float(np.nansum(np.abs(matrices - matrices.swapaxes(-1, -2)) ** 2))


def require_data_shape(shape: tuple[int, ...], acquisition: Acquisition) -> None:
    if shape[-3:] != acquisition.data_shape:
        remedy = "Give that acquisition's data, or say what yours is: in a geometry file, or as `acquisition`."
        if sorted(shape[-3:]) == sorted(acquisition.data_shape):
            remedy = "They seem transposed: put their axes in that order."
        raise BpdiffError(
            f"The data have shape {shape}, and {acquisition} records (frequency, receiver, source) = "
            f"{acquisition.data_shape}. {remedy}"
        )


def shaped_data(data: ArrayLike, acquisition: Acquisition) -> np.ndarray:
    """`data` checked to be of the acquisition's shape. The hidden entries of a masked complex array become NaN."""
    values = np.ma.filled(np.ma.asarray(data), np.nan) if np.iscomplexobj(data) else np.asarray(data)
    values = with_diagonal(values, acquisition)
    require_data_shape(values.shape, acquisition)
    return values


def complex_data(data: ArrayLike, acquisition: Acquisition) -> np.ndarray:
    """`shaped_data` that are checked to be complex too."""
    values = shaped_data(data, acquisition)
    if not np.iscomplexobj(values):
        raise BpdiffError(
            f"The data are real, of type {values.dtype}. Give the complex scattered field. For moduli without their "
            "phase, give |u|² with and without the target: as bpdiff.Intensities, or as a file's arrays total and "
            "incident."
        )
    return values


def lacks_phase(values: np.ndarray) -> bool:
    """Whether all non-zero values are real and positive, as moduli are. No wave has one phase at all antennas."""
    heard = values[np.isfinite(values) & (values != 0)]
    return heard.size > 1 and not heard.imag.any() and bool((heard.real > 0).all())


def require_phase(values: np.ndarray, what: str) -> None:
    if lacks_phase(values):
        raise BpdiffError(WITHOUT_PHASE.format(what))
