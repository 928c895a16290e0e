"""Score several methods on the same media, and draw them side by side.

    bpdiff compare triangles_equinet_cnn triangles fbp --output table
    bpdiff compare mine=runs/squares FWI=fwi theirs=images.npy --data data/squares --num_media 20

Each method is a model, one of the methods of `bpdiff invert`, or a .npy file of unblurred estimates (medium, y, x) or
samples (medium, sample, y, x). NAME= before it gives its name in the table. Every estimate and the truth get the same
blur. It prints the paper's table, and writes comparison.csv, comparison.tex and comparison.png.
"""

import argparse
from pathlib import Path
from typing import Any

from bpdiff.cli import flags as shared
from bpdiff.errors import BpdiffError

_FRESH_MEDIA = 8


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "methods", nargs="+", metavar="[NAME=]METHOD", help="a model, a classical method or a .npy file"
    )
    shared.add_data(parser, required=False, extra_help=" (default: fresh media of the first model's family)")
    parser.add_argument("--num_samples", type=int, default=4, help="of each medium, by each model (default 4)")
    parser.add_argument("--blur", type=float, default=0.5, help="of all images, in pixels (default: the paper's 0.5)")
    shared.add_output(parser, "the folder for results")


def run(flags: argparse.Namespace) -> None:
    folder = shared.output_folder(flags, "comparison.csv", "comparison.tex", "comparison.png")

    import numpy as np

    from bpdiff import files
    from bpdiff.io.measurements import paired
    from bpdiff.models.comparison import compare_on
    from bpdiff.models.model import Model
    from bpdiff.models.sampling import SamplingOptions
    from bpdiff.plots.figures import save_figure

    options = SamplingOptions(flags.num_samples, flags.seed)
    shared.say_device()
    methods: dict[str, Any] = {}
    for word in flags.methods:
        name, source = word.split("=", 1) if "=" in word and not shared.path(word).exists() else (word, word)
        if name in methods:
            raise BpdiffError(f"Two methods are called {name!r}. Give each a name of its own, as NAME=METHOD.")
        methods[name] = _opened(source)
    models = {name: method for name, method in methods.items() if isinstance(method, Model)}
    arrays = {name: method for name, method in methods.items() if isinstance(method, np.ndarray)}
    if flags.data is None and (arrays or not models):
        raise BpdiffError("There are no media to compare on: only models can draw fresh ones. Give --data.")
    for name, model in models.items():
        print(f"{name}: {model.architecture.source}")
    measurements = shared.measurements(flags, next(iter(models.values()), None), _FRESH_MEDIA, for_solvers=True)
    if flags.data is None:  # or each method would have them simulated again
        every = range(measurements.count)
        measurements = paired(measurements.media(every), measurements.data(every), measurements.acquisition)
    if flags.num_media:
        methods |= {name: images[: measurements.count] for name, images in arrays.items()}
    table = compare_on(methods, measurements, options, flags.blur, (measurements.count,))
    files.remove_outdated(folder / "comparison.tex", folder / "comparison.png")
    table.to_csv(folder / "comparison.csv", overwrite=True)
    table.to_latex(folder / "comparison.tex", overwrite=True)
    save_figure(table.plot(), folder / "comparison.png")
    print(f"{table}\nWrote the table of {measurements.count} media, and the picture of the first, to {folder}.")


def _opened(source: str) -> Any:
    from bpdiff.files import require_exists
    from bpdiff.inverse.invert import METHODS
    from bpdiff.io.readers.arrays import open_arrays
    from bpdiff.models.model_file import load_model

    if source.lower() in METHODS:
        return source
    path = Path(source).expanduser()
    if path.suffix.lower() != ".npy":
        return load_model(path)
    require_exists(path)
    if (arrays := open_arrays(path)) is None:
        raise BpdiffError(f"{path} is not a NumPy array. Write it with numpy.save.")
    images = arrays.load(next(iter(arrays.shapes)))
    return images[None] if images.ndim == 2 else images
