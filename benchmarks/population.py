"""Gauss–Newton with its default options on a random population, where each faulty case stands beside its control.

one      a random rig and scene with one fault. Each scene serves two faults
two      the same with two faults at once
strong   a strong disc before a few antennas
metal    a conducting rod anywhere in the square
records  what instruments and files really hold, each beside its control: see `population_records.py`
"""

import argparse
import logging
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import bpdiff
from benchmarks.population_cases import FAULTS, Fault, faulty, metal_rod, random_experiment, strong_disc
from benchmarks.population_records import RECORDS, Pair
from benchmarks.rig_cases import Case
from benchmarks.rigs import error
from bpdiff.physics.refinement import cell_means

_NEAR, _FAR = 1.3, 2.0  # times the control's error
_GOOD, _WRONG = 25, 40  # errors in percent: a good image shows every disc, and a wrong one another medium
_SAME_OUTLINE = 0.5  # the area that two outlines share, over the area of both together


class Outcome(NamedTuple):
    error: float  # percent
    trusted: bool
    seconds: float
    result: bpdiff.Reconstruction


def outcome_of(case: Case, label: str) -> Outcome:
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = bpdiff.invert(case.data, case.acquisition, method="gauss_newton")
    seconds, share = time.process_time() - began, error(result.eta, case.truth.real) if case.truth.real.any() else 0
    trusted = bool(result.trusted)
    said = "".join(f"\n      {warning[:160]}" for warning in result.warnings)
    print(f"{label} {case.data.shape}: {share:.1f}% in {seconds:.1f} s; {result.reports[0][:150]}{said}", flush=True)
    return Outcome(share, trusted, seconds, result)


def cases_of(seed: int, at_once: int, scene: int) -> Iterator[tuple[str, Case]]:
    """The control, and then its two faulty cases, each with its name."""
    clean = random_experiment(np.random.default_rng([seed, at_once, scene]))
    yield "control", clean.recorded()
    for turn in (2 * scene, 2 * scene + 1):
        rng = np.random.default_rng([seed, at_once, scene, turn])
        faults = _faults(rng, turn, at_once)
        yield " and ".join(fault.__name__ for fault in faults), faulty(rng, clean, faults).recorded()


def beside_controls(seed: int, scenes: range, at_once: int) -> Iterator[str]:
    controls, cases = [], []
    for scene in scenes:
        (_, control), *others = [
            (name, outcome_of(case, f"{scene} {name}")) for name, case in cases_of(seed, at_once, scene)
        ]
        controls.append(control)
        cases += [(name, outcome, control) for name, outcome in others]
    yield f"| fault | within {_NEAR} times the control's error | over twice it: all, trusted | seconds |"
    for name in [fault.__name__ for fault in FAULTS] + [""]:
        if some := [(case, control) for names, case, control in cases if name in names]:
            near = sum(case.error <= _NEAR * control.error for case, control in some)
            far = [case.trusted for case, control in some if case.error > _FAR * control.error]
            seconds = np.mean([case.seconds for case, _ in some])
            yield f"| {name or 'all'} | {near} of {len(some)} | {len(far)}, {sum(far)} | {seconds:.1f} |"
    good, wrong = (
        [control for control in controls if control.error < _GOOD],
        [control for control in controls if control.error > _WRONG],
    )
    yield (
        f"Controls: a median error of {np.median([control.error for control in controls]):.1f}%, in "
        f"{np.mean([control.seconds for control in controls]):.2f} s. "
        f"{sum(not control.trusted for control in good)} of {len(good)} good images warned, and "
        f"{sum(control.trusted for control in wrong)} of {len(wrong)} wrong ones were trusted."
    )


def _faults(rng: np.random.Generator, turn: int, at_once: int) -> Sequence[Fault]:
    """The first comes in turn, so that all are as common."""
    first = FAULTS[turn % len(FAULTS)]
    return [first, *rng.permutation([other for other in FAULTS if other is not first])[: at_once - 1]]


def strong(seed: int, scenes: range) -> Iterator[str]:
    found = [outcome_of(strong_disc(np.random.default_rng([seed, 3, at])).recorded(), str(at)) for at in scenes]
    wrong, right = [one for one in found if one.error > _WRONG], [one for one in found if one.error <= _WRONG]
    yield (
        f"Strong discs: {len(wrong)} of {len(found)} are wrong, and {sum(one.trusted for one in wrong)} of those are "
        f"trusted. {sum(not one.trusted for one in right)} of the others warned. "
        f"A case took {np.mean([one.seconds for one in found]):.1f} s."
    )


def metal(seed: int, scenes: range) -> Iterator[str]:
    overlaps, outcomes = [], []
    for scene in scenes:
        case = metal_rod(np.random.default_rng([seed, 4, scene]))
        outcomes.append(outcome_of(case, str(scene)))
        found, true = (image > image.max() / 2 for image in (outcomes[-1].result.absorption, case.truth.imag))
        overlaps.append((found & true).sum() / (found | true).sum())
    yield (
        f"Metal: the absorption has the rod's outline in {np.sum(np.array(overlaps) > _SAME_OUTLINE)} of {len(scenes)} "
        f"(overlaps {np.round(overlaps, 2)}), and {sum(not one.trusted for one in outcomes)} warned."
    )


def errors_of(pair: Pair) -> tuple[float, float, bpdiff.Reconstruction]:
    """The errors of the case's first medium and of its control, on the case's grid, and the result of the case."""
    errors, results, stated = [], [], pair.case.acquisition
    for case, options in ((pair.case, {}), (pair.control, pair.options)):
        with warnings.catch_warnings(action="ignore"):
            results.append(bpdiff.invert(case.data, case.acquisition, method="gauss_newton", **options))
        n = case.acquisition.grid_size
        image = getattr(results[-1], pair.image).reshape(-1, n, n)[0] - (pair.image == "density")
        inside = np.abs(case.acquisition.coordinates) < 1.0001 * stated.width / 2
        errors.append(error(cell_means(image[np.ix_(inside, inside)], stated.grid_size), case.truth.real))
    return errors[0], errors[1], results[0]


def records(seed: int, scenes: range, names: Sequence[str] = tuple(RECORDS)) -> Iterator[str]:
    yield f"| record | error, the controls' | within {_NEAR} times that | over twice it: all, trusted | others warned |"
    for name in names:
        rows = []
        for scene in scenes:
            with warnings.catch_warnings(action="ignore"):
                pair = RECORDS[name](np.random.default_rng([seed, 5, list(RECORDS).index(name), scene]))
            own, control, result = errors_of(pair)
            print(
                f"{scene} {name}: {own:.1f}% against {control:.1f}%; {result.reports[0]}", *result.warnings, flush=True
            )
            rows.append((own, control, result.trusted.flat[0]))
        own, control, trusted = np.transpose(rows)
        near, far, trusted = own <= _NEAR * control, own > _FAR * control, trusted.astype(bool)
        yield (
            f"| {name} | {np.median(own):.1f}, {np.median(control):.1f} | {near.sum()} of {len(near)} | "
            f"{far.sum()}, {np.sum(far & trusted)} | {np.sum(~far & ~trusted)} |"
        )


PARTS = {
    "one": lambda seed, scenes: beside_controls(seed, scenes, 1),
    "two": lambda seed, scenes: beside_controls(seed, scenes, 2),
    "strong": strong,
    "metal": metal,
    "records": records,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--scenes", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=RECORDS, help="these of the records")
    flags = parser.parse_args()
    logging.getLogger("bpdiff").setLevel(logging.ERROR)  # the reports hold its notes
    chosen = [flags.only] if flags.only and flags.part == "records" else []
    print(*PARTS[flags.part](flags.seed, range(flags.scenes), *chosen), sep="\n")


if __name__ == "__main__":
    main()
