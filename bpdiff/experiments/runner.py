"""Running studies by name: an estimate of the time first, then each table and picture."""

import dataclasses
from pathlib import Path

from bpdiff import files
from bpdiff.errors import BpdiffError, choice, require_integer
from bpdiff.experiments import tables
from bpdiff.experiments.laboratory import Laboratory, Outcome
from bpdiff.experiments.presets import PRESETS, Preset
from bpdiff.experiments.studies import MAIN_MODEL, STUDIES, Case, Study
from bpdiff.media.families import PAPER_FAMILIES
from bpdiff.models.model import Model
from bpdiff.models.model_file import load_model
from bpdiff.plots.figures import save_figure
from bpdiff.plots.studies import Entry, plot_comparison, plot_misfits
from bpdiff.progress import format_duration, say
from bpdiff.training.variants import PAPER_MODELS

_MARKER = "studies.json"


def run_studies(
    name: str,
    preset_name: str,
    folder: Path,
    model: Path | None = None,
    num_media: int | None = None,
    num_samples: int | None = None,
    mri: Path | None = None,
    dry_run: bool = False,
) -> None:
    name = choice("study", name, (*STUDIES, "all"))
    preset_name = choice("preset", preset_name, PRESETS)
    preset, given = PRESETS[preset_name], load_model(model) if model else None
    for field, value in (("num_media", num_media), ("num_samples", num_samples), ("posterior_samples", num_samples)):
        if value is not None:
            require_integer(field, value)
            preset = dataclasses.replace(preset, **{field: value})  # type: ignore[arg-type]
    usable = [key for key, study in STUDIES.items() if study.takes_model or not given]
    if name not in (*usable, "all"):
        raise BpdiffError(
            f"The study {name!r} trains its own models. Leave out --model, or choose: {', '.join(usable)}."
        )
    plan = {key: _cases(STUDIES[key], preset, given) for key in (usable if name == "all" else [name])}
    _require_own(folder, preset_name, list(plan))
    laboratory = Laboratory(folder, preset, given, mri)
    pending: dict[Path, float] = {}
    for key, cases in plan.items():
        for case in cases:
            pending |= laboratory.pending_seconds(case, STUDIES[key].misfits)
    say(f"estimated time: {format_duration(sum(pending.values()))}")
    if dry_run:
        return
    with files.exclusive(folder):
        files.write_json(folder / _MARKER, "study", {"preset": preset_name})
        for key, cases in plan.items():
            _run(key, preset_name, cases, laboratory)


def _require_own(folder: Path, preset_name: str, names: list[str]) -> None:
    if (folder / _MARKER).exists():
        if (found := files.read_json(folder / _MARKER, "study")["preset"]) != preset_name:
            raise BpdiffError(f"{folder} holds studies of the preset {found!r}. Choose another --workdir.")
    elif taken := [path for name in names for path in folder.glob(f"{name}*") if path.suffix in (".csv", ".png")]:
        raise BpdiffError(f"{taken[0]} exists and was not written by a study. Choose another --workdir.")


def _cases(study: Study, preset: Preset, given: Model | None) -> list[Case]:
    if given is None:
        return list(study.cases(preset))
    family, kind = given.origin.get("family"), given.architecture
    if family not in PAPER_FAMILIES:
        raise BpdiffError(
            f"The model's family is {family!r}, and the studies test on {', '.join(PAPER_FAMILIES)}. Use a model of "
            "one of those; `bpdiff import` records it with --family."
        )
    choice = (kind.latent, kind.network)
    named = (
        name for name, fields in PAPER_MODELS.items() if (fields["model.latent"], fields["model.network"]) == choice
    )
    name = next(named, "_".join(choice))
    cases = study.cases(dataclasses.replace(preset, families=(family,)))
    wideband = [case for case in cases if case.model == MAIN_MODEL and not case.frequency]
    return [dataclasses.replace(case, model=name, trained_on=family) for case in wideband]


def _run(name: str, preset_name: str, cases: list[Case], laboratory: Laboratory) -> None:
    study, preset = STUDIES[name], laboratory.preset
    results: list[tuple[Case, str, Outcome, list[tables.Row]]] = []
    for number, case in enumerate(cases, start=1):
        label = case.model
        if study.varies not in ("model", "family"):
            label += f", {study.varies} {tables.setting(study, case, preset)}"
        say(f"{name} {number}/{len(cases)}: {case.family}, {label}")
        outcome = laboratory.outcome(case, study.misfits)
        results.append((case, label, outcome, tables.table_rows(name, study, preset, case, outcome)))
    title = f"{study.title} (preset {preset_name})"
    if study.misfits:
        figure = plot_misfits(
            title, [(f"{c.family}: {label}", o.scores["frequencies"], o.misfits) for c, label, o, _ in results]
        )
    else:
        entries = [
            Entry(case.family, label, outcome.truth, outcome.estimate, row["rrmse"], float(row["paper_rrmse"] or "nan"))
            for case, label, outcome, (row,) in results
        ]
        figure = plot_comparison(title, entries)
    stem = laboratory.folder / f"{name}{laboratory.suffix}"
    files.remove_outdated(stem.with_suffix(".png"))
    tables.write_table(stem.with_suffix(".csv"), [row for *_, rows in results for row in rows])
    save_figure(figure, stem.with_suffix(".png"))
    say(f"Wrote {stem}.csv and {stem}.png.")
