"""Pictures of volumes, as three orthogonal slices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from bpdiff.metrics.pointwise import rrmse
from bpdiff.physics.acquisition import Acquisition, time_sign
from bpdiff.physics.quantities import quantities
from bpdiff.plots.figures import label_axes, length_scale, panels
from bpdiff.plots.images import LEAST_COLOUR_RANGE, colour_limits, show_verdict
from bpdiff.typing import Contrast, Image

_AXES = "zyx"


class _Row(NamedTuple):
    label: str
    volume: Image
    limits: tuple[float, float]
    colours: str = "viridis"


def plot_volume(
    samples: Float[np.ndarray, "sample z y x"],
    truth: Contrast | None,
    acquisition: Acquisition,
    ax: Any,
    absorption: Image,
    reasons: Sequence[str],
) -> Figure:
    """A row of slices for the estimate or the mean, and for whichever of spread, absorption and truth there are."""
    (_, name, values), loss = quantities(samples, absorption, acquisition)
    mean, has_spread = values.mean(0), len(samples) > 1
    true = None if truth is None else quantities(truth.real, time_sign(acquisition) * truth.imag, acquisition)[0].values
    limits = colour_limits(mean) if true is None else colour_limits(mean, true)
    rows = [_Row(f"mean {name}" if has_spread else name, mean, limits)]
    if has_spread:
        rows += [_Row("standard deviation", std := values.std(0), (0, max(std.max(), LEAST_COLOUR_RANGE)), "magma")]
    if absorption.any():
        rows += [_Row(loss.label, loss.values.mean(0), colour_limits(loss.values.mean(0)))]
    if truth is not None and true is not None:
        largest, error = (
            max(np.abs(mean - true).max(), LEAST_COLOUR_RANGE),
            rrmse(samples.mean(0), truth.real, dimensions=3),
        )
        rows += [
            _Row(f"true {name}", true, limits),
            _Row(f"error (RRMSE {error:.1%})", mean - true, (-largest, largest), "RdBu_r"),
        ]
    figure, axes = panels(len(rows), 3, ax, size=(3.6, 3.1))
    through = _middle_of(samples.mean(0))
    for row, own in zip(rows, axes, strict=True):
        shown = [_show_slice(panel, row, axis, through[axis], acquisition) for axis, panel in enumerate(own)]
        figure.colorbar(shown[0], ax=list(own), shrink=0.85).set_label(row.label, parse_math=False)
    show_verdict(axes[0, 0], reasons, has_own_figure=ax is None)
    return figure


def _middle_of(eta: Image) -> tuple[int, ...]:
    """The voxel nearest to the centre of mass of η², among those with half its typical strength or more."""
    power = eta.astype(float) ** 2
    if not power.any():
        return tuple(side // 2 for side in eta.shape)
    strong = np.argwhere(power >= np.average(power, weights=power) / 4)
    middle = np.average(strong, axis=0, weights=power[*strong.T])
    return tuple(strong[np.linalg.norm(strong - middle, axis=1).argmin()].tolist())


def _show_slice(ax: Any, row: _Row, axis: int, index: int, acquisition: Acquisition) -> Any:
    (scale, unit), grid = length_scale(acquisition), acquisition.grid
    upwards, across = (other for other in range(3) if other != axis)
    ends = [grid.coordinates(own)[[0, -1]] + grid.spacing * np.array([-0.5, 0.5]) for own in (across, upwards)]
    shown = ax.imshow(
        row.volume.take(index, axis),
        row.colours,
        origin="lower",
        extent=scale * np.ravel(ends),
        vmin=row.limits[0],
        vmax=row.limits[1],
        interpolation="nearest",
    )
    label_axes(ax, unit, _AXES[across] + _AXES[upwards])
    title = f"{_AXES[axis]} = {scale * grid.coordinates(axis)[index]:.3g} {unit}"
    ax.set_title(title.strip(), fontsize="medium", parse_math=False)
    return shown
