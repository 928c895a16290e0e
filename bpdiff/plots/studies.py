"""The pictures of the paper's studies."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from bpdiff.plots.figures import COLOURS, panels
from bpdiff.plots.images import LEAST_COLOUR_RANGE, colour_limits

_COLUMNS = 5


class Entry(NamedTuple):
    """One row of a study's table."""

    family: str
    label: str
    truth: np.ndarray
    estimate: np.ndarray
    rrmse: float
    paper_rrmse: float  # NaN where the paper has none


def plot_comparison(title: str, entries: list[Entry]) -> Figure:
    """RRMSE beside the paper's, and below it each row's estimate of the first test medium."""
    tiles: list[tuple[str, np.ndarray, np.ndarray]] = []
    for entry in entries:
        if not tiles or not np.array_equal(tiles[-1][2], entry.truth):
            tiles.append((f"true {entry.family}", entry.truth, entry.truth))
        tiles.append((entry.label, entry.estimate, entry.truth))
    columns = 6 if len(tiles) % 6 == 0 else min(_COLUMNS, len(tiles))
    rows, chart_height = math.ceil(len(tiles) / columns), 1.2 + 0.24 * len(entries)
    figure = Figure(figsize=(max(2.4 * columns, 7), chart_height + 2.1 * rows), layout="constrained")
    figure.suptitle(title)
    top, bottom = figure.subfigures(2, 1, height_ratios=[chart_height, 2.1 * rows], squeeze=False).ravel()
    _chart(top.subplots(), entries)
    for index, (label, image, truth) in enumerate(tiles):
        ax = bottom.add_subplot(rows, columns, index + 1)
        # An empty truth sets no scale, and what an estimate invents there must show at its own.
        low, high = colour_limits(truth if np.ptp(truth) >= LEAST_COLOUR_RANGE else image)
        shown = ax.imshow(image, origin="lower", extent=(-0.5, 0.5) * 2, vmin=low, vmax=high)
        ax.set_title(label, fontsize="small")
        ax.set(xticks=[-0.5, 0, 0.5], yticks=[-0.5, 0, 0.5])
        ax.tick_params(labelsize="x-small")
        bottom.colorbar(shown, ax=ax, shrink=0.8).ax.tick_params(labelsize="x-small")
    return figure


def _chart(ax: Any, entries: list[Entry]) -> None:
    positions = np.arange(len(entries))
    ax.plot([100 * entry.rrmse for entry in entries], positions, "o", color=COLOURS[0], label="this run")
    ax.plot([100 * entry.paper_rrmse for entry in entries], positions, "x", color=COLOURS[5], label="paper")
    ax.set_yticks(positions, [f"{entry.family}: {entry.label}" for entry in entries], fontsize="small")
    ax.set(xscale="log", xlabel="RRMSE (%)", ylim=(len(entries) - 0.5, -0.5))
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))


def plot_misfits(title: str, entries: list[tuple[str, list[float], np.ndarray]]) -> Figure:
    """A histogram for each (label, frequencies, misfits by sample and frequency)."""
    columns = min(4, len(entries))
    figure, axes = panels(math.ceil(len(entries) / columns), columns, size=(4.0 if columns > 1 else 7.0, 3.2))
    figure.suptitle(title)
    for ax, (label, frequencies, misfits) in zip(axes.flat, entries, strict=False):
        bins = np.linspace(0, 100 * misfits.max(), 40)
        for index, frequency in enumerate(frequencies):
            style = {"color": COLOURS[index % len(COLOURS)], "label": f"at {frequency:g}"}
            ax.hist(100 * misfits[:, index], bins, histtype="step", **style)
        ax.set(title=label, xlabel="Data misfit (%)", ylabel="Samples")
        ax.legend()
    return figure
