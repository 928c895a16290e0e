"""`invert` and its result, with the picture and the file that `inversion/` itself knows nothing of."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bpdiff import resources
from bpdiff.errors import BpdiffError
from bpdiff.inverse.estimators import Inversion, inversion_named
from bpdiff.inverse.fit import (
    NOTHING_FOUND,
    Findings,
    Residual,
    absorptions,
    as_taken,
    at_found_speeds,
    chi_square,
    densities,
    judged_residual,
    predicted,
    stored_decisions,
    stored_gains,
)
from bpdiff.inverse.noise import checked_std
from bpdiff.inverse.request import Callback, Request, SelfCalibrate
from bpdiff.inverse.result import Doubts, Result, announce
from bpdiff.inverse.settings import InversionSettings
from bpdiff.io.measurements import Measurements
from bpdiff.io.result_file import Batch, Finished
from bpdiff.metrics.pointwise import relative_misfit
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.inputs import checked_image, with_gaps
from bpdiff.physics.quantities import physical_arrays
from bpdiff.progress import progress_bar, search_progress, ticker
from bpdiff.regularisers import as_penalty
from bpdiff.typing import Data, Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(Result):
    """The result of `invert`.

    Attributes:
        eta: the real part of the contrast, (..., y, x).
        misfit: ‖predicted − data‖ / ‖data‖, (..., frequency), with the absorption and the rig that were found. It
            counts all data alike, wild ones too.
        converged: whether the method met its own stopping rule, which does not prove the medium right.
        reports: how it stopped, what the data decided and what else it found, in one line a medium.
        warnings: the reasons not to trust the result. In a batch, each starts with the numbers of its media.
        trusted: whether a medium has no warning, (...).
        gains: what self-calibration found.
        faults: for each medium, the antennas that are noisy, dead, inverted or exchanged. The image allows for them.
        tells_density: whether the method and the data could tell a density from η, (...).
        acquisition: of the data, with the polarisation and the time convention that they decided on.
        residual: data − predicted, (..., frequency, receiver, source), and 0 for the pairs that are not measured.
        data: those that were inverted, likewise.
        permittivity: (..., y, x), as are `conductivity` in S/m and `sound_speed` in m/s. A result has the first two
            for microwaves and the third for sound, if its acquisition is in physical units.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> eta = np.pad(np.full((6, 6), 0.3), 5)
        >>> result = bpdiff.invert(bpdiff.add_noise(bpdiff.simulate(eta, ring), 0.05), ring, method="gauss_newton")
        >>> print(f"{result.eta[5:11, 5:11].mean():.1f} {result.chi_square:.0f} {result.trusted}")
        0.3 1 True
    """

    eta: Float[np.ndarray, "*batch y x"]
    misfit: Float[np.ndarray, "*batch frequency"]
    converged: Bool[np.ndarray, "*batch"]
    reports: tuple[str, ...]
    acquisition: Acquisition
    findings: tuple[Findings, ...] = ()  # of each medium; none stand for nothing found
    residual: Data | None = None
    data: Data | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, which count the media."""
        return self.eta.shape[:-2]

    @property
    def doubts(self) -> Doubts:
        """The `warnings` of each medium by itself, in the order of a flattened batch."""
        return [found.doubts for found in self.findings or [NOTHING_FOUND] * self.converged.size]

    @functools.cached_property
    def absorption(self) -> Float[np.ndarray, "*batch y x"]:
        """Im η at the lowest frequency, (..., y, x), with the sign that makes it positive for more loss.

        It is 0 where it was neither estimated nor given, and below 0 in a material less lossy than the background.
        """
        return absorptions(self.findings, self.eta.shape)

    @functools.cached_property
    def density(self) -> Float[np.ndarray, "*batch y x"]:
        """ρ, relative to the background's, (..., y, x). It is 1 where it was not estimated."""
        return densities(self.findings, self.eta.shape)

    def _parts(self) -> tuple[np.ndarray, np.ndarray, list[Acquisition]]:
        return self.eta, self.absorption, at_found_speeds(self.acquisition, self.gains)

    @functools.cached_property
    def noise(self) -> Float[np.ndarray, "*batch frequency receiver source"]:
        """√E|n|² of each datum: the one that was given, or else an estimate that includes the solver's error.

        It is higher for an antenna that was found to be noisy, and infinite for a datum set aside or not measured.
        """
        each = [self._judged(at).std if found.noise is None else found.noise for at, found in enumerate(self.findings)]
        return np.reshape(each, self._residual.shape)

    @functools.cached_property
    def chi_square(self) -> Float[np.ndarray, "*batch"]:
        """The mean of |residual / noise|², (...). It is about 1 where noise accounts for the residual."""
        return chi_square(self._residual, self.noise)

    @property
    def _residual(self) -> Data:
        if self.residual is None:
            raise BpdiffError("This reconstruction holds no data, so it has no residual. Use one that `invert` gave.")
        return self.residual

    def _judged(self, index: int) -> Residual:
        shape = (-1, *self.acquisition.data_shape)
        residual, data = self._residual.reshape(shape)[index], np.asarray(self.data).reshape(shape)[index]
        return judged_residual(data - residual, data, self.acquisition, self.findings[index])

    def plot_residual(self, *, index: int = 0, ax: Any = None) -> "Figure":
        """|residual| over the usual noise for each pair of the medium `index`, at up to six frequencies.

        Noise looks like static. A faulty antenna shows as a line, and an error of the model as a pattern.
        """
        from bpdiff.plots.residual import plot_residual

        residual, std = (part.reshape(-1, *self.acquisition.data_shape)[index] for part in (self._residual, self.noise))
        found = self.findings[index]
        return plot_residual(
            found.reading.of(residual), found.reading.of(std), found.acquisition or self.acquisition, ax
        )

    def plot(self, truth: ArrayLike | None = None, *, index: int = 0, ax: Any = None) -> "Figure":
        """The medium `index`, with its verdict, and the truth and the error if it is given. It replaces `ax`."""
        from bpdiff.plots.images import plot_estimate, plot_shape, select

        if truth is None and self.findings and not self.findings[index].has_scale:
            return plot_shape(select(self.eta, index), self.acquisition, ax, self.doubts[index])
        known = None if truth is None else select(checked_image(truth, self.acquisition), index)
        acquisition = at_found_speeds(self.acquisition, self.gains)[index]
        eta, absorption, density = (select(images, index) for images in (self.eta, self.absorption, self.density))
        return plot_estimate(eta, known, acquisition, ax, absorption, density, self.doubts[index])

    def __repr__(self) -> str:
        done = f"{self.trusted.sum()} of {self.trusted.size} trusted"
        return f"Reconstruction(shape {self.eta.shape}, mean misfit {self.misfit.mean():.2%}, {done})"


def invert(
    data: ArrayLike,
    acquisition: Acquisition | None = None,
    *,
    method: str,
    bounds: Sequence[float | None] | None = None,
    absorption: bool | None = None,
    density: bool | None = None,
    self_calibrate: SelfCalibrate = None,
    background: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    regulariser: Any = None,
    callback: Callback | None = None,
    settings: InversionSettings | None = None,
) -> Reconstruction:
    """One estimate of each medium, without a trained model.

    Where the acquisition leaves the time convention or the polarisation unstated, the data decide, and so they do on
    the order of sources and receivers. What was decided or mended is in `reports`, and is logged by the logger
    "bpdiff". Data that decisively contradict a stated convention raise `BpdiffError`.

    Args:
        data: the complex scattered field, (..., frequency, receiver, source). NaN marks an unmeasured pair.
        acquisition: the paper's by default.
        method: "gauss_newton", the most accurate; "fwi", L-BFGS on the paper's equation 7; or, for weak media, the
            linear "fbp" (equation 18) and "least_squares" (equation 14).
        bounds: the lowest and the highest Re η, such as (0, None). Only "gauss_newton" takes them.
        absorption: whether to estimate Im η too, for "gauss_newton" and "fwi". By default, where the data call for it.
        density: whether to estimate the density too, likewise. It is for sound.
        self_calibrate: whether to estimate the rig's errors, for "gauss_newton". By default, those that the data call
            for. With True the gains always are. Or name exactly those to estimate: "gains" (of each frequency),
            "antennas" (and of each antenna), "radius" or "speed", and "centre".
        background: a known medium (y, x), for "gauss_newton" and "fwi". It is the start, only the change from it is
            penalised, and the result includes it. The data are still the total field less that of empty space.
        noise: √E|n|², broadcast to the data, and infinite to set a datum aside. By default it is estimated for each
            frequency. Either way it is raised for noisy antennas, and wild values are set aside. This and the next
            three are for "gauss_newton".
        regulariser: `regularisers.TotalVariation()` by default, a model of `DiffusionPrior`, or any object with
            `prox(image, step)`.
        callback: is given an `InversionProgress` before each step on the whole grid, also under hypotheses that are
            only tried. If it returns True, the medium that it saw is the result, and is not trusted.
        settings: `InversionSettings()` by default.

    Examples:
        >>> ring, eta = bpdiff.Acquisition(grid_size=24, frequencies=(1, 2)), np.pad(np.full((8, 8), 0.3), 8)
        >>> result = bpdiff.invert(bpdiff.add_noise(bpdiff.simulate(eta, ring), 0.05), ring, method="gauss_newton")
        >>> f"{result.eta[12, 12]:.1f} {result.chi_square:.0f} {result.trusted}"
        '0.3 1 True'
    """
    values, acquisition = with_gaps(data, acquisition or Acquisition())
    request = Request.of(acquisition, absorption, self_calibrate, background, bounds, density)
    request = request.with_parts(None if regulariser is None else as_penalty(regulariser), callback, settings)
    if noise is not None:
        request = dataclasses.replace(request, noise=checked_std(noise, values, acquisition))
    with search_progress() as progress:
        result = _invert(values, acquisition, inversion_named(method, request), request, progress)
    announce(result)
    return result


def _invert(
    data: Data, acquisition: Acquisition, inversion: Inversion, request: Request, progress: Progress
) -> Reconstruction:
    batch, n, flat = data.shape[:-3], acquisition.grid_size, data.reshape(-1, *acquisition.data_shape)
    estimates = inversion.estimate_each(flat, acquisition, request.for_each(flat), progress)
    eta = np.array([estimate.eta for estimate in estimates], np.float32).reshape(*batch, n, n)
    converged = np.reshape([estimate.converged for estimate in estimates], batch)
    findings = tuple(estimate.findings for estimate in estimates)
    prediction = predicted(eta, findings, acquisition)
    reports = tuple("; ".join((found.report, *found.notes)) for found in findings)
    misfit = relative_misfit(prediction, data)
    return Reconstruction(
        eta, misfit, converged, reports, as_taken(acquisition, findings), findings, data - prediction, data
    )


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
        result = _invert(data, acquisition, inversion, request.after(rows.start), ticker(bar))
        names = ("eta", "absorption", "density", "tells_density", "misfit", "converged", "chi_square")
        arrays = {name: getattr(result, name) for name in names} | {"noise": result.noise.astype(np.float32)}
        arrays |= physical_arrays(result) | stored_decisions(result.findings)
        lines = [
            [f"Medium {row}: {report}; misfit {', '.join(f'{share:.2%}' for share in misfit)}"]
            for row, report, misfit in zip(rows, result.reports, result.misfit, strict=True)
        ]
        arrays |= stored_gains(result.gains)
        return Finished(
            arrays, result.reports, result.doubts, lines, lambda at: result.plot(truths[rows[at]], index=at)
        )

    with progress_bar("Inverting", measurements.count, "media") as bar:
        batch.write(measurements, work, resources.core_count() if inversion.one_medium_a_core else 1, bar)
