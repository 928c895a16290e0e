"""Trains a shipped model anew, by the chain of runs that made it. Each run resumes, and so does the chain.

    python -m benchmarks.renew general

Further `--config.FIELD=VALUE` flags go to every run.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

# The configs of each model's runs. Each run starts from the weights of the one before.
CHAINS = {f"{family}_equinet_cnn": [f"{family}:fast"] for family in ("squares", "triangles", "shepp_logan")} | {
    "squares": ["squares:gauss_newton"],
    "shepp_logan": ["shepp_logan:gauss_newton"],
    "triangles": ["triangles:gauss_newton", "triangles:gauss_newton,heaped", "triangles:gauss_newton,polish"],
    "mixed": ["shepp_logan:gauss_newton", *(f"mixed:gauss_newton,{run}" for run in ("short", "longer", "polish"))],
    "general": ["general", "continuous", "continuous:solved", "continuous:textured"],
    "cells_prior": ["cells"],
}


def python(*words: object) -> None:
    subprocess.run([sys.executable, "-m", *map(str, words)], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", choices=CHAINS)
    parser.add_argument("--workdir", type=Path, default=Path("runs/renew"))
    flags, overrides = parser.parse_known_args()
    name, result = flags.model, flags.workdir / f"{flags.model}.h5"
    if result.exists():
        parser.error(f"{result} is finished. Remove it, or choose another --workdir.")
    if name == "general":  # it is calibrated below, on data from the independent solvers
        overrides.append("--config.data.num_validation=0")
    runs: list[Path] = []
    for config in CHAINS[name]:
        start = runs[-1:]
        if config == "mixed:gauss_newton,polish":  # the long runs forget the phantoms' detail, which the mean restores
            start = [flags.workdir / name / "mean.h5"]
            if not start[0].exists():
                python("benchmarks.average", *runs, "--output", *start)
        runs.append(flags.workdir / name / str(len(runs)))
        initial = [f"--initial={path}" for path in start]
        python("bpdiff", "train", f"--config={config}", *overrides, *initial, "--workdir", runs[-1])
    if name == "general":
        python("benchmarks.off_grid", "calibrate", "--model", runs[-1], "--output", result)
    else:
        shutil.copyfile(runs[-1] / "model.h5", result)


if __name__ == "__main__":
    main()
