"""What this machine has, and the refusal of jobs that need more."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import psutil

from bpdiff.errors import BpdiffError

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def total_memory() -> int:
    """Bytes of main memory, or the limit of a container or a cluster's job where that is lower."""
    return min([psutil.virtual_memory().total, *_group_limits()])


def free_memory() -> int:
    """Bytes of main memory that this process can still take."""
    return min(psutil.virtual_memory().available, total_memory() - psutil.Process().memory_info().rss)


def _group_limits() -> Iterator[int]:
    """Of this process's control group and of each one above it, in the layouts of versions 2 and 1."""
    groups = [line.split(":", 2) for line in _text(_MEMBERSHIP).splitlines()]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = next((Path(path.lstrip("/")) for _, kinds, path in groups if controller in kinds.split(",")), Path())
        for group in (own, *own.parents):
            if (limit := _text(_CGROUPS / controller / group / name)).isdigit():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def require_memory(job: str, needed: float, remedy: str) -> None:
    if needed > total_memory():
        raise BpdiffError(
            f"{job} needs about {format_bytes(needed)} of memory, and this machine has "
            f"{format_bytes(total_memory())}. {remedy}"
        )


def require_disk(path: Path, needed: float) -> None:
    existing = next(folder for folder in (path.absolute(), *path.absolute().parents) if folder.exists())
    free = shutil.disk_usage(existing).free
    if needed > free:
        raise BpdiffError(
            f"Writing {path} needs about {format_bytes(needed)}, and its disk has {format_bytes(free)} free. "
            "Free some space or choose a folder on another disk."
        )


def format_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
