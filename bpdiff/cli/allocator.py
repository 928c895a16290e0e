"""Has glibc keep the memory that one training step frees, for the next.

Otherwise it returns XLA's workspace to the system after every step, and takes a page fault for each 4 kB that it gets
back. On two cores that is about a third of a step of the variant `quick`.
"""

import ctypes
import os
import platform
import sys

from bpdiff import devices, resources

# The parameters of mallopt(3), and their values.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_SETTINGS = {
    _M_ARENA_MAX: 1,  # a thread's own arena holds no block above 64 MB
    _M_MMAP_MAX: 0,  # a mapped block is always returned
    _M_TRIM_THRESHOLD: 2**30,  # bytes that may lie free at the heap's top
}
_MOST_CORES = 8  # all threads then share one arena's lock, so large machines are left as they are


def keep_freed_memory() -> None:
    """Does nothing in a program that has loaded JAX already, beside a GPU, or if the user has tuned the allocator."""
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if "jax" in sys.modules or tuned or platform.libc_ver()[0] != "glibc":
        return
    if devices.nvidia_gpu_count() or resources.core_count() > _MOST_CORES:
        return
    for parameter, value in _SETTINGS.items():
        ctypes.CDLL(None).mallopt(parameter, value)
