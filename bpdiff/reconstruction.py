"""`invert` and its result, with the picture and the file that `inversion/` itself knows nothing of."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bpdiff import files, resources
from bpdiff.data.measurements import Measurements
from bpdiff.inversion.methods import Bounds, Inversion, inversion_named
from bpdiff.inversion.mistakes import POOR_FIT, poor_fit
from bpdiff.metrics.pointwise import relative_misfit
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, checked_shape, with_gaps
from bpdiff.physics.forward import simulate
from bpdiff.physics.noise import unexplained_share
from bpdiff.progress import progress_bar, say, ticker

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """The result of `invert`.

    `misfit` is ‖simulate(eta) − data‖ / ‖data‖. `converged` says whether the method met its own stopping rule, which
    does not prove the medium right, and `reports` says how it stopped, in one line a medium.
    """

    eta: Float[np.ndarray, "*batch y x"]
    misfit: Float[np.ndarray, "*batch frequency"]
    converged: Bool[np.ndarray, "*batch"]
    reports: tuple[str, ...]
    acquisition: Acquisition

    def plot(self, truth: ArrayLike | None = None, *, index: int = 0, ax: Any = None) -> "Figure":
        """The medium `index`, with the truth and the error if it is given. The panels take the place of `ax`."""
        from bpdiff.plots.images import plot_estimate, select

        known = None if truth is None else select(checked_shape(truth, self.acquisition), index)
        return plot_estimate(select(self.eta, index), known, self.acquisition, ax)

    def __repr__(self) -> str:
        done = f"{self.converged.sum()} of {self.converged.size} converged"
        return f"Reconstruction(shape {self.eta.shape}, mean misfit {self.misfit.mean():.2%}, {done})"


def invert(
    data: ArrayLike, acquisition: Acquisition | None = None, *, method: str, bounds: Bounds = None
) -> Reconstruction:
    """One estimate of each medium, without a trained model.

    Args:
        data: the complex scattered field, (..., frequency, receiver, source). NaN marks an unmeasured pair.
        acquisition: the paper's by default.
        method: "gauss_newton", the most accurate; "fwi", L-BFGS on the paper's equation 7; or, for weak media, the
            linear "fbp" (equation 18) and "least_squares" (equation 14).
        bounds: the lowest and the highest η, such as (0, inf). Only "gauss_newton" takes them.
    """
    return _invert(data, acquisition or Acquisition(), inversion_named(method, bounds), lambda: None)


def _invert(
    data: ArrayLike, acquisition: Acquisition, inversion: Inversion, tick: Callable[[], None]
) -> Reconstruction:
    values, acquisition = with_gaps(data, acquisition)
    batch, n = values.shape[:-3], acquisition.grid_size
    estimates = inversion.estimate_each(values.reshape(-1, *acquisition.data_shape), acquisition, tick)
    eta = np.array([estimate.eta for estimate in estimates], np.float32).reshape(*batch, n, n)
    converged = np.reshape([estimate.converged for estimate in estimates], batch)
    predicted = simulate(np.maximum(eta, LOWEST_CONTRAST), acquisition)
    is_suspect = inversion.fits_to_noise or not converged.all()
    if is_suspect and (share := unexplained_share(predicted, values, acquisition).max()) > POOR_FIT:
        warnings.warn(poor_fit(share), stacklevel=3)
    reports = tuple(estimate.report for estimate in estimates)
    return Reconstruction(eta, relative_misfit(predicted, values), converged, reports, acquisition)


def write_reconstructions(
    path: Path, measurements: Measurements, method: str, bounds: Bounds, keep: int
) -> list[tuple[Reconstruction, int]]:
    """Writes reconstruction.h5, reporting on each medium, and returns where the first `keep` results stand."""
    inversion = inversion_named(method, bounds)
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
        for rows in measurements.chunks(resources.core_count() if inversion.one_medium_a_core else 1):
            result = _invert(measurements.data(rows), acquisition, inversion, ticker(bar))
            arrays = {"eta": result.eta, "misfit": result.misfit, "converged": result.converged}
            files.write_rows(file, measurements.count, rows, arrays)
            for row, report, misfit in zip(rows, result.reports, result.misfit, strict=True):
                say(f"Medium {row}: {report}; misfit {', '.join(f'{share:.2%}' for share in misfit)}")
            kept += [(result, row - rows.start) for row in rows if row < keep]
            bar.update(len(rows))
    return kept
