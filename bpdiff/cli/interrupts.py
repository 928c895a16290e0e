"""Answering Ctrl-C at once, whatever the process is doing.

Python raises `KeyboardInterrupt` only when a compilation or a solve returns, and then waits for its threads. No file
needs that wait, since each appears whole or not at all. So a thread of its own gives the answer and ends the process.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

INTERRUPTED = 128 + signal.SIGINT  # the shell's exit status
_TIDYING_SECONDS = 1.0  # in which the main thread may remove scratch files and release locks


@contextlib.contextmanager
def ending_on_ctrl_c(message: str) -> Iterator[None]:
    """Within it, Ctrl-C prints `message` and ends the process. Use it only in a command's main thread."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:  # a job in the background ignores it
        yield
        return
    listener, bell = socket.socketpair()
    bell.setblocking(False)
    answered = threading.Event()

    def watch() -> None:
        while listener.recv(1) != bytes([signal.SIGINT]):
            continue
        with contextlib.suppress(OSError):
            print(f"\n{message}", file=sys.stderr, flush=True)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # libraries log what was broken off
        answered.set()
        time.sleep(_TIDYING_SECONDS)
        os._exit(INTERRUPTED)

    def interrupt(*_: Any) -> None:
        bell.send(bytes([signal.SIGINT]))  # an event loop may have taken the signals for itself
        answered.wait(_TIDYING_SECONDS)
        raise KeyboardInterrupt

    signal.set_wakeup_fd(bell.fileno())
    signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        if answered.is_set():
            os._exit(INTERRUPTED)
