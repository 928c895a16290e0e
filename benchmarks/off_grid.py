"""The model `general` on data from the independent solvers, against media that are averaged over each pixel.

    python -m benchmarks.off_grid calibrate --model runs/textured --output general.h5  # on the validation seed
    python -m benchmarks.off_grid table lossy unseen faults grids                      # the published figures
    python -m benchmarks.off_grid gap --model runs/solved

Inversions and the network's samples are kept in --cache, so a run resumes. Empty it when the solver changes.
"""

import argparse
import dataclasses
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bpdiff
from benchmarks.large import inverted
from benchmarks.off_grid_cases import FAULTS, Trial, absorption_trials, calibration_trials, groups, kept, trials
from benchmarks.rig_cases import Case, acquisition_of
from benchmarks.shipped import percent, row
from benchmarks.truth.rig import TEST_RIG
from bpdiff import metrics
from bpdiff.diffusion.samplers import SAMPLERS
from bpdiff.inversion.optimisers.stopping import POOR_FIT
from bpdiff.media.families import family_views
from bpdiff.methods.gauss_newton.calibration import Calibration, Drawn
from bpdiff.methods.gauss_newton.evidence import Evidence, stack
from bpdiff.methods.gauss_newton.surrogate import surrogate_evidence
from bpdiff.methods.pairs import Batching, TrainingSet
from bpdiff.metrics import regions
from bpdiff.models.model import draw_variables, fingerprint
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


class Judge:
    def __init__(self, model: bpdiff.Model, cache: Path) -> None:
        self.model, self.cache = model, cache
        self._weights = fingerprint(dataclasses.replace(model, method=model.method.with_fitted({})))

    def drawn(self, trial: Trial, absorption: bool = False, sampler: str = "multistep") -> Drawn:
        """By the network alone."""
        evidence, findings, truth = trial.inverted(self.cache)
        evidence, truth = (findings.absorption_conditions, truth.imag) if absorption else (evidence, truth.real)
        name = f"{self._weights}/{trial} {sampler}{' absorption' * absorption}"
        return Drawn(kept(self.cache / name, lambda: self.draw(evidence, trial.index, sampler)), evidence, truth[None])

    def draw(self, evidence: Evidence, index: int, sampler: str = "multistep") -> np.ndarray:
        variables = draw_variables(self.model, evidence, SamplingOptions(SAMPLES, sampler=sampler), index)
        return evidence.estimate[:, None] + evidence.unit[:, None, None, None] * variables[..., 0]

    def result(self, trial: Trial, absorption: bool = False) -> Result:
        """As `Model.sample` gives it, with the warnings of `bpdiff sample`."""
        samples, evidence, truth = self.drawn(trial, absorption)
        method = self.model.method.of_absorption() if absorption else self.model.method
        variables = ((samples - evidence.estimate[:, None]) / evidence.unit)[..., None]
        (samples,) = method.to_media(
            variables, evidence, SAMPLERS["multistep"](), range(trial.index, trial.index + 1), 0
        )
        real, findings, _ = trial.inverted(self.cache)
        is_strange = method.familiarity is not None and method.distance(real)[0] > 1
        warned = bool(findings.doubts or is_strange or real.unexplained[0] > POOR_FIT)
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
        row(label, f"{some[0].noise:.0%}", len(some), *errors, *counts, warned.sum(), np.sum(~warned & (pixels < 0.8)))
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


def earlier(judge: Judge, flags: argparse.Namespace) -> None:
    """Gauss–Newton as the checkout --against has it, on the ring."""
    for noise in (0.02, 0.3):
        cases = [trial.case(judge.cache) for trial in trials("ring", noise, flags.seed, range(flags.num_media))]
        data, truth = (np.stack([case[part] for case in cases]) for part in (0, 2))
        estimates = inverted(Case(data, cases[0].acquisition, truth), flags.against)[0]
        row(f"{noise:.0%}", percent(metrics.rrmse(metrics.blur(estimates), metrics.blur(truth.real)), 1, median=False))


def unseen(judge: Judge, flags: argparse.Namespace) -> None:
    header()
    count = flags.num_media // 8
    for label, first in (("brain slices", 0), ("letters", 1)):
        for noise in (0.02, 0.3):
            judge.report(label, trials("unseen", noise, flags.seed, range(first, 2 * count, 2)))
    for noise in (0.02, 0.3):
        judge.report("reliefs", trials("relief", noise, flags.seed, range(count)))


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


def gap(judge: Judge, flags: argparse.Namespace) -> None:
    """Real evidence beside the surrogate's for the same scene and rig, with as much noise in the image."""
    row("noise", "evidence", "Gauss–Newton (%)", "the network's mean (%)", "log₁₀ precision", "pixels held, raw (%)")
    acquisition, settings = acquisition_of(TEST_RIG), judge.model.method.settings
    for noise in (0.02, 0.3):
        real, cheap = [judge.drawn(trial) for trial in trials("ring", noise, GAP_SEED, range(GAP_MEDIA))], []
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
    model, some = judge.model, calibration_trials()
    losses = [judge.drawn(trial, absorption=True) for trial in absorption_trials()]
    real, absorption = (
        {"multistep": Calibration.fit(drawn, model.blur)}
        for drawn in (map(judge.drawn, some), [one._replace(samples=one.samples.clip(0)) for one in losses])
    )
    views = functools.partial(family_views, model.origin["family"], model.acquisition.grid_size, 0, "train")
    pairs = model.method.pairs(TrainingSet(model.acquisition, views, None), Batching(1), None)
    method = model.method.replace(calibrations=real, absorption_calibrations=absorption)
    method = method.familiar_with(pairs, [trial.inverted(judge.cache).evidence for trial in some])
    judge.model = dataclasses.replace(model, method=method)
    judge.model.save(flags.output)
    print(real, absorption, sep="\n")


def main() -> None:
    tasks = {task.__name__: task for task in (calibrate, table, lossy, earlier, unseen, faults, grids, gap)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="+", choices=tasks)
    parser.add_argument("--model", default="general")
    parser.add_argument("--output", type=Path, default=Path("general.h5"), help="the calibrated model")
    parser.add_argument("--seed", type=int, default=TEST_SEED)
    parser.add_argument("--lossy_seed", type=int, default=23, help="those of seed 21 calibrate the absorption")
    parser.add_argument("--num_media", type=int, default=40)
    parser.add_argument("--against", type=Path, help="a checkout of another release, for the task earlier")
    parser.add_argument("--cache", type=Path, default=Path("results/off_grid"))
    flags = parser.parse_args()
    judge = Judge(bpdiff.load_model(flags.model), flags.cache)
    for name in flags.tasks:
        tasks[name](judge, flags)
        print()


if __name__ == "__main__":
    main()
