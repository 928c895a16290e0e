"""Numbered checkpoints of the training state, each with a checksum."""

import contextlib
import errno
import os
import shutil
import tempfile
import warnings
import zlib
from pathlib import Path

import jax
import numpy as np

from bpdiff import resources
from bpdiff.errors import BpdiffError
from bpdiff.io import orbax_trees
from bpdiff.training.step import TrainState

KEPT = 3
# TensorStore gives these as text alone. They tell of the machine, and not of a checkpoint's content.
_SYSTEM_ERRORS = (errno.ESTALE, errno.EIO, errno.ETIMEDOUT, errno.EACCES, errno.EMFILE, errno.ENOMEM, errno.EAGAIN)


def save_checkpoint(folder: Path, step: int, state: TrainState, read_back: bool = False) -> None:
    """Writes a checkpoint. `read_back` reveals now, and not on resuming, a folder from which it cannot be read.

    No earlier checkpoint is removed until that has passed.
    """
    arrays = _by_name(state)
    resources.require_disk(folder, 1.1 * sum(values.nbytes for values in arrays.values()) + 1e5)
    try:
        orbax_trees.save_step(folder, step, arrays | {"checksum": _checksum(arrays)}, None if read_back else KEPT)
    except (OSError, ValueError) as error:
        raise BpdiffError(
            f"The checkpoint {folder / str(step)} was not written ({str(error)[:200]}). The earlier ones are intact. "
            "If the disk is full, free some space and run the same command again."
        ) from error
    if read_back:
        try:
            _read(folder / str(step), arrays)
        except _Damaged as error:
            raise BpdiffError(
                f"The checkpoint {folder / str(step)} was written, but cannot be read back ({str(error)[:200]}), so "
                "this run could not be resumed. Choose a --workdir on another disk, or with a plainer name."
            ) from error


def restore_latest(folder: Path, initial: TrainState) -> tuple[int, TrainState]:
    """The newest intact checkpoint, or step 0 if there never was one.

    Only a checkpoint whose damage is proven is passed over. It is set aside, never deleted, and only once an intact
    one has been found.
    """
    wanted, damage = _by_name(initial), {}
    for step in reversed(saved_steps(folder)):
        try:
            arrays = _read(folder / str(step), wanted)
        except _Damaged as error:
            damage[step] = str(error)[:100]
            continue
        for damaged, cause in damage.items():
            _set_aside(folder, damaged, cause)
        return step, jax.tree.unflatten(jax.tree.structure(initial), list(arrays.values()))
    if damage:
        raise BpdiffError(
            f"Every checkpoint in {folder} is damaged ({damage[max(damage)]}), and nothing was changed. Restore them "
            "from a copy, or choose another --workdir, with --initial to go on from this run's model."
        )
    return 0, initial


def saved_steps(folder: Path) -> list[int]:
    """A folder that cannot be listed raises its error, since it may well hold some."""
    try:
        return sorted(int(path.name) for path in folder.iterdir() if path.name.isdigit())
    except (FileNotFoundError, NotADirectoryError):
        return []


class _Damaged(Exception):
    """All of a checkpoint's bytes were read, and they are not what was written."""


def _read(checkpoint: Path, wanted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    stored = _restore(checkpoint)
    checksum = stored.pop("checksum", None)
    if checksum is None:
        raise _Damaged("it has no checksum")
    for name in wanted.keys() | stored.keys():
        if name not in wanted or name not in stored or np.shape(stored[name]) != np.shape(wanted[name]):
            raise BpdiffError(
                f"{checkpoint} was written for other modules: it differs from these in {name}. Choose another "
                "--workdir, or resume with the modules that the run began with."
            )
    arrays = {name: stored[name] for name in wanted}
    if _checksum(arrays) != checksum:
        raise _Damaged("its checksum is wrong")
    return arrays


def _restore(checkpoint: Path) -> dict[str, np.ndarray]:
    """Orbax reports damage and a failing file system alike, so a failure is tried again on a local copy."""
    with contextlib.suppress(Exception):  # Orbax and TensorStore raise many types, plain Exception among them
        return orbax_trees.restore_step(checkpoint)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            copy = shutil.copytree(checkpoint, Path(scratch) / "checkpoint")
        except OSError as error:
            raise _unreadable(checkpoint, error) from error
        try:
            return orbax_trees.restore_step(copy)
        except Exception as error:
            if isinstance(error, MemoryError) or any(os.strerror(code) in str(error) for code in _SYSTEM_ERRORS):
                raise _unreadable(checkpoint, error) from error
            if isinstance(error, OSError) and error.errno not in (None, errno.ENOENT):
                raise _unreadable(checkpoint, error) from error
            raise _Damaged(error) from error


def _unreadable(checkpoint: Path, error: Exception) -> BpdiffError:
    return BpdiffError(
        f"The checkpoint {checkpoint} could not be read ({str(error)[:200] or type(error).__name__}). It may well be "
        "intact, so nothing was changed. Check the file system, and run the same command again."
    )


def _set_aside(folder: Path, step: int, cause: str) -> None:
    aside = (folder / str(step)).rename(Path(tempfile.mkdtemp(prefix=f"damaged-{step}-", dir=folder)) / "state")
    warnings.warn(
        f"The checkpoint of step {step} is damaged ({cause}) and was moved to {aside.parent}. "
        "Training falls back to the one before.",
        stacklevel=2,
    )


def _by_name(state: TrainState) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="-").replace("/", "-"): leaf for path, leaf in leaves}


def _checksum(arrays: dict[str, np.ndarray]) -> np.ndarray:
    return np.asarray(zlib.crc32(b"".join(np.asarray(values).tobytes() for values in arrays.values())), np.uint32)
