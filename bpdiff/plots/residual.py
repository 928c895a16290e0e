"""The residual of a fit, pair by pair."""

import math
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bpdiff.physics.acquisition import Acquisition, measured
from bpdiff.plots.figures import panels
from bpdiff.typing import Measurement

_MOST_PANELS, _COLUMNS = 6, 3
_WILD = 4  # standard deviations, which complex Gaussian noise exceeds once in ten million


def plot_residual(residual: Measurement, std: np.ndarray, acquisition: Acquisition, ax: Any = None) -> Figure:
    """Plots the residual over each frequency's noise, so that a noisy antenna stands out. Ignored data get a cross."""
    shown = np.linspace(0, len(residual) - 1, min(len(residual), _MOST_PANELS)).round().astype(int)
    figure, grid = panels(math.ceil(len(shown) / _COLUMNS), min(len(shown), _COLUMNS), ax, size=(3.8, 3.2))
    colours = matplotlib.colormaps["magma"].with_extremes(bad="lightgrey")
    for panel, index in zip(grid.flat, shown, strict=False):
        heard, counted = measured(acquisition)[index], np.isfinite(std[index])
        sizes = np.where(heard, np.abs(residual[index]) / np.median(std[index][counted]), np.nan)
        image = panel.imshow(sizes, colours, vmin=0, vmax=_WILD, origin="lower", aspect="auto", interpolation="nearest")
        panel.plot(*np.nonzero((heard & ~counted).T), "x", color="#0072B2", markersize=5)
        panel.set(xlabel="source", ylabel="receiver")
        panel.set_title(f"|Residual| / usual noise, f = {acquisition.frequencies[index]:.4g}", fontsize="medium")
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True))
        figure.colorbar(image, ax=panel, shrink=0.85, extend="max")
    for panel in grid.flat[len(shown) :]:
        panel.remove()
    return figure
