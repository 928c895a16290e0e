"""Turn the authors' published weights into a model.

    bpdiff import equinet_cnn_squares --family squares --output runs/published

A diffusion model needs the statistics of its training media. They are estimated from the --family or from --data, or
read from --statistics. A deterministic model needs none.
"""

import argparse

from bpdiff.cli import flags as shared


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=shared.path, help="an .npz of weights by Flax path, or an Orbax checkpoint")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--statistics", type=shared.path, help=".npz with eta_mean, eta_std, scatter_mean, scatter_std")
    choice.add_argument("--data", type=shared.path, help="media and data from which to estimate the statistics")
    parser.add_argument(
        "--frequencies",
        type=shared.numbers,
        help="comma-separated (default: 2.5,5,10 on 80 points; for --family mri or another grid, n/20, n/10, n/5)",
    )
    parser.add_argument("--family", help="of its training media, such as squares (default: found by trial)")
    shared.add_output(parser, "the folder for model.h5", required=True)


def run(flags: argparse.Namespace) -> None:
    folder = shared.output_folder(flags, "model.h5")

    from bpdiff.models.published import import_published
    from bpdiff.models.shipped import MODEL_FILE

    model = import_published(flags.source, flags.statistics, flags.data, flags.frequencies, flags.family)
    model.save(folder / MODEL_FILE, overwrite=True)
    if not flags.frequencies:
        assumed = ", ".join(f"{frequency:g}" for frequency in model.acquisition.frequencies)
        print(f"Weights do not record their frequencies, so these are assumed: {assumed}. If not, pass --frequencies.")
    if not model.origin["family"]:
        print("Their family of media is unknown, so `sample` needs --data. To record it, pass --family.")
    elif not flags.family:
        print(f"Of the paper's families they reconstruct {model.origin['family']} alone, so that is recorded.")
    print(f"Wrote {model} to {folder}.")
