"""The training loop. With a work directory, it goes on from whatever an earlier run has left there."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from bpdiff import devices, files
from bpdiff.errors import BpdiffError
from bpdiff.io.measurements import Measurements
from bpdiff.methods.method import Method
from bpdiff.methods.pairs import Pairs
from bpdiff.methods.statistics import Statistics
from bpdiff.models.model import Model, new_model
from bpdiff.models.model_file import load_model, trained_steps
from bpdiff.models.shipped import MODEL_FILE
from bpdiff.training import checkpoints, cluster, cost, run_data, workdir
from bpdiff.training.feed import Advance, Feed, feeding, make_loop
from bpdiff.training.job import Job
from bpdiff.training.reporter import Reporter
from bpdiff.training.settings import TrainSettings
from bpdiff.training.step import TrainState, initial_state, make_step

_CALL_SECONDS = 1.0  # of one call of the compiled loop, during which Ctrl-C must wait and the progress bar stands still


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
        method = untrained.method

        # 3. The steps.
        step = start
        with Reporter(job, untrained, held_out, folder if leader else None, start, show_progress) as reporter:
            if start < settings.num_steps:
                take_step = make_step(method, settings, cluster.batch_mesh(settings.batch_size), job.hooks.optimizer)
                advance = make_loop(take_step, method, pairs, settings)
                step_bytes = functools.partial(cost.step_bytes, job)
                with _explaining_exhaustion(), feeding(pairs, settings, start, step_bytes, show_progress) as feed:
                    step, state = optimise(advance, feed, settings, start, state, reporter)
        model = reporter.model(step, state)

        # 4. What the method fits to the trained weights.
        if leader:
            model = _finished(model, pairs, held_out, folder, show_progress)
        cluster.wait_for_all("trained")
    return model if leader or folder is None else load_model(folder, method=method)


def optimise(
    advance: Advance, feed: Feed, settings: TrainSettings, step: int, state: TrainState, reporter: Reporter
) -> tuple[int, TrainState]:
    """The steps from `step` until the end, or until the user's callback stops them. Returns the last with its state.

    The host fetches nothing from the devices except when it reports.
    """
    state, steps_a_call = cluster.distribute(state, cluster.batch_mesh(settings.batch_size), split=False), 1
    while step < settings.num_steps:
        began, first, due = time.monotonic(), step, reporter.next_due(step)
        calls: list[tuple[jax.Array, int]] = []  # the losses of each, and how many of them count
        while step < due:
            count = min(steps_a_call, feed.room, due - step)
            state, losses = advance(state, np.int32(step), np.int32(count), feed.supply(step, count))
            if calls:  # one call is queued behind the running one, so that the devices never wait for the host
                calls[-1][0].block_until_ready()
            calls.append((losses, count))
            step += count
            reporter.count_steps(count)
        fetched = np.concatenate([cluster.to_host(losses)[:count] for losses, count in calls])
        pace = (step - first) / (time.monotonic() - began)
        steps_a_call = int(cluster.from_leader(max(1, int(_CALL_SECONDS * pace))))
        if reporter.record(step, fetched, state):
            break
    return step, cluster.to_host(state)


@contextlib.contextmanager
def _explaining_exhaustion() -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not devices.is_out_of_memory(error):
            raise
        raise BpdiffError(
            f"The device ran out of memory ({str(error)[:200]}). Any checkpoints are kept. Close other programs that "
            "use it and run the same command again, or start anew with a smaller train.batch_size or network."
        ) from error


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
