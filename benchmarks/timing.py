"""Timing two ways to do the same work, in turns, once they are known to agree."""

import dataclasses
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import psutil


@dataclasses.dataclass(frozen=True)
class Timing:
    seconds: float
    peak_bytes: int  # of the whole process
    result: Any


def timed(work: Callable[[], Any]) -> Timing:
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    seconds = time.perf_counter() - start
    done.set()
    watcher.join()
    return Timing(seconds, max(sizes), result)


def require_agreement(name: str, tuned: Any, plain: Any, tolerance: float) -> float:
    a, b = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]) for tree in (tuned, plain))
    difference = float(np.linalg.norm(a - b) / np.linalg.norm(b))
    if not difference <= tolerance:
        raise SystemExit(f"{name}: the tuned and plain results differ by {difference:.1e}, so no ratio is reported.")
    return difference


HEADER = (
    "| work | plain | tuned | ratio | difference | first call, plain / tuned | peak GB, plain / tuned "
    "| of matmul rate |\n|---|---|---|---|---|---|---|---|"
)


def report(
    name: str,
    plain: list[Timing],
    tuned: list[Timing],
    items: tuple[int, int],
    difference: float,
    share_seconds: float | None = None,
) -> None:
    """The first timing of each is its warm-up, with compilation. `items` is the work in one plain and one tuned call.

    `share_seconds` is what an item's arithmetic would take at the matrix-product rate.
    """
    slow, fast = (
        np.median([t.seconds for t in runs[1:]]) / count for runs, count in zip((plain, tuned), items, strict=True)
    )
    peaks = " / ".join(f"{max(t.peak_bytes for t in runs[1:]) / 1e9:.1f}" for runs in (plain, tuned))
    share = f"{share_seconds / fast:.0%}" if share_seconds else ""
    print(
        f"| {name} | {slow:.3g} s | {fast:.3g} s | {slow / fast:.3g}× | {difference:.0e} | "
        f"{plain[0].seconds:.1f} / {tuned[0].seconds:.1f} s | {peaks} | {share} |",
        flush=True,
    )


def in_turns(plain: Callable[[], Any], tuned: Callable[[], Any], rounds: int) -> tuple[list[Timing], list[Timing]]:
    pairs = [(timed(plain), timed(tuned)) for _ in range(1 + rounds)]
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
