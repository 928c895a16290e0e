"""`invert`: from a user's data and options to a `Reconstruction`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from numpy.typing import ArrayLike

from bpdiff.errors import choice
from bpdiff.inverse.baselines import selection as baselines
from bpdiff.inverse.fit import Fit
from bpdiff.inverse.reconstruction import Reconstruction
from bpdiff.inverse.regularisers.public import as_penalty
from bpdiff.inverse.request import Callback, Request, SelfCalibrate
from bpdiff.inverse.result import announce
from bpdiff.inverse.selection.decision import Selector
from bpdiff.inverse.selection.loop import select
from bpdiff.inverse.settings import InversionSettings
from bpdiff.inverse.verdict.report import fit_and_judge
from bpdiff.physics.acquisition import Acquisition, is_volume
from bpdiff.physics.green.free_space import media_at_once
from bpdiff.physics.inputs import with_gaps
from bpdiff.physics.intensities import Intensities
from bpdiff.physics.reference import relative_to_empty_rig
from bpdiff.physics.threads import in_parallel
from bpdiff.progress import search_progress
from bpdiff.typing import Data, Progress

Kept = TypeVar("Kept")


class Inversion(NamedTuple):
    """A method of `invert`."""

    selector: Selector
    arguments: tuple[str, ...] = ()  # the optional arguments of `invert` that it supports


_OF_MEDIUM, _OWN_PARTS = ("absorption", "density", "background"), ("noise", "regulariser", "callback", "settings")
GAUSS_NEWTON = Inversion(Selector(select), ("bounds", "self_calibrate", *_OF_MEDIUM, *_OWN_PARTS))
METHODS = {
    "fbp": Inversion(Selector(baselines.fbp, is_linear=True)),
    "least_squares": Inversion(Selector(baselines.least_squares, is_linear=True)),
    "fwi": Inversion(Selector(baselines.fwi), _OF_MEDIUM),
    "gauss_newton": GAUSS_NEWTON,
}


def invert(
    data: ArrayLike | Intensities,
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
        data: the complex scattered field, (..., frequency, receiver, source), or `Intensities`. NaN marks an
            unmeasured pair.
        acquisition: the paper's by default.
        method: "gauss_newton", the most accurate; "fwi", L-BFGS on the paper's equation 7; or, for weak media, the
            linear "fbp" (equation 18) and "least_squares" (equation 14).
        bounds: the lowest and the highest Re η, such as (0, None). Only "gauss_newton" takes them.
        absorption: whether to estimate Im η too, for "gauss_newton" and "fwi". By default, where the data call for it.
        density: whether to estimate the density too, likewise. It is for sound.
        self_calibrate: whether to estimate the instrument's errors, for "gauss_newton". By default, those that the
            data call for. With True the gains always are. Or name exactly those to estimate: "gains" (of each
            frequency), "antennas" (and of each antenna), "radius" or "speed", and "centre".
        background: one known medium, for "gauss_newton" and "fwi". It is the start, only the change from it is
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
    acquisition = acquisition or Acquisition()
    data = relative_to_empty_rig(data, acquisition, background)
    values, acquisition = with_gaps(data, acquisition)
    request = Request.of(acquisition, absorption, self_calibrate, background, bounds, density).with_noise(
        noise, values, acquisition, data
    )
    request = request.with_parts(None if regulariser is None else as_penalty(regulariser), callback, settings)
    with search_progress(is_volume(acquisition)) as progress:
        result = reconstruct(values, acquisition, inversion_named(method, request), request, progress)
    announce(result)
    return result


def inversion_named(method: str, request: Request) -> Inversion:
    method = choice("method", method, METHODS)
    request.require_only(f"The method {method}", "gauss_newton", *METHODS[method].arguments)
    return METHODS[method]


def reconstruct(
    data: Data, acquisition: Acquisition, inversion: Inversion, request: Request, progress: Progress
) -> Reconstruction:
    """What `invert` gives for data that are already checked, without announcing anything."""
    flat = data.reshape(-1, *acquisition.data_shape)
    fits = fit_each(flat, acquisition, request, progress, Fit.without_fields, inversion)
    return Reconstruction(tuple(fits), data, acquisition)


def fit_each(
    data: Data,
    acquisition: Acquisition,
    request: Request,
    progress: Progress,
    keep: Callable[[Fit], Kept],
    inversion: Inversion = GAUSS_NEWTON,
) -> list[Kept]:
    """Fits each medium of a flat batch, one a core. A fit holds large fields, so only what `keep` takes is kept."""
    requests = request.for_each(data)

    def one(index: int) -> Kept:
        return keep(fit_and_judge(data[index], acquisition, requests[index], progress, inversion.selector))

    has_own_code = request.callback or request.penalty  # a user's own functions need not be safe in threads
    return in_parallel(one, range(len(data)), 1 if has_own_code else media_at_once(acquisition))
