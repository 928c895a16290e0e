"""Writing a run's files in another thread, while its steps go on."""

import collections
import concurrent.futures
from collections.abc import Callable


class BackgroundWriter:
    """Does its tasks in order. Where more than `most_waiting` pile up, the oldest are dropped.

    After a task has failed no other is begun, and the next call of either method raises its error.
    """

    def __init__(self, most_waiting: int) -> None:
        self._thread = concurrent.futures.ThreadPoolExecutor(1)
        self._most_waiting = most_waiting
        self._tasks: collections.deque[concurrent.futures.Future[None]] = collections.deque()
        self._error: BaseException | None = None

    def submit(self, task: Callable[[], None]) -> None:
        self._raise_any_error()
        self._tasks.append(self._thread.submit(self._attempt, task))
        if len(self._tasks) > self._most_waiting:
            self._tasks.popleft().cancel()  # which leaves a task alone if it has begun

    def finish(self) -> None:
        """Waits for all that is left."""
        self._thread.shutdown()
        self._raise_any_error()

    def _attempt(self, task: Callable[[], None]) -> None:
        try:
            if self._error is None:
                task()
        except BaseException as error:
            self._error = error

    def _raise_any_error(self) -> None:
        if self._error is not None:
            raise self._error
