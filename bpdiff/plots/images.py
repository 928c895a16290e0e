"""Pictures of media."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from bpdiff.metrics.pointwise import rrmse
from bpdiff.physics.acquisition import Acquisition, time_sign
from bpdiff.physics.quantities import Quantity, quantities
from bpdiff.plots.figures import label_axes, length_scale, panels
from bpdiff.typing import Contrast, Image

# The least range of η that a colour scale spans. Round-off of 1e-6 stays within one of its 256 shades, and a weak
# medium of 1e-3 still fills it.
LEAST_COLOUR_RANGE = 5e-4

_UNTRUSTED = "#B03A00"
_LETTERS_AN_INCH = 15  # in a small font


def colour_limits(*images: Image) -> tuple[float, float]:
    """The range of the images, widened so that a residue does not look like structure."""
    low, high = float(np.min(images)), float(np.max(images))
    return low, max(high, low + LEAST_COLOUR_RANGE)


def show(ax: Any, image: Image, acquisition: Acquisition, title: str, limits: tuple, colours: str = "viridis") -> None:
    scale, unit = length_scale(acquisition)
    edge = scale * acquisition.width / 2 * (1 + 1 / (acquisition.grid_size - 1))
    x, y = scale * np.array(acquisition.centre)
    shown = ax.imshow(
        image,
        colours,
        origin="lower",
        extent=(x - edge, x + edge, y - edge, y + edge),
        vmin=limits[0],
        vmax=limits[1],
        interpolation="nearest",
    )
    label_axes(ax, unit)
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.figure.colorbar(shown, ax=ax, shrink=0.85)


def show_error(ax: Any, error: Image, image: Image, truth: Image, acquisition: Acquisition, name: str) -> None:
    """The `error` is in the picture's own quantity. The RRMSE is that of `image`, which like `truth` is a part of η."""
    limit = max(float(np.abs(error).max()), LEAST_COLOUR_RANGE)
    title = f"{name} − truth" + (f" (RRMSE {rrmse(image[None], truth):.1%})" if truth.any() else "")
    show(ax, error, acquisition, title, (-limit, limit), "RdBu_r")


def show_verdict(ax: Any, reasons: Sequence[str] | None, has_own_figure: bool) -> None:
    """Says whether the result is trusted: above a figure of its own with the first reason, or else in `ax`."""
    if reasons is None:  # there is no verdict, as on a model in training
        return
    verdict, style = (
        "Not trusted" if reasons else "Trusted",
        {"color": _UNTRUSTED if reasons else "black", "size": "small"},
    )
    if not has_own_figure:
        ax.text(0.03, 0.97, verdict, transform=ax.transAxes, va="top", backgroundcolor="white", **style)
        return
    text = verdict + f" ({len(reasons)} warnings)" * (len(reasons) > 1) + "".join(f": {first}" for first in reasons[:1])
    width = int(_LETTERS_AN_INCH * ax.figure.get_figwidth())
    ax.figure.suptitle(textwrap.fill(text, width, max_lines=3, placeholder=" …"), parse_math=False, **style)


def plot_posterior(
    samples: Float[np.ndarray, "sample y x"],
    truth: Contrast | None,
    acquisition: Acquisition,
    ax: Any = None,
    absorption: Image | None = None,
    density: Image | None = None,
    reasons: Sequence[str] | None = None,
) -> Figure:
    if len(samples) == 1:
        return plot_estimate(samples[0], truth, acquisition, ax, absorption, density, reasons)
    (_, name, values), loss = quantities(samples, 0 if absorption is None else absorption, acquisition)
    true, true_loss = (None, None) if truth is None else _true_quantities(truth, acquisition)
    images = {} if true is None else {f"True {name}": true}
    images |= {"Sample 1": values[0], "Sample 2": values[1], f"Mean {name} of {len(samples)}": values.mean(0)}
    limits, absorbs = colour_limits(*images.values()), _absorbs(absorption, truth)
    densities = _density_quantities(density)
    figure, axes = panels(2 + absorbs + len(densities), 2 if truth is None else 3, ax)
    for panel, (title, image) in zip(axes.flat, images.items(), strict=False):
        show(panel, image, acquisition, title, limits)
    std = values.std(0)
    show(axes[1, 1], std, acquisition, "Standard deviation", (0, max(float(std.max()), LEAST_COLOUR_RANGE)), "magma")
    if truth is not None and true is not None:
        show_error(axes[1, 2], values.mean(0) - true, samples.mean(0), truth.real, acquisition, "Mean")
    if absorbs:
        _show_row(
            axes[2],
            loss._replace(values=loss.values.mean(0)),
            true_loss,
            _parts(absorption, truth, acquisition),
            acquisition,
        )
    for estimate in densities:
        _show_row(axes[-1], estimate, None, None, acquisition)
    show_verdict(axes[0, 0], reasons, has_own_figure=ax is None)
    return figure


def plot_estimate(
    eta: Image,
    truth: Contrast | None,
    acquisition: Acquisition,
    ax: Any = None,
    absorption: Image | None = None,
    density: Image | None = None,
    reasons: Sequence[str] | None = None,
) -> Figure:
    real, loss = quantities(eta, 0 if absorption is None else absorption, acquisition)
    true, true_loss = (None, None) if truth is None else _true_quantities(truth, acquisition)
    absorbs, densities = _absorbs(absorption, truth), _density_quantities(density)
    count = 1 + absorbs + len(densities)
    figure, axes = panels(*((1, count) if truth is None else (count, 3)), ax)
    rows = axes.reshape(count, -1)
    _show_row(rows[0], real, true, None if truth is None else (eta, truth.real), acquisition)
    if absorbs:
        _show_row(rows[1], loss, true_loss, _parts(absorption, truth, acquisition), acquisition)
    for estimate in densities:
        _show_row(rows[-1], estimate, None, None, acquisition)
    show_verdict(axes[0, 0], reasons, has_own_figure=ax is None)
    return figure


def plot_shape(eta: Image, acquisition: Acquisition, ax: Any, reasons: Sequence[str]) -> Figure:
    """Plots the magnitude of an estimate whose scale and sign are unknown."""
    figure, axes = panels(1, 1, ax, size=(4.2, 3.2))
    show(axes[0, 0], np.abs(eta) / (np.abs(eta).max() or 1), acquisition, "|Estimate| over its peak", (0, 1))
    show_verdict(axes[0, 0], reasons, has_own_figure=ax is None)
    return figure


def _show_row(
    axes: np.ndarray,
    estimate: Quantity,
    true: Image | None,
    parts: tuple[Image, Image] | None,
    acquisition: Acquisition,
) -> None:
    """`parts` are the estimate and the truth as a part of η."""
    _, name, values = estimate
    if true is None or parts is None:
        show(axes[0], values, acquisition, f"Estimate of {name}", colour_limits(values))
        for unused in axes[1:]:
            unused.remove()
        return
    limits = colour_limits(values, true)
    show(axes[0], true, acquisition, f"True {name}", limits)
    show(axes[1], values, acquisition, "Estimate", limits)
    show_error(axes[2], values - true, *parts, acquisition, "Estimate")


def _true_quantities(truth: Contrast, acquisition: Acquisition) -> tuple[Image, Image]:
    real, loss = quantities(truth.real, time_sign(acquisition) * truth.imag, acquisition)
    return real.values, loss.values


def _density_quantities(density: Image | None) -> list[Quantity]:
    """One, unless it is the background's everywhere."""
    return [] if density is None or (density == 1).all() else [Quantity("density", "relative density", density)]


def _absorbs(absorption: Image | None, truth: Contrast | None) -> bool:
    return bool((absorption is not None and absorption.any()) or (truth is not None and truth.imag.any()))


def _parts(absorption: Image | None, truth: Contrast | None, acquisition: Acquisition) -> tuple[Image, Image] | None:
    """The estimated and the true absorption, if the truth is known."""
    if truth is None:
        return None
    return np.zeros(truth.shape) if absorption is None else absorption, time_sign(acquisition) * truth.imag
