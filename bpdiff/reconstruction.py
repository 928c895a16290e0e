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
from bpdiff.errors import BpdiffError
from bpdiff.estimators import Inversion, inversion_named
from bpdiff.inversion.noise import checked_std
from bpdiff.inversion.optimisers.stopping import POOR_FIT
from bpdiff.inversion.request import Callback, Request, SelfCalibrate
from bpdiff.inversion.result import (
    Fault,
    Findings,
    Gains,
    Residual,
    absorptions,
    as_taken,
    at_found_speeds,
    chi_square,
    densities,
    gains_of,
    judged_residual,
    predicted,
    stored_gains,
    stored_polarisations,
    telling_density,
    warnings_of,
)
from bpdiff.inversion.settings import InversionSettings
from bpdiff.metrics.pointwise import relative_misfit
from bpdiff.physics.acquisition import Acquisition, measured
from bpdiff.physics.inputs import checked_image, with_gaps
from bpdiff.physics.quantities import Properties, physical_arrays
from bpdiff.progress import progress_bar, search_progress, ticker
from bpdiff.regularisers import as_penalty
from bpdiff.typing import Data, Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(Properties):
    """The result of `invert`.

    Attributes:
        eta: the real part of the contrast, (..., y, x).
        misfit: ‖predicted − data‖ / ‖data‖, (..., frequency), with the absorption and the rig that were found. It
            counts all data alike, wild ones too.
        converged: whether the method met its own stopping rule, which does not prove the medium right.
        reports: how it stopped and what else it found, in one line a medium.
        acquisition: of the data. If it stated no polarisation, it has the one that was taken.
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

    @property
    def tells_density(self) -> Bool[np.ndarray, "*batch"]:
        """Whether the method and the data could tell a density from η, (...). Transmission alone cannot."""
        return telling_density(self.findings, self.eta.shape[:-2])

    def _parts(self) -> tuple[np.ndarray, np.ndarray, list[Acquisition]]:
        return self.eta, self.absorption, at_found_speeds(self.acquisition, self.gains)

    @functools.cached_property
    def gains(self) -> Gains:
        """What self-calibration found."""
        return gains_of(self.findings, self.acquisition, self.eta.shape[:-2])

    @property
    def faults(self) -> tuple[tuple[Fault, ...], ...]:
        """For each medium, as in `reports`: the antennas that are noisy, dead, inverted or exchanged."""
        return tuple(found.faults for found in self.findings)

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

    @functools.cached_property
    def trusted(self) -> Bool[np.ndarray, "*batch"]:
        """Whether the fit converged, explains the data, and gave no warning that doubts the image, (...)."""
        each = [
            not found.doubts and (found.noise is not None or self._judged(at).unexplained <= POOR_FIT)
            for at, found in enumerate(self.findings)
        ]
        return np.asarray(self.converged & np.reshape(each, self.converged.shape))

    @property
    def _residual(self) -> Data:
        if self.residual is None:
            raise BpdiffError("This reconstruction holds no data, so it has no residual. Use one that `invert` gave.")
        return self.residual

    def _judged(self, index: int) -> Residual:
        shape = (-1, *self.acquisition.data_shape)
        residual, data = self._residual.reshape(shape)[index], np.asarray(self.data).reshape(shape)[index]
        return judged_residual(data - residual, data, self.acquisition)

    def plot_residual(self, *, index: int = 0, ax: Any = None) -> "Figure":
        """|residual| over the usual noise for each pair of the medium `index`, at up to six frequencies.

        Noise looks like static. A faulty antenna shows as a line, and an error of the model as a pattern.
        """
        from bpdiff.plots.residual import plot_residual

        residual, std = (part.reshape(-1, *self.acquisition.data_shape)[index] for part in (self._residual, self.noise))
        return plot_residual(residual, std, self.acquisition, ax)

    def plot(self, truth: ArrayLike | None = None, *, index: int = 0, ax: Any = None) -> "Figure":
        """The medium `index`, with the truth and the error if it is given. The panels take the place of `ax`."""
        from bpdiff.plots.images import plot_estimate, plot_shape, select

        if truth is None and self.findings and not self.findings[index].has_scale:
            return plot_shape(select(self.eta, index), self.acquisition, ax)
        known = None if truth is None else select(checked_image(truth, self.acquisition), index)
        acquisition = at_found_speeds(self.acquisition, self.gains)[index]
        eta, absorption, density = (select(images, index) for images in (self.eta, self.absorption, self.density))
        return plot_estimate(eta, known, acquisition, ax, absorption, density)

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
    density: bool | None = None,
    self_calibrate: SelfCalibrate = None,
    background: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    regulariser: Any = None,
    callback: Callback | None = None,
    settings: InversionSettings | None = None,
) -> Reconstruction:
    """One estimate of each medium, without a trained model.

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
        request = dataclasses.replace(request, noise=checked_std(noise, values.shape, acquisition))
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
    batch, n, flat = data.shape[:-3], acquisition.grid_size, data.reshape(-1, *acquisition.data_shape)
    estimates = inversion.estimate_each(flat, acquisition, request.for_each(flat), progress)
    eta = np.array([estimate.eta for estimate in estimates], np.float32).reshape(*batch, n, n)
    converged = np.reshape([estimate.converged for estimate in estimates], batch)
    findings = tuple(estimate.findings for estimate in estimates)
    prediction = measured(acquisition) * predicted(eta, findings, acquisition)
    for warning in warnings_of(findings, first_index):
        warnings.warn(warning, stacklevel=3)
    reports = tuple("; ".join((estimate.report, *estimate.findings.notes)) for estimate in estimates)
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
        first = rows.start if measurements.count > 1 else None
        result = _invert(*with_gaps(data, acquisition), inversion, request, ticker(bar), first)
        names = ("eta", "absorption", "density", "tells_density", "misfit", "converged")
        arrays = {name: getattr(result, name) for name in names}
        if all(found.noise is not None for found in result.findings):
            arrays |= {
                "noise": result.noise.astype(np.float32),
                "chi_square": result.chi_square,
                "trusted": result.trusted,
            }
        arrays |= physical_arrays(result) | stored_polarisations(result.findings)
        lines = [
            [f"Medium {row}: {report}; misfit {', '.join(f'{share:.2%}' for share in misfit)}"]
            for row, report, misfit in zip(rows, result.reports, result.misfit, strict=True)
        ]
        return Finished(arrays | stored_gains(result.gains), lines, lambda at: result.plot(truths[rows[at]], index=at))

    with progress_bar("Inverting", measurements.count, "media") as bar:
        batch.write(measurements, work, resources.core_count() if inversion.one_medium_a_core else 1, bar)
