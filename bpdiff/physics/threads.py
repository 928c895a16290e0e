"""Running independent solves side by side."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import threadpoolctl

from bpdiff import resources
from bpdiff.physics.solvers import krylov

Task = TypeVar("Task")
Result = TypeVar("Result")


def in_parallel(function: Callable[[Task], Result], tasks: Iterable[Task], workers: int | None = None) -> list[Result]:
    """Maps `function` over `tasks` in threads, by default one a core, with BLAS held to a single thread.

    That beats a threaded BLAS on matrices this small, and rounds alike on any number of cores.
    """
    workers = workers or max(1, min(resources.core_count(), int(resources.total_memory() / (3 * krylov.SPACE_BYTES))))
    with on_one_thread(), concurrent.futures.ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, tasks))


def in_pieces(function: Callable[[slice], Result], count: int, size: int) -> list[Result]:
    """`in_parallel` over slices of `size` items, of which there are `count` in all."""
    pieces = [slice(start, start + max(size, 1)) for start in range(0, count, max(size, 1))]
    return in_parallel(function, pieces) if len(pieces) > 1 else list(map(function, pieces))


def on_one_thread() -> contextlib.AbstractContextManager[Any]:
    """Holds BLAS to a single thread, which a busy machine slows least."""
    return _blas().limit(limits=1, user_api="blas")


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
