"""Trains a shipped model anew, by the runs that made it. Each run resumes, and so does the whole.

    python -m benchmarks.renew general
    python -m benchmarks.renew squares --calibrate   # keeps the weights, and fits their error bars as `train` does

Further `--config.FIELD=VALUE` flags go to every run.
"""

import argparse
import dataclasses
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import bpdiff
from bpdiff.training.job import Job
from bpdiff.training.run_data import generated_data
from bpdiff.training.settings import Run

Stage = tuple[str, dict[str, Any]]  # a config, and the fields that are changed in it


def _stage(config: str, steps: int, rate: float, seed: int, **fields: Any) -> Stage:
    """A further run. The names of `fields` have two underscores in place of the dot."""
    given = {name.replace("__", "."): value for name, value in fields.items()}
    return config, {"train.num_steps": steps, "train.learning_rate": rate, "train.seed": seed} | given


_CONTRASTS = {"model__network_options": {"contrasts": [0.2, 0.4, 0.6]}, "data__num_test": 0}
_OFF_GRID = {"noiseless_share": 0.08, "random_acquisition_share": 0.9}
_ONE_SAMPLER = {"calibrated_samplers": ["multistep"]}
_MIXED = {
    "train__loss": "log",
    "train__validate_every": 2400,
    "model__settings": _ONE_SAMPLER | {"noiseless_share": 0.5},
}

# Most models are one run of their config. For the other three, each run starts from the weights of the one before.
STAGES: dict[str, list[Stage]] = {
    **{f"{family}_equinet_cnn": [(f"{family}:fast", {})] for family in ("squares", "triangles", "shepp_logan")},
    **{f"triangles_{model}": [(f"triangles:{model},fast", {})] for model in ("b_equinet_cnn", "equinet")},
    "squares": [("squares:gauss_newton", {})],
    "shepp_logan": [("shepp_logan:gauss_newton", {})],
    "cells_prior": [("cells", {})],
    # The second run dwells on overlaps, and the third returns to the paper's media to be calibrated on them.
    "triangles": [
        ("triangles:gauss_newton", {}),
        _stage(
            "triangles:gauss_newton",
            *(2800, 3e-3, 1),
            data__family="heaped_triangles",
            data__num_validation=0,
            model__settings={"random_views": True},
            **_CONTRASTS,
        ),
        _stage(
            "triangles:gauss_newton",
            *(50, 1e-4, 2),
            model__settings={
                "random_views": True,
                "calibration_media": 12,
                "calibrated_samplers": ["multistep", "ancestral"],
            },
            **_CONTRASTS,
        ),
    ],
    # The long runs forget the phantoms' detail. So the last starts from the mean of the others, which brings it back.
    "mixed": [
        ("shepp_logan:gauss_newton", {}),
        _stage("mixed:gauss_newton", 3000, 4e-3, 0, model__settings=_ONE_SAMPLER),
        _stage("mixed:gauss_newton", 2400, 3e-3, 1, **_MIXED),
        _stage("mixed:gauss_newton", 300, 3e-4, 2, train__warmup=0.05, **_MIXED),
    ],
    # The third run adds pairs that were really inverted, and in the fourth a quarter of the media have fine detail.
    "general": [
        ("general", {}),
        ("continuous", {}),
        _stage(
            "continuous",
            *(800, 8e-4, 1),
            data__seed=1,
            train__warmup=0.05,
            model__settings=_OFF_GRID | {"solved_pairs": 200},
        ),
        _stage(
            "continuous",
            *(5600, 3.5e-3, 2),
            data__seed=2,
            data__family="textured",
            model__settings=_OFF_GRID | {"noise_range": [0.015, 4.0], "random_views": True},
        ),
    ],
}


def python(*words: object) -> None:
    subprocess.run([sys.executable, "-m", *map(str, words)], check=True)


def calibrated(model: bpdiff.Model) -> bpdiff.Model:
    """The model after the last step of `train`, on the validation media of the run that made it."""
    run = Run.from_record(model.origin["run"])
    job = Job(run, model.method)
    training, validation = generated_data(job, None, show_progress=True)
    pairs = model.method.pairs(training, job.batching, None)
    return dataclasses.replace(model, method=model.method.finish(pairs, validation, model.engine, show_progress=True))


def train(name: str, workdir: Path, overrides: list[str]) -> Path:
    """The folder of the last run."""
    runs: list[Path] = []
    for config, fields in STAGES[name]:
        start = runs[-1:]
        if name == "mixed" and len(runs) == len(STAGES[name]) - 1:
            start = [workdir / "mean.h5"]
            if not start[0].exists():
                python("benchmarks.average", *runs, "--output", *start)
        runs.append(workdir / str(len(runs)))
        flags = [f"--config.{field}={value}" for field, value in fields.items()] + [f"--initial={one}" for one in start]
        python("bpdiff", "train", f"--config={config}", *flags, *overrides, "--workdir", runs[-1])
    return runs[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", choices=STAGES)
    parser.add_argument("--workdir", type=Path, default=Path("runs/renew"))
    parser.add_argument("--calibrate", action="store_true")
    flags, overrides = parser.parse_known_args()
    name, result = flags.model, flags.workdir / f"{flags.model}.h5"
    if result.exists():
        parser.error(f"{result} is finished. Remove it, or choose another --workdir.")
    if name == "general":  # it is calibrated on data from the independent solvers
        without = [*overrides, "--config.data.num_validation=0"]
        source = name if flags.calibrate else train(name, flags.workdir / name, without)
        python("benchmarks.off_grid", "calibrate", "--model", source, "--output", result)
    elif flags.calibrate:
        calibrated(bpdiff.load_model(name)).save(result)
    else:
        shutil.copyfile(train(name, flags.workdir / name, overrides) / "model.h5", result)


if __name__ == "__main__":
    main()
