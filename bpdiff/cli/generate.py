"""Make a data set of training, validation and test media.

    bpdiff generate --config=configs/squares.py --output data/squares

The same command continues after an interruption. Without --config, it finishes the data set in --output.
"""

import argparse
import re

from bpdiff.cli import flags as shared
from bpdiff.errors import BpdiffError


def add_flags(parser: argparse.ArgumentParser) -> None:
    shared.add_config(parser, required=False)
    parser.add_argument("--output", type=shared.path, required=True, help="the data set's folder")
    parser.add_argument("--shard", default="0/1", help="i/N: make only the i-th of N shares, counting from 0")


def run(flags: argparse.Namespace) -> None:
    from bpdiff.cli.output import held_output
    from bpdiff.io.datasets import store

    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", flags.shard)
    if not match or int(match[1]) >= int(match[2]):
        raise BpdiffError(f"--shard is {flags.shard!r}. Write i/N with i from 0 to N − 1, such as 0/4.")
    if flags.config:
        from bpdiff.training.config import load_run

        recipe = load_run(flags.config, flags.overrides).data
    elif (flags.output / store.MANIFEST).exists():
        recipe = store.read_recipe(flags.output)
    else:
        raise BpdiffError(f"{flags.output} holds no data set to finish. Say which to make with --config.")
    shared.say_device_of(recipe.solver)
    shard, shards = int(match[1]), int(match[2])
    with held_output(flags.output, f"shard-{shard}-of-{shards}"):
        missing = store.generate(recipe, flags.output, (shard, shards))
    if missing:
        print(f"Shard {flags.shard} is done. {flags.output} still lacks {missing} parts of other shards.")
    else:
        print(f"{flags.output} is complete: {store.describe_counts(flags.output)}.")
