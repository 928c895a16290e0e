"""How many steps a second the host can feed: the paper's run on triangles, with a step that does nothing."""

import csv
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import jax

from bpdiff.cli import main

STEPS, MEDIA = 1000, 1024


def idle_step(*_: Any) -> Any:
    loss = jax.jit(lambda clean: clean.ravel()[0])
    return lambda state, number, conditions, clean: (state, loss(clean))


if __name__ == "__main__":
    fields = {"data.num_train": MEDIA, "data.num_validation": 0, "data.num_test": 0}
    fields |= {"train.num_steps": STEPS + 50, "train.checkpoint_every": 2 * STEPS}
    with tempfile.TemporaryDirectory() as folder, mock.patch("bpdiff.training.loop.make_step", idle_step):
        main(["train", "--config=triangles", "--workdir", folder, *(f"--config.{k}={v}" for k, v in fields.items())])
        first, *_, last = csv.DictReader((Path(folder) / "metrics.csv").read_text().splitlines())
    print(f"{STEPS / (float(last['seconds']) - float(first['seconds'])):.0f} steps a second")
