"""What this machine has, and the refusal of jobs that need more."""

import os
import shutil
from pathlib import Path

import psutil

from bpdiff.errors import BpdiffError

_CGROUP_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def total_memory() -> int:
    """Bytes of main memory, or the container's limit where that is lower."""
    limits = (path.read_text().strip() for path in _CGROUP_LIMITS if path.exists())
    return min([psutil.virtual_memory().total, *(int(limit) for limit in limits if limit.isdigit())])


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
