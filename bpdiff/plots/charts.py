"""Pictures of numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bpdiff.physics.acquisition import Acquisition, is_volume
from bpdiff.physics.antennas import receiver_points, source_points
from bpdiff.plots.figures import COLOURS, label_axes, length_scale, panels


def plot_calibration(nominal: np.ndarray, reached: np.ndarray, ax: Any = None) -> Figure:
    figure, ((ax,),) = panels(1, 1, ax, (4.4, 4.2))
    ax.plot([0, 1], [0, 1], "--", color="grey", label="calibrated")
    ax.plot(nominal, reached, "o-", color=COLOURS[0], label="this model")
    ax.set(
        xlabel="Nominal level of the interval", ylabel="Share of pixels near scatterers covered", title="Calibration"
    )
    ax.legend()
    return figure


def plot_posterior_tests(rank_shares: np.ndarray, scores: Mapping[str, Sequence[float]]) -> Figure:
    """Plots the ranks and scores of a `Scorecard`. The dashed lines are those of an exact posterior."""
    figure, (axes,) = panels(1, 2 + ("chi_square" in scores), None, (4.0, 3.8))
    axes[0].bar(range(len(rank_shares)), rank_shares, color=COLOURS[0])
    axes[0].axhline(rank_shares.mean(), linestyle="--", color="grey")
    axes[0].set(xlabel="Samples below the truth", ylabel="Share of pixels near scatterers", title="Ranks")
    axes[0].xaxis.get_major_locator().set_params(integer=True)
    axes[1].plot([0, 1], [0, 1], "--", color="grey")
    axes[1].ecdf(np.nan_to_num(scores["tarp"]), color=COLOURS[0])
    axes[1].set(xlabel="Share of the samples within a ball", ylabel="Share of truths within it", title="TARP")
    if "chi_square" in scores:
        axes[2].axline((1, 1), slope=1, linestyle="--", color="grey")
        axes[2].plot(scores["chi_square_of_truth"], scores["chi_square"], "o", color=COLOURS[0])
        axes[2].set(xlabel="χ² of the truth", ylabel="Mean χ² of the samples", title="Fit to the data")
    return figure


def plot_layout(acquisition: Acquisition, ax: Any = None) -> Figure:
    """Plane waves are drawn where they come from, and far-field receivers in their direction.

    A volume is seen from above, along z, unless it has a camera, which turns about y.
    """
    figure, ((ax,),) = panels(1, 1, ax, (5.2, 5.2))
    scale, unit = length_scale(acquisition)
    width = scale * acquisition.width
    seen = [0, -1] if acquisition.camera else [0, 1]
    centre, corners = scale * np.array(acquisition.centre)[seen], np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    ax.fill(*(centre + width / 2 * corners).T, color="0.9", label="imaged")
    sources = centre + width * source_points(acquisition)[:, seen] * (-0.9 if acquisition.source_kind == "plane" else 1)
    receivers = centre + width * receiver_points(acquisition)[..., seen].reshape(-1, 2)
    ax.plot(*receivers.T, ".", color=COLOURS[0], label=f"{acquisition.receiver_kind} receivers")
    ax.plot(*sources.T, "^", color=COLOURS[1], label=f"{acquisition.source_kind} sources")
    ax.set(aspect="equal")
    label_axes(ax, unit, "xz" if acquisition.camera and is_volume(acquisition) else "xy")
    figure.legend(loc="outside upper center", ncols=3)
    return figure
