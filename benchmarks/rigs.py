"""Gauss–Newton with its default options, on exact data of imperfect rigs, hard media and poor apertures."""

import argparse
import collections
import time
import warnings

import numpy as np

import bpdiff
from benchmarks.rig_cases import CASES, Case
from bpdiff import metrics
from bpdiff.inverse.instrument import names_of


def error(image: np.ndarray, truth: np.ndarray) -> float:
    """In percent, with both blurred alike."""
    return 100 * float(metrics.rrmse(metrics.blur(image)[None], metrics.blur(truth)))


def measure(case: Case) -> tuple[float, float, float, bool, str]:
    """The errors of both parts, the CPU time, whether it warned, and what it freed."""
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = bpdiff.invert(case.data, case.acquisition, method="gauss_newton")
    seconds, (found,) = time.process_time() - began, result.fits
    freed = names_of(found.instrument.free) if found.instrument else ["absorption"] * found.is_lossy
    loss_error = error(result.absorption, case.truth.imag) if case.truth.imag.any() else np.nan
    return error(result.eta, case.truth.real), loss_error, seconds, bool(caught), " and ".join(freed) or "nothing"


def chosen_scenes(description: str, names: list[str]) -> list[tuple[str, list[np.random.Generator]]]:
    """The cases that the command line asks for, each with a generator for each of its scenes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(names)} (default: all)")
    parser.add_argument("--scenes", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    seeds = [[flags.seed, scene] for scene in range(flags.scenes)]
    return [(name, list(map(np.random.default_rng, seeds))) for name in flags.cases or names]


def main() -> None:
    chosen = chosen_scenes(__doc__, list(CASES))
    print("| case | RRMSE (%): mean, median, largest | of the absorption | freed | warned | seconds: mean, most |")
    for name, generators in chosen:
        cases = map(CASES[name], generators)
        errors, losses, seconds, warned, freed = zip(*map(measure, cases), strict=True)
        unknowns = ", ".join(f"{what} {count}" for what, count in collections.Counter(freed).most_common())
        loss = "" if np.isnan(losses).all() else f"{np.mean(losses):.1f}"
        print(
            f"| `{name}` | {np.mean(errors):.1f}, {np.median(errors):.1f}, {max(errors):.1f} | {loss} | {unknowns} | "
            f"{sum(warned)} | {np.mean(seconds):.0f}, {max(seconds):.0f} |  each: {np.round(errors, 1)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
