"""`invert` and its result, with the picture and the file that `inversion/` itself knows nothing of."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bpdiff import resources
from bpdiff.batch import Batch, Finished
from bpdiff.data.measurements import Measurements
from bpdiff.inversion.findings import (
    Findings,
    Gains,
    absorptions,
    at_found_speeds,
    doubts,
    gains_of,
    predicted,
    stored_gains,
)
from bpdiff.inversion.methods import Inversion, inversion_named
from bpdiff.inversion.mistakes import POOR_FIT, poor_fit
from bpdiff.inversion.request import Request, SelfCalibrate
from bpdiff.metrics.pointwise import relative_misfit
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.inputs import checked_image, with_gaps
from bpdiff.physics.noise import unexplained_share
from bpdiff.physics.quantities import Properties, physical_arrays
from bpdiff.progress import progress_bar, search_progress, ticker
from bpdiff.typing import Data, Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(Properties):
    """The result of `invert`.

    Attributes:
        eta: the real part of the contrast, (..., y, x).
        misfit: ‖predicted − data‖ / ‖data‖, (..., frequency), with the absorption and the gains that were found.
        converged: whether the method met its own stopping rule, which does not prove the medium right.
        reports: how it stopped and what else it found, in one line a medium.
        acquisition: of the data.
        permittivity: (..., y, x), as are `conductivity` in S/m and `sound_speed` in m/s. A result has the first two
            for microwaves and the third for sound, if its acquisition is in physical units.
    """

    eta: Float[np.ndarray, "*batch y x"]
    misfit: Float[np.ndarray, "*batch frequency"]
    converged: Bool[np.ndarray, "*batch"]
    reports: tuple[str, ...]
    acquisition: Acquisition
    findings: tuple[Findings, ...] = ()  # of each medium; none stand for nothing found

    @functools.cached_property
    def absorption(self) -> Float[np.ndarray, "*batch y x"]:
        """Im η at the lowest frequency, (..., y, x), with the sign that makes it positive for more loss.

        It is 0 where it was neither estimated nor given, and below 0 in a material less lossy than the background.
        """
        return absorptions(self.findings, self.eta.shape)

    def _parts(self) -> tuple[np.ndarray, np.ndarray, list[Acquisition]]:
        return self.eta, self.absorption, at_found_speeds(self.acquisition, self.gains)

    @functools.cached_property
    def gains(self) -> Gains:
        """What self-calibration found."""
        return gains_of(self.findings, self.acquisition, self.eta.shape[:-2])

    def plot(self, truth: ArrayLike | None = None, *, index: int = 0, ax: Any = None) -> "Figure":
        """The medium `index`, with the truth and the error if it is given. The panels take the place of `ax`."""
        from bpdiff.plots.images import plot_estimate, plot_shape, select

        if truth is None and self.findings and not self.findings[index].has_scale:
            return plot_shape(select(self.eta, index), self.acquisition, ax)
        known = None if truth is None else select(checked_image(truth, self.acquisition), index)
        acquisition = at_found_speeds(self.acquisition, self.gains)[index]
        return plot_estimate(select(self.eta, index), known, acquisition, ax, select(self.absorption, index))

    def __repr__(self) -> str:
        done = f"{self.converged.sum()} of {self.converged.size} converged"
        return f"Reconstruction(shape {self.eta.shape}, mean misfit {self.misfit.mean():.2%}, {done})"


def invert(
    data: ArrayLike,
    acquisition: Acquisition | None = None,
    *,
    method: str,
    bounds: Sequence[float | None] | None = None,
    absorption: bool | None = None,
    self_calibrate: SelfCalibrate = None,
    background: ArrayLike | None = None,
) -> Reconstruction:
    """One estimate of each medium, without a trained model.

    Args:
        data: the complex scattered field, (..., frequency, receiver, source). NaN marks an unmeasured pair.
        acquisition: the paper's by default.
        method: "gauss_newton", the most accurate; "fwi", L-BFGS on the paper's equation 7; or, for weak media, the
            linear "fbp" (equation 18) and "least_squares" (equation 14).
        bounds: the lowest and the highest Re η, such as (0, None). Only "gauss_newton" takes them.
        absorption: whether to estimate Im η too, for "gauss_newton" and "fwi". By default, where the data call for it.
        self_calibrate: whether to estimate the rig's errors, for "gauss_newton". By default, those that the data call
            for. With True the gains always are. Or name exactly those to estimate: "gains" (of each frequency),
            "antennas" (and of each antenna), "radius" or "speed", and "centre".
        background: a known medium (y, x), for "gauss_newton" and "fwi". It is the start, only the change from it is
            penalised, and the result includes it. The data are still the total field less that of empty space.
    """
    values, acquisition = with_gaps(data, acquisition or Acquisition())
    request = Request.of(acquisition, absorption, self_calibrate, background, bounds)
    with search_progress() as progress:
        return _invert(values, acquisition, inversion_named(method, request), request, progress)


def _invert(
    data: Data,
    acquisition: Acquisition,
    inversion: Inversion,
    request: Request,
    progress: Progress,
    first_index: int | None = None,
) -> Reconstruction:
    batch, n = data.shape[:-3], acquisition.grid_size
    estimates = inversion.estimate_each(data.reshape(-1, *acquisition.data_shape), acquisition, request, progress)
    eta = np.array([estimate.eta for estimate in estimates], np.float32).reshape(*batch, n, n)
    converged = np.reshape([estimate.converged for estimate in estimates], batch)
    findings = tuple(estimate.findings for estimate in estimates)
    prediction = predicted(eta, findings, acquisition)
    for doubt in doubts(findings, first_index):
        warnings.warn(doubt, stacklevel=3)
    if inversion.fits_to_noise or not converged.all():
        shares = unexplained_share(prediction, data, acquisition).ravel()
        if (share := np.where([found.names_cause for found in findings], 0, shares).max()) > POOR_FIT:
            warnings.warn(poor_fit(share), stacklevel=3)
    reports = tuple("; ".join((estimate.report, *estimate.findings.notes)) for estimate in estimates)
    return Reconstruction(eta, relative_misfit(prediction, data), converged, reports, acquisition, findings)


def write_reconstructions(
    path: Path, measurements: Measurements, method: str, request: Request, pictures: Sequence[Path]
) -> None:
    """Writes reconstruction.h5 and `pictures` of the first media, and reports on each medium."""
    inversion, acquisition = inversion_named(method, request), measurements.acquisition
    truths = measurements.first_media(len(pictures))
    records = {"acquisition": dataclasses.asdict(acquisition), "method": method, "data": measurements.name}
    shared = {"x": acquisition.x, "y": acquisition.y} | request.arrays()
    batch = Batch(path, "reconstruction", records | request.record(), shared, pictures)

    def work(rows: range, data: Data) -> Finished:
        first = rows.start if measurements.count > 1 else None
        result = _invert(*with_gaps(data, acquisition), inversion, request, ticker(bar), first)
        arrays = {name: getattr(result, name) for name in ("eta", "absorption", "misfit", "converged")}
        arrays |= physical_arrays(result)
        lines = [
            [f"Medium {row}: {report}; misfit {', '.join(f'{share:.2%}' for share in misfit)}"]
            for row, report, misfit in zip(rows, result.reports, result.misfit, strict=True)
        ]
        return Finished(arrays | stored_gains(result.gains), lines, lambda at: result.plot(truths[rows[at]], index=at))

    with progress_bar("Inverting", measurements.count, "media") as bar:
        batch.write(measurements, work, resources.core_count() if inversion.one_medium_a_core else 1, bar)
