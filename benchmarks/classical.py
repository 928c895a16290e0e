"""Error and time of the methods that need no training. The data are of order 6, and the inversion of order 8."""

import argparse
import time

import numpy as np

import bpdiff
from bpdiff.inverse.invert import METHODS
from bpdiff.media.blur import blur
from bpdiff.media.families import family_medium
from bpdiff.metrics.pointwise import rrmse


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=list(METHODS))
    parser.add_argument("--families", nargs="+", default=["squares", "triangles", "shepp_logan"])
    parser.add_argument("--num_media", type=int, default=3)
    parser.add_argument("--split", default="test")
    parser.add_argument("--noise", type=float, default=0.0)
    flags = parser.parse_args()
    print("| method | family | RRMSE, each medium | mean | seconds a medium | converged |\n|---|---|---|---|---|---|")
    for method in flags.methods:
        for family in flags.families:
            media = np.stack([family_medium(family, 80, 0, flags.split, index) for index in range(flags.num_media)])
            data = bpdiff.add_noise(bpdiff.simulate(media, order=6), flags.noise)
            start = time.perf_counter()
            result = bpdiff.invert(data, method=method)
            seconds = (time.perf_counter() - start) / len(media)
            errors = 100 * rrmse(blur(result.eta, 0.5)[:, None], blur(media, 0.5))
            each = ", ".join(f"{error:.1f}" for error in errors)
            cells = f"{each}% | {errors.mean():.1f}% | {seconds:.1f} | {result.converged.sum()}"
            print(f"| `{method}` | {family} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
