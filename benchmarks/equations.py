"""TE waves and densities on exact data, each scene beside a control case with the scalar equation."""

import contextlib
import functools
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import bpdiff
from benchmarks.equation_cases import CASES, Scene
from benchmarks.rigs import chosen_scenes, error
from bpdiff import metrics
from bpdiff.metrics.regions import objects

Generators = list[np.random.Generator]


@contextlib.contextmanager
def watched(record: list[tuple[float, bool]]) -> Iterator[None]:
    """Adds the CPU time of the block to `record`, and whether it warned."""
    began = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    record.append((time.process_time() - began, bool(caught)))


def simulations(name: str, generators: Generators) -> None:
    """The time leaves out the setting up of the operators. The memory is the first scene's, in a new process."""
    scenes, cells = [CASES[name](rng) for rng in generators], []
    for each in (scenes, [scene.scalar_control() for scene in scenes]):
        media, errors = [(scene.eta, scene.density, scene.acquisition) for scene in each], []
        record: list[tuple[float, bool]] = []
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(_added_kilobytes, media[0])
        bpdiff.simulate(media[0][0], media[0][2], density=media[0][1])
        for scene, (eta, density, acquisition) in zip(each, media, strict=True):
            with watched(record):
                data = bpdiff.simulate(eta, acquisition, density=density)
            errors.append(100 * metrics.relative_misfit(data, scene.exact()).max())
        cells += [f"{np.mean(errors):.1f}, {max(errors):.1f}% in {np.mean(record, 0)[0]:.2f} s and {peak / 1e3:.0f} MB"]
    print(f"| `{name}` | simulate | {' | '.join(cells)} |", flush=True)


def _added_kilobytes(eta: np.ndarray, density: np.ndarray | None, acquisition: bpdiff.Acquisition) -> int:
    """By how much a simulation raises the peak of the resident memory, which Linux alone tells."""

    def peak() -> int:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    simulate, before = bpdiff.simulate, peak()
    simulate(eta, acquisition, density=density)
    return peak() - before


def inversions(name: str, generators: Generators, method: str) -> None:
    pairs = [(scene := CASES[name](rng), scene.scalar_control(), rng) for rng in generators]
    cells, errors, misses = [], [], []
    for which in (0, 1):
        record: list[tuple[float, bool]] = []
        results = []
        for *scenes, rng in pairs:
            data = scenes[which].data(rng)
            with watched(record):
                results.append(bpdiff.invert(data, scenes[which].acquisition, method=method))
            misses += _density_misses(scenes[which], results[-1].density)
        errors.append([error(result.eta, pair[0].eta) for result, pair in zip(results, pairs, strict=True)])
        freed = sum((result.density != 1).any() for result in results)
        seconds, warned = np.sum(record, 0)
        cells += [
            f"{np.mean(errors[-1]):.1f}, {max(errors[-1]):.1f}% in {seconds / len(pairs):.1f} s; density freed in "
            f"{freed}; {warned:.0f} warned"
        ]
    print(f"| `{name}` | {method} | {' | '.join(cells)} | largest ratio {np.divide(*errors).max():.2f} |", flush=True)
    if misses:
        print(f"Densities of {len(misses)} rods, off by these shares of their excess: {np.sort(misses).round(2)}")


def _density_misses(scene: Scene, density: np.ndarray) -> list[float]:
    rods = [disc for disc in scene.discs if len(disc.densities) == 1]
    return [abs((density[scene.inside(rod)].mean() - 1) / (rod.densities[0] - 1) - 1) for rod in rods]


def samples(name: str, generators: Generators) -> None:
    pairs = [(scene := CASES[name](rng), scene.scalar_control(), rng) for rng in generators]
    cells = [_sampled([(pair[which], pair[which].data(pair[2])) for pair in pairs]) for which in (0, 1)]
    print(f"| `{name}` | general | {' | '.join(cells)} |", flush=True)


def _sampled(measurements: list[tuple[Scene, np.ndarray]]) -> str:
    model, rows, covered, densities = bpdiff.load_model("general"), [], [], []
    record: list[tuple[float, bool]] = []
    for scene, data in measurements:
        truth = metrics.blur(scene.eta)
        with watched(record):
            posterior = model.sample(data, acquisition=scene.acquisition)
        rows.append((metrics.rrmse(posterior.mean[None], truth), metrics.coverage(posterior.samples, truth)))
        intervals = ((posterior.mean_over(region), truth[region].mean()) for region in objects(truth))
        covered += [at.low <= true <= at.high for at, true in intervals]
        if scene.density is not None and posterior.draws[0].density is not None:
            densities.append(metrics.coverage(posterior.density - 1, metrics.blur(scene.density - 1)))
    means, spreads = 100 * np.mean(rows, 0), 100 * np.std(rows, 0, ddof=1) / np.sqrt(len(rows))
    return (
        f"{means[0]:.1f}%; pixels covered {means[1]:.1f} ± {spreads[1]:.1f}%; "
        f"objects covered {sum(covered)} of {len(covered)}; {np.sum(record, 0)[1]:.0f} warned"
    ) + (f"; pixels of {len(densities)} densities covered {np.mean(densities):.1%}" if densities else "")


def main() -> None:
    tasks: dict[str, Any] = {"simulate": simulations, "general": samples}
    tasks |= {method: functools.partial(inversions, method=method) for method in ("gauss_newton", "fwi")}
    usual = [f"{task}:{name}" for task in tasks for name in CASES]
    for words, generators in chosen_scenes(__doc__, usual):
        task, name = words.split(":")
        tasks[task](name, generators)


if __name__ == "__main__":
    main()
