"""What a run takes over from the past: from its own beginning, and from the model that it starts from.

The variants `fast` and `quick` mean the best recipe of each release. So the fields that they choose give way to those
of a run that has begun, and to the shape of an initial model. A field that the user has given never does.
"""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bpdiff.io import migrations
from bpdiff.methods.architecture import OPTION_TABLES, PARTS, Architecture
from bpdiff.training.settings import Run, TrainSettings
from bpdiff.training.variants import suited_to

_TODAYS_RECIPE = 8  # the format version since which `fast` and `quick` have been what they are


def with_stored(run: Run, stored: Mapping[str, Any], names: Iterable[str]) -> Run:
    """`run` with these fields, such as "train.crop", as in a record. One that the record lacks takes its default."""
    defaults = {"data": run.data, "model": Architecture(), "train": TrainSettings()}
    changes: dict[str, dict[str, Any]] = {section: {} for section in defaults}
    for section, field in (name.split(".") for name in names):
        changes[section][field] = stored[section].get(field, getattr(defaults[section], field))
    sections: dict[str, Any] = {name: dataclasses.replace(getattr(run, name), **own) for name, own in changes.items()}
    return dataclasses.replace(run, **sections)


def in_its_first_meaning(run: Run, stored: Mapping[str, Any], folder: Path) -> Run:
    """`run` with the meaning that its fields had in the release that wrote the `stored` record."""
    version = stored["format_version"]
    # Up to version 2, `quick` had Adam and a latent and a network of its own. Since then it has had Muon.
    had_other_recipe = version > 2 and "train.optimizer" in run.by_recipe and stored["train"]["optimizer"] != "muon"
    if version < _TODAYS_RECIPE and not had_other_recipe:
        kept = {"model.fast_start"} | ({f"model.{part}" for part in PARTS} if version > 2 else set())
        names = [name for name in run.by_recipe - kept if name.count(".") == 1]
        begun = _with_options(with_stored(run, stored, names), stored["model"])
        if begun != run:
            warnings.warn(
                f"{folder} was begun by an earlier release, and keeps the recipe that it began with. For today's, "
                "choose another --workdir.",
                stacklevel=3,
            )
        run = dataclasses.replace(begun, fast_start=False, by_recipe=frozenset())  # nothing is left to choose
    if run.model.network_options:
        return run
    record = migrations.architecture_record(dataclasses.asdict(run.model), run.data.acquisition, version)
    return dataclasses.replace(run, model=Architecture(**record))


def shaped_like(run: Run, initial: Architecture) -> Run:
    """A `fast` run with the sizes and options of its initial model, if the two have the same parts."""
    if not run.fast_start or any(getattr(run.model, part) != getattr(initial, part) for part in PARTS):
        return run
    record = {"model": dataclasses.asdict(initial), "train": suited_to(initial.network_options)}
    names = {"model.width", "model.depth", *(f"train.{name}" for name in record["train"])}
    return _with_options(with_stored(run, record, names & run.by_recipe), record["model"])


def _with_options(run: Run, model: Mapping[str, Any]) -> Run:
    """The options of that stored `Architecture` in place of those of `fast_start`. The user's own stay."""
    if not run.fast_start:
        return run
    tables: dict[str, Any] = {}
    for table in OPTION_TABLES:
        options = getattr(run.model, table).items()
        own = {name: value for name, value in options if f"model.{table}.{name}" not in run.by_recipe}
        tables[table] = model.get(table, {}) | own
    return dataclasses.replace(run, model=dataclasses.replace(run.model, **tables))
