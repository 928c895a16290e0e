"""The figures of the shipped models of the paper's families, on test media that have guided no choice.

The data are of order 6, and the inversion of order 8. Name some of the tables to make only those. The first run takes
under an hour, most of it for 560 inversions. `general` has a benchmark of its own, `off_grid`.
"""

import argparse
import functools
from pathlib import Path

import numpy as np

import bpdiff
from benchmarks import plain_solver
from benchmarks.cases import Case
from benchmarks.timing import in_turns
from bpdiff.media.blur import blur
from bpdiff.methods.gauss_newton.evidence import stack, unstack
from bpdiff.metrics.pointwise import coverage, rrmse
from bpdiff.models.drawing import draw_samples
from bpdiff.models.sampling import SamplingOptions

FAMILIES = ("squares", "triangles", "shepp_logan")
SEEDS, MEDIA = {0: 22, 0.1: 22, 0.4: 24}, 100  # by the level of the noise
NOISE_LEVELS = tuple(SEEDS)
_FEWER_MEDIA = 15
load_model = functools.cache(bpdiff.load_model)


def case_of(family: str, noise: float) -> Case:
    """Noisy squares and phantoms lie far below the paper's errors, so fewer of them tell as much."""
    return Case(family, noise, _FEWER_MEDIA if noise and family != "triangles" else MEDIA, SEEDS[noise])


def drawn(model: str, case: Case, cache: Path, count: int = 2, media: int = MEDIA) -> tuple[np.ndarray, np.ndarray]:
    """Samples of the first media and their truth, both blurred. The "model" gauss_newton is the estimate alone."""
    evidence, truth = stack(unstack(case.evidence(cache))[:media]), blur(case.media()[:media], 0.5)
    if model == "gauss_newton":
        return blur(evidence.estimate[:, None], 0.5), truth
    return draw_samples(load_model(model), evidence, SamplingOptions(count)), truth


def percent(values: np.ndarray, digits: int = 2, median: bool = True) -> str:
    mean = f"{100 * values.mean():.{digits}f} ± {100 * values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"
    return f"{mean} ({100 * np.median(values):.{digits}f})" if median else mean


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def accuracy(cache: Path) -> None:
    row("RRMSE (%)", "noise", *FAMILIES)
    for model in ("own", "gauss_newton"):
        for noise in NOISE_LEVELS:
            pairs = (drawn(name if model == "own" else model, case_of(name, noise), cache) for name in FAMILIES)
            row(model, f"{noise:.0%}", *(percent(rrmse(*pair)) for pair in pairs))


def error_bars(cache: Path) -> None:
    """With the RRMSE of those samples, since a calibration moves eight samples further than two."""
    row("coverage; RRMSE (%)", "noise", *FAMILIES)
    for model, noise in (("own", 0), ("own", 0.4), ("mixed", 0)):
        models = {name: name if model == "own" else model for name in FAMILIES}
        pairs = (drawn(models[name], case_of(name, noise), cache, 8, media=_FEWER_MEDIA) for name in FAMILIES)
        cells = (f"{percent(coverage(*pair), 1, False)}; {percent(rrmse(*pair), 2, False)}" for pair in pairs)
        row(model, f"{noise:.0%}", *cells)


def novelty(cache: Path) -> None:
    """By the distance from the training media, which is what sets `novelty` wherever the data are fitted."""
    row("model", "AUROC at 0, 10, 40% noise", "alarms on its own", "alarms on the others")
    for name in FAMILIES:
        distance, columns = load_model(name).method.distance, []
        for noise in NOISE_LEVELS:
            scores = {family: distance(case_of(family, noise).evidence(cache)) for family in FAMILIES}
            own, others = scores.pop(name), np.concatenate([*scores.values()])
            columns.append([f"{np.mean(others[:, None] > own):.3f}", *(f"{np.mean(s > 1):.0%}" for s in (own, others))])
        row(name, *(", ".join(column) for column in zip(*columns, strict=True)))


def mixed(cache: Path) -> None:
    row("mixed", *FAMILIES)
    pairs = [drawn("mixed", case_of(name, 0), cache) for name in FAMILIES]
    row("RRMSE (%)", *(percent(rrmse(*pair)) for pair in pairs))


def cost(cache: Path) -> None:
    row("family", "eight samples", "one plain simulation", "ratio", "first call", "peak GB")
    for name in FAMILIES:
        eta, model = Case(name, 0, 1).media()[0], load_model(name)
        sample = functools.partial(model.sample, bpdiff.simulate(eta, order=6), 8)
        plain, ours = in_turns(functools.partial(plain_solver.simulate, eta, model.acquisition), sample, rounds=2)
        slow, fast = (np.median([run.seconds for run in runs[1:]]) for runs in (plain, ours))
        peak = max(run.peak_bytes for run in ours) / 1e9
        row(name, f"{fast:.1f} s", f"{slow:.1f} s", f"{fast / slow:.2f}", f"{ours[0].seconds:.1f} s", f"{peak:.1f}")


def main() -> None:
    tables = {table.__name__: table for table in (accuracy, error_bars, novelty, mixed, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--cache", type=Path, default=Path("results/evidence"), help="empty it when the solver changes")
    flags = parser.parse_args()
    for name in flags.tables:
        tables[name](flags.cache)
        print()


if __name__ == "__main__":
    main()
