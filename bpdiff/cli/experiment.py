"""Run one of the paper's studies.

    bpdiff experiment noise --preset smoke --workdir runs/studies

It writes NAME.csv, with the paper's figures beside bpdiff's, and NAME.png. Studies in one work directory share data and
models, and the same command continues after an interruption.
"""

import argparse

from bpdiff.cli import flags as shared


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        help="comparison, resolution, sample_complexity, posterior, cycle_skipping, ablation, inverse_crime, noise, "
        "mixed, generalization, or all",
    )
    parser.add_argument("--preset", required=True, help="smoke (a minute), small (a laptop) or paper (a GPU)")
    parser.add_argument("--workdir", type=shared.path, required=True, help="for data, models and results")
    parser.add_argument("--model", type=shared.path, help="for inverse_crime, noise, generalization and posterior")
    parser.add_argument("--num_media", type=int, help="test media a row (default: the preset's)")
    parser.add_argument("--num_samples", type=int, help="for each medium (default: the preset's)")
    parser.add_argument("--mri", type=shared.path, help="fastMRI or NIfTI files for `resolution` (default: MNI152)")
    parser.add_argument("--dry_run", action="store_true", help="only print the estimated time")


def run(flags: argparse.Namespace) -> None:
    from bpdiff.experiments.runner import run_studies

    shared.say_device()
    run_studies(
        flags.name,
        flags.preset,
        flags.workdir,
        flags.model,
        flags.num_media,
        flags.num_samples,
        flags.mri,
        flags.dry_run,
    )
