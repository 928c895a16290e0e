"""What is kept as training goes: the log and, in a work directory, pictures, checkpoints and the model so far."""

import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Self

import jax
import numpy as np

from bpdiff.errors import BpdiffError
from bpdiff.io.measurements import Measurements
from bpdiff.media.blur import blur
from bpdiff.methods.sampling import Conditions
from bpdiff.methods.validation import validation_conditions
from bpdiff.metrics.pointwise import rrmse
from bpdiff.models.model import Model, as_history
from bpdiff.models.sampling import SamplingOptions
from bpdiff.models.shipped import MODEL_FILE
from bpdiff.nn.weights import with_weights
from bpdiff.plots.figures import save_figure
from bpdiff.plots.images import plot_posterior
from bpdiff.progress import format_duration, progress_bar, say
from bpdiff.training import checkpoints, cluster, workdir
from bpdiff.training.background import BackgroundWriter
from bpdiff.training.hooks import TrainingProgress
from bpdiff.training.job import Job
from bpdiff.training.optimizers import learning_rate
from bpdiff.training.settings import TrainSettings
from bpdiff.training.step import TrainState

_VALIDATION_MEDIA, _VALIDATION_SAMPLES = 16, 2
_UNTIMED_STEPS = 8  # they hold the compilation, and fill the queues
_TIMED_SECONDS = 30.0  # long enough to average over a shared machine's pauses


def _diverged(step: int, settings: TrainSettings) -> BpdiffError:
    rounding = "--config.train.precision=float32 for bfloat16, or " if settings.precision == "bfloat16" else ""
    return BpdiffError(
        f"The loss or the weights turned NaN or infinite at step {step}, so training stopped. The last good checkpoint "
        f"is kept. Start again in another work directory, with {rounding}a lower learning_rate "
        "(--config.train.learning_rate)."
    )


class Reporter:
    """Logs, validates and saves a run, into `folder` if any. Of several processes, only the leader validates."""

    def __init__(
        self,
        job: Job,
        untrained: Model,
        validation: Measurements | None,
        folder: Path | None,
        start: int,
        show_progress: bool,
    ) -> None:
        settings = self._settings = job.run.train
        self._hooks, self._untrained, self._folder = job.hooks, untrained, folder
        self._intervals = settings.log_every, settings.checkpoint_every, settings.validate_every
        # A checkpoint is passed over only if so many newer ones are waiting that it would not be kept anyway.
        self._writer, self._has_saved = BackgroundWriter(most_waiting=checkpoints.KEPT), False
        self._validation = validation if cluster.is_leader() else None
        self._log, self._began = workdir.MetricsLog(folder, start), time.monotonic()
        self._losses: list[float] = []  # since the last line of the log
        self._verbose, self._start, self._step = show_progress, start, start
        self._timed_from: tuple[int, float] | None = None  # a step and its time
        self._learning_rate = jax.jit(learning_rate(settings))
        if start and show_progress:
            say(f"Resuming from step {start:,} of {settings.num_steps:,}.")
        self._bar = progress_bar("Training", settings.num_steps, "step", start, show_progress)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()
        self._writer.finish()

    def count_steps(self, count: int) -> None:
        """Advances the progress bar and, once the pace of real steps is known, says how long the rest will take."""
        self._bar.update(count)
        self._step += count
        if self._verbose and self._step - count < self._start + _UNTIMED_STEPS <= self._step:
            self._timed_from = self._step, time.monotonic()
        elif self._timed_from and (seconds := time.monotonic() - self._timed_from[1]) > _TIMED_SECONDS:
            pace, self._timed_from = seconds / (self._step - self._timed_from[0]), None
            left = self._settings.num_steps - self._step
            say(f"measured time: {pace:.3g} s a step, so {format_duration(pace * left)} of training are left")

    def next_due(self, step: int) -> int:
        """The first step after this one at which there is something to record."""
        return min(self._settings.num_steps, *((step // every + 1) * every for every in self._intervals))

    def record(self, step: int, losses: np.ndarray, state: TrainState) -> bool:
        """Does what is due at this step, with which the `losses` end. Returns whether the callback asks to stop."""
        if not (finite := np.isfinite(losses)).all():
            raise _diverged(step - len(losses) + 1 + int(finite.argmin()), self._settings)
        logs, saves, validates = (step % every == 0 or step == self._settings.num_steps for every in self._intervals)
        self._losses += losses.tolist()
        on_host = functools.cache(lambda: self._on_host(step, state))
        progress = None
        if logs or validates:
            error = self._validate(self.model(step, on_host()), step) if validates else None
            mean_loss, self._losses = float(np.mean(self._losses)), []
            seconds = round(self._log.earlier_seconds + time.monotonic() - self._began, 2)
            rate = None if self._hooks.optimizer else float(self._learning_rate(step - 1))
            self._log.add(step=step, loss=mean_loss, learning_rate=rate, validation_rrmse=error, seconds=seconds)
            self._bar.set_postfix(loss=f"{mean_loss:.3g}", refresh=False)
            progress = TrainingProgress(step, mean_loss, error, lambda: self.model(step, on_host()))
        if saves:  # before the callback, which may fail
            self._save(step, on_host)
        if progress is None or self._hooks.callback is None:
            return False
        stops = bool(cluster.from_leader(cluster.is_leader() and self._hooks.asks_to_stop(progress)))
        if stops and not saves:
            self._save(step, on_host)
        return stops

    def model(self, step: int, state: TrainState) -> Model:
        """The model at this step, with the averaged weights and the log so far."""
        model = self._untrained
        method = model.method.replace(networks=with_weights(model.method.networks, state.ema | state.buffers))
        history = as_history([row for row in self._log.rows if float(row["step"]) <= step])
        return dataclasses.replace(model, method=method, history=history, origin=model.origin | {"step": step})

    def _on_host(self, step: int, state: TrainState) -> TrainState:
        """The state on the host, checked to be finite. A user's optimiser may hold an infinity, such as a best loss."""
        state = cluster.to_host(state)
        checked = state.weights if self._hooks.optimizer else (state.weights, state.optimizer)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(checked)):
            raise _diverged(step, self._settings)
        return state

    def _save(self, step: int, on_host: Callable[[], TrainState]) -> None:
        """The writer also fetches and checks the state, so the steps wait for neither."""
        if folder := self._folder:
            self._writer.submit(lambda: self._write(folder, step, on_host()))

    def _write(self, folder: Path, step: int, state: TrainState) -> None:
        """The order is such that a checkpoint always has its log, and a model its checkpoint."""
        self._log.write()
        checkpoints.save_checkpoint(folder / "checkpoints", step, state, read_back=not self._has_saved)
        self.model(step, state).save(folder / MODEL_FILE, overwrite=True)
        self._has_saved = True

    @functools.cached_property
    def _conditions(self) -> Conditions:
        """Those of the first validation media, at the median of the training's noise levels."""
        assert self._validation
        noise = float(np.median(self._settings.noise or 0))
        media, cache = self._validation.with_noise(noise, seed=0), self._folder and self._folder / "validation.h5"
        return validation_conditions(self._untrained.method, media.first(_VALIDATION_MEDIA), cache, self._verbose)

    def _validate(self, model: Model, step: int) -> float | None:
        if self._validation is None:
            return None
        method, sampling = model.method, SamplingOptions(_VALIDATION_SAMPLES).resolved(model)
        samples = method.samples_given(self._conditions, sampling)
        truth = blur(self._validation.media(range(len(samples))), model.blur)
        if self._folder:
            figure = plot_posterior(samples[0], truth[0], model.acquisition)
            save_figure(figure, self._folder / "pictures" / f"step_{step:06d}.png")
        error = float(np.nanmean(rrmse(samples, truth)))
        if self._verbose:
            say(f"Step {step:,}: validation RRMSE {error:.2%}")
        return error
