"""Checks that a user's media and data suit an acquisition."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_finite
from bpdiff.physics.acquisition import Acquisition, measured, time_sign
from bpdiff.physics.materials import least_absorption
from bpdiff.physics.products import single
from bpdiff.typing import Contrast, Data

ONLY_REAL_MEDIA = "The medium is complex, and absorption can be neither trained on nor scored. Give a real one."
NO_DENSITY_IN_TE = "TE waves have no density: 1 + η takes its place. Leave out density, or the polarisation."
COMPLEX_DENSITY = "The density is complex. Give a real one, and any loss as Im η."
_IN_OTHER_UNITS = 25  # no solid is so many times as dense as water, and a target does not fill the whole square
_ROUNDING = 1.001  # slack on the bound of passivity, on which a lossless material in a lossy background lies
_WITHOUT_PHASE = "All values of {} are real and positive, as moduli without their phase are. Give the complex field."


def require_grid(shape: tuple[int, ...], acquisition: Acquisition) -> None:
    n = acquisition.grid_size
    if shape[-2:] != (n, n):
        raise BpdiffError(
            f"The medium has shape {shape}, and the acquisition's grid is {n}×{n}. Give an array "
            f"(..., {n}, {n}), or an acquisition whose grid_size is the medium's."
        )


def is_allowed(eta: Any, density: Any = 1.0) -> Any:
    """Whether each medium (..., y, x) is finite, with 1 + Re η and ρ above 0. It takes NumPy's arrays or JAX's."""
    return ((eta.real > -1) & (abs(eta) < np.inf) & (density > 0) & (density < np.inf)).all((-2, -1))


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
    loss = time_sign(acquisition) * media.imag
    if (loss < _ROUNDING * least_absorption(media.real, acquisition)).any() and not (loss > 0).any():
        warnings.warn(
            f"Under {acquisition.time_convention} this medium amplifies the wave. If it should absorb, conjugate it: "
            "loss is Im η > 0 under exp(-iwt), and Im η < 0 under exp(+iwt).",
            stacklevel=4,
        )
    return media.astype(np.complex64, copy=False)


def require_density_suits(shape: tuple[int, ...], acquisition: Acquisition) -> None:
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
    if np.prod(shape[:-2]) != 1:
        raise BpdiffError(f"The background has shape {shape}. Give one medium (y, x), which all the data share.")


def checked_background(eta: ArrayLike, acquisition: Acquisition) -> Contrast:
    media = checked_contrast(eta, acquisition)
    require_one_medium(media.shape, acquisition)
    return media.reshape(media.shape[-2:])


def checked_data(data: ArrayLike, acquisition: Acquisition) -> Data:
    """`data` as an array, once it is known to be finite and of the acquisition's size. Unmeasured pairs become 0."""
    values = complex_data(data, acquisition)
    if acquisition.mask is not None:
        values = np.where(measured(acquisition), values, 0)
    with np.errstate(over="ignore"):
        values = values.astype(np.complex64, copy=False)
    require_finite("the data", values)
    return values


def with_gaps(data: ArrayLike, acquisition: Acquisition) -> tuple[Data, Acquisition]:
    """`checked_data` of one medium or more, and the acquisition with a mask that leaves out the pairs that are NaN."""
    values = complex_data(data, acquisition)
    if not values.size:
        raise BpdiffError("The data hold no medium. Give at least one.")
    flat = values.reshape(-1, *acquisition.data_shape)
    absent = np.isnan(flat) & measured(acquisition)
    if (differing := np.flatnonzero((absent != absent[0]).any((1, 2, 3)))).size:
        raise BpdiffError(
            f"NaN marks other pairs as unmeasured in medium {differing[0]} than in medium 0, and a batch shares one "
            "acquisition. Give those media one at a time, or mark the same pairs in all."
        )
    if absent.any():
        kept = measured(acquisition) & ~absent[0]
        if not kept.any((1, 2)).all():
            raise BpdiffError("The data are NaN for every pair at some frequency. Leave that frequency out.")
        acquisition = dataclasses.replace(acquisition, mask=kept)  # type: ignore[arg-type]
    if lacks_phase(flat[0]):
        warnings.warn(_WITHOUT_PHASE.format("the data"), stacklevel=3)
    if zeros := np.sum(silent_pairs(flat) & measured(acquisition)):
        warnings.warn(
            f"The data are exactly 0 for {zeros:,} pairs, and that is taken as measured. If those pairs were not "
            "measured, set them to NaN or give the acquisition a mask.",
            stacklevel=3,
        )
    return checked_data(values, acquisition), acquisition


def silent_pairs(data: Data) -> Bool[np.ndarray, "frequency receiver source"]:
    """The pairs that are exactly 0 for every medium while other pairs are not, which no scatterer brings about."""
    zero = (np.nan_to_num(data) == 0).reshape(-1, *data.shape[-3:]).all(0)
    return zero & ~zero.all((1, 2), keepdims=True) & ~np.isnan(data).reshape(-1, *zero.shape).all(0)


def require_data_shape(shape: tuple[int, ...], acquisition: Acquisition) -> None:
    if shape[-3:] != acquisition.data_shape:
        remedy = "Give that acquisition's data, or say what yours is: in a geometry file, or as `acquisition`."
        if sorted(shape[-3:]) == sorted(acquisition.data_shape):
            remedy = "They seem transposed: put their axes in that order."
        raise BpdiffError(
            f"The data have shape {shape}, and {acquisition} records (frequency, receiver, source) = "
            f"{acquisition.data_shape}. {remedy}"
        )


def complex_data(data: ArrayLike, acquisition: Acquisition) -> np.ndarray:
    """`data` checked to be complex and of the acquisition's shape. The hidden entries of a masked array become NaN."""
    values = np.ma.filled(np.ma.asarray(data), np.nan) if np.iscomplexobj(data) else np.asarray(data)
    require_data_shape(values.shape, acquisition)
    if not np.iscomplexobj(values):
        raise BpdiffError(
            f"The data are real, of type {values.dtype}. Give the complex scattered field: moduli without their phase "
            "are not enough."
        )
    return values


def lacks_phase(values: np.ndarray) -> bool:
    """Whether all non-zero values are real and positive, as moduli are. No wave has one phase at all antennas."""
    heard = values[np.isfinite(values) & (values != 0)]
    return heard.size > 1 and not heard.imag.any() and bool((heard.real > 0).all())


def require_phase(values: np.ndarray, what: str) -> None:
    if lacks_phase(values):
        raise BpdiffError(_WITHOUT_PHASE.format(what))
