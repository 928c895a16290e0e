"""Writing files so that they appear only when complete, and opening them with errors that a user can act on."""

import contextlib
import csv
import datetime
import errno
import glob
import io
import json
import os
import re
import shlex
import socket
import stat
import sys
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import h5py

from bpdiff._version import __version__
from bpdiff.errors import BpdiffError

FORMAT_VERSIONS = {
    "data set": 15,
    "data file": 15,
    "run": 15,
    "cache": 2,
    "model": 15,
    "posterior": 15,
    "reconstruction": 15,
    "metrics": 1,
    "study": 1,
}
STAMP = ("kind", "format_version", "package_version")  # the attributes that every file has
PathLike = str | os.PathLike[str]

_LOCK, _SOFT = ".lock", "-soft"
_ERRNOS_OF_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# HDF5 opens a file a second time in one process only with the `locking` of the first. False comes first because it
# also works on file systems without locks.
_HDF5_LOCKING = (False, None, True, "best-effort")
# What the system answers when a parser follows a damaged offset or link, or is given a folder.
_ERRNOS_OF_BAD_CONTENT = (errno.EINVAL, errno.EOVERFLOW, errno.EFBIG, errno.ENOENT, errno.EISDIR, errno.ENOTDIR)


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


def remove_outdated(*pictures: Path) -> None:
    """Removes the pictures of a result just before it is replaced, so that none outlives it however the job ends."""
    for picture in pictures:
        picture.unlink(missing_ok=True)


class InUseError(BpdiffError):
    """Another process holds the lock."""


@contextlib.contextmanager
def exclusive(folder: Path, result: str = "") -> Iterator[None]:
    """Holds the work directory `folder` for this process, or only one `result` in an output folder.

    The operating system releases it when the process ends in any way. Where the file system has no `flock`, the lock
    is the mere existence of a file, which outlives a killed job. So the refusal says whose it is and how to clear it.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = folder / (f".{result}{_LOCK}" if result else _LOCK)
    with _acquire(lock, "--output" if result else "--workdir"):
        try:
            with contextlib.suppress(OSError):  # only a later message needs it
                _holder_file(lock).write_text(f"{os.getpid()}\n{socket.gethostname()}\n", encoding="utf-8")
            yield
        finally:
            for path in (_holder_file(lock), lock) if result else (_holder_file(lock),):
                with contextlib.suppress(OSError):
                    path.unlink()


def _acquire(lock: Path, flag: str) -> contextlib.AbstractContextManager[Any]:
    try:
        try:
            return filelock.FileLock(lock).acquire(timeout=0)
        except (NotImplementedError, OSError) as error:  # filelock falls back by itself only in some of these cases
            if isinstance(error, OSError) and error.errno not in _ERRNOS_OF_NO_FLOCK:
                raise
            return filelock.SoftFileLock(f"{lock}{_SOFT}").acquire(timeout=0)
    except filelock.Timeout as error:
        held = Path(error.lock_file).absolute()
        raise InUseError(
            f"{lock.parent} is in use: its lock {held} is held by {_lock_holder(held)}. Wait for that process to end, "
            f"or choose another {flag}. On some file systems a killed job leaves its lock behind. If you are sure that "
            f"the process has ended, clear the lock with: rm {shlex.quote(str(held))}"
        ) from None


def _holder_file(lock: Path) -> Path:
    return lock.with_name(f"{lock.name.removesuffix(_SOFT)}-holder")


def _lock_holder(lock: Path) -> str:
    """From bpdiff's own record, or else from the same two lines that a recent filelock writes into a soft lock."""
    for path in (_holder_file(lock), lock):
        with contextlib.suppress(OSError, ValueError):
            pid, host = path.read_text(encoding="utf-8").splitlines()[:2]
            return f"process {int(pid)} on the host {host}, since {_modified(path)}"
    with contextlib.suppress(OSError):
        return f"a process that left no record, since {_modified(lock)} or later"
    return "a process that left no record"


def _modified(path: Path) -> str:
    return f"{datetime.datetime.fromtimestamp(path.stat().st_mtime, datetime.UTC):%Y-%m-%d %H:%M:%S} UTC"


def _stamp(kind: str) -> dict[str, Any]:
    return dict(zip(STAMP, (kind, FORMAT_VERSIONS[kind], __version__), strict=True))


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
    is_same = json.loads(json.dumps(old)) == json.loads(json.dumps(new))  # in which a tuple is a list
    return [] if is_same else [f"{name[1:]} is {old!s:.40} there and {new!s:.40} here"]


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


def is_hdf5(path: Path) -> bool:
    """Whether `path` is an HDF5 file. Unlike `h5py.is_hdf5`, it does not answer False when the system fails."""
    with reading(path):
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            return False
        with path.open("rb") as file:
            offset = 0
            while offset < status.st_size:  # the signature stands at 0, or after a user block of 512, 1024, … bytes
                file.seek(offset)
                if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                    return True
                offset = max(2 * offset, 512)
    return False


@contextlib.contextmanager
def read_hdf5(path: Path, kind: str | None = None) -> Iterator[h5py.File]:
    with reading(path), _open_hdf5(path) as file:
        if kind:
            _require_format(path, kind, file.attrs)
        yield file


def _open_hdf5(path: Path) -> h5py.File:
    for locking in _HDF5_LOCKING:
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "file locking" not in str(error) or error.errno:
                raise
    raise BpdiffError(f"This process has {path} open in a way that HDF5 cannot share. Close it, and try again.")


def write_rows(file: h5py.File, count: int, rows: range, arrays: dict[str, Any]) -> None:
    """Fills some of the `count` rows of each named dataset, creating it at the first call."""
    for name, values in arrays.items():
        file.require_dataset(name, (count, *values.shape[1:]), values.dtype)[rows.start : rows.stop] = values


def record(file: h5py.File, name: str) -> Any:
    return json.loads(file.attrs[name])


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever a parser raises for a damaged file into one `BpdiffError`.

    A failure of the system, such as a stale NFS handle, says nothing about the file. It is raised as an `OSError` with
    its `errno`, and never as a `BpdiffError`, so that no caller takes an intact file for a damaged one.
    """
    unrelated = sys.exception()
    try:
        require_exists(path)
        yield
    except (BpdiffError, PermissionError, MemoryError):
        raise
    except Exception as error:
        if number := system_errno(error, unrelated):
            remedy = "Close some files or raise `ulimit -n`" if number == errno.EMFILE else "Try again"
            raise OSError(
                number,
                f"{os.strerror(number)} while reading {path}. The system failed, and the file may be intact. {remedy}",
            ) from error
        raise BpdiffError(
            f"{path} cannot be read: it is truncated, damaged or of another kind ({error}). "
            "Check the path, or copy or make the file again."
        ) from error


def system_errno(error: BaseException, unrelated: BaseException | None = None) -> int | None:
    """The errno of the failure of the system behind `error`, or None if the content of a file is to blame.

    Parsers wrap such failures in errors of their own, and HDF5 quotes them as text. The search through the chain of
    causes ends at `unrelated`, an exception that was already being handled when the reading began.
    """
    cause: BaseException | None = error
    while cause is not None and cause is not unrelated:
        quoted = re.search(r"errno = (\d+), error message", str(cause))
        number = getattr(cause, "errno", None) or (int(quoted[1]) if quoted else None)
        if number in errno.errorcode and number not in _ERRNOS_OF_BAD_CONTENT:
            return number
        cause = cause.__cause__ or cause.__context__
    return None


def require_exists(path: Path) -> None:
    try:
        path.stat()  # `exists` would hide a failure of the system in some versions of Python
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise BpdiffError(f"{path} does not exist. Check the path.") from None
