"""The files of a training run: whose they are, and its log of metrics."""

import csv
import dataclasses
from pathlib import Path
from typing import Any

from bpdiff import files
from bpdiff.errors import BpdiffError
from bpdiff.training.settings import REPORTING_FIELDS, Run

CONFIG_FILE = "config.json"
_COLUMNS = ("step", "loss", "learning_rate", "validation_rrmse", "seconds")


def require_own(workdir: Path, run: Run) -> None:
    """Refuses a folder that holds another run, or someone's other files."""
    if (workdir / CONFIG_FILE).exists():
        wanted = dataclasses.asdict(run)
        for name in REPORTING_FIELDS:
            del wanted["train"][name]
        if changed := files.differences(files.read_json(workdir / CONFIG_FILE, "run"), wanted):
            raise BpdiffError(
                f"{workdir} belongs to another config: {'; '.join(changed[:4])}. "
                "Choose another --workdir, or resume it with the config that it began with."
            )
    elif taken := [
        name for name in ("model.h5", "metrics.csv", "checkpoints", "pictures") if (workdir / name).exists()
    ]:
        raise BpdiffError(f"{workdir} holds {taken[0]} but is not a training run. Choose another --workdir.")


def claim(workdir: Path, run: Run) -> None:
    require_own(workdir, run)
    if not (workdir / CONFIG_FILE).exists():
        files.write_json(workdir / CONFIG_FILE, "run", dataclasses.asdict(run))


class MetricsLog:
    """metrics.csv. Rows past the step that a run resumes from are dropped, since those steps are taken again."""

    def __init__(self, workdir: Path, resumed_at: int) -> None:
        self._path = workdir / "metrics.csv"
        self._rows: list[dict[str, Any]] = []
        self.earlier_seconds = 0.0
        if not self._path.exists():
            return
        try:
            rows = csv.DictReader(self._path.read_text(encoding="utf-8-sig").splitlines())
            self._rows = [row for row in rows if float(row["step"]) <= resumed_at]
            self.earlier_seconds = max((float(row["seconds"]) for row in self._rows), default=0.0)
        except (KeyError, TypeError, ValueError, csv.Error):
            raise BpdiffError(
                f"{self._path} is no longer as bpdiff wrote it, so the run cannot add to it. "
                "Move it aside, and the run continues with a new log."
            ) from None

    def add(self, **row: float | None) -> None:
        self._rows.append(row)
        files.write_csv(self._path, _COLUMNS, self._rows)
