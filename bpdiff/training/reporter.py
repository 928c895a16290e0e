"""What the leading process writes as training goes: the log, pictures, the model so far and checkpoints."""

import dataclasses
import time
from pathlib import Path

import jax
import numpy as np

from bpdiff.errors import BpdiffError
from bpdiff.media.blur import blur
from bpdiff.metrics.pointwise import rrmse
from bpdiff.models.model import Model, SamplingOptions, draw_samples
from bpdiff.models.model_file import save_model
from bpdiff.models.shipped import MODEL_FILE
from bpdiff.plots.figures import save_figure
from bpdiff.plots.images import plot_posterior
from bpdiff.progress import progress_bar, say
from bpdiff.training import checkpoints, cluster, workdir
from bpdiff.training.optimizers import learning_rate
from bpdiff.training.settings import Run
from bpdiff.training.step import TrainState
from bpdiff.training.validation import Validation

_VALIDATION_MEDIA, _VALIDATION_SAMPLES = 16, 2


def diverged(step: int) -> BpdiffError:
    return BpdiffError(
        f"The loss or the weights turned NaN or infinite at step {step}, so training stopped. The last good checkpoint "
        "is kept. Start again in another --workdir with a lower --config.train.learning_rate."
    )


class Reporter:
    def __init__(
        self, run: Run, folder: Path, model: Model, validation: Validation | None, start: int, show_progress: bool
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
                raise diverged(step)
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
        samples = draw_samples(model, self._validation.inputs(_VALIDATION_MEDIA), SamplingOptions(_VALIDATION_SAMPLES))
        truth = blur(self._validation.measurements.media(range(len(samples))), model.blur)
        figure = plot_posterior(samples[0], truth[0], model.acquisition)
        save_figure(figure, self._folder / "pictures" / f"step_{step:06d}.png")
        error = float(np.nanmean(rrmse(samples, truth)))
        if self._verbose:
            say(f"Step {step:,}: validation RRMSE {error:.2%}")
        return error
