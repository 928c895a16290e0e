"""Where a command's results go: a folder in which no other job writes them, and nothing is replaced unasked."""

import argparse
import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

from bpdiff import files
from bpdiff.errors import BpdiffError

_UNFINISHED = ".unfinished-command"  # in a folder under results/, the flags of the job that began it


@contextlib.contextmanager
def held_folder(flags: argparse.Namespace, result: str, *beside: str) -> Iterator[Path]:
    """The folder for the file `result` and those `beside` it: `--output`, or else one under results/."""
    if flags.output is None:
        with _removed_if_unused(Path("results")), _numbered_folder(flags, Path("results"), result) as folder:
            yield folder
        return
    with held_output(flags.output, result):
        if not flags.overwrite:
            files.refuse_to_overwrite(*(flags.output / name for name in (result, *beside)))
        yield flags.output


@contextlib.contextmanager
def held_file(flags: argparse.Namespace) -> Iterator[None]:
    """Holds the one file that `--output` names."""
    if flags.output.is_dir():
        raise BpdiffError(f"{flags.output} is a folder, and --output names a file. Give one such as data.h5.")
    with _removed_if_unused(flags.output.parent), files.exclusive(flags.output.parent, flags.output.name):
        if not flags.overwrite:
            files.refuse_to_overwrite(flags.output)
        yield


@contextlib.contextmanager
def held_output(folder: Path, result: str) -> Iterator[None]:
    if folder.is_file():
        raise BpdiffError(f"{folder} is a file, and --output names a folder. Choose another.")
    with _removed_if_unused(folder), files.exclusive(folder, result):
        yield


@contextlib.contextmanager
def _removed_if_unused(folder: Path) -> Iterator[None]:
    """A job that wrote nothing leaves no new folder behind."""
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        yield
    finally:
        _remove_if_empty(*new)


@contextlib.contextmanager
def _numbered_folder(flags: argparse.Namespace, parent: Path, result: str) -> Iterator[Path]:
    """The one that the same command left unfinished, or else a new one."""
    command = repr({name: value for name, value in sorted(vars(flags).items()) if name not in ("run", "held")})
    begun = [note.parent for note in sorted(parent.glob(f"*/{_UNFINISHED}")) if _says(note, command)]
    unfinished = (folder for folder in begun if not (folder / result).exists())
    with contextlib.ExitStack() as held:
        for folder in itertools.chain(unfinished, _new_folders(parent, flags.command)):
            with contextlib.suppress(files.InUseError):
                held.enter_context(files.exclusive(folder, result))
                break
        try:
            files.write_text(folder / _UNFINISHED, command)
            yield folder
        finally:
            held.close()
            if (folder / result).exists() or {path.name for path in folder.iterdir()} <= {_UNFINISHED}:
                (folder / _UNFINISHED).unlink(missing_ok=True)
                _remove_if_empty(folder)


def _new_folders(parent: Path, command: str) -> Iterator[Path]:
    """New numbered folders. Of two jobs that make the same one at once, the system lets only one succeed."""
    parent.mkdir(exist_ok=True)
    for number in itertools.count(1):
        try:
            (folder := parent / f"{command}-{number}").mkdir(parents=True)
        except FileExistsError:
            continue
        yield folder


def _says(note: Path, command: str) -> bool:
    try:
        return note.read_bytes() == command.encode()
    except OSError:  # its job has just ended
        return False


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()
