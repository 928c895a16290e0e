"""Numbered checkpoints of the training state, each with a checksum."""

import shutil
import tempfile
import warnings
import zlib
from pathlib import Path

import jax
import numpy as np

from bpdiff import orbax_io, resources
from bpdiff.errors import BpdiffError
from bpdiff.training.step import TrainState

_KEPT = 3


def save_checkpoint(folder: Path, step: int, state: TrainState) -> None:
    arrays = _by_name(state)
    resources.require_disk(folder, 1.1 * sum(values.nbytes for values in arrays.values()) + 1e5)
    for unfinished in folder.glob("*.orbax-checkpoint-tmp*"):
        shutil.rmtree(unfinished)
    try:
        orbax_io.save(folder / str(step), arrays | {"checksum": _checksum(arrays)})
    except (OSError, ValueError) as error:
        raise BpdiffError(
            f"The checkpoint {folder / str(step)} was not written ({str(error)[:200]}). The earlier ones are intact. "
            "If the disk is full, free some space and run the same command again."
        ) from error
    for old in saved_steps(folder)[:-_KEPT]:
        # Renamed first, so that a kill never leaves half a checkpoint under a good name.
        shutil.rmtree((folder / str(old)).rename(folder / f"{old}.orbax-checkpoint-tmp"))


def restore_latest(folder: Path, initial: TrainState) -> tuple[int, TrainState]:
    """The newest intact checkpoint, or step 0. A damaged one is set aside, never deleted."""
    names = list(_by_name(initial))
    for step in reversed(saved_steps(folder)):
        try:
            stored = orbax_io.restore(folder / str(step))
            arrays = {name: stored[name] for name in names}
            if _checksum(arrays) != stored["checksum"]:
                raise ValueError("its checksum is wrong")
            return step, jax.tree.unflatten(jax.tree.structure(initial), list(arrays.values()))
        except (PermissionError, MemoryError):
            raise
        except Exception as error:  # Orbax and TensorStore raise many types, plain Exception among them
            aside = (folder / str(step)).rename(Path(tempfile.mkdtemp(prefix=f"damaged-{step}-", dir=folder)) / "state")
            warnings.warn(
                f"The checkpoint of step {step} is damaged ({str(error)[:100]}) and was moved to {aside.parent}. "
                "Training falls back to the one before.",
                stacklevel=2,
            )
    return 0, initial


def saved_steps(folder: Path) -> list[int]:
    return sorted(int(path.name) for path in folder.glob("*") if path.name.isdigit())


def _by_name(state: TrainState) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="-").replace("/", "-"): leaf for path, leaf in leaves}


def _checksum(arrays: dict[str, np.ndarray]) -> np.ndarray:
    return np.asarray(zlib.crc32(b"".join(np.asarray(values).tobytes() for values in arrays.values())), np.uint32)
