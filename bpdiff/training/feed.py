"""How training pairs reach the devices, and the compiled loop that takes many steps on them in one call.

Pairs that fit are put on the devices once, and each step gathers its batch there. Any others are read by a thread,
a few batches ahead of the steps.
"""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from bpdiff import devices, resources
from bpdiff.methods.method import Method
from bpdiff.methods.pairs import Pairs, Table
from bpdiff.progress import progress_bar, say
from bpdiff.training import cluster
from bpdiff.training.settings import TrainSettings
from bpdiff.training.step import Step, Stream, TrainState, key_of_step

_MOST_STEPS = 256  # of one call, whose own cost is then negligible however short a step is
_AHEAD = 3  # batches that are read ahead, to ride out a slow read
_MEMORY_SHARE = 0.5  # of what the steps leave free, which the pairs may take. The steps' need is only an estimate
_SLIGHT_SHARE = 0.02  # of the free memory: for fewer pairs that estimate is not worth its seconds
_ROWS_AT_ONCE = 64  # that pass through the host on their way to the devices


class Supply(NamedTuple):
    """The pairs of one call. Each step takes the rows that its line of `order` names, or without one, all of them."""

    rows: Any
    order: Int[Array, "step batch"] | None = None


class Feed(NamedTuple):
    """`supply(first, count)` serves `count` steps from the step `first` on, and at most `room`. Ask in order."""

    supply: Callable[[int, int], Supply]
    room: int


Advance = Callable[[TrainState, Any, Any, Supply], tuple[TrainState, Float[Array, " step"]]]


def make_loop(take_step: Step, method: Method, pairs: Pairs, settings: TrainSettings) -> Advance:
    """(state, first step, count, supply) -> (new state, losses). Only the first `count` losses have a meaning.

    One program serves every count, so the weights do not depend on how the steps are divided among the calls.
    """

    def advance(state: TrainState, first: Array, count: Array, supply: Supply) -> tuple[TrainState, Array]:
        rows, order = supply

        def one_step(index: Array, so_far: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
            (state, losses), number = so_far, first + index
            inputs, media = rows if order is None else (leaf.at[order[index]].get(mode="clip") for leaf in rows)
            conditions, media = pairs.varied(inputs, media, key_of_step(settings.seed, number, Stream.PAIRS))
            clean = jnp.asarray(method.to_variables(media, conditions))
            state, loss = take_step(state, number, method.normalised(conditions), clean)
            return state, losses.at[index].set(loss)

        return jax.lax.fori_loop(0, count, one_step, (state, jnp.zeros(1 if order is None else len(order))))

    return jax.jit(advance)


@contextlib.contextmanager
def feeding(
    pairs: Pairs, settings: TrainSettings, start: int, step_bytes: Callable[[], float], show_progress: bool
) -> Iterator[Feed]:
    """The feed of the steps from `start` on, which themselves need about `step_bytes()` of each device's memory."""
    mesh, share = cluster.batch_mesh(settings.batch_size), cluster.my_share(settings.batch_size)
    if (table := pairs.table()) and _fits(table, step_bytes, show_progress):
        yield _from_devices(table, mesh, share, show_progress)
        return

    def read(step: int) -> Supply:
        return Supply(cluster.distribute(pairs.batch(step, share), mesh, split=True))

    with contextlib.closing(_map_ahead(read, range(start, settings.num_steps))) as upcoming:
        yield Feed(lambda first, count: next(upcoming), room=1)


def _fits(table: Table, step_bytes: Callable[[], float], show_progress: bool) -> bool:
    needed, free = table.count * sum(leaf.nbytes for leaf in table.rows([0])), devices.free_memory()
    room = _MEMORY_SHARE * max(free - (step_bytes() if needed > _SLIGHT_SHARE * free else 0), 0)
    fits = cluster.on_all(needed <= room)
    if show_progress and not fits:
        say(
            f"The training pairs take {resources.format_bytes(needed)}, and a device can spare "
            f"{resources.format_bytes(room)}. They are read as they are needed, which may slow the steps."
        )
    return fits


def _from_devices(table: Table, mesh: Mesh, share: slice, show_progress: bool) -> Feed:
    """Every device holds all the pairs. They are written in place, a few at a time, so that they exist only once."""
    whole, by_example = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(None, "batch"))
    rows = [jnp.zeros((table.count, *leaf.shape[1:]), leaf.dtype, device=whole) for leaf in table.rows([0])]
    with progress_bar("Loading", table.count, "media", show=show_progress) as bar:
        for start in range(0, table.count, _ROWS_AT_ONCE):
            some = range(start, min(start + _ROWS_AT_ONCE, table.count))
            read = cluster.distribute(table.rows(some), mesh, split=False)
            rows = jax.block_until_ready([_written(*pair, start) for pair in zip(rows, read, strict=True)])
            bar.update(len(some))

    def supply(first: int, count: int) -> Supply:
        order = np.array([table.order(step)[share] for step in range(first, first + count)], np.int32)
        padded = np.pad(order, ((0, _MOST_STEPS - count), (0, 0)))
        return Supply(rows, jax.make_array_from_process_local_data(by_example, padded))

    return Feed(supply, _MOST_STEPS)


@functools.partial(jax.jit, donate_argnums=0)
def _written(whole: Array, part: Array, start: int) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(whole, part, start, axis=0)


def _map_ahead(function: Callable[[Any], Any], items: Iterable[Any]) -> Generator[Any, None, None]:
    """`function` of each item in order, computed in one other thread while the devices work."""
    with concurrent.futures.ThreadPoolExecutor(1) as worker:
        submitted = (worker.submit(function, item) for item in items)
        waiting = collections.deque(itertools.islice(submitted, _AHEAD))
        while waiting:
            waiting.extend(itertools.islice(submitted, 1))
            yield waiting.popleft().result()
