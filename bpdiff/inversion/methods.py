"""The methods by name, on a batch in memory or on a stream to a file."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bpdiff import files
from bpdiff.data.measurements import Measurements
from bpdiff.errors import BpdiffError, require_choice
from bpdiff.inversion.fwi import fwi
from bpdiff.inversion.linear import fbp, least_squares
from bpdiff.inversion.reconstruction import Reconstruction
from bpdiff.metrics.pointwise import relative_misfit
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, checked_data
from bpdiff.physics.forward import simulate
from bpdiff.progress import progress_bar, say, ticker

METHODS = {"fbp": fbp, "least_squares": least_squares, "fwi": fwi}


def invert(data: ArrayLike, acquisition: Acquisition | None = None, *, method: str) -> Reconstruction:
    """One estimate of each medium from data (..., frequency, receiver, source), without a trained model.

    `method` is "fbp", "least_squares" or "fwi". The acquisition is the paper's by default.
    """
    return _invert(data, acquisition or Acquisition(), method, lambda: None)


def _invert(data: ArrayLike, acquisition: Acquisition, method: str, tick: Callable[[], None]) -> Reconstruction:
    require_choice("method", method, METHODS)
    values = checked_data(data, acquisition)
    if not values.size:
        raise BpdiffError("The data hold no medium. Give at least one.")
    batch, n = values.shape[:-3], acquisition.grid_size
    media, converged, reports = zip(
        *(METHODS[method](values[i], acquisition, tick) for i in np.ndindex(batch)), strict=True
    )
    eta = np.array(media, np.float32).reshape(*batch, n, n)
    misfit = relative_misfit(simulate(np.maximum(eta, LOWEST_CONTRAST), acquisition), values)
    return Reconstruction(eta, misfit, np.reshape(converged, batch), reports, acquisition)


def write_reconstructions(path: Path, measurements: Measurements, method: str, keep: int) -> list[Reconstruction]:
    """Writes reconstruction.h5, reporting on each medium, and returns the first `keep` results."""
    require_choice("method", method, METHODS)
    acquisition, kept = measurements.acquisition, []
    records = {"acquisition": dataclasses.asdict(acquisition), "method": method, "data": measurements.name}
    bar = progress_bar("Inverting", measurements.count, "media")
    with files.write_hdf5(path, "reconstruction", **records) as file, bar:
        file["x"] = file["y"] = acquisition.coordinates
        for row in measurements.chunks(1):
            result = _invert(measurements.data(row), acquisition, method, ticker(bar))
            arrays = {"eta": result.eta, "misfit": result.misfit, "converged": result.converged}
            files.write_rows(file, measurements.count, row, arrays)
            say(f"Medium {row.start}: {result.reports[0]}; misfit {', '.join(f'{m:.2%}' for m in result.misfit[0])}")
            kept += [result][: max(keep - row.start, 0)]
            bar.update()
    return kept
