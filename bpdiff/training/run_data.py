"""The training and validation data of a run: generated in its work directory, or found where the config says."""

import dataclasses
import functools
import os
from pathlib import Path

import jax

from bpdiff.data import store
from bpdiff.data.measurements import Measurements
from bpdiff.data.media_source import media_source
from bpdiff.data.readers import open_measurements
from bpdiff.errors import BpdiffError
from bpdiff.media.families import FAMILIES, SYMMETRIC_FAMILIES
from bpdiff.physics.acquisition import is_paper_ring
from bpdiff.training import cluster
from bpdiff.training.examples import Examples, SurrogateExamples
from bpdiff.training.settings import Run


def require_trainable(run: Run) -> None:
    recipe = run.data
    if not recipe.num_train and (run.model.reads != "evidence" or run.data_path):
        raise BpdiffError("data.num_train is 0. Give at least one training medium.")
    if run.train.augment and recipe.family not in (*SYMMETRIC_FAMILIES, "files"):
        raise BpdiffError(f"The family {recipe.family!r} lacks the square's symmetries. Set train.augment to False.")
    turns = is_paper_ring(recipe.acquisition) and recipe.acquisition.grid_size % 4 == 0
    if run.train.augment and not (turns or run.model.reads == "evidence"):
        raise BpdiffError(
            "Augmentation needs the paper's ring and a grid size that 4 divides. Set train.augment to False."
        )


def existing_data(run: Run, workdir: Path) -> tuple[Measurements, Measurements | None]:
    """The data at `run.data_path`. Where they have no splits, the last tenth at most is kept for validation."""
    path, recipe = Path(os.path.normpath(workdir / run.data_path)), run.data
    training = open_measurements(path, "train", recipe.acquisition).recorded_by(recipe.acquisition)
    training.media([0])
    if folder := store.find_data_set(path):
        validation = store.open_split(folder, "validation") if store.read_recipe(folder).num_validation else None
    else:
        held_out = min(recipe.num_validation, training.count // 10)
        validation = training.after(training.count - held_out) if held_out else None
        training = training.first(training.count - held_out)
    return training.first(recipe.num_train), validation and validation.recorded_by(recipe.acquisition)


def generated_data(run: Run, folder: Path, show_progress: bool) -> tuple[Measurements | None, Measurements | None]:
    store.generate(run.data, folder, (jax.process_index(), jax.process_count()), show_progress)
    cluster.wait_for_all("data")
    training, validation = (
        store.open_split(folder, split) if run.data.counts[split] else None for split in ("train", "validation")
    )
    return training, validation


def examples_of(run: Run, training: Measurements | None, cache: Path) -> Examples | SurrogateExamples:
    """Surrogate pairs need media alone. Without a solved training set, they take all that the recipe can give."""
    if training is None:
        source = media_source(dataclasses.replace(run.data, num_train=10**7))
        if run.data.family in FAMILIES:
            return SurrogateExamples(run, functools.partial(source.medium, "train"), None)
        media = [source.medium("train", index).copy() for index in range(source.counts["train"])]
        return SurrogateExamples(run, media.__getitem__, len(media))
    if run.model.reads == "evidence":
        return SurrogateExamples(run, lambda index: training.media([index])[0], training.count)
    return Examples(training, run, cache)
