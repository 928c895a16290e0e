"""Gauss–Newton with its default options on what laboratories record, each scene beside its clean control."""

import warnings

import numpy as np

import bpdiff
from benchmarks.laboratory_cases import CASES, lossy_bath
from benchmarks.rig_cases import on_grid
from benchmarks.rigs import chosen_scenes, error
from bpdiff import metrics
from bpdiff.metrics.regions import objects
from tests.oracles.discs import Disc


def beside_controls(name: str, generators: list[np.random.Generator]) -> None:
    errors, warned = [], 0
    for rng in generators:
        with warnings.catch_warnings(record=True, action="always") as caught:
            case = CASES[name](rng)
            result = bpdiff.invert(case.data, case.acquisition, method="gauss_newton", background=case.background)
        control = bpdiff.invert(case.control, case.acquisition, method="gauss_newton", background=case.background)
        errors.append([error(found.eta, case.truth.real) for found in (result, control)])
        warned += bool(caught)
    own, controls = np.transpose(errors)
    print(
        f"| `{name}` | {own.mean():.1f}, {own.max():.1f} | {controls.mean():.1f} | "
        f"{max(own / controls):.2f} | {warned} |"
    )


def tissues(generators: list[np.random.Generator]) -> None:
    model, simulated, misses, covered, warned = bpdiff.load_model("general"), [], [], [], 0
    for rng in generators:
        case = lossy_bath(rng)
        with warnings.catch_warnings(record=True, action="always") as caught:
            simulated.append(metrics.relative_misfit(bpdiff.simulate(case.truth, case.acquisition), case.exact).max())
            result = bpdiff.invert(case.data, case.acquisition, method="gauss_newton")
            posterior = model.sample(case.data, acquisition=case.acquisition)
        warned += bool(caught)
        for rod, (permittivity, conductivity) in zip(case.rods, case.materials, strict=True):
            (inside,) = objects(on_grid([Disc(rod.centre, rod.radii, (1,))], case.acquisition).real > 0.999)
            found = result.permittivity[inside].mean(), result.conductivity[inside].mean()
            misses.append((abs(found[0] / permittivity - 1), abs(found[1] - conductivity)))
            intervals = (posterior.mean_over(inside, quantity=name) for name in ("permittivity", "conductivity"))
            covered.append(
                [at.low <= true <= at.high for at, true in zip(intervals, (permittivity, conductivity), strict=True)]
            )
    (mean, worst), counts = (np.mean(misses, 0), np.max(misses, 0)), np.sum(covered, 0)
    print(f"`lossy_bath`: simulate errs by {max(simulated):.1%} at most, and {warned} scenes gave a warning.")
    print(
        f"permittivity errs by {mean[0]:.1%}, at most {worst[0]:.1%}; {counts[0]} of {len(covered)} intervals cover it"
    )
    print(f"conductivity errs by {mean[1]:.3f} S/m, at most {worst[1]:.3f}; {counts[1]} of {len(covered)} cover it")


def main() -> None:
    chosen = chosen_scenes(__doc__, [*CASES, "lossy_bath"])
    print("| case | RRMSE (%): mean, largest | of the controls | largest ratio | warned |")
    for name, generators in chosen:
        if name == "lossy_bath":
            tissues(generators)
        else:
            beside_controls(name, generators)


if __name__ == "__main__":
    main()
