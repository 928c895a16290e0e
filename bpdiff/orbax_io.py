"""All use of Orbax, whose interface changes often: one tree of NumPy arrays to and from one folder.

Each call is local to its process. Weights are the same on every device, so one process writes them, and any number
of devices can take them up again.
"""

import glob
import logging
import shutil
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # takes seconds, and sampling never needs it

    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me}, barrier_sync_key_prefix=str(me))
    return ocp.Checkpointer(ocp.PyTreeCheckpointHandler(multiprocessing_options=alone), multiprocessing_options=alone)


def _is_news(record: logging.LogRecord) -> bool:
    """The authors' checkpoints are older than a metadata file that Orbax looks for and does not need."""
    return "Metadata file does not exist" not in record.getMessage()


def _is_taken_for_a_pattern(folder: Path) -> bool:
    """Orbax finds its own files by `glob`, and so misses them under a path such as runs/[a]. It gets a copy."""
    return glob.escape(str(folder.absolute())) != str(folder.absolute())


def save(folder: Path, tree: dict[str, Any]) -> None:
    """The folder appears only when complete."""
    if not _is_taken_for_a_pattern(folder):
        _checkpointer().save(folder.absolute(), tree)
        return
    with tempfile.TemporaryDirectory() as scratch:
        _checkpointer().save(Path(scratch) / folder.name, tree)
        unfinished = folder.with_name(f"{folder.name}.orbax-checkpoint-tmp")
        shutil.copytree(Path(scratch) / folder.name, unfinished).rename(folder)


def restore(folder: Path) -> dict[str, Any]:
    """As NumPy arrays, whichever devices it was saved from."""
    if not _is_taken_for_a_pattern(folder):
        return _restore(folder)
    with tempfile.TemporaryDirectory() as scratch:
        return _restore(shutil.copytree(folder, Path(scratch) / "checkpoint"))


def _restore(folder: Path) -> dict[str, Any]:
    import orbax.checkpoint as ocp

    checkpointer = _checkpointer()
    logging.getLogger("absl").addFilter(_is_news)
    layout = checkpointer.metadata(folder.absolute()).item_metadata.tree
    as_numpy = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), layout)
    return checkpointer.restore(folder.absolute(), restore_args=as_numpy)
