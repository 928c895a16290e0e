"""Which devices there are, and which of them JAX uses. Importing this loads no JAX."""

import itertools
import os
import warnings
from pathlib import Path

from bpdiff import resources
from bpdiff.errors import BpdiffError

_DEVICE_FILES = Path("/dev")


def nvidia_gpu_count() -> int:
    """Of those that this process may use, found without starting JAX."""
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        names = (name.strip() for name in visible.split(","))
        # CUDA reads the list up to its first entry that is neither a number nor an identifier.
        return len(list(itertools.takewhile(lambda name: name.isdigit() or name.startswith(("GPU-", "MIG-")), names)))
    return len(list(_DEVICE_FILES.glob("nvidia[0-9]*")))


def cpus() -> str:
    cores = resources.core_count()
    return f"cpu, {cores} core{'s' * (cores > 1)}"


def uses_gpu() -> bool:
    """Whether JAX computes on an NVIDIA GPU. Where there is none, JAX is not started to find that out."""
    if not nvidia_gpu_count() or _asked_for_the_cpu():
        return False
    import jax

    return jax.default_backend() != "cpu"


def jax_devices() -> str:
    """What JAX computes on. It warns of a GPU that JAX does not see, unless the user has asked for the CPU."""
    import jax

    if jax.default_backend() != "cpu":
        return f"{jax.device_count()} × {jax.local_devices()[0].device_kind}"
    if nvidia_gpu_count() and not _asked_for_the_cpu():
        warnings.warn(
            "This machine has an NVIDIA GPU, and JAX does not see it, so it will use the CPU. In the bpdiff folder, "
            "run pip install '.[cuda]' or, for CUDA 13, '.[cuda13]', and check the driver with nvidia-smi. "
            "JAX_PLATFORMS=cpu silences this.",
            stacklevel=2,
        )
    return cpus() + (f", as {jax.device_count()} devices" if jax.device_count() > 1 else "")


def has_accelerator() -> bool:
    """Whether JAX uses it or not."""
    import jax

    return jax.default_backend() != "cpu" or nvidia_gpu_count() > 0


def accelerator_memory() -> int | None:
    """The bytes that JAX may take on each accelerator, or None on a CPU."""
    import jax

    return None if jax.default_backend() == "cpu" else (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def free_memory() -> float:
    """The bytes that JAX may still take on each of this process's devices. Those of a CPU share one memory."""
    import jax

    if (limit := accelerator_memory()) is None:
        return resources.free_memory() / jax.device_count()
    return limit - (jax.local_devices()[0].memory_stats() or {}).get("bytes_in_use", 0)


def is_out_of_memory(error: Exception) -> bool:
    """JAX raises one type for all failures of a device, and tells them apart by their text."""
    return "RESOURCE_EXHAUSTED" in str(error)


def require_device_memory(job: str, needed: float, remedy: str) -> None:
    """In the memory of each accelerator, or else in the machine's."""
    available = accelerator_memory()
    if available is None:
        resources.require_memory(job, needed, remedy)
    elif needed > available:
        raise BpdiffError(
            f"{job} needs about {resources.format_bytes(needed)} of memory a device, and each device has "
            f"{resources.format_bytes(available)} for JAX. {remedy}"
        )


def _asked_for_the_cpu() -> bool:
    return os.environ.get("JAX_PLATFORMS", "").startswith("cpu")
