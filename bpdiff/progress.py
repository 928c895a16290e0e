"""Progress bars and messages that suit a terminal, a notebook and a log file."""

import contextlib
import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import tqdm


def _interactive() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


class _LogLines(tqdm.tqdm):
    """A whole line a report, since a file cannot redraw one."""

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if msg is None:
            print(self, file=self.fp, flush=True)


def progress_bar(description: str, total: int | None, unit: str, initial: int = 0, show: bool = True) -> Any:
    interval = 0.5 if _interactive() else 30
    return (tqdm.tqdm if _interactive() else _LogLines)(
        desc=description,
        total=total,
        initial=initial,
        unit=unit,
        disable=not show,
        delay=0 if _interactive() else interval,
        mininterval=interval,
        maxinterval=2 * interval,
        miniters=0,
        leave=_interactive(),
    )


def ticker(bar: Any) -> Callable[[str], None]:
    """Shows a count of iterations beside the bar, and what they try, for work whose single items are long."""
    counter = itertools.count(1)

    def tick(label: str) -> None:
        bar.set_postfix_str(f"{label or 'iteration'} {next(counter)}", refresh=False)
        bar.update(0)

    return tick


@contextlib.contextmanager
def search_progress(is_long: bool = False) -> Iterator[Callable[[str], None]]:
    """Counts the steps that have a label. The usual work has none, and shows nothing unless it `is_long`."""
    bars: list[Any] = []
    lock = threading.Lock()

    def tick(label: str) -> None:
        with lock:
            if (label or is_long) and not bars:
                bars.append(progress_bar(label or "Fitting", None, "step"))
            if bars:
                bars[0].set_description_str(label or "Fitting", refresh=False)
                bars[0].update()

    try:
        yield tick
    finally:
        for bar in bars:
            bar.leave = False
            bar.close()


def say(message: str) -> None:
    """Prints without tearing a progress bar."""
    (tqdm.tqdm.write if _interactive() else print)(message)
    sys.stdout.flush()


def format_duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} seconds"
