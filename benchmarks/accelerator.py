"""What one GPU does with bpdiff, in under eight minutes and with nothing to download.

    python -m benchmarks.accelerator

It runs `bpdiff check`, times a training step, a sample and the solver beside their reference implementations, and
trains configs/squares.py for as long as is left. It prints two tables for the manual. Seeds are 0. For a trial on a
CPU, make the grid small with --config.acquisition.grid_size=16 --config.acquisition.frequencies=0.5,1,2.
"""

import argparse
import dataclasses
import functools
import time

import jax
import numpy as np

import bpdiff
from benchmarks import speed
from benchmarks.timing import HEADER, in_turns, report, require_agreement
from bpdiff import cli, devices, metrics
from bpdiff.cli.flags import split_overrides
from bpdiff.methods.architecture import build_method
from bpdiff.training.config import load_run
from bpdiff.training.settings import Run
from tests.oracles import plain_solver

_DATA_SHARE = 0.25  # of the time that the timings leave
_SCORED_MEDIA = 8
_CLOSING_SECONDS = 30.0  # to compile the sampler and score the model


def solver(ring: bpdiff.Acquisition) -> tuple[str, float]:
    """Both of bpdiff's solvers against sparse LU. Returns the faster one, with its seconds a medium."""
    media, seconds = bpdiff.random_media("squares", 4, grid_size=ring.grid_size), {}
    for name in ("host", "jax"):
        tuned_solver = functools.partial(bpdiff.simulate, media, ring, solver=name)
        plain, tuned = in_turns(
            functools.partial(plain_solver.simulate, media[0], acquisition=ring), tuned_solver, rounds=1
        )
        difference = require_agreement(name, tuned[0].result[0], plain[0].result, 1e-3)
        report(f"`simulate`, squares, solver `{name}`", plain, tuned, (1, len(media)), difference)
        seconds[name] = tuned[-1].seconds / len(media)
    return min(seconds.items(), key=lambda pair: pair[1])


def train_until(deadline: float, run: Run, solver_name: str, solve_seconds: float) -> dict[str, str]:
    """The paper's recipe from its first step, on as many media as a share of the time pays for."""
    ring = run.data.acquisition
    affordable = _DATA_SHARE * (deadline - time.monotonic()) / solve_seconds
    count = int(np.clip(affordable, run.train.batch_size, run.data.num_train))
    media = bpdiff.random_media("squares", _SCORED_MEDIA + count, grid_size=ring.grid_size)
    data = bpdiff.simulate(media, ring, solver=solver_name)
    logged: list[tuple[int, float]] = []

    def out_of_time(progress: bpdiff.TrainingProgress) -> bool:
        logged.append((progress.step, time.monotonic()))
        return len(logged) > 1 and time.monotonic() > deadline - _CLOSING_SECONDS

    model = bpdiff.train(
        build_method(run.model, ring),
        media=media[_SCORED_MEDIA:],
        data=data[_SCORED_MEDIA:],
        num_validation=0,
        settings=dataclasses.asdict(run.train),
        callback=out_of_time,
        show_progress=False,
    )
    (first, began), (last, ended) = logged[0], logged[-1]
    errors = metrics.rrmse(model.sample(data[:_SCORED_MEDIA], 1).samples, metrics.blur(media[:_SCORED_MEDIA]))
    pace = (ended - began) / (last - first)
    return {
        "training media": f"{count:,}",
        "steps": f"{last:,} of {run.train.num_steps:,}",
        "seconds a step": f"{pace:.3g}",
        "hours for all steps, at that pace": f"{pace * run.train.num_steps / 3600:.3g}",
        f"RRMSE so far, {_SCORED_MEDIA} other media": f"{errors.mean():.1%}",
    }


def main(words: list[str] | None = None) -> None:
    began, parser = time.monotonic(), argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=7.5, help="for all of it (default %(default)s)")
    flags, config_words = parser.parse_known_args(words)
    if status := cli.main(["check", *config_words]):
        raise SystemExit(status)
    run = load_run("squares", split_overrides(config_words)[1])
    print(f"\n{devices.jax_devices()}\n\n{HEADER}")
    # The plain networks are compared with the tuned ones, which a GPU's rounding of products to TF32 would spoil.
    with jax.default_matmul_precision("highest"):
        speed.training("equinet", run.data.acquisition)
        speed.sampler(run.data.acquisition, names=["multistep"])
    fastest = solver(run.data.acquisition)
    figures = train_until(began + 60 * flags.minutes, run, *fastest)
    print(f"\n| {' | '.join(figures)} |\n{'|---' * len(figures)}|\n| {' | '.join(figures.values())} |")
    print(f"\nAll of this took {(time.monotonic() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
