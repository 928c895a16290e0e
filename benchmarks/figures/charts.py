"""Charts of the benchmarks' tables, as docs/results.md holds them, and of the package's imports."""

import graphlib
import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bpdiff.plots.figures import COLOURS, panels

ROOT = Path(__file__).parents[2]


def _table(heading: str) -> list[list[str]]:
    """The rows of the table whose first column has that heading, with the headings first."""
    text = (ROOT / "docs/results.md").read_text(encoding="utf-8")
    headings, _, *rows = text[text.index(f"| {heading} |") :].split("\n\n")[0].splitlines()
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in (headings, *rows)]


def _number(cell: str) -> float:
    return float(cell.split()[0].rstrip("%"))


def _bars(ax: Any, groups: list[str], series: dict[str, list[float]]) -> None:
    for index, (label, values) in enumerate(series.items()):
        places = np.arange(len(groups)) + (index + 0.5) * 0.8 / len(series) - 0.4
        ax.bar(places, values, 0.8 / len(series), label=label, color=COLOURS[index])
    ax.set_xticks(range(len(groups)), groups)
    ax.spines[["top", "right"]].set_visible(False)


def families() -> Figure:
    (headings, *rows), (figure, (axes,)) = _table("method"), panels(1, 3, size=(3.3, 3.2))
    names = list(dict.fromkeys(row[0] for row in rows if "mixed" not in row[0]))
    for ax, noise in zip(axes, ("0", "10%", "40%"), strict=True):
        found = {row[0]: [_number(cell) for cell in row[2:5]] for row in rows if row[1] == noise}
        _bars(ax, headings[2:5], {name: found.get(name, [np.nan] * 3) for name in names})
        ax.set_title("no noise" if noise == "0" else f"{noise} noise")
    axes[0].set_ylabel("RRMSE (%)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def off_grid() -> Figure:
    rows, (figure, ((errors, levels),)) = _table("rig")[1:7], panels(1, 2, size=(4.8, 3.2))
    series = {"Gauss–Newton": [_number(row[3]) for row in rows], "general": [_number(row[4]) for row in rows]}
    _bars(errors, [f"{row[0].removesuffix(' lines')}\n{row[1]}" for row in rows], series)
    errors.set(ylabel="RRMSE (%)", xlabel="rig and noise")
    stated, *covered = _table("stated level")
    levels.plot([45, 100], [45, 100], ":", color="grey")
    for row, colour in zip(covered, COLOURS, strict=False):
        levels.plot(*([_number(cell) for cell in cells[1:]] for cells in (stated, row)), "o-", c=colour, label=row[0])
    levels.set(xlabel="stated level of the interval (%)", ylabel="covered (%)")
    for ax in (errors, levels):
        ax.legend(frameon=False)
    return figure


def layout() -> Figure:
    """A line is left out where a chain of others implies it."""
    packages = {path.parent.name: path.parent for path in sorted(ROOT.glob("bpdiff/*/__init__.py"))}
    imports = {}
    for name, folder in packages.items():
        text = "".join(path.read_text(encoding="utf-8") for path in folder.rglob("*.py"))
        imports[name] = set(re.findall(r"from bpdiff\.(\w+)", text)) & set(packages) - {name}
    below: dict[str, set[str]] = {}
    heights: dict[str, int] = {}
    for name in graphlib.TopologicalSorter(imports).static_order():
        below[name] = imports[name].union(*(below[other] for other in imports[name]))
        heights[name] = 1 + max((heights[other] for other in imports[name]), default=0)
    places = {}
    for name in packages:
        peers = [other for other in packages if heights[other] == heights[name]]
        places[name] = (peers.index(name) + 1) / (len(peers) + 1), heights[name]
    figure, ((ax,),) = panels(1, 1, size=(6, 5))
    for name, place in places.items():
        for other in imports[name].difference(*(below[one] for one in imports[name])):
            ax.plot(*zip(place, places[other], strict=True), color="grey")
        ax.text(*place, name, ha="center", va="center", bbox={"boxstyle": "round", "facecolor": "white"})
    ax.set_axis_off()
    return figure
