"""Say what a model, a data file or a result holds.

    bpdiff info general
    bpdiff info data.csv --geometry rig.toml --layout layout.png

For data, it goes on to check their scale, estimate their noise, and try whether the conjugated or transposed data fit
far better. It works on a part of a large file, to answer within about half a minute, and says what it left out.
"""

import argparse

from bpdiff.cli import flags as shared


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=shared.path, help="a model, a work directory, a result, or anything --data takes")
    shared.add_imaging(parser)
    parser.add_argument("--layout", type=shared.path, help="draw the sources and receivers into this PNG file")
    parser.add_argument("--overwrite", action="store_true", help="replace that picture")


def run(flags: argparse.Namespace) -> None:
    from bpdiff.files import refuse_to_overwrite
    from bpdiff.models.describe import describe

    if flags.layout and not flags.overwrite:
        refuse_to_overwrite(flags.layout)
    description = describe(flags.path, shared.imaging(flags))
    for name, fact in description.facts.items():
        print(f"{name}: {fact}", flush=True)
    if flags.layout:
        from bpdiff.plots.charts import plot_layout
        from bpdiff.plots.figures import save_figure

        save_figure(plot_layout(description.acquisition), flags.layout)
    for name, finding in description.diagnosis:
        print(f"{name}: {finding}", flush=True)
