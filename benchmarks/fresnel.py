"""The discs that the default commands find in Institut Fresnel files, and in simulated files of the other targets."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import bpdiff
from benchmarks.fresnel_targets import TARGETS, found_discs, simulated_rows

COMMANDS = {
    "invert --method gauss_newton": ("reconstruction.h5", "eta"),
    "sample --model general": ("posterior.h5", "mean"),
}


def report(name: str, path: Path, output: Path) -> None:
    for command, (result, dataset) in COMMANDS.items():
        start = time.perf_counter()
        words = [sys.executable, "-m", "bpdiff", *command.split(), "--data", path, "--output", output, "--overwrite"]
        warned = "warning" in subprocess.run(words, check=True, capture_output=True, text=True).stderr
        seconds = time.perf_counter() - start
        with h5py.File(output / result) as file:
            rods, foam = found_discs(file[dataset][0], bpdiff.load_data(path)[1])
        cells = [f"{rod.permittivity:.2f}, {rod.radius:.1f}, {np.hypot(rod.x, rod.y):.1f}" for rod in rods]
        around = f"{foam.permittivity:.2f}, {foam.radius:.1f}" if foam else ""
        print(
            f"| {name} | `{command.split()[0]}` | {'; '.join(cells)} | {around} | {seconds:.0f} |{' warned' * warned}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--output", type=Path, default=Path("results/fresnel"))
    flags = parser.parse_args()
    print("| target | command | rods: ε, radius, distance from the axis (mm) | foam: ε, radius | seconds |")
    for path in flags.files:
        report(f"`{path.name}`", path, flags.output / path.stem)
    with tempfile.TemporaryDirectory() as folder:
        for index, (name, target) in enumerate(TARGETS.items()):
            np.savetxt(
                path := Path(folder) / "simulated.txt", simulated_rows(target), ["%d", "%d", "%g", *4 * ["%.5e"]]
            )
            report(name, path, flags.output / f"simulated_{index}")


if __name__ == "__main__":
    main()
