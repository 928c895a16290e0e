"""The model `general` on data from the independent solvers, against media that are averaged over each pixel.

    python -m benchmarks.off_grid calibrate --model runs/textured --output general.h5  # on the validation seed
    python -m benchmarks.off_grid table lossy unseen faults grids rigs fits            # the published figures
    python -m benchmarks.off_grid gap --model runs/solved

Inversions and the network's samples are kept in --cache, so a run resumes. Empty it when the solver changes.
"""

import argparse
import dataclasses
import functools
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bpdiff
from benchmarks.off_grid_cases import FAULTS, Trial, absorption_trials, calibration_trials, groups, kept, trials
from benchmarks.rig_cases import Case, acquisition_of
from benchmarks.shipped import percent, row
from benchmarks.truth.rig import TEST_RIG
from bpdiff import metrics
from bpdiff.diffusion.samplers import SAMPLERS
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.inverse.request import Request
from bpdiff.media.families import family_views
from bpdiff.methods.gauss_newton.calibration import Calibration, Drawn
from bpdiff.methods.gauss_newton.discrepancy import Discrepancy
from bpdiff.methods.gauss_newton.evidence import Evidence, stack
from bpdiff.methods.gauss_newton.surrogate import surrogate_evidence
from bpdiff.methods.pairs import Batching, TrainingSet
from bpdiff.metrics import regions
from bpdiff.models.drawing import draw_variables
from bpdiff.models.model import fingerprint
from bpdiff.models.sampling import SamplingOptions

TEST_SEED, GAP_SEED, GAP_MEDIA, SAMPLES = 21, 100, 12, 16
LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)


class Result(NamedTuple):
    """Blurred alike."""

    samples: np.ndarray
    estimate: np.ndarray
    truth: np.ndarray
    warned: bool

    @property
    def errors(self) -> tuple[float, float]:
        """Of Gauss–Newton, and of the samples' mean."""
        return float(metrics.rrmse(self.estimate, self.truth)), float(metrics.rrmse(self.samples.mean(0), self.truth))

    def holds(self, level: float) -> list[bool]:
        """For each object."""
        each = (
            (regions.mean_over(self.samples, part, level), self.truth[part].mean())
            for part in regions.objects(self.truth)
        )
        return [interval.low <= true <= interval.high for interval, true in each]


class Examined(NamedTuple):
    """Of one trial, before the calibration."""

    real: Drawn
    absorption: Drawn | None
    is_doubted: bool


class Judge:
    def __init__(self, model: bpdiff.Model, cache: Path) -> None:
        self.model, self.cache = model, cache

    def examined(self, trial: Trial) -> Examined:
        """With the defaults, but that the absorption is asked for where there is some."""
        method, indices = self.model.method, range(trial.index, trial.index + 1)

        def examine() -> Examined:
            data, acquisition, truth = trial.case(self.cache)
            request = Request.of(acquisition, absorption=trial.kind == "lossy" or None)
            evidence, findings = method.examine(data[None].astype(np.complex64), acquisition, request, lambda _: None)
            variables = method.refined(self.variables(evidence, trial.index), evidence, findings, indices, 0)
            real = Drawn(method.normalisation(evidence).applied(variables), evidence, truth.real[None])
            absorption = None
            if trial.kind == "lossy":
                of_loss = findings[0].absorption_conditions
                absorption = Drawn(self.draw(of_loss, trial.index), of_loss, truth.imag[None])
            return Examined(real, absorption, bool(findings[0].doubts))

        weights = fingerprint(dataclasses.replace(self.model, method=method.with_fitted({})))
        return kept(self.cache / f"{weights} {method.discrepancy}" / str(trial), examine)

    def variables(self, evidence: Evidence, index: int) -> np.ndarray:
        return draw_variables(self.model, evidence, SamplingOptions(SAMPLES), index)

    def draw(self, evidence: Evidence, index: int) -> np.ndarray:
        """By the network alone."""
        return self.model.method.normalisation(evidence).applied(self.variables(evidence, index))

    def result(self, trial: Trial, absorption: bool = False) -> Result:
        """As `Model.sample` gives it, with the warnings of `bpdiff sample`."""
        found = self.examined(trial)
        samples, evidence, truth = found.absorption if absorption else found.real
        method = self.model.method.of_absorption() if absorption else self.model.method
        variables = ((samples - evidence.estimate[:, None]) / evidence.unit)[..., None]
        indices = range(trial.index, trial.index + 1)
        (samples,) = method.to_media(variables, evidence, SAMPLERS["multistep"](), indices, 0)
        is_strange = method.familiarity is not None and method.distance(found.real.evidence)[0] > 1
        warned = bool(found.is_doubted or is_strange or found.real.evidence.unexplained[0] > POOR_FIT)
        blurred = (metrics.blur(images[0], method.blur) for images in (evidence.estimate, truth))
        return Result(samples.clip(0) if absorption else samples, *blurred, warned)

    def report(self, label: str, some: list[Trial], absorption: bool = False) -> list[Result]:
        results = [self.result(trial, absorption) for trial in some]
        before, after = np.transpose([result.errors for result in results])
        pixels = np.array([metrics.coverage(result.samples, result.truth) for result in results])
        held = [one for result in results for one in result.holds(0.9)]
        warned = np.array([result.warned for result in results])
        counts = f"{np.sum(after < before)}", percent(pixels, 1, median=False), f"{np.mean(held):.0%} of {len(held)}"
        errors = (percent(values, 1, median=False) for values in (before, after))
        noise = f"{some[0].noise:.0%}" if some[0].noise else "1–15%"
        row(label, noise, len(some), *errors, *counts, warned.sum(), np.sum(~warned & (pixels < 0.8)))
        return results


def header() -> None:
    columns = "Gauss–Newton (%)", "the mean (%)", "better on", "pixels held (%)", "objects held", "warned"
    row("", "noise", "media", *columns, "unwarned, with under 80% of the pixels")


def table(judge: Judge, flags: argparse.Namespace) -> None:
    header()
    results = []
    for kind in ("ring", "half ring", "facing"):
        for some in groups(kind, flags.seed, flags.num_media):
            results += judge.report(kind, some)
    row("level", *(f"{level:.0%}" for level in LEVELS))
    row(
        "pixels",
        *(f"{np.mean([metrics.coverage(r.samples, r.truth, level) for r in results]):.1%}" for level in LEVELS),
    )
    row("objects", *(f"{np.mean([one for r in results for one in r.holds(level)]):.1%}" for level in LEVELS))


def lossy(judge: Judge, flags: argparse.Namespace) -> None:
    header()
    for some in groups("lossy", flags.lossy_seed, flags.num_media):
        judge.report("lossy", some)
        judge.report("its absorption", some, absorption=True)


def unseen(judge: Judge, flags: argparse.Namespace) -> None:
    """Letters, on which no model has trained. `benchmarks.conformal` has brain slices and reliefs."""
    header()
    for noise in (0.02, 0.3):
        judge.report("letters", trials("unseen", noise, flags.seed, range(1, flags.num_media // 4, 2)))


def grids(judge: Judge, flags: argparse.Namespace) -> None:
    """Discs on the ring. The finer the grid, the more a medium costs, and so the fewer there are."""
    header()
    for grid_size, share in ((32, 2), (128, 8), (256, 13)):
        some = (Trial("discs", 0.05, flags.seed, index, grid_size) for index in range(max(flags.num_media // share, 2)))
        judge.report(f"{grid_size} points a side", list(some))


def faults(judge: Judge, flags: argparse.Namespace) -> None:
    header()
    for fault in FAULTS:
        judge.report(fault, trials(fault, 0.05, flags.seed, range(flags.num_media // 10)))


def rigs(judge: Judge, flags: argparse.Namespace) -> None:
    """Rings of random size, with their own frequencies, noise and grid, and discs of both signs."""
    header()
    results = judge.report("random rigs", trials("random", 0, flags.seed, range(flags.num_media)))
    print("The least shares of pixels held:", np.sort([metrics.coverage(r.samples, r.truth) for r in results])[:4])


def fits(judge: Judge, flags: argparse.Namespace) -> None:
    """Whether the truth's χ² lies among the samples'. An exact posterior has that on 15 media of 17."""

    def on_the_grid(index: int) -> Case:
        eta, ring = bpdiff.random_media("continuous", 1, seed=1000 * flags.seed + index)[0], acquisition_of(TEST_RIG)
        return Case(bpdiff.add_noise(bpdiff.simulate(eta, ring), (0.05, 0.1, 0.3)[index % 3], seed=index), ring, eta)

    def off_the_grid(index: int) -> Case:
        return Trial("random", 0, flags.seed, index).case(judge.cache)

    row("", "media", "the truth's χ² is among the samples'", "below all", "median χ²: samples", "truth", "seconds")
    for case, count in ((off_the_grid, flags.num_media // 2), (on_the_grid, flags.num_media * 3 // 10)):
        drawn, true, seconds = [], [], 0.0
        for data, acquisition, truth in map(case, range(count)):
            with warnings.catch_warnings(action="ignore"):
                start, posterior = time.perf_counter(), judge.model.sample(data, SAMPLES, acquisition=acquisition)
            seconds += (time.perf_counter() - start) / count
            drawn.append(posterior.chi_square)
            true.append(posterior.chi_square_of(truth.real))
        below, above = true < np.min(drawn, 1), true > np.max(drawn, 1)
        medians = (f"{np.median(values):.2f}" for values in (drawn, true))
        row(case.__name__.replace("_", " "), count, np.sum(~below & ~above), below.sum(), *medians, f"{seconds:.1f}")


def gap(judge: Judge, flags: argparse.Namespace) -> None:
    """Real evidence beside the surrogate's for the same scene and rig, with as much noise in the image."""
    row("noise", "evidence", "Gauss–Newton (%)", "the network's mean (%)", "log₁₀ precision", "pixels held, raw (%)")
    acquisition, settings = acquisition_of(TEST_RIG), judge.model.method.settings
    for noise in (0.02, 0.3):
        solved = [judge.examined(trial).real for trial in trials("ring", noise, GAP_SEED, range(GAP_MEDIA))]
        real, cheap = [one._replace(samples=judge.draw(one.evidence, index)) for index, one in enumerate(solved)], []
        level = noise * np.sqrt(80 * 80 / np.prod(acquisition.data_shape[1:]))
        fixed = dataclasses.replace(settings, noiseless_share=0, noise_range=(level, level))
        for index, (_, _, truth) in enumerate(real):
            scatterer = Trial("ring", noise, GAP_SEED, index).scatterer()
            evidence = stack([surrogate_evidence(np.random.default_rng(index), scatterer, acquisition, fixed)])
            cheap.append(Drawn(judge.draw(evidence, index), evidence, truth))
        for label, some in (("solved", real), ("surrogate", cheap)):
            samples, truth = (metrics.blur(np.concatenate([one[part] for one in some])) for part in (0, 2))
            estimates = metrics.blur(np.concatenate([one.evidence.estimate for one in some]))
            errors = (percent(metrics.rrmse(images, truth), 1, median=False) for images in (estimates, samples.mean(1)))
            precision = np.mean([np.log10(one.evidence.typical_precision) for one in some])
            row(f"{noise:.0%}", label, *errors, f"{precision:.2f}", percent(metrics.coverage(samples, truth), 1, False))


def calibrate(judge: Judge, flags: argparse.Namespace) -> None:
    """Gives the model the step with the exact likelihood, and fits what its samples then still lack."""
    judge.model = model = dataclasses.replace(judge.model, method=judge.model.method.replace(discrepancy=Discrepancy()))
    some = [judge.examined(trial).real for trial in calibration_trials()]
    losses = [judge.examined(trial).absorption for trial in absorption_trials()]
    real, absorption = (
        {"multistep": Calibration.fit(drawn, model.blur, independent=True)}
        for drawn in (some, [one._replace(samples=one.samples.clip(0)) for one in losses])
    )
    views = functools.partial(family_views, model.origin["family"], model.acquisition.grid_size, 0, "train")
    pairs = model.method.pairs(TrainingSet(model.acquisition, views, None), Batching(1), None)
    method = model.method.replace(calibrations=real, absorption_calibrations=absorption)
    method = method.familiar_with(pairs, [one.evidence for one in some])
    judge.model = dataclasses.replace(model, method=method)
    judge.model.save(flags.output)
    print(real, absorption, sep="\n")


def main() -> None:
    tasks = {task.__name__: task for task in (calibrate, table, lossy, unseen, faults, grids, rigs, fits, gap)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="+", choices=tasks)
    parser.add_argument("--model", default="general")
    parser.add_argument("--output", type=Path, default=Path("general.h5"), help="the calibrated model")
    parser.add_argument("--seed", type=int, default=TEST_SEED)
    parser.add_argument("--lossy_seed", type=int, default=23, help="those of seed 21 calibrate the absorption")
    parser.add_argument("--num_media", type=int, default=40)
    parser.add_argument("--cache", type=Path, default=Path("results/off_grid"))
    flags = parser.parse_args()
    judge = Judge(bpdiff.load_model(flags.model), flags.cache)
    for name in flags.tasks:
        tasks[name](judge, flags)
        print()


if __name__ == "__main__":
    main()
