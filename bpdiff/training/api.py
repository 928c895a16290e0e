"""`train`: from a method or a config, and the user's media, to a job for the loop."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import optax
from ml_collections import ConfigDict
from numpy.typing import ArrayLike

from bpdiff import files
from bpdiff.errors import BpdiffError, choice, require_choice, require_integer
from bpdiff.io.datasets.recipe import MOST_MEDIA, OWN_MEDIA, Recipe
from bpdiff.io.measurements import paired
from bpdiff.media.collection import SMALLEST_SIDE, Collection, images_in, typical_sides
from bpdiff.media.families import FAMILIES, Family
from bpdiff.methods.architecture import architecture_of
from bpdiff.methods.checks import require_fits, usual_acquisition
from bpdiff.methods.method import Method
from bpdiff.methods.pairs import Transform
from bpdiff.models.model import Model
from bpdiff.models.model_file import stored_architecture
from bpdiff.physics.acquisition import MAX_GRID_SIZE, Acquisition
from bpdiff.physics.inputs import checked_shape
from bpdiff.training import own_media
from bpdiff.training.config import load_run, section, to_run
from bpdiff.training.hooks import Hooks, TrainingProgress
from bpdiff.training.job import Job
from bpdiff.training.loop import train_job
from bpdiff.training.settings import OPTIMIZER_FIELDS, Run, TrainSettings
from bpdiff.training.workdir import started_from, stored_record

_LOG_LINES = 200  # of a run that is too short for the paper's interval
_AVERAGED_SHARE = 0.05  # of a short run's steps, over which the weights are averaged
_EPOCHS, _FEWEST_MEDIA = 16, 32  # media are drawn so that each is seen about so often


def train(
    method: Method | ConfigDict | str,
    *,
    media: ArrayLike | Mapping[str, ArrayLike] | str | Family | None = None,
    data: ArrayLike | None = None,
    background_value: float | None = None,
    acquisition: Acquisition | None = None,
    num_steps: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    seed: int | None = None,
    num_media: int | None = None,
    num_validation: int | None = None,
    settings: Mapping[str, Any] | None = None,
    workdir: files.PathLike | None = None,
    initial: Model | files.PathLike | None = None,
    show_progress: bool = True,
    optimizer: optax.GradientTransformation | str | None = None,
    transform: Transform | None = None,
    callback: Callable[[TrainingProgress], Any] | None = None,
) -> Model:
    """Trains a copy of a method, on all of JAX's devices, and returns the model.

    What is left out comes from the config or, for a method, from its own recipe, which for the paper's methods is the
    paper's. Only the log's interval and the average of the weights are shortened to suit a short run.

    Args:
        method: such as `BackProjectionDiffusion(latent, network)`. Or a config: what `make_config` gives, or what
            `--config` takes, such as "triangles:quick".
        media: an array (..., y, x), a family's name, or a function `(rng, grid_size) -> medium` that draws from the
            NumPy generator `rng`. Of an array, the last tenth at most is kept for validation. A prior takes images of
            any size, offset and range, with any channel axis, also as a list or as what `np.load` gives.
        data: of an array of media, (..., frequency, receiver, source). Without them, they are simulated.
        background_value: of a prior's images; by default, the commonest value on the border of each.
        acquisition: of the data; by default the latent's own, or else the paper's. A prior needs none.
        num_steps: of the optimiser.
        batch_size: media a step.
        learning_rate: at its peak.
        seed: of the media, the batches and the noise. A method's initial weights come from its own `rngs`.
        num_media: to train on. By default all of an array; of a family, one for every 16 examples that the run sees,
            up to the paper's 21,000.
        num_validation: media on which the error is logged and error bars are calibrated, at most; 64 by default.
        settings: any other `train` fields of a config, such as `{"optimizer": "muon", "augment": True}`.
        workdir: keeps data, checkpoints and the model, so that the same call resumes, and one with a larger
            `num_steps` extends a finished run. Without it no file is written.
        initial: a model, or what `load_model` takes, whose weights and normalisation training starts from.
        show_progress: bars and validation errors.
        optimizer: any optax transformation, with its own learning rate, or "adam" or "muon".
        transform: `(rng, media, data) -> (media, data)`, which changes each batch on the host. If it draws all its
            random numbers from the NumPy generator `rng`, a resumed run equals an unbroken one.
        callback: is given a `TrainingProgress` at each line of the log. If it returns True, the run stops there.

    Examples:
        >>> ring, rngs = bpdiff.Acquisition(grid_size=16, frequencies=[2]), nnx.Rngs(0)
        >>> method = bpdiff.Regression(nn.Analytical(ring), nn.EquiNetHead(2, depth=1, rngs=rngs))
        >>> model = bpdiff.train(method, media="squares", num_steps=10, num_validation=0, show_progress=False)
        >>> model.history["loss"].shape
        (10,)
    """
    named = {"num_steps": num_steps, "batch_size": batch_size, "learning_rate": learning_rate, "seed": seed}
    chosen = dict(settings or {}) | _given(named | {"optimizer": optimizer})
    own_optimizer = None if isinstance(chosen.get("optimizer", ""), str) else chosen.pop("optimizer")
    hooks = Hooks(own_optimizer, transform, callback)
    if own_optimizer is not None and (idle := [name for name in chosen if name in OPTIMIZER_FIELDS]):
        raise BpdiffError(
            f"An optimizer of your own brings its own settings, so {idle[0]} would do nothing. Leave it out."
        )
    for name in chosen:
        require_choice("setting", name, [field.name for field in dataclasses.fields(TrainSettings)])
    folder = None if workdir is None else Path(workdir).expanduser()
    has_array = not (media is None or isinstance(media, str) or callable(media))
    if isinstance(method, Method):
        if media is None:
            raise BpdiffError("There is nothing to train on. Pass media=: an array, a family's name or a function.")
        if has_array and acquisition is None and method.any_acquisition:
            acquisition = _ring_for(media, method.takes_any_images)
        run = _run_of(method, acquisition, chosen, has_array, stored_record(folder))
    elif isinstance(method, ConfigDict | str):
        # What the config leaves to be chosen depends on these.
        deciding = {name: chosen[name] for name in ("noise", "augment") if name in chosen}
        fields = {f"train.{name}": getattr(TrainSettings(**deciding), name) for name in deciding}
        if media is not None:
            family = choice("family", media, FAMILIES) if isinstance(media, str) else OWN_MEDIA
            fields |= {"data.family": family, "data.media": ""}
        shape = stored_architecture(initial)
        run = load_run(method, fields, shape) if isinstance(method, str) else to_run(method, fields, shape)
        recipe = dataclasses.replace(run.data, acquisition=acquisition or run.data.acquisition)
        run = dataclasses.replace(run, data=recipe, train=dataclasses.replace(run.train, **chosen))
    else:
        raise BpdiffError(
            f"The first argument is {type(method).__name__}. Give a method, such as BackProjectionDiffusion(latent, "
            "network), or a config. To train a model further, pass model.method here and initial=model."
        )
    if num_media is not None:
        require_integer("num_media", num_media)
    of_data: dict[str, Any] = {"num_train": num_media, "num_validation": num_validation, "seed": seed}
    of_data |= {"background_value": background_value}
    run = dataclasses.replace(run, data=dataclasses.replace(run.data, **_given(of_data)))
    job = Job(run, method.replace(statistics=None)) if isinstance(method, Method) else Job.of(run)
    job = _with_media(dataclasses.replace(job, hooks=hooks), media, data)
    return train_job(started_from(folder, job, initial), folder, show_progress)


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _ring_for(media: Any, takes_any_images: bool) -> Acquisition:
    """The paper's, on the grid of these media or of the typical image, with as many points a wavelength."""
    usual = Acquisition()
    if takes_any_images:
        images = list(images_in(media))
        n = min(typical_sides(images)[1], MAX_GRID_SIZE) if images else usual.grid_size
    else:
        shapes = {np.shape(one)[-2:] for one in (media if isinstance(media, list | tuple) and media else [media])}
        n = max(min(shapes), default=0)
        if shapes != {(n, n)} or not SMALLEST_SIDE <= n <= MAX_GRID_SIZE:
            raise BpdiffError(
                f"The media have the shape {' and '.join(map(str, sorted(shapes)[:3]))}. Give square ones of one size, "
                f"from {SMALLEST_SIDE} to {MAX_GRID_SIZE} pixels a side, as (count, y, x)."
            )
    return Acquisition(grid_size=n, frequencies=[f * n / usual.grid_size for f in usual.frequencies])


def _run_of(
    method: Method,
    acquisition: Acquisition | None,
    chosen: dict[str, Any],
    has_array: bool,
    begun: dict[str, Any] | None,
) -> Run:
    """The method's own recipe, shortened to suit the number of steps. A run that has `begun` keeps its first sizes."""
    acquisition = acquisition or usual_acquisition(method)
    recipe = Recipe(acquisition, num_test=0, **section(method.recipe, "data"))
    require_fits(method, acquisition)
    usual = TrainSettings(**section(method.recipe, "train") | chosen)
    decay = float(np.clip(1 - 1 / (_AVERAGED_SHARE * usual.num_steps), 0, usual.ema_decay))
    drawn = min(max(usual.num_steps * usual.batch_size // _EPOCHS, _FEWEST_MEDIA), recipe.num_train)
    count = MOST_MEDIA if has_array and drawn else drawn  # 0 stands for all the media, with no data
    if begun:
        decay, count = begun["train"]["ema_decay"], begun["data"]["num_train"]
    log_every = int(np.clip(usual.num_steps // _LOG_LINES, 1, usual.log_every))
    train = dataclasses.replace(dataclasses.replace(usual, log_every=log_every, ema_decay=decay), **chosen)
    return Run(dataclasses.replace(recipe, num_train=count), architecture_of(method, acquisition), train)


def _with_media(job: Job, media: Any, data: ArrayLike | None) -> Job:
    """The job with the user's media in place of its recipe's."""
    recipe = job.run.data
    changes: dict[str, Any] = {}
    if data is not None and (media is None or isinstance(media, str) or callable(media)):
        raise BpdiffError("data= needs the media that they belong to. Pass those as an array, in media=.")
    if callable(media) and recipe.background_value is not None:
        raise BpdiffError("A function's media are η itself, whose background is 0. Leave background_value out.")
    if media is None:
        return job
    if isinstance(media, str):
        recipe = dataclasses.replace(recipe, family=choice("family", media, FAMILIES), media="")
    elif data is not None:
        solved = changes["solved"] = paired(media, data, recipe.acquisition)
        solved.require_shared_pairs()
        digest = own_media.checksum(np.asarray(media), np.asarray(data))
        sizes: dict[str, Any] = {"acquisition": solved.acquisition, "num_train": recipe.num_train or solved.count}
        recipe = dataclasses.replace(recipe, family=OWN_MEDIA, media=f"checksum {digest:08x}", **sizes)
    else:
        if callable(media):
            source = functools.partial(own_media.from_function, media)
        elif job.method.takes_any_images:
            collection = Collection.of(list(images_in(media)), recipe.background_value)
            source = functools.partial(own_media.from_collection, collection)
        else:
            array = changes["given_media"] = checked_shape(media, recipe.acquisition)
            if not array.size:
                raise BpdiffError("The array holds no medium. Give at least one.")
            source = functools.partial(own_media.from_array, array.reshape(-1, *array.shape[-2:]))
        changes["media"] = source
        recipe = dataclasses.replace(recipe, family=OWN_MEDIA, media=f"checksum {source(recipe).checksum:08x}")
    return dataclasses.replace(job, run=dataclasses.replace(job.run, data=recipe, data_path=""), **changes)
