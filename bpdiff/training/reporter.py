"""What is kept as training goes: the log and, in a work directory, pictures, checkpoints and the model so far."""

import dataclasses
import functools
import time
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
from bpdiff.training.hooks import TrainingProgress
from bpdiff.training.job import Job
from bpdiff.training.optimizers import learning_rate
from bpdiff.training.step import TrainState

_VALIDATION_MEDIA, _VALIDATION_SAMPLES = 16, 2
_UNTIMED_STEPS = 8  # they hold the compilation, and fill the queues
_TIMED_SECONDS = 30.0  # long enough to average over a shared machine's pauses


def require_finite_losses(step: int, losses: list[np.ndarray]) -> list[float]:
    """The losses of the steps that end with `step`."""
    if not (finite := np.isfinite(losses)).all():
        raise _diverged(step - len(losses) + 1 + int(finite.argmin()))
    return [float(loss) for loss in losses]


def _diverged(step: int) -> BpdiffError:
    return BpdiffError(
        f"The loss or the weights turned NaN or infinite at step {step}, so training stopped. The last good checkpoint "
        "is kept. Start again with a lower learning_rate (--config.train.learning_rate), in another work directory."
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
        self._has_saved = False
        self._validation = validation if cluster.is_leader() else None
        self._log, self._began = workdir.MetricsLog(folder, start), time.monotonic()
        self._losses: list[float] = []  # since the last line of the log
        self._verbose, self._start, self._steps_taken = show_progress, start, 0
        self._timed_from: float | None = None
        if start and show_progress:
            say(f"Resuming from step {start:,} of {settings.num_steps:,}.")
        self._bar = progress_bar("Training", settings.num_steps, "step", start, show_progress)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def count_step(self) -> None:
        """Advances the progress bar and, once the pace of real steps is known, says how long the rest will take."""
        self._bar.update()
        self._steps_taken += 1
        if self._steps_taken == _UNTIMED_STEPS and self._verbose:
            self._timed_from = time.monotonic()
        elif self._timed_from and (seconds := time.monotonic() - self._timed_from) > _TIMED_SECONDS:
            pace, self._timed_from = seconds / (self._steps_taken - _UNTIMED_STEPS), None
            left = self._settings.num_steps - self._start - self._steps_taken
            say(f"measured time: {pace:.3g} s a step, so {format_duration(pace * left)} of training are left")

    def is_due(self, step: int) -> bool:
        return any(self._duties(step))

    def record(self, step: int, losses: list[float], state: TrainState) -> bool:
        """Does what is due at this step, and returns whether the user's callback has asked to stop."""
        logs, saves, validates = self._duties(step)
        self._losses += losses
        on_host = functools.cache(lambda: self._on_host(step, state))
        progress = None
        if logs or validates:
            error = self._validate(self.model(step, on_host()), step) if validates else None
            mean_loss, self._losses = float(np.mean(self._losses)), []
            seconds = round(self._log.earlier_seconds + time.monotonic() - self._began, 2)
            rate = None if self._hooks.optimizer else float(learning_rate(self._settings)(step - 1))
            self._log.add(step=step, loss=mean_loss, learning_rate=rate, validation_rrmse=error, seconds=seconds)
            self._bar.set_postfix(loss=f"{mean_loss:.3g}", refresh=False)
            progress = TrainingProgress(step, mean_loss, error, lambda: self.model(step, on_host()))
        if saves:  # before the callback, which may fail
            self._save(step, on_host())
        if progress is None or self._hooks.callback is None:
            return False
        stops = bool(cluster.from_leader(cluster.is_leader() and self._hooks.asks_to_stop(progress)))
        if stops and not saves:
            self._save(step, on_host())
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
            raise _diverged(step)
        return state

    def _save(self, step: int, state: TrainState) -> None:
        """Saves the step, in an order such that a checkpoint always has its log, and a model its checkpoint."""
        if self._folder:
            self._log.write()
            checkpoints.save_checkpoint(self._folder / "checkpoints", step, state, read_back=not self._has_saved)
            self.model(step, state).save(self._folder / MODEL_FILE, overwrite=True)
            self._has_saved = True

    def _duties(self, step: int) -> list[bool]:
        settings = self._settings
        intervals = settings.log_every, settings.checkpoint_every, settings.validate_every
        return [step % every == 0 or step == settings.num_steps for every in intervals]

    @functools.cached_property
    def _conditions(self) -> Conditions:
        """Those of the first validation media, at the mean of the training's noise levels."""
        assert self._validation
        noise = float(np.mean(self._settings.noise or 0))
        media, cache = self._validation.with_noise(noise, seed=0), self._folder and self._folder / "validation.h5"
        return validation_conditions(self._untrained.method, media.first(_VALIDATION_MEDIA), cache, self._verbose)

    def _validate(self, model: Model, step: int) -> float | None:
        if self._validation is None:
            return None
        method, sampling = model.method, SamplingOptions(_VALIDATION_SAMPLES).resolved(model.method, model.engine)
        samples = method.samples_given(self._conditions, sampling)
        truth = blur(self._validation.media(range(len(samples))), model.blur)
        if self._folder:
            figure = plot_posterior(samples[0], truth[0], model.acquisition)
            save_figure(figure, self._folder / "pictures" / f"step_{step:06d}.png")
        error = float(np.nanmean(rrmse(samples, truth)))
        if self._verbose:
            say(f"Step {step:,}: validation RRMSE {error:.2%}")
        return error
