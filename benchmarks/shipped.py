"""The figures of the shipped Gauss–Newton diffusion models on the paper's ring, on media that have guided no choice.

The data are of order 6, and the inversion of order 8. Each medium is inverted once, and that fit serves every model.
`general` has a benchmark of its own, `off_grid`.
"""

import argparse
import collections
import functools

import numpy as np

import bpdiff
from benchmarks.cases import Case
from bpdiff.media.blur import blur
from bpdiff.metrics.pointwise import coverage, rrmse
from bpdiff.models.sampling import SamplingOptions

FAMILIES = ("squares", "triangles", "shepp_logan")
SAMPLES = 8
load_model = functools.cache(bpdiff.load_model)


def percent(values: np.ndarray, digits: int = 2, median: bool = True) -> str:
    mean = f"{100 * values.mean():.{digits}f} ± {100 * values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"
    return f"{mean} ({100 * np.median(values):.{digits}f})" if median else mean


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def scores(case: Case) -> dict[tuple[str, str], np.ndarray]:
    """One value a medium, by the model and the name of the score. `mixed` is scored on clean data alone."""
    found = collections.defaultdict(list)
    for index, (examined, medium) in enumerate(case.examined()):
        truth = blur(medium, 0.5)
        found["Gauss–Newton alone", "RRMSE"].append(rrmse(blur(examined.fit.eta, 0.5)[None], truth))
        for name in (case.kind, *["mixed"] * (not case.noise)):
            model = load_model(name)
            sampling = SamplingOptions(SAMPLES).resolved(model).after(index)
            (draw,) = model.method.draw_from([examined], sampling)
            found[name, "RRMSE"].append(rrmse(draw.samples, truth))
            found[name, "RRMSE of the mean"].append(rrmse(draw.samples.mean(0)[None], truth))
            found[name, "coverage"].append(coverage(draw.samples, truth))
        for name in FAMILIES:
            found[name, "alarms"].append(load_model(name).method.familiarity.distance([examined.evidence])[0] > 1)
    return {key: np.array(values, float) for key, values in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--noise", type=float, nargs="+", default=[0, 0.1, 0.4])
    parser.add_argument("--num_media", type=int, default=20)
    parser.add_argument("--seed", type=int, default=63)
    flags = parser.parse_args()
    row("family", "noise", "model", "score", "mean ± standard error (median), in percent")
    for family in flags.families:
        for noise in flags.noise:
            for (model, score), values in scores(Case(family, noise, flags.num_media, flags.seed)).items():
                row(family, f"{noise:.0%}", model, score, percent(values))


if __name__ == "__main__":
    main()
