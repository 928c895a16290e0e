"""Gauss–Newton on the intensities of random scenes, beside the same recordings with their phase.

    python -m benchmarks.intensities --scenes 20 --seed 95

Rigs, scenes and noise are those of `benchmarks.population`, with exact data. The noise is added to the complex field,
and each antenna gets a gain of its own before the moduli are squared.
"""

import argparse
import time
import warnings

import numpy as np

import bpdiff
from benchmarks.population_cases import Experiment, random_experiment
from benchmarks.rig_cases import Case
from benchmarks.shipped import row
from bpdiff import metrics


def without_phase(case: Case, experiment: Experiment, rng: np.random.Generator) -> bpdiff.Intensities:
    rig = experiment.rig
    with np.errstate(invalid="ignore"):  # an antenna's own incident field is infinite
        incident = np.stack([rig.incident(2 * np.pi * f, rig.receivers) for f in experiment.frequencies])
    gains = np.outer(*(np.exp(rng.normal(0, 0.3, count)) for count in incident.shape[1:]))
    return bpdiff.Intensities(gains * abs(incident + case.data) ** 2, gains * abs(incident) ** 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scenes", type=int, default=20)
    parser.add_argument("--seed", type=int, default=95)
    flags, scores = parser.parse_args(), []
    row("scene", "data", "with phase (%)", "intensities (%)", "trusted", "seconds")
    for index in range(flags.scenes):
        experiment = random_experiment(rng := np.random.default_rng([flags.seed, index]))
        case, errors = experiment.recorded(), []
        for data in (case.data, without_phase(case, experiment, rng)):
            with warnings.catch_warnings(action="ignore"):
                start, result = time.perf_counter(), bpdiff.invert(data, case.acquisition, method="gauss_newton")
            errors.append(100 * metrics.rrmse(metrics.blur(result.eta), metrics.blur(case.truth.real)))
        scores.append((*errors, result.trusted))
        row(
            index,
            case.data.shape,
            *(f"{error:.1f}" for error in errors),
            result.trusted,
            f"{time.perf_counter() - start:.1f}",
        )
    with_phase, without, trusted = np.transpose(scores)
    is_near = without <= 2 * with_phase
    print(f"Medians: {np.median(with_phase):.1f}% with phase, and {np.median(without):.1f}% without.")
    print(f"Within twice the error: {is_near.sum()}. Of the others, {trusted[~is_near].sum():.0f} are trusted.")


if __name__ == "__main__":
    main()
