"""The paper's figure of several methods on one medium."""

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from bpdiff.metrics.pointwise import rrmse
from bpdiff.plots.figures import panels
from bpdiff.plots.images import LEAST_COLOUR_RANGE, colour_limits
from bpdiff.typing import Image

_ZOOM = 4  # its window has this many times fewer points a side


def plot_comparison(estimates: dict[str, Image], truth: Image, centre: tuple[int, int] | None) -> Figure:
    """A column for the truth and for each estimate, and rows for the image, a zoom about `centre`, and the error."""
    n, images = len(truth), [("Truth", truth), *estimates.items()]
    size, errors = max(n // _ZOOM, 2), [estimate - truth for estimate in estimates.values()]
    row, column = np.clip(np.subtract(centre or _worst_place(errors, size), size // 2), 0, n - size)
    # The truth sets the scale, so that one wild estimate does not flatten all the others.
    (low, high), reach = colour_limits(truth), max(float(np.abs(errors).max()), LEAST_COLOUR_RANGE)
    scale = {"origin": "lower", "interpolation": "nearest", "vmin": low, "vmax": high}
    figure, axes = panels(3, len(images), size=(2.2 + 1 / len(images), 2.3))
    for (whole, zoomed, error), (name, image) in zip(axes.T, images, strict=True):
        shown = whole.imshow(image, **scale)
        whole.add_patch(Rectangle((column - 0.5, row - 0.5), size, size, fill=False, color="white"))
        whole.set_title(name, fontsize="medium", parse_math=False)
        zoomed.imshow(image[row : row + size, column : column + size], **scale)
        if image is truth:
            error.set_axis_off()
            continue
        shown_error = error.imshow(image - truth, "RdBu_r", **scale | {"vmin": -reach, "vmax": reach})
        error.set_xlabel(f"RRMSE {rrmse(image, truth):.1%}" if truth.any() else "")
    for ax in axes.flat:
        ax.set(xticks=[], yticks=[])
    axes[1, 0].set_ylabel("zoom")
    figure.colorbar(shown, ax=axes[:2], label="η", shrink=0.8, extend="both")
    figure.colorbar(shown_error, ax=axes[2], label="estimate − truth", aspect=10)
    return figure


def _worst_place(errors: list[Image], size: int) -> tuple[int, int]:
    """The centre of the window that holds the largest share of the methods' squared errors."""
    shares = sum(error**2 / max(float(np.sum(error**2)), np.finfo(np.float32).tiny) for error in errors)
    row, column = np.unravel_index(
        scipy.ndimage.uniform_filter(shares, size, mode="constant").argmax(), errors[0].shape
    )
    return int(row), int(column)
