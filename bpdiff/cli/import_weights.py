"""Turn the authors' published weights into a model.

    bpdiff import equinet_cnn_squares.npz --statistics statistics.npz --output runs/published

A diffusion model needs --statistics or --data. A deterministic one needs neither.
"""

import argparse

from bpdiff.cli import flags as shared


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=shared.path, help="an .npz of weights by Flax path, or an Orbax checkpoint")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--statistics", type=shared.path, help=".npz with eta_mean, eta_std, scatter_mean, scatter_std")
    choice.add_argument("--data", type=shared.path, help="media and data from which to estimate the statistics")
    parser.add_argument(
        "--frequencies", type=shared.numbers, help="comma-separated (default: the paper's for the grid)"
    )
    parser.add_argument("--family", help="of its training media, for `sample` without --data (default: from the name)")
    shared.add_output(parser, "the folder for model.h5", required=True)


def run(flags: argparse.Namespace) -> None:
    folder = shared.output_folder(flags, "model.h5")

    from bpdiff.models.model_file import save_model
    from bpdiff.models.published import import_published
    from bpdiff.models.shipped import MODEL_FILE

    model = import_published(flags.source, flags.statistics, flags.data, flags.frequencies, flags.family)
    save_model(model, folder / MODEL_FILE)
    print(f"Wrote {model} to {folder}.")
