"""What a run takes over from the past: from its own beginning, and from the model that it starts from.

The variants `fast` and `quick` mean the best recipe of each release. So the fields that they choose give way to those
of a run that has begun, and to the shape of an initial model. A field that the user has given never does.
"""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bpdiff.methods.architecture import PARTS, Architecture
from bpdiff.models import migrations
from bpdiff.training.settings import Run, TrainSettings

_SHAPE = [f"model.{name}" for name in ("width", "depth", "latent_options", "network_options", "settings")]
_RECIPE = [
    *_SHAPE,
    *(f"data.num_{split}" for split in ("train", "validation", "test")),
    *(f"train.{field.name}" for field in dataclasses.fields(TrainSettings) if field.name not in ("seed", "noise")),
]
_TODAYS_RECIPE = 7  # the format version since which `fast` and `quick` have been what they are


def with_stored(run: Run, stored: Mapping[str, Any], names: Iterable[str]) -> Run:
    """`run` with these dotted fields as in the record of another. One that the record lacks takes its default."""
    defaults = {"data": run.data, "model": Architecture(), "train": TrainSettings()}
    changes: dict[str, dict[str, Any]] = {section: {} for section in defaults}
    for section, field in (name.split(".") for name in names if name not in run.given):
        changes[section][field] = stored[section].get(field, getattr(defaults[section], field))
    sections: dict[str, Any] = {name: dataclasses.replace(getattr(run, name), **own) for name, own in changes.items()}
    return dataclasses.replace(run, **sections)


def in_its_first_meaning(run: Run, stored: Mapping[str, Any], folder: Path) -> Run:
    """`run` with the meaning that its fields had in the release that wrote the `stored` record."""
    version, names = stored["format_version"], list(_RECIPE)
    if version <= 2:  # then `quick` chose a latent and a network of its own, and there was no `fast`
        was_fast = True
        names += ["model.latent", "model.network"] if stored["model"]["network"] == "unet" else []
    else:
        was_fast = stored["train"]["optimizer"] == "muon" or "train.optimizer" in run.given
    if run.fast_start and version < _TODAYS_RECIPE and was_fast:
        begun = with_stored(run, stored, names)
        if begun != run:
            warnings.warn(
                f"{folder} was begun by an earlier release, and keeps the recipe that it began with. For today's, "
                "choose another --workdir.",
                stacklevel=3,
            )
        run = begun
    if run.model.network_options:
        return run
    record = migrations.architecture_record(dataclasses.asdict(run.model), run.data.acquisition, version)
    return dataclasses.replace(run, model=Architecture(**record))


def shaped_like(run: Run, initial: Architecture) -> Run:
    """A `fast` run with the sizes and options of its initial model, if the two have the same parts."""
    if not run.fast_start or any(getattr(run.model, part) != getattr(initial, part) for part in PARTS):
        return run
    # Only a plain CNN gives on a window of an image what it gives on the whole.
    names = _SHAPE if initial.network_options.get("plain") else [*_SHAPE, "train.crop"]
    return with_stored(run, {"model": dataclasses.asdict(initial), "train": {}}, names)
