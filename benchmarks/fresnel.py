"""What the default commands find in Institut Fresnel files or, given none, in simulated files of its other targets."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

import bpdiff
from benchmarks.fresnel_targets import TARGETS, Disc, bar_sides, found_discs, simulated_rows
from bpdiff.metrics.regions import mean_over

COMMANDS = {
    "invert --method gauss_newton": ("reconstruction.h5", "eta"),
    "sample --model general": ("posterior.h5", "mean"),
}


def report(name: str, path: Path, output: Path, command: str) -> None:
    (result, dataset), start = COMMANDS[command], os.times().children_user
    words = [sys.executable, "-m", "bpdiff", *command.split(), "--data", path, "--output", output, "--overwrite"]
    printed = subprocess.run(words, check=True, capture_output=True, text=True)
    seconds, acquisition = os.times().children_user - start, bpdiff.load_data(path)[1]
    with h5py.File(output / result) as file:
        (rods, foam), absorption = found_discs(file[dataset][0], acquisition), file["absorption"][0]
    cells = [f"{rod.permittivity:.2f}, {rod.radius:.1f}, {np.hypot(rod.x, rod.y):.1f}" for rod in rods]
    if absorption.any():
        cells += ["an absorbing bar of {:.1f} × {:.1f}".format(*bar_sides(absorption, acquisition))]
    around = f"{foam.permittivity:.2f}, {foam.radius:.1f}" if foam and foam.radius else ""
    print(f"| {name} | `{command.split()[0]}` | {'; '.join(cells)} | {around} | {seconds:.0f} |")
    if dataset == "mean":
        print(*intervals(output / result, acquisition, rods, foam), sep="; ")
    print(*re.findall(r"found .*|warning: .*", printed.stdout + printed.stderr), sep="\n", flush=True)


def intervals(path: Path, acquisition: bpdiff.Acquisition, rods: list[Disc], foam: Disc | None) -> Iterator[str]:
    """Of each object's mean permittivity, at 90%, within two thirds of its radius."""
    with h5py.File(path) as file:
        samples = file["samples"][0]
    for disc in filter(None, [*rods, foam]):
        inside = np.hypot(1e3 * acquisition.x - disc.x, 1e3 * acquisition.y[:, None] - disc.y) < 2 / 3 * disc.radius
        _, low, high = mean_over(1 + samples, inside, 0.9)
        yield f"{low:.2f} to {high:.2f}"


def without_phase(path: Path, folder: Path) -> Path:
    """A copy of the file in which both fields are replaced by their moduli."""
    rows = np.loadtxt(path)
    rows[:, 3::2], rows[:, 4::2] = np.hypot(rows[:, 3::2], rows[:, 4::2]), 0
    folder.mkdir(parents=True, exist_ok=True)
    np.savetxt(folder / path.name, rows, "%.6g")
    return folder / path.name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--output", type=Path, default=Path("results/fresnel"))
    parser.add_argument("--sample", action="store_true", help="with the model general, in place of invert")
    parser.add_argument("--polarisation", default="TM", help="of the simulated files")
    parser.add_argument("--without_phase", action="store_true", help="keep only the moduli of the given files")
    flags = parser.parse_args()
    command = list(COMMANDS)[flags.sample]
    print("| target | command | rods: ε, radius, distance from the axis (mm) | foam: ε, radius | seconds |")
    for path in flags.files:
        read = without_phase(path, flags.output) if flags.without_phase else path
        report(f"`{path.name}`", read, flags.output / path.stem, command)
    with tempfile.TemporaryDirectory() as folder:
        for index, (name, target) in enumerate({} if flags.files else TARGETS.items()):
            path = Path(folder) / f"simulated{flags.polarisation}.txt"
            np.savetxt(path, simulated_rows(target, polarisation=flags.polarisation), ["%d", "%d", "%g", *4 * ["%.5e"]])
            report(name, path, flags.output / f"simulated_{index}", command)


if __name__ == "__main__":
    main()
