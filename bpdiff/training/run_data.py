"""The training and validation data of a run: given, found where the config says, or generated."""

import dataclasses
import functools
import logging
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from bpdiff import resources
from bpdiff.errors import BpdiffError
from bpdiff.io.datasets import store
from bpdiff.io.datasets.data_file import bytes_per_medium
from bpdiff.io.datasets.media_source import MediaSource
from bpdiff.io.datasets.recipe import FROM_FILES, MOST_MEDIA, OWN_MEDIA, Recipe
from bpdiff.io.measurements import Measurements, in_memory
from bpdiff.io.readers.formats import open_measurements
from bpdiff.media.families import SYMMETRIC_FAMILIES, UPRIGHT_FAMILIES, Views
from bpdiff.methods.checks import require_fits
from bpdiff.methods.pairs import TrainingSet
from bpdiff.progress import progress_bar
from bpdiff.training import cluster
from bpdiff.training.job import Job

_CHUNK = 32  # media that are simulated at once


class RunData(NamedTuple):
    training: TrainingSet
    held_out: Measurements | None


def require_trainable(job: Job) -> None:
    run, recipe = job.run, job.simulated
    if run.data_path and not run.data.num_train:
        raise BpdiffError("data.num_train is 0. Give at least one training medium.")
    takes_images = job.method.takes_any_images and not (job.solved or run.data_path)
    if recipe.background_value is not None and not (takes_images and recipe.family in ("images", OWN_MEDIA)):
        raise BpdiffError(
            "background_value is for a prior that learns from your own images. These media are η itself, whose "
            "background is 0, so leave it out."
        )
    require_fits(job.method, recipe.acquisition, run.train.crop)
    if run.train.augment and recipe.family not in (*SYMMETRIC_FAMILIES, "files", "images", OWN_MEDIA):
        raise BpdiffError(f"The family {recipe.family!r} lacks the square's symmetries. Set train.augment to False.")
    for setting in filter(run.model.settings.get, ("random_views", "random_turns")):
        remedy = f"Set the setting {setting} to False"
        if recipe.family in UPRIGHT_FAMILIES:
            raise BpdiffError(f"The family {recipe.family!r} lacks the square's symmetries. {remedy}.")
        if recipe.family in ("files", OWN_MEDIA) and not run.train.augment:
            warnings.warn(
                "This method samples its media turned and mirrored, which is wrong for media that have an up and a "
                f"down. {remedy} if yours do, and train.augment to True if they do not.",
                stacklevel=2,
            )


def existing_data(job: Job, folder: Path | None) -> RunData | None:
    """The job's solved pairs, or those at `data_path`. Without splits, the last tenth at most is for validation."""
    recipe = job.run.data
    if job.solved:
        training, validation = _split(job.solved, recipe)
    elif job.run.data_path:
        path = Path(os.path.normpath((folder or Path()) / job.run.data_path))
        training = open_measurements(path, "train", recipe.acquisition).recorded_by(recipe.acquisition)
        training.media([0])
        if data_set := store.find_data_set(path):
            validation = (
                store.open_split(data_set, "validation") if store.read_recipe(data_set).num_validation else None
            )
        else:
            training, validation = _split(training, recipe)
    else:
        return None
    held_out = validation and validation.recorded_by(recipe.acquisition)
    return RunData(TrainingSet.of(training.first(recipe.num_train)), held_out)


def digest_of_files(job: Job, existing: RunData | None) -> str:
    """A digest of what the job reads from `data.path` or `data.media`, or "" if it reads neither."""
    if existing and job.run.data_path and not job.solved:
        return " ".join(part.digest() for part in (existing.training.solved, existing.held_out) if part)
    is_from_files = job.run.data.media and job.run.data.family in FROM_FILES
    return job.media(job.run.data).digest if is_from_files else ""


def generated_data(job: Job, folder: Path | None, show_progress: bool) -> RunData:
    """The recipe's data, simulated into the work directory or, without one, into memory."""
    recipe = job.simulated
    if not any(recipe.counts.values()):
        return RunData(_unsolved(job), None)
    source = job.media(recipe)
    if folder:
        store.generate(recipe, folder / "data", (jax.process_index(), jax.process_count()), show_progress, source)
        cluster.wait_for_all("data")
        solved = functools.partial(store.open_split, folder / "data")
    else:
        solved = functools.partial(_simulated, recipe, source, show_progress)
    training, validation = (solved(split) if source.counts[split] else None for split in ("train", "validation"))
    return RunData(TrainingSet.of(training) if training else _unsolved(job), validation)


def _split(solved: Measurements, recipe: Recipe) -> tuple[Measurements, Measurements | None]:
    kept = solved.count - min(recipe.num_validation, solved.count // 10)
    return solved.first(kept), solved.after(kept) if kept < solved.count else None


def _simulated(recipe: Recipe, source: MediaSource, show_progress: bool, split: str) -> Measurements:
    count, acquisition = source.counts[split], recipe.acquisition
    needed = 2 * count * bytes_per_medium(acquisition)  # twice, to leave room for training
    resources.require_memory(f"Keeping {count:,} media with their data", needed, "Give a workdir, or use fewer media.")
    media, scatterers = source.stacked(split, range(count))
    data = np.empty((count, *acquisition.data_shape), np.complex64)
    with progress_bar("Simulating", count, "media", show=show_progress) as bar:
        for start in range(0, count, _CHUNK):
            some = scatterers[start : start + _CHUNK]
            data[start : start + _CHUNK] = recipe.data_of(some)
            bar.update(len(some))
    return in_memory(f"the {split} media", acquisition, data, media)


def _unsolved(job: Job) -> TrainingSet:
    """Media without data, for a method that needs none. A `num_train` of 0 stands for all that the recipe can give."""
    most = job.run.data.num_train or MOST_MEDIA
    acquisition, source = job.run.data.acquisition, job.media(dataclasses.replace(job.run.data, num_train=most))
    if source.collection:
        if cluster.is_leader():
            logging.getLogger("bpdiff").warning(source.collection.note)
        images = source.collection.images
        return TrainingSet(acquisition, functools.partial(source.views, "train"), len(images), images=images)
    if source.counts["train"] == MOST_MEDIA:
        return TrainingSet(acquisition, functools.partial(source.views, "train"), None)
    media = [Views.on_grid(source.medium("train", index).copy()) for index in range(source.counts["train"])]
    return TrainingSet(acquisition, media.__getitem__, len(media))
