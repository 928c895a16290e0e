"""Pictures of media."""

from typing import Any

import numpy as np
import scipy.constants
from jaxtyping import Float
from matplotlib.figure import Figure

from bpdiff.metrics.pointwise import rrmse
from bpdiff.physics.acquisition import Acquisition
from bpdiff.plots.figures import label_axes, length_scale, panels
from bpdiff.typing import Image

# The least range of η that a colour scale spans. Round-off of 1e-6 stays within one of its 256 shades, and a weak
# medium of 1e-3 still fills it.
LEAST_COLOUR_RANGE = 5e-4


def colour_limits(*images: Image, offset: float = 0.0) -> tuple[float, float]:
    """The range of the images plus `offset`, widened so that a residue does not look like structure."""
    low, high = offset + float(np.min(images)), offset + float(np.max(images))
    return low, max(high, low + LEAST_COLOUR_RANGE)


def select(media: Float[np.ndarray, "*batch y x"], index: int) -> Image:
    return media if media.ndim == 2 else media.reshape(-1, *media.shape[-2:])[index]


def show(ax: Any, image: Image, acquisition: Acquisition, title: str, limits: tuple, colours: str = "viridis") -> None:
    scale, unit = length_scale(acquisition)
    edge = scale * acquisition.width / 2 * (1 + 1 / (acquisition.grid_size - 1))
    shown = ax.imshow(
        image,
        colours,
        origin="lower",
        extent=(-edge, edge) * 2,
        vmin=limits[0],
        vmax=limits[1],
        interpolation="nearest",
    )
    label_axes(ax, unit)
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.figure.colorbar(shown, ax=ax, shrink=0.85)


def show_error(ax: Any, image: Image, truth: Image, acquisition: Acquisition, name: str) -> None:
    limit = max(float(np.abs(image - truth).max()), LEAST_COLOUR_RANGE)
    title = f"{name} − truth" + (f" (RRMSE {rrmse(image[None], truth):.1%})" if truth.any() else "")
    show(ax, image - truth, acquisition, title, (-limit, limit), "RdBu_r")


def plot_posterior(
    samples: Float[np.ndarray, "sample y x"], truth: Image | None, acquisition: Acquisition, ax: Any = None
) -> Figure:
    if len(samples) == 1:
        return plot_estimate(samples[0], truth, acquisition, ax)
    mean, (name, offset) = samples.mean(0), _quantity(acquisition)
    images = {} if truth is None else {f"True {name}": truth}
    images |= {"Sample 1": samples[0], "Sample 2": samples[1], f"Mean {name} of {len(samples)}": mean}
    limits = colour_limits(*images.values(), offset=offset)
    figure, axes = panels(2, 2 if truth is None else 3, ax)
    for panel, (title, image) in zip(axes.flat, images.items(), strict=False):
        show(panel, image + offset, acquisition, title, limits)
    std = samples.std(0)
    show(axes[1, 1], std, acquisition, "Standard deviation", (0, max(float(std.max()), LEAST_COLOUR_RANGE)), "magma")
    if truth is not None:
        show_error(axes[1, 2], mean, truth, acquisition, "Mean")
    return figure


def plot_estimate(eta: Image, truth: Image | None, acquisition: Acquisition, ax: Any = None) -> Figure:
    name, offset = _quantity(acquisition)
    figure, (axes,) = panels(1, 1 if truth is None else 3, ax)
    if truth is None:
        show(axes[0], eta + offset, acquisition, f"Estimate of {name}", colour_limits(eta, offset=offset))
    else:
        limits = colour_limits(eta, truth, offset=offset)
        show(axes[0], truth + offset, acquisition, f"True {name}", limits)
        show(axes[1], eta + offset, acquisition, "Estimate", limits)
        show_error(axes[2], eta, truth, acquisition, "Estimate")
    return figure


def _quantity(acquisition: Acquisition) -> tuple[str, float]:
    """What is drawn, and how much that exceeds η. For waves at the speed of light, 1 + η is the permittivity."""
    is_light = acquisition.length_unit == "m" and abs(acquisition.wave_speed / scipy.constants.c - 1) < 1e-3
    return ("permittivity", 1.0) if is_light else ("η", 0.0)
