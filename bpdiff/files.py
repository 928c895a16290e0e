"""Writing files so that they appear only when complete, and opening them with errors that a user can act on."""

import contextlib
import csv
import errno
import glob
import io
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import h5py

from bpdiff._version import __version__
from bpdiff.errors import BpdiffError

FORMAT_VERSIONS = {
    "data set": 2,
    "data file": 2,
    "run": 3,
    "cache": 2,
    "model": 3,
    "posterior": 2,
    "reconstruction": 2,
    "metrics": 1,
    "study": 1,
}
PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A scratch path that takes the name `path` if the block succeeds, and is removed if it does not."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise BpdiffError(
                f"The disk is full, so {path} was not written. Free some space and run the same command again."
            ) from error
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def refuse_to_overwrite(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise BpdiffError(f"{path} already exists. Choose another --output, or pass --overwrite to replace it.")


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Holds `folder` for this process. The operating system releases it when the process ends in any way."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise BpdiffError(
            f"{folder} is in use by another bpdiff process. Wait for it to end, or choose another --workdir."
        ) from None
    with held:
        yield


def _stamp(kind: str) -> dict[str, Any]:
    return {"kind": kind, "format_version": FORMAT_VERSIONS[kind], "package_version": __version__}


def _require_format(path: Path, kind: str, stamp: Any) -> None:
    if stamp.get("kind") != kind:
        found = f"a bpdiff {stamp['kind']}" if "kind" in stamp else "something else"
        raise BpdiffError(f"{path} holds {found}, and a {kind} is needed here. Check the path.")
    if stamp["format_version"] > FORMAT_VERSIONS[kind]:
        raise BpdiffError(
            f"{path} has format version {stamp['format_version']}, and this bpdiff {__version__} reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade bpdiff to open it."
        )


def write_json(path: Path, kind: str, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(_stamp(kind) | content, indent=1) + "\n")


def read_json(path: Path, kind: str) -> dict[str, Any]:
    with reading(path):
        content = dict(json.loads(path.read_bytes()))
        _require_format(path, kind, content)
    return content


def differences(old: Any, new: Any, name: str = "") -> list[str]:
    """The fields in which two JSON-like records differ, each as "name: old there, new here"."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [line for key in new if key in old for line in differences(old[key], new[key], f"{name}.{key}")]
    return [] if old == json.loads(json.dumps(new)) else [f"{name[1:]} is {old!s:.40} there and {new!s:.40} here"]


class _ForgivingFile(io.FileIO):
    """Keeps a write error for later. HDF5 cannot close a file whose writes fail, and may crash trying."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        written = 0
        try:
            while self.error is None and written < len(view):
                written += super().write(view[written:])
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextlib.contextmanager
def write_hdf5(path: Path, kind: str, **records: Any) -> Iterator[h5py.File]:
    """A new file with its format stamp, and each of `records` as an attribute of JSON text."""
    with atomic(path) as scratch, _ForgivingFile(scratch, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                file.attrs.update(_stamp(kind) | {name: json.dumps(record) for name, record in records.items()})
                yield file
        finally:
            if raw.error:
                raise raw.error
    for left_by_a_kill in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        left_by_a_kill.unlink(missing_ok=True)


@contextlib.contextmanager
def read_hdf5(path: Path, kind: str | None = None) -> Iterator[h5py.File]:
    with reading(path), h5py.File(path, "r", locking=False) as file:
        if kind:
            _require_format(path, kind, file.attrs)
        yield file


def write_rows(file: h5py.File, count: int, rows: range, arrays: dict[str, Any]) -> None:
    """Fills some of the `count` rows of each named dataset, creating it at the first call."""
    for name, values in arrays.items():
        file.require_dataset(name, (count, *values.shape[1:]), values.dtype)[rows.start : rows.stop] = values


def record(file: h5py.File, name: str) -> Any:
    return json.loads(file.attrs[name])


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever a parser raises for a damaged file into one message."""
    require_exists(path)
    try:
        yield
    except (BpdiffError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise BpdiffError(
            f"{path} cannot be read: it is truncated, damaged or of another kind ({error}). "
            "Check the path, or copy or make the file again."
        ) from error


def require_exists(path: Path) -> None:
    if not path.exists():
        raise BpdiffError(f"{path} does not exist. Check the path.")
