"""Training from a work directory, which may hold nothing yet or a run that was cut short."""

import contextlib
import dataclasses
from pathlib import Path

import jax
import numpy as np

from bpdiff import files
from bpdiff.models.inputs import Statistics
from bpdiff.models.model import Model
from bpdiff.models.model_file import load_model, save_model
from bpdiff.models.sampling import SamplingEngine
from bpdiff.models.shipped import MODEL_FILE
from bpdiff.nets.architecture import Net
from bpdiff.training import checkpoints, cluster, run_data, workdir
from bpdiff.training.examples import Examples, SurrogateExamples
from bpdiff.training.reporter import Reporter, diverged
from bpdiff.training.settings import Run
from bpdiff.training.step import TrainState, initial_state, make_step
from bpdiff.training.trust import add_trust
from bpdiff.training.validation import Validation


def train(run: Run, folder: Path, show_progress: bool = True) -> Model:
    """Makes missing data, trains or resumes, and returns the model, which is also left in `folder`."""
    run_data.require_trainable(run)
    workdir.require_own(folder, run)
    net, leader = Net(run.model, run.data.acquisition, run.train.seed), cluster.is_leader()
    cluster.batch_mesh(run.train.batch_size)
    given = run_data.existing_data(run, folder) if run.data_path else None
    with files.exclusive(folder) if leader else contextlib.nullcontext():
        if leader:
            workdir.claim(folder, run)
        cluster.wait_for_all("claimed")
        training, held_out = given or run_data.generated_data(run, folder / "data", show_progress and leader)
        validation = Validation(held_out, run.model.reads, folder, show_progress) if held_out else None
        examples = run_data.examples_of(run, training, folder / "inputs.h5")
        start, state = 0, initial_state(net, run.train)
        if leader:
            start, state = checkpoints.restore_latest(folder / "checkpoints", state)
            if start < run.train.num_steps:
                examples.fill_cache(show_progress)
            _statistics(folder, examples)
        start, state = cluster.from_leader((start, state))
        model = _model(run, _statistics(folder, examples), state, SamplingEngine(net))
        reporter = Reporter(run, folder, model, validation, int(start), show_progress) if leader else None
        if start < run.train.num_steps:
            _optimise(run, net, model._statistics, examples, int(start), state, reporter)
        elif leader and not (folder / MODEL_FILE).exists():
            save_model(model, folder / MODEL_FILE)
        if leader and isinstance(examples, SurrogateExamples) and validation:
            add_trust(folder / MODEL_FILE, examples, validation)
        cluster.wait_for_all("trained")
        if leader:
            (folder / "inputs.h5").unlink(missing_ok=True)
    return load_model(folder)


def _statistics(folder: Path, examples: Examples | SurrogateExamples) -> Statistics:
    path = folder / "statistics.h5"
    if not path.exists():
        measured = examples.statistics()
        with files.write_hdf5(path, "cache") as file:
            file.update(dataclasses.asdict(measured))
    with files.read_hdf5(path, "cache") as file:
        return Statistics.read(file)


def _model(run: Run, statistics: Statistics, state: TrainState, engine: SamplingEngine) -> Model:
    origin = {"family": run.data.family, "run": dataclasses.asdict(run), "step": run.train.num_steps}
    return Model(run.data.acquisition, run.model, statistics, state.ema, origin, engine)


def _optimise(
    run: Run,
    net: Net,
    statistics: Statistics,
    examples: Examples | SurrogateExamples,
    start: int,
    state: TrainState,
    reporter: Reporter | None,
) -> None:
    settings = run.train
    mesh, share = cluster.batch_mesh(settings.batch_size), cluster.my_share(settings.batch_size)
    take_step = make_step(net, settings, run.model.regression, mesh)

    def batch(number: int) -> tuple[jax.Array, jax.Array]:
        inputs, media = examples.batch(number, share)
        return cluster.distribute((statistics.normalise_inputs(inputs), statistics.normalise_media(media)), mesh, True)

    state, upcoming = cluster.distribute(state, mesh, False), batch(start)
    with reporter.bar if reporter else contextlib.nullcontext():
        for number in range(start, settings.num_steps):
            state, loss = take_step(state, np.int32(number), *upcoming)
            upcoming = batch(number + 1)  # read while the devices work
            value = float(cluster.to_host(loss))
            if not np.isfinite(value):
                raise diverged(number + 1)
            if reporter:
                reporter.record(number + 1, value, state)
