"""Making and saving figures."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bpdiff import files
from bpdiff.physics.acquisition import Acquisition

# Okabe and Ito's colours, which stay apart for the colour-blind.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")


class _NotebookFigure(Figure):
    """Shows itself in a notebook that has not loaded pyplot."""

    def _repr_png_(self) -> bytes:
        return png_of(self)


def panels(
    rows: int, columns: int, ax: Any = None, size: tuple[float, float] = (3.8, 2.8)
) -> tuple[Figure, np.ndarray]:
    """A grid of axes in a new figure, or in the place of `ax`."""
    if ax is None:
        figure = _NotebookFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False)
    if rows == columns == 1:
        return ax.figure, np.array([[ax]])
    figure, grid = ax.figure, ax.get_subplotspec().subgridspec(rows, columns)
    ax.remove()
    return figure, grid.subplots(squeeze=False)


def length_scale(acquisition: Acquisition) -> tuple[float, str]:
    """The factor and the unit for the axes. A region of less than a metre is drawn in millimetres."""
    return (1e3, "mm") if acquisition.length_unit == "m" and acquisition.width < 1 else (1.0, acquisition.length_unit)


def label_axes(ax: Any, unit: str, names: str = "xy") -> None:
    for set_label, name in zip((ax.set_xlabel, ax.set_ylabel), names, strict=True):
        set_label(f"{name} ({unit})" if unit else name, parse_math=False)


def png_of(figure: Figure) -> bytes:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100)
    return png.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    with files.atomic(path) as scratch:
        scratch.write_bytes(png_of(figure))
