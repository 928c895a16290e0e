"""What the training loop costs by itself: the paper's run on triangles, with a step that does nothing.

    python -m benchmarks.loop

It prints the steps a second with the default logs and checkpoints, and the peak memory with ten times the media.
"""

import csv
import multiprocessing
import resource
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import jax

import bpdiff
from bpdiff.cli import main
from bpdiff.io.datasets.data_file import bytes_per_medium

STEPS, UNTIMED_STEPS, MEDIA = 40000, 10000, 512


def idle_step(*_: Any) -> Any:
    """A step that does nothing. The barrier keeps the compiler from leaving out the making of its batch."""

    def step(state: Any, number: jax.Array, *batch: jax.Array) -> tuple[Any, jax.Array]:
        return state, sum(part.ravel()[number].real for part in jax.lax.optimization_barrier(batch))

    return step


def measure(media: int) -> tuple[float, float]:
    """Steps a second, and the peak memory of this process in bytes."""
    fields = {"data.num_train": media, "data.num_validation": 0, "data.num_test": 0, "train.num_steps": STEPS}
    with tempfile.TemporaryDirectory() as folder, mock.patch("bpdiff.training.loop.make_step", idle_step):
        main(["train", "--config=triangles", "--workdir", folder, *(f"--config.{k}={v}" for k, v in fields.items())])
        log = csv.DictReader((Path(folder) / "metrics.csv").read_text().splitlines())
        seconds = {int(row["step"]): float(row["seconds"]) for row in log}
    pace = (STEPS - UNTIMED_STEPS) / (seconds[STEPS] - seconds[UNTIMED_STEPS])
    return pace, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # Linux counts in kilobytes


if __name__ == "__main__":
    counts = [MEDIA, 10 * MEDIA]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh_processes:
        results = fresh_processes.map(measure, counts, chunksize=1)
    print("| media | their size (GB) | peak memory (GB) | steps a second |\n|---|---|---|---|")
    for count, (pace, memory) in zip(counts, results, strict=True):
        size = count * bytes_per_medium(bpdiff.Acquisition())
        print(f"| {count:,} | {size / 1e9:.2f} | {memory / 1e9:.2f} | {pace:,.0f} |")
