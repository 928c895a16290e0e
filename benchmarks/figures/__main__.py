"""Draws the pictures of the manual into docs/images: those that are named, or else all.

The picture `measured` needs the Institut Fresnel's FoamDielExtTM.txt, in --fresnel.
"""

import argparse
import functools
from pathlib import Path

from benchmarks.figures import charts, scenes
from bpdiff.plots.figures import save_figure

IMAGES = Path(__file__).parents[2] / "docs/images"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--fresnel", type=Path, default=Path("FoamDielExtTM.txt"))
    flags = parser.parse_args()
    plain = (scenes.story, scenes.geometry, scenes.papers_method, scenes.gauss_newton_diffusion, scenes.models)
    pictures = {draw.__name__: draw for draw in (*plain, charts.families, charts.off_grid, charts.layout)}
    if flags.fresnel.exists():
        pictures["measured"] = functools.partial(scenes.measured, flags.fresnel)
    if unknown := set(flags.names) - set(pictures):
        parser.error(f"Cannot draw {', '.join(unknown)}. Choose from {', '.join(pictures)}, or give --fresnel.")
    for name in flags.names or pictures:
        save_figure(pictures[name](), IMAGES / f"{name}.png")
        print(IMAGES / f"{name}.png")


main()
