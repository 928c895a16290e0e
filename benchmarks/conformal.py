"""`general`'s 90% intervals on media that it does not know, before and after `calibrated_on` 30 of them.

    python -m benchmarks.conformal

The data come from the method of moments, on the test ring at half of its frequencies, with 2% noise. The grid has 40
points a side, and so the usual eight to a wavelength.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import bpdiff
from benchmarks.off_grid_cases import WAVENUMBERS, brain_slices, kept
from benchmarks.rig_cases import acquisition_of, noisy
from benchmarks.shipped import percent, row
from bpdiff import metrics
from bpdiff.metrics.regions import share_covered
from tests.oracles import moments, scenes
from tests.oracles.rig import TEST_RIG

EXAMPLES, NOISE = 30, 0.02
RIG = acquisition_of(TEST_RIG, grid_size=40, frequencies=WAVENUMBERS / (4 * np.pi))
_CELLS = (60, 60, 120)  # 24 to a wavelength at least

Scene = Callable[[np.random.Generator], moments.Contrast]


def brain(rng: np.random.Generator) -> moments.Contrast:
    slices = brain_slices()
    return scenes.picture(rng, slices.medium("train", rng.integers(slices.counts["train"])))


def measured(scene: Scene, seed: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The mean over each pixel, and the data."""
    rng = np.random.default_rng(seed)
    contrast, each = scene(rng), zip(WAVENUMBERS / 2, _CELLS, strict=True)
    data = np.stack([moments.scattered(contrast, TEST_RIG, k, cells, tolerance=2e-4) for k, cells in each])
    return moments.cell_means(contrast, RIG.x).real, noisy(rng, data, NOISE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="general")
    parser.add_argument("--seed", type=int, default=54)
    parser.add_argument("--num_media", type=int, default=10, help="further ones, on which the intervals are scored")
    parser.add_argument("--cache", type=Path, default=Path("results/conformal"))
    flags = parser.parse_args()
    model = bpdiff.load_model(flags.model)
    row("", "pixels covered (%): as shipped", "calibrated", "the intervals widen by", "trusted as shipped")
    for scene in (brain, scenes.relief):
        seeds = [[flags.seed, index] for index in range(EXAMPLES + flags.num_media)]
        pairs = [kept(flags.cache / f"{scene.__name__} {s}", functools.partial(measured, scene, s)) for s in seeds]
        media, data = map(np.stack, zip(*pairs, strict=True))
        with warnings.catch_warnings(action="ignore"):
            calibrated = model.calibrated_on(media[:EXAMPLES], data[:EXAMPLES], acquisition=RIG)
            posterior, as_shipped = (one.sample(data[EXAMPLES:], acquisition=RIG) for one in (calibrated, model))
        truth = metrics.blur(media[EXAMPLES:])
        intervals = as_shipped.interval(0.9), posterior.interval(0.9)
        plain, conformal = (np.mean(high - low) for low, high in intervals)
        covered = (percent(share_covered(*interval, truth), 1, False) for interval in intervals)
        row(scene.__name__, *covered, f"{conformal / plain:.1f}", as_shipped.trusted.sum())


if __name__ == "__main__":
    main()
