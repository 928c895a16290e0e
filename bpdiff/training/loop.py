"""The training loop. With a work directory, it goes on from whatever an earlier run has left there."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bpdiff import files
from bpdiff.io.measurements import Measurements
from bpdiff.methods.method import Method
from bpdiff.methods.pairs import Pairs
from bpdiff.methods.statistics import Statistics
from bpdiff.models.model import Model, new_model
from bpdiff.models.model_file import load_model, trained_steps
from bpdiff.models.shipped import MODEL_FILE
from bpdiff.training import checkpoints, cluster, run_data, workdir
from bpdiff.training.job import Job
from bpdiff.training.reporter import Reporter, require_finite_losses
from bpdiff.training.settings import TrainSettings
from bpdiff.training.step import Step, TrainState, initial_state, make_step

# Batches that are read ahead, and steps that are queued ahead: enough that a device never waits for the host.
_AHEAD = 3


def train_job(job: Job, folder: Path | None, show_progress: bool = True) -> Model:
    """Makes missing data, trains or resumes, and returns the model. Of several processes, the leader alone writes."""
    settings, leader = job.run.train, cluster.is_leader()
    show_progress = show_progress and leader
    run_data.require_trainable(job)
    cluster.batch_mesh(settings.batch_size)
    existing = run_data.existing_data(job, folder)  # before anything is written, since it may be refused

    with workdir.claimed(folder, job, run_data.digest_of_files(job, existing) if folder else ""):
        # 1. The data.
        training, held_out = existing or run_data.generated_data(job, folder, show_progress)
        pairs = job.method.pairs(training, job.batching, folder and folder / workdir.CACHE_FILE)

        # 2. Where to start.
        start, state = _starting_point(job, folder)
        if leader and start < settings.num_steps:
            pairs.fill_cache(show_progress)
        method = job.method.with_fitted({}).replace(statistics=_statistics(job.method, pairs, folder))
        origin = {"family": job.run.data.family, "run": job.record()}
        untrained = new_model(job.run.data.acquisition, method, job.run.model, origin)

        # 3. The steps.
        step = start
        with Reporter(job, untrained, held_out, folder if leader else None, start, show_progress) as reporter:
            if start < settings.num_steps:
                take_step = make_step(method, settings, cluster.batch_mesh(settings.batch_size), job.hooks.optimizer)
                with batches(method, pairs, settings, start) as upcoming:
                    step, state = optimise(take_step, upcoming, settings, start, state, reporter)
        model = reporter.model(step, state)

        # 4. What the method fits to the trained weights.
        if leader:
            model = _finished(model, pairs, held_out, folder, show_progress)
        cluster.wait_for_all("trained")
    return model if leader or folder is None else load_model(folder, method=method)


def optimise(
    take_step: Step,
    upcoming: Iterable[Any],
    settings: TrainSettings,
    start: int,
    state: TrainState,
    reporter: Reporter,
) -> tuple[int, TrainState]:
    """The steps from `start` until the end, or until the user's callback stops them. Returns the last with its state.

    The host fetches nothing from the devices except when it reports.
    """
    state, losses = cluster.distribute(state, cluster.batch_mesh(settings.batch_size), split=False), []
    for step, (conditions, clean) in enumerate(upcoming, start + 1):
        state, loss = take_step(state, np.int32(step - 1), conditions, clean)
        losses.append(loss)
        if len(losses) > _AHEAD:
            losses[-1 - _AHEAD].block_until_ready()
        reporter.count_step()
        if reporter.is_due(step):
            if reporter.record(step, require_finite_losses(step, cluster.to_host(losses)), state):
                break
            losses = []
    return step, cluster.to_host(state)


@contextlib.contextmanager
def batches(method: Method, pairs: Pairs, settings: TrainSettings, start: int) -> Iterator[Iterable[Any]]:
    """The normalised conditions and clean variables of each step from `start` on, on the devices.

    Reading and normalising take about as long as each other, so each has a thread. A user's function for media is
    still called by one thread alone.
    """
    mesh, share = cluster.batch_mesh(settings.batch_size), cluster.my_share(settings.batch_size)

    def read(number: int) -> Any:
        return pairs.batch(number, share)

    def normalise(batch: Any) -> Any:
        conditions, media = batch
        return cluster.distribute((method.normalised(conditions), method.to_variables(media, conditions)), mesh, True)

    with (
        contextlib.closing(_map_ahead(read, range(start, settings.num_steps))) as raw,
        contextlib.closing(_map_ahead(normalise, raw)) as ready,
    ):
        yield ready


def _map_ahead(function: Callable[[Any], Any], items: Iterable[Any]) -> Generator[Any, None, None]:
    """`function` of each item in order, computed in another thread while the devices work."""
    with concurrent.futures.ThreadPoolExecutor(1) as worker:
        submitted = (worker.submit(function, item) for item in items)
        waiting = collections.deque(itertools.islice(submitted, _AHEAD))
        while waiting:
            waiting.extend(itertools.islice(submitted, 1))
            yield waiting.popleft().result()


def _starting_point(job: Job, folder: Path | None) -> tuple[int, TrainState]:
    start, state = 0, initial_state(job.method, job.run.train, job.hooks.optimizer)
    if folder and cluster.is_leader():
        start, state = checkpoints.restore_latest(folder / "checkpoints", state)
        if not start:
            workdir.require_no_model(folder)
    start, state = cluster.from_leader((start, state))
    return int(start), state


def _statistics(method: Method, pairs: Pairs, folder: Path | None) -> Statistics:
    """The statistics of the training pairs. They are measured once a run, unless the initial weights bring theirs."""
    if method.statistics or folder is None:
        return method.statistics or pairs.statistics()
    path = folder / "statistics.h5"
    if cluster.is_leader() and not path.exists():
        measured = pairs.statistics()
        with files.write_hdf5(path, "cache") as file:
            file.update(dataclasses.asdict(measured))
    cluster.wait_for_all("statistics")
    with files.read_hdf5(path, "cache") as file:
        return Statistics.read(file)


def _finished(
    model: Model, pairs: Pairs, held_out: Measurements | None, folder: Path | None, show_progress: bool
) -> Model:
    path = folder and folder / MODEL_FILE
    is_stored = path is not None and path.exists() and trained_steps(path) == model.origin["step"]
    if path and is_stored and (stored := load_model(path, method=model.method)).method.fitted():
        return stored
    finished = dataclasses.replace(model, method=model.method.finish(pairs, held_out, model.engine, show_progress))
    if path:
        if finished.method.fitted() or not is_stored:
            finished.save(path, overwrite=True)
        path.with_name(workdir.CACHE_FILE).unlink(missing_ok=True)
    return finished
