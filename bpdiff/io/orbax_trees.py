"""All use of Orbax, whose interface changes often: one tree of NumPy arrays to and from one folder.

Each call is local to its process. Weights are the same on every device, so one process writes them, and any number
of devices can take them up again.
"""

import contextlib
import glob
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bpdiff.io import migrations


def save_step(folder: Path, step: int, tree: dict[str, Any], kept: int | None) -> None:
    """Adds a numbered checkpoint, which appears only when complete, and removes all but the latest `kept`, if given."""
    import orbax.checkpoint as ocp  # takes seconds, and sampling never needs it

    folder.mkdir(parents=True, exist_ok=True)
    options = ocp.CheckpointManagerOptions(
        max_to_keep=kept,
        create=False,
        cleanup_tmp_directories=True,
        enable_async_checkpointing=False,
        multiprocessing_options=_this_process_alone(),
    )
    with (
        _under_plain_name(folder) as plain,
        ocp.CheckpointManager(plain, options=options, item_handlers=_handler()) as manager,
    ):
        manager.save(step, args=ocp.args.PyTreeSave(tree), force=True)


def restore_step(checkpoint: Path) -> dict[str, Any]:
    """The tree in the folder of one numbered checkpoint."""
    return restore(migrations.tree_of_checkpoint(checkpoint))


def restore(folder: Path) -> dict[str, Any]:
    """The tree in `folder` as NumPy arrays, whichever devices it was saved from."""
    import orbax.checkpoint as ocp

    checkpointer = ocp.Checkpointer(_handler(), multiprocessing_options=_this_process_alone())
    logging.getLogger("absl").addFilter(_is_news)
    with _under_plain_name(folder) as plain:
        layout = checkpointer.metadata(plain).item_metadata.tree
        as_numpy = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), layout)
        return checkpointer.restore(plain, restore_args=as_numpy)


def _handler() -> Any:
    import orbax.checkpoint as ocp

    return ocp.PyTreeCheckpointHandler(multiprocessing_options=_this_process_alone())


def _this_process_alone() -> Any:
    import orbax.checkpoint as ocp

    me = jax.process_index()
    return ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me}, barrier_sync_key_prefix=str(me))


@contextlib.contextmanager
def _under_plain_name(folder: Path) -> Iterator[Path]:
    """Orbax finds its own files by `glob`, and so misses them under a path such as runs/[a]. It then gets a link."""
    if glob.escape(str(folder.absolute())) == str(folder.absolute()):
        yield folder.absolute()
        return
    with tempfile.TemporaryDirectory() as scratch:
        (link := Path(scratch) / "folder").symlink_to(folder.absolute(), target_is_directory=True)
        yield link


def _is_news(record: logging.LogRecord) -> bool:
    """The authors' checkpoints are older than a metadata file that Orbax looks for and does not need."""
    return "Metadata file does not exist" not in record.getMessage()
