"""The errors and the coverage of the shipped models of the paper's method, without noise and with it.

    python -m benchmarks.papers_method
    python -m benchmarks.papers_method squares --model runs/mine

The data are of order 6, and the models were trained on order 8. The noise is the paper's: its level is relative to the
standard deviation of all the media's data at each frequency.
"""

import argparse

import jax
import numpy as np

import bpdiff
from benchmarks.shipped import FAMILIES, percent, row
from bpdiff import metrics

LEVELS, SAMPLES = (0, 0.1, 0.4), 4


def score(model: bpdiff.Model, family: str, media: np.ndarray, data: np.ndarray, seed: int) -> None:
    """It draws by `sample_fn`, which spares the solve with which `sample` judges each medium."""
    draw = model.sample_fn()
    draw_several = jax.jit(lambda keys, one: jax.vmap(draw, (0, None))(keys, one))
    keys, truth = jax.random.split(jax.random.key(seed), (len(media), SAMPLES)), metrics.blur(media, model.blur)
    for level in LEVELS:
        samples = np.stack(list(map(draw_several, keys, bpdiff.add_noise(data, level, seed=seed))))
        errors, covered = metrics.rrmse(samples, truth), metrics.coverage(samples, truth)
        row(family, f"{level:.0%}", percent(errors), percent(covered, 1, median=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--model", help="in place of the family's shipped one")
    parser.add_argument("--num_media", type=int, default=100)
    parser.add_argument("--seed", type=int, default=81)
    flags = parser.parse_args()
    row("family", "noise", "RRMSE ± standard error (median)", "pixels covered by 90% intervals")
    for family in flags.families:
        model = bpdiff.load_model(flags.model or f"{family}_equinet_cnn")
        media = bpdiff.random_media(family, flags.num_media, seed=flags.seed)
        score(model, family, media, bpdiff.simulate(media, order=6), flags.seed)


if __name__ == "__main__":
    main()
