"""The methods by name, on a batch in memory or on a stream to a file."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bpdiff import files, resources
from bpdiff.data.measurements import Measurements
from bpdiff.errors import BpdiffError, require_choice
from bpdiff.inversion.fwi import fwi
from bpdiff.inversion.gauss_newton import gauss_newton
from bpdiff.inversion.linear import fbp, least_squares
from bpdiff.inversion.mistakes import POOR_FIT, poor_fit
from bpdiff.inversion.reconstruction import Estimate, Reconstruction
from bpdiff.metrics.pointwise import relative_misfit
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, checked_data
from bpdiff.physics.forward import simulate
from bpdiff.physics.noise import unexplained_share
from bpdiff.physics.threads import in_parallel
from bpdiff.progress import progress_bar, say, ticker

METHODS: dict[str, Callable[..., Estimate]] = {
    "fbp": fbp,
    "least_squares": least_squares,
    "fwi": fwi,
    "gauss_newton": gauss_newton,
}
Bounds = Sequence[float] | None


def invert(
    data: ArrayLike, acquisition: Acquisition | None = None, *, method: str, bounds: Bounds = None
) -> Reconstruction:
    """One estimate of each medium from data (..., frequency, receiver, source), without a trained model.

    `method` is "gauss_newton", the most accurate, or "fbp", "least_squares" or "fwi". The first takes `bounds` on η,
    such as (0, inf). The acquisition is the paper's by default.
    """
    return _invert(data, acquisition or Acquisition(), method, bounds, lambda: None)


def _invert(
    data: ArrayLike, acquisition: Acquisition, method: str, bounds: Bounds, tick: Callable[[], None]
) -> Reconstruction:
    solve = functools.partial(_solver(method, bounds), acquisition=acquisition, tick=tick)
    values = checked_data(data, acquisition)
    if not values.size:
        raise BpdiffError("The data hold no medium. Give at least one.")
    batch, n, flat = values.shape[:-3], acquisition.grid_size, values.reshape(-1, *acquisition.data_shape)
    # The other methods share out the work on one medium among the cores themselves.
    media, converged, reports = zip(*(in_parallel if method == "gauss_newton" else map)(solve, flat), strict=True)
    eta = np.array(media, np.float32).reshape(*batch, n, n)
    predicted = simulate(np.maximum(eta, LOWEST_CONTRAST), acquisition)
    if method == "gauss_newton" and (share := unexplained_share(predicted, values, acquisition).max()) > POOR_FIT:
        warnings.warn(poor_fit(share), stacklevel=3)
    return Reconstruction(eta, relative_misfit(predicted, values), np.reshape(converged, batch), reports, acquisition)


def _solver(method: str, bounds: Bounds) -> Callable[..., Estimate]:
    require_choice("method", method, METHODS)
    if bounds is None:
        return METHODS[method]
    if method != "gauss_newton":
        raise BpdiffError(f"The method {method} takes no bounds. Leave them out, or use gauss_newton.")
    if np.shape(bounds) != (2,) or not (bounds[0] <= 0 <= bounds[1] and bounds[0] < bounds[1]):
        raise BpdiffError(f"The bounds are {bounds}. Give the lowest and the highest η, with the background 0 between.")
    return functools.partial(gauss_newton, bounds=(max(float(bounds[0]), LOWEST_CONTRAST), float(bounds[1])))


def write_reconstructions(
    path: Path, measurements: Measurements, method: str, bounds: Bounds, keep: int
) -> list[tuple[Reconstruction, int]]:
    """Writes reconstruction.h5, reporting on each medium, and returns where the first `keep` results stand."""
    _solver(method, bounds)
    acquisition, kept = measurements.acquisition, []
    records: dict[str, Any] = {
        "acquisition": dataclasses.asdict(acquisition),
        "method": method,
        "data": measurements.name,
    }
    records["bounds"] = bounds and [bound if np.isfinite(bound) else None for bound in bounds]
    bar = progress_bar("Inverting", measurements.count, "media")
    with files.write_hdf5(path, "reconstruction", **records) as file, bar:
        file["x"] = file["y"] = acquisition.coordinates
        for rows in measurements.chunks(resources.core_count() if method == "gauss_newton" else 1):
            result = _invert(measurements.data(rows), acquisition, method, bounds, ticker(bar))
            arrays = {"eta": result.eta, "misfit": result.misfit, "converged": result.converged}
            files.write_rows(file, measurements.count, rows, arrays)
            for row, report, misfit in zip(rows, result.reports, result.misfit, strict=True):
                say(f"Medium {row}: {report}; misfit {', '.join(f'{share:.2%}' for share in misfit)}")
            kept += [(result, row - rows.start) for row in rows if row < keep]
            bar.update(len(rows))
    return kept
