"""A study's table, with the paper's figures in columns of their own. All values are fractions."""

import csv
import functools
from pathlib import Path
from typing import Any

import numpy as np

from bpdiff import files
from bpdiff.experiments.laboratory import Outcome
from bpdiff.experiments.presets import Preset
from bpdiff.experiments.studies import Case, Study

Row = dict[str, Any]

_SCORES = ("num_media", "num_samples", "parameters", "rrmse", "rrmse_stderr", "rrmse_median", "melr", "crps")
_TRANSPORT = ("sinkhorn_cost", "sinkhorn_divergence")
_PAPER_SCORES = ("rrmse", "melr", "crps", "sinkhorn_cost")
_MISFIT_STATISTICS: dict[str, Any] = {"mean": np.mean, "median": np.median, "min": np.min, "max": np.max, "std": np.std}


def setting(study: Study, case: Case, preset: Preset | None) -> str:
    """The value of what the study varies, at the preset's size or else at the paper's."""
    value = getattr(case, study.varies)
    if study.varies == "frequency":
        return f"{value * (preset.grid_size / 80 if preset else 1):g}" if value else "all"
    if preset and study.varies in ("num_train", "mri_grid"):
        value = (preset.train_sizes if study.varies == "num_train" else preset.mri_grids)[value]
    return value if isinstance(value, str) else f"{value:g}"


def table_rows(name: str, study: Study, preset: Preset, case: Case, outcome: Outcome) -> list[Row]:
    row: Row = {"family": case.family, "model": case.model, "trained_on": case.trained_on or case.family}
    paper_setting = "" if study.varies in row else setting(study, case, None)
    if paper_setting:
        row |= {study.varies: setting(study, case, preset), f"paper_{study.varies}": paper_setting}
    if not study.misfits:
        paper = _paper_rows("paper_scores.csv", name, case.family, case.model, paper_setting)
        row |= {column: outcome.scores.get(column) for column in (*_SCORES, *_TRANSPORT)}
        return [row | {f"paper_{column}": paper[0][column] if paper else "" for column in _PAPER_SCORES}]
    frequencies = outcome.scores["frequencies"]
    paper = _paper_rows("paper_misfits.csv", name, case.family, case.model, paper_setting)
    return [
        row
        | {"num_samples": len(outcome.misfits), "misfit_at": frequency}
        | {
            f"misfit_{key}": float(statistic(outcome.misfits[:, index]))
            for key, statistic in _MISFIT_STATISTICS.items()
        }
        | {
            f"paper_misfit_{key}": paper[index][key] if len(paper) == len(frequencies) else ""
            for key in _MISFIT_STATISTICS
        }
        for index, frequency in enumerate(frequencies)
    ]


def write_table(path: Path, rows: list[Row]) -> None:
    rounded = ({name: f"{v:.5g}" if isinstance(v, float) else v for name, v in row.items()} for row in rows)
    files.write_csv(path, list(rows[0]), rounded)


def _paper_rows(table: str, *key: str) -> list[Row]:
    return [row for row in _read(table) if (row["study"], row["family"], row["model"], row["setting"]) == key]


@functools.cache
def _read(table: str) -> list[Row]:
    """The rows of a CSV file of figures from the tables of Zhang, Guerra, Li and Zepeda-Núñez (2025)."""
    return list(csv.DictReader(Path(__file__).with_name(table).read_text(encoding="utf-8").splitlines()))
