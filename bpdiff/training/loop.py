"""Training from a work directory, which may hold nothing yet or a run that was cut short."""

import contextlib
import dataclasses
import time
from pathlib import Path

import jax
import numpy as np

from bpdiff import files
from bpdiff.data.measurements import Measurements
from bpdiff.errors import BpdiffError
from bpdiff.media.blur import blur
from bpdiff.metrics.pointwise import rrmse
from bpdiff.models.inputs import Statistics
from bpdiff.models.model import MODEL_FILE, Model, load_model, save_model
from bpdiff.models.sampling import SamplingEngine
from bpdiff.nets.architecture import Net
from bpdiff.plots.figures import save_figure
from bpdiff.progress import progress_bar, say
from bpdiff.training import checkpoints, cluster, run_data, workdir
from bpdiff.training.examples import Examples
from bpdiff.training.optimizers import learning_rate
from bpdiff.training.settings import Run
from bpdiff.training.step import TrainState, initial_state, make_step

_VALIDATION_MEDIA, _VALIDATION_SAMPLES = 16, 2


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
        training, validation = given or run_data.generated_data(run, folder / "data", show_progress and leader)
        examples = Examples(training, run, folder / "inputs.h5")
        start, state = 0, initial_state(net, run.train)
        if leader:
            start, state = checkpoints.restore_latest(folder / "checkpoints", state)
            if start < run.train.num_steps:
                examples.fill_cache(show_progress)
            _statistics(folder, examples)
        start, state = cluster.from_leader((start, state))
        model = _model(run, _statistics(folder, examples), state, SamplingEngine(net))
        reporter = _Reporter(run, folder, model, validation, int(start), show_progress) if leader else None
        if start < run.train.num_steps:
            _optimise(run, net, model._statistics, examples, int(start), state, reporter)
        elif leader and not (folder / MODEL_FILE).exists():
            save_model(model, folder / MODEL_FILE)
        cluster.wait_for_all("trained")
        if leader:
            (folder / "inputs.h5").unlink(missing_ok=True)
    return load_model(folder)


def _statistics(folder: Path, examples: Examples) -> Statistics:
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
    examples: Examples,
    start: int,
    state: TrainState,
    reporter: "_Reporter | None",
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
                raise _diverged(number + 1)
            if reporter:
                reporter.record(number + 1, value, state)


def _diverged(step: int) -> BpdiffError:
    return BpdiffError(
        f"The loss or the weights turned NaN or infinite at step {step}, so training stopped. The last good checkpoint "
        "is kept. Start again in another --workdir with a lower --config.train.learning_rate."
    )


class _Reporter:
    """What the leading process writes as training goes: the log, pictures, the model so far and checkpoints."""

    def __init__(
        self, run: Run, folder: Path, model: Model, validation: Measurements | None, start: int, show_progress: bool
    ) -> None:
        self._settings, self._folder, self._model, self._validation = run.train, folder, model, validation
        self._log, self._began = workdir.MetricsLog(folder, start), time.monotonic()
        self._losses: list[float] = []
        self._verbose = show_progress
        if start and show_progress:
            say(f"Resuming from step {start:,} of {run.train.num_steps:,}.")
        self.bar = progress_bar("Training", run.train.num_steps, "step", start, show_progress)

    def record(self, step: int, loss: float, state: TrainState) -> None:
        settings = self._settings
        self._losses.append(loss)
        self.bar.update()
        logs, saves, validates = (
            step % every == 0 or step == settings.num_steps
            for every in (settings.log_every, settings.checkpoint_every, settings.validate_every)
        )
        error = None
        if saves or validates:
            state = cluster.to_host(state)
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
                raise _diverged(step)
            model = dataclasses.replace(self._model, _weights=state.ema, _origin=self._model._origin | {"step": step})
            error = self._validate(model, step) if validates else None
            save_model(model, self._folder / MODEL_FILE)
        if logs or validates:
            mean_loss, self._losses = float(np.mean(self._losses)), []
            seconds = round(self._log.earlier_seconds + time.monotonic() - self._began, 2)
            rate = float(learning_rate(settings)(step - 1))
            self._log.add(step=step, loss=mean_loss, learning_rate=rate, validation_rrmse=error, seconds=seconds)
            self.bar.set_postfix(loss=f"{mean_loss:.3g}", refresh=False)
        if saves:  # last, so that everything else about a step exists once its checkpoint does
            checkpoints.save_checkpoint(self._folder / "checkpoints", step, state)

    def _validate(self, model: Model, step: int) -> float | None:
        if self._validation is None:
            return None
        indices = range(min(self._validation.count, _VALIDATION_MEDIA))
        media, posterior = (
            self._validation.media(indices),
            model.sample(self._validation.data(indices), _VALIDATION_SAMPLES),
        )
        save_figure(posterior.plot(media), self._folder / "pictures" / f"step_{step:06d}.png")
        error = float(np.nanmean(rrmse(posterior.samples, blur(media, model.blur))))
        if self._verbose:
            say(f"Step {step:,}: validation RRMSE {error:.2%}")
        return error
