"""The files of a training run: whose they are, and its log of metrics."""

import contextlib
import csv
import dataclasses
import json
import shutil
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bpdiff import files
from bpdiff.errors import BpdiffError
from bpdiff.io import migrations
from bpdiff.io.datasets.recipe import OWN_MEDIA
from bpdiff.methods.architecture import with_defaults
from bpdiff.models.model import HISTORY_COLUMNS, Model, as_history
from bpdiff.models.model_file import load_model
from bpdiff.models.shipped import MODEL_FILE
from bpdiff.training import cluster
from bpdiff.training.checkpoints import saved_steps
from bpdiff.training.config import section, typed
from bpdiff.training.job import Job
from bpdiff.training.settings import REPORTING_FIELDS, Run

CONFIG_FILE, CACHE_FILE = "config.json", "inputs.h5"
_WRITE_INTERVAL = 2.0  # seconds: the log is written whole, which on a fast device would take longer than its steps


@contextlib.contextmanager
def claimed(folder: Path | None, job: Job, digest: str) -> Iterator[None]:
    """Holds the folder for this job, and records the job there with the `digest` of the files that it trains on."""
    if folder is None:
        yield
        return
    require_own(folder, job)
    _require_same_files(folder, job, digest)
    with files.exclusive(folder) if cluster.is_leader() else contextlib.nullcontext():
        if cluster.is_leader():
            require_own(folder, job)  # again, since another process may have come first
            stored, record = stored_record(folder), job.record() | {"digest": digest}
            if not stored:
                files.write_json(folder / CONFIG_FILE, "run", record)
            elif _extends(folder, stored, job):
                _keep_model(folder, stored["train"]["num_steps"])
                files.write_json(folder / CONFIG_FILE, "run", record)
            elif digest and stored["digest"] is None:
                files.write_json(folder / CONFIG_FILE, "run", stored | {"digest": digest})
        cluster.wait_for_all("claimed")
        yield


def _require_same_files(folder: Path, job: Job, digest: str) -> None:
    if (stored := stored_record(folder)) and stored["digest"] not in (None, digest):
        field, path = ("data.path", job.run.data_path) if job.run.data_path else ("data.media", job.run.data.media)
        raise BpdiffError(
            f"The files behind {field}, at {path}, have changed since the run in {folder} began, so it would mix two "
            "data sets. Restore them, or choose another --workdir, with --initial to start from this run's model."
        )


def stored_record(folder: Path | None) -> dict[str, Any] | None:
    """The record of the run that has begun in `folder`, or None if none has."""
    if folder is None or not (folder / CONFIG_FILE).exists():
        return None
    stored = files.read_json(folder / CONFIG_FILE, "run")
    with files.reading(folder / CONFIG_FILE):
        record = migrations.upgraded_run(stored, stored["format_version"])
        return {name: value for name, value in record.items() if name not in files.STAMP} | Run.from_record(
            record
        ).record()


def stored_job(folder: Path, overrides: Mapping[str, Any]) -> Job:
    """The job that has begun in `folder`, from its record alone. `overrides` may lengthen it or change its reports."""
    if not (stored := stored_record(folder)):
        raise BpdiffError(f"No run has begun in {folder}, so there is none to resume. Start one with --config.")
    run = Run.from_record(stored)
    if run.data.family == OWN_MEDIA or stored["own_functions"]:
        raise BpdiffError(f"The run in {folder} has media or functions from Python. Call `bpdiff.train` as before.")
    if run.model.own_parts:
        raise BpdiffError(f"The run in {folder} has classes of your own. Give the --config that names them.")
    changes = section({name: typed(name, value) for name, value in overrides.items()}, "train")
    if len(changes) < len(overrides):
        raise BpdiffError(
            "A run that has begun keeps its acquisition, data and model. Override only fields of `train`."
        )
    job = Job.of(dataclasses.replace(run, train=dataclasses.replace(run.train, **changes)))
    return job if stored["initial"] == "" else _going_on(folder, job, stored)


def started_from(folder: Path | None, job: Job, initial: Model | files.PathLike | None) -> Job:
    """The job with its initial model, which may be named as for `load_model`."""
    stored = stored_record(folder)
    if folder and stored and stored["initial"] is None and (initial is None or (folder / MODEL_FILE).exists()):
        return _going_on(folder, job, stored)
    is_path = initial is not None and not isinstance(initial, Model)
    return job.starting_from(load_model(initial, method=job.method) if is_path else initial)  # type: ignore[arg-type]


def _going_on(folder: Path, job: Job, stored: dict[str, Any]) -> Job:
    """The run's own model has the statistics of its initial one, and its checkpoint replaces the weights."""
    if not (folder / MODEL_FILE).exists():
        raise BpdiffError(f"The run in {folder} has no model yet, and starts from another. Repeat its first command.")
    return dataclasses.replace(job.starting_from(load_model(folder, method=job.method)), initial=stored["initial"])


def require_own(folder: Path, job: Job) -> None:
    """Refuses a folder that holds another run, or someone's other files."""
    if stored := stored_record(folder):
        longer = {"num_steps": job.run.train.num_steps} if _extends(folder, stored, job) else {}
        begun = stored | {"train": stored["train"] | longer}
        if changed := files.differences(_comparable(begun), _comparable(job.record())):
            raise BpdiffError(
                f"{folder} belongs to another config: {'; '.join(changed[:4])}. Choose another --workdir, or resume it "
                "as it began, by `bpdiff train --workdir` alone. Once it has finished, it can be given more steps."
            )
    elif taken := [name for name in (MODEL_FILE, "metrics.csv", "checkpoints", "pictures") if (folder / name).exists()]:
        raise BpdiffError(f"{folder} holds {taken[0]} but is not a training run. Choose another --workdir.")


def _extends(folder: Path, stored: dict[str, Any], job: Job) -> bool:
    """Whether the stored run has finished, and the job asks for more steps."""
    steps = stored["train"]["num_steps"]
    return job.run.train.num_steps > steps and steps in saved_steps(folder / "checkpoints")


def _keep_model(folder: Path, step: int) -> None:
    """The finished model is a result, which the longer run would replace."""
    kept = folder / f"model_step_{step}.h5"
    if (folder / MODEL_FILE).exists() and not kept.exists():
        with files.atomic(kept) as scratch:
            shutil.copyfile(folder / MODEL_FILE, scratch)


def require_no_model(folder: Path) -> None:
    """Refuses a folder that holds a model, which a run that is about to take its first step would replace."""
    if (folder / MODEL_FILE).exists():
        raise BpdiffError(
            f"{folder} holds a trained {MODEL_FILE} but no checkpoint, so training would start again and replace it. "
            f"Choose another --workdir, with --initial to go on from this model, or move {MODEL_FILE} away."
        )


def _comparable(record: dict[str, Any]) -> dict[str, Any]:
    """What the weights depend on, with each table of options as one value. An unknown initial model is left out."""
    model = with_defaults(record["model"]) | {"classes": record["classes"]}
    initial = {} if record["initial"] is None else {"initial": record["initial"] or "none"}
    return initial | {
        "data": record["data"],
        "model": {name: json.dumps(v, sort_keys=True) if isinstance(v, dict) else v for name, v in model.items()},
        "train": {name: value for name, value in record["train"].items() if name not in REPORTING_FIELDS},
        "data_path": record["data_path"],
        "own_functions": record["own_functions"],
    }


class MetricsLog:
    """metrics.csv. Rows past the step that a run resumes from are dropped, since those steps are taken again."""

    def __init__(self, folder: Path | None, resumed_at: int) -> None:
        self._path, self._written = folder and folder / "metrics.csv", -_WRITE_INTERVAL
        self.rows: list[dict[str, Any]] = []
        self.earlier_seconds = 0.0
        self._writing = threading.Lock()  # it is also written with each checkpoint, from another thread
        if self._path is None or not self._path.exists():
            return
        try:
            rows = csv.DictReader(self._path.read_text(encoding="utf-8-sig").splitlines())
            self.rows = [row for row in rows if float(row["step"]) <= resumed_at]
            self.earlier_seconds = float(as_history(self.rows)["seconds"].max(initial=0))
        except (KeyError, TypeError, ValueError, csv.Error):
            raise BpdiffError(
                f"{self._path} is no longer as bpdiff wrote it, so the run cannot add to it. "
                "Move it aside, and the run continues with a new log."
            ) from None

    def add(self, **row: float | None) -> None:
        self.rows.append(row)
        if time.monotonic() - self._written >= _WRITE_INTERVAL:
            self.write()

    def write(self) -> None:
        self._written = time.monotonic()
        if self._path:
            with self._writing:
                files.write_csv(self._path, HISTORY_COLUMNS, list(self.rows))
