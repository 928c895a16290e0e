"""A prior of brain slices beside `general`, on other slices, with data from the independent solver and 10% noise.

    python -m benchmarks.brain_prior train compare

The slices are those of the MNI152 template, turned by any angle. Training, validation and test have slabs of their own.
"""

import argparse
import functools
import time
import warnings
from pathlib import Path

import numpy as np

import bpdiff
from benchmarks.off_grid_cases import brain_slices, by_moments, kept
from benchmarks.rig_cases import acquisition_of, noisy
from benchmarks.shipped import percent, row
from bpdiff import metrics
from tests.oracles import moments, scenes
from tests.oracles.rig import TEST_RIG

TEST_SEED, NOISE, SAMPLES = 52, 0.1, 4
RIG = acquisition_of(TEST_RIG)


@functools.cache
def _slice(split: str, index: int) -> np.ndarray:
    return brain_slices().medium(split, index)


def scene(rng: np.random.Generator, split: str) -> moments.Contrast:
    return scenes.picture(rng, _slice(split, int(rng.integers(brain_slices().counts[split]))))


def measured(split: str, seed: int, index: int, cache: Path) -> tuple[np.ndarray, np.ndarray]:
    """The data, and the slice's mean over each pixel."""
    rng = np.random.default_rng([seed, index])
    contrast = scene(rng, split)
    data = kept(cache / f"{split} {seed} {index}", functools.partial(by_moments, contrast))
    return noisy(rng, data, NOISE), moments.cell_means(contrast, RIG.x).real


def train(flags: argparse.Namespace) -> None:
    def medium(rng: np.random.Generator, n: int) -> np.ndarray:
        return moments.cell_means(scene(rng, "train"), RIG.x).real

    bpdiff.train(bpdiff.DiffusionPrior(), media=medium, workdir=flags.cache / "prior")


def compare(flags: argparse.Namespace) -> None:
    cases = [measured(flags.split, flags.seed, index, flags.cache) for index in range(flags.num_media)]
    prior, general = bpdiff.load_model(flags.cache / "prior"), bpdiff.load_model("general")
    draw = {"general": general.sample} | {
        name: functools.partial(prior.sample, sampler=name) for name in flags.samplers
    }
    row("", "error of the mean (%)", "pixels covered (%)", "χ²", "warned", "seconds")
    for name, sample in draw.items():
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            posteriors = [sample(data, SAMPLES, acquisition=RIG, blur=0) for data, _ in cases]
        seconds, pairs = (time.perf_counter() - start) / len(cases), list(zip(posteriors, cases, strict=True))
        errors = np.array([metrics.rrmse(posterior.mean, truth) for posterior, (_, truth) in pairs])
        covered = np.array([metrics.coverage(posterior.samples, truth) for posterior, (_, truth) in pairs])
        chi_square, warned = np.mean([one.chi_square for one in posteriors]), sum(not one.trusted for one in posteriors)
        row(name, percent(errors, 1, False), percent(covered, 0, False), f"{chi_square:.2f}", warned, f"{seconds:.0f}")


def main() -> None:
    tasks = {task.__name__: task for task in (train, compare)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="+", choices=tasks)
    parser.add_argument("--split", default="test", choices=("validation", "test"))
    parser.add_argument("--seed", type=int, default=TEST_SEED)
    parser.add_argument("--num_media", type=int, default=5)
    parser.add_argument("--samplers", nargs="*", default=["guided_langevin"])
    parser.add_argument("--cache", type=Path, default=Path("results/brain_prior"))
    flags = parser.parse_args()
    for name in flags.tasks:
        tasks[name](flags)


if __name__ == "__main__":
    main()
