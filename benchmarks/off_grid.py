"""The model `general` on data from the independent solvers, against media that are averaged over each pixel.

    python -m benchmarks.off_grid calibrate --model runs/textured --output general.h5  # on the validation seed
    python -m benchmarks.off_grid table lossy unseen faults grids rigs fits            # the published figures
    python -m benchmarks.off_grid gap --model runs/solved

The samples are kept in --cache, so a run resumes. Empty it when the solver changes.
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
from bpdiff import metrics
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.inverse.request import Request
from bpdiff.media.families import family_views
from bpdiff.methods.gauss_newton.error_bars import Examined, by_network
from bpdiff.methods.gauss_newton.surrogate import surrogate_evidence
from bpdiff.methods.pairs import Batching, TrainingSet
from bpdiff.methods.sampling import Sampling
from bpdiff.metrics import regions
from bpdiff.models.model import fingerprint
from bpdiff.models.sampling import SamplingOptions
from tests.oracles.rig import TEST_RIG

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


class Judge:
    def __init__(self, model: bpdiff.Model, cache: Path) -> None:
        self.model, self.cache = model, cache

    def examined(self, trial: Trial) -> tuple[Examined, np.ndarray]:
        """The fit and the truth. It has the defaults, but that the absorption is asked for where there is some."""
        data, acquisition, truth = trial.case(self.cache)
        request = Request.of(acquisition, absorption=trial.kind == "lossy" or None)
        return self.model.method.examine(data[None].astype(np.complex64), acquisition, request)[0], truth

    def sampling(self, index: int) -> Sampling:
        return SamplingOptions(SAMPLES).resolved(self.model).after(index)

    def result(self, trial: Trial, absorption: bool = False) -> Result:
        """As `Model.sample` gives it, with the warnings that need no further solve."""

        def both() -> tuple[Result, Result | None]:
            examined, truth = self.examined(trial)
            (draw,) = self.model.method.draw_from([examined], self.sampling(trial.index))
            warned = bool(draw.fit.warnings or draw.distance > 1 or examined.evidence.unexplained > POOR_FIT)
            real = Result(draw.samples, metrics.blur(draw.fit.eta), metrics.blur(truth.real), warned)
            if draw.absorption is None:
                return real, None
            return real, Result(draw.absorption, metrics.blur(draw.fit.absorption), metrics.blur(truth.imag), warned)

        return kept(self.cache / fingerprint(self.model) / str(trial), both)[absorption]

    def report(self, label: str, some: list[Trial], absorption: bool = False) -> list[Result]:
        results = [self.result(trial, absorption) for trial in some]
        before, after = np.transpose([result.errors for result in results])
        pixels = np.array([metrics.coverage(result.samples, result.truth) for result in results])
        covered = [one for result in results for one in result.holds(0.9)]
        warned = np.array([result.warned for result in results])
        counts = (
            f"{np.sum(after < before)}",
            percent(pixels, 1, median=False),
            f"{np.mean(covered):.0%} of {len(covered)}",
        )
        errors = (percent(values, 1, median=False) for values in (before, after))
        noise = f"{some[0].noise:.0%}" if some[0].noise else "1–15%"
        row(label, noise, len(some), *errors, *counts, warned.sum(), np.sum(~warned & (pixels < 0.8)))
        return results


def header() -> None:
    columns = "Gauss–Newton (%)", "the mean (%)", "better on", "pixels covered (%)", "objects covered", "warned"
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
    print("The least shares of pixels covered:", np.sort([metrics.coverage(r.samples, r.truth) for r in results])[:4])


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
    row("noise", "evidence", "Gauss–Newton (%)", "the network's mean (%)", "log₁₀ precision", "pixels covered, raw (%)")
    acquisition, settings = acquisition_of(TEST_RIG), judge.model.method.settings
    for noise in (0.02, 0.3):
        scenes = trials("ring", noise, GAP_SEED, range(GAP_MEDIA))
        real, truths = zip(
            *((examined.evidence, truth.real) for examined, truth in map(judge.examined, scenes)), strict=True
        )
        level = noise * np.sqrt(80 * 80 / np.prod(acquisition.data_shape[1:]))
        fixed = dataclasses.replace(settings, noiseless_share=0, noise_range=(level, level))
        cheap = [
            surrogate_evidence(np.random.default_rng(index), trial.scatterer(), acquisition, fixed)
            for index, trial in enumerate(scenes)
        ]
        for label, some in (("solved", real), ("surrogate", cheap)):
            samples, truth = metrics.blur(by_network(judge.model.method, some, judge.sampling(0))), metrics.blur(truths)
            estimates = metrics.blur([evidence.estimate for evidence in some])
            errors = (percent(metrics.rrmse(images, truth), 1, median=False) for images in (estimates, samples.mean(1)))
            precision = np.mean([np.log10(evidence.typical_precision) for evidence in some])
            row(f"{noise:.0%}", label, *errors, f"{precision:.2f}", percent(metrics.coverage(samples, truth), 1, False))


def calibrate(judge: Judge, flags: argparse.Namespace) -> None:
    """The calibration of `train`, with data from the independent solvers as its examples. Some of them absorb."""
    model = judge.model
    views = functools.partial(family_views, model.origin["family"], model.acquisition.grid_size, 0, "train")
    pairs = model.method.pairs(TrainingSet(model.acquisition, views, None), Batching(1), None)
    settings = dataclasses.replace(model.method.settings, calibrated_samplers=("multistep",))
    examples = map(judge.examined, [*calibration_trials(), *absorption_trials()])
    method = model.method.replace(settings=settings).calibrated(examples, pairs, model.engine)
    judge.model = dataclasses.replace(model, method=method)
    judge.model.save(flags.output)
    print(method.calibrations, method.absorption_calibrations, sep="\n")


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
