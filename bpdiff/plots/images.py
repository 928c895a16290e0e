"""Pictures of media."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from bpdiff.metrics.pointwise import rrmse
from bpdiff.plots.figures import panels

Image = Float[np.ndarray, "y x"]


def select(media: Float[np.ndarray, "*batch y x"], index: int) -> Image:
    return media if media.ndim == 2 else media.reshape(-1, *media.shape[-2:])[index]


def show(ax: Any, image: Image, coordinates: np.ndarray, title: str, limits: tuple, colours: str = "viridis") -> None:
    edge = coordinates[-1] + (coordinates[1] - coordinates[0]) / 2
    shown = ax.imshow(
        image,
        colours,
        origin="lower",
        extent=(-edge, edge) * 2,
        vmin=limits[0],
        vmax=limits[1],
        interpolation="nearest",
    )
    ax.set(xlabel="x", ylabel="y")
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.figure.colorbar(shown, ax=ax, shrink=0.85)


def show_error(ax: Any, image: Image, truth: Image, coordinates: np.ndarray, name: str) -> None:
    limit = np.abs(image - truth).max() or 1.0
    title = f"{name} − truth (RRMSE {rrmse(image[None], truth):.1%})"
    show(ax, image - truth, coordinates, title, (-limit, limit), "RdBu_r")


def plot_posterior(
    samples: Float[np.ndarray, "sample y x"], truth: Image | None, coordinates: np.ndarray, ax: Any = None
) -> Figure:
    if len(samples) == 1:
        return plot_estimate(samples[0], truth, coordinates, ax)
    mean, columns = samples.mean(0), 2 if truth is None else 3
    images = {} if truth is None else {"True η": truth}
    images |= {"Sample 1": samples[0], "Sample 2": samples[1], f"Mean of {len(samples)} samples": mean}
    limits = _limits(*images.values())
    figure, axes = panels(2, columns, ax)
    for panel, (title, image) in zip(axes.flat, images.items(), strict=False):
        show(panel, image, coordinates, title, limits)
    show(axes[1, 1], samples.std(0), coordinates, "Standard deviation", (0, None), "magma")
    if truth is not None:
        show_error(axes[1, 2], mean, truth, coordinates, "Mean")
    return figure


def plot_estimate(eta: Image, truth: Image | None, coordinates: np.ndarray, ax: Any = None) -> Figure:
    figure, (axes,) = panels(1, 1 if truth is None else 3, ax)
    if truth is None:
        show(axes[0], eta, coordinates, "Estimate of η", _limits(eta))
    else:
        show(axes[0], truth, coordinates, "True η", _limits(eta, truth))
        show(axes[1], eta, coordinates, "Estimate", _limits(eta, truth))
        show_error(axes[2], eta, truth, coordinates, "Estimate")
    return figure


def _limits(*images: Image) -> tuple[float, float]:
    return float(np.min(images)), float(np.max(images))
