"""Time and peak memory against the grid size, the number of media (`stream`) and of frequencies, in new processes."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import io
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import bpdiff
from bpdiff.cli import main


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def tuned_solver(n: int, family: str) -> float:
    acquisition, media = bpdiff.Acquisition(grid_size=n), bpdiff.random_media(family, 1, grid_size=n)
    bpdiff.simulate(np.zeros((n, n)), acquisition)
    return seconds(lambda: bpdiff.simulate(media, acquisition))


def plain_solver(n: int) -> float:
    """Three times one frequency: each costs the same."""
    from tests.oracles.plain_solver import simulate

    eta = bpdiff.random_media("squares", 1, grid_size=n)[0]
    return 3 * seconds(lambda: simulate(eta, bpdiff.Acquisition(grid_size=n, frequencies=[10])))


def network(n: int, train: bool) -> float:
    import jax

    from bpdiff.methods.architecture import Architecture, build_method
    from bpdiff.methods.statistics import Statistics
    from bpdiff.models.model import new_model
    from bpdiff.training import cluster, step
    from bpdiff.training.settings import TrainSettings

    acquisition, rng = bpdiff.Acquisition(grid_size=n), np.random.default_rng(0)
    method = build_method(Architecture(), acquisition).replace(statistics=Statistics.identity(n))
    data = rng.standard_normal((16, 3, n, n, 2), np.float32).view(np.complex64)[..., 0]
    if train:
        take_step = step.make_step(method, TrainSettings(), cluster.batch_mesh(16))
        arguments = step.initial_state(method, TrainSettings()), np.int32(0), data, data[:, 0, ..., None].real
        compiled = take_step.lower(*arguments).compile()
        return seconds(lambda: jax.block_until_ready(compiled(*arguments)))
    model = new_model(acquisition, method, Architecture(), {})
    return min(seconds(lambda: model.sample(data[0], 1)) for _ in range(2))


def inversion(frequencies: int) -> float:
    """For each frequency, after a first inversion has loaded the libraries."""
    rig = bpdiff.Acquisition(grid_size=24, frequencies=np.linspace(1, 3, frequencies), sources=12, receivers=24)
    data = bpdiff.add_noise(bpdiff.simulate(np.pad(np.full((8, 8), 0.3), 8), rig), 0.05)
    bpdiff.invert(data[:1], dataclasses.replace(rig, frequencies=[1]), method="gauss_newton")
    return seconds(lambda: bpdiff.invert(data, rig, method="gauss_newton")) / frequencies


def command(*words: str) -> float:
    def run() -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            if main(words):
                raise SystemExit(f"bpdiff {' '.join(words)} failed")

    return seconds(run)


def _with_peak(work: Callable[[], float]) -> str:
    taken, peak = work(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{taken:.3g} s, {peak * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f} GB"


def measure(function: Callable[..., float], *arguments: Any) -> str:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, functools.partial(function, *arguments)).result()


def grid() -> None:
    print("| n | plain solver | squares | Shepp–Logan | one sample | training step |\n|---|---|---|---|---|---|")
    for n in (80, 160, 240):
        cells = [measure(plain_solver, n), *(measure(tuned_solver, n, family) for family in ("squares", "shepp_logan"))]
        cells += [measure(network, n, train) if n <= 160 else "" for train in (False, True)]
        print(f"| {n} | {' | '.join(cells)} |", flush=True)


def stream() -> None:
    """Triangles and the `quick` model at n = 32: one epoch of training, and two samples a medium."""
    print("| media, train / test | `generate` | `train` | `sample` | `evaluate` |\n|---|---|---|---|---|")
    for count in (400, 4000):
        with tempfile.TemporaryDirectory() as folder:
            fields = {"acquisition.grid_size": 32, "acquisition.frequencies": "1,2,4", "train.num_steps": count // 8}
            fields |= {"data.num_train": count, "data.num_test": count // 20}
            config = ["--config=triangles:quick", *(f"--config.{name}={value}" for name, value in fields.items())]
            use = ["--model", folder, "--data", folder, "--num_samples=2", "--output", f"{folder}/out"]
            jobs = (
                ["generate", *config, "--output", f"{folder}/data"],
                ["train", *config, "--workdir", folder],
                ["sample", *use],
                ["evaluate", *use],
            )
            print(f"| {count} / {count // 20} | {' | '.join(measure(command, *job) for job in jobs)} |", flush=True)


def frequencies() -> None:
    print("| frequencies | `gauss_newton`, for each |\n|---|---|")
    for count in (16, 32, 64, 128, 256):
        print(f"| {count} | {measure(inversion, count)} |", flush=True)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (grid, stream, frequencies)}
    for name in sys.argv[1:] or tables:
        tables[name]()
