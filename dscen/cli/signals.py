"""Stopping promptly on SIGTERM and Ctrl-C.

A signal raises `Stopped` in the main thread, which saves checkpoints, removes unfinished files and
closes the cluster as it unwinds. Local workers end by themselves once their parent has gone.
"""

import atexit
import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import Any

GRACE_SECONDS = 6.0

_ECHO_SECONDS = 0.5
"""A second signal within this time is an echo: `timeout` sends its signal twice."""
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int):
        self.signal = signal.Signals(number)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise `Stopped` on a signal, and end by that signal at exit, as shells expect."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received, received_at = 0, 0.0

    def stop(number: int, _: Any) -> None:
        nonlocal received, received_at
        if not received:  # A second exception would cut the clearing up short.
            received, received_at = number, time.monotonic()
            # Dask's threads log a traceback for a call that is cut short, as if it had failed.
            logging.disable()
            raise Stopped(number)
        if number == signal.SIGINT and time.monotonic() > received_at + _ECHO_SECONDS:
            end()

    def end() -> None:
        signal.signal(received, signal.SIG_DFL)
        signal.raise_signal(received)

    atexit.register(end)  # Before any library's, so that it runs after them.
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    threading.Thread(target=_end_by_force, args=(reader,), daemon=True).start()
    earlier_writer = signal.set_wakeup_fd(writer)
    earlier = {number: signal.signal(number, stop) for number in _SIGNALS}
    try:
        yield
    finally:
        if received:
            raise Stopped(received)
        atexit.unregister(end)
        for number, handler in earlier.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(earlier_writer)
        os.close(writer)


def _end_by_force(reader: int) -> None:
    """End the process once a signal's grace period is over.

    Python runs a handler only between calls, and one call into BLAS can take minutes.
    """
    with open(reader, "rb", buffering=0) as numbers:
        while number := numbers.read(1):
            if number[0] in _SIGNALS:
                time.sleep(GRACE_SECONDS)
                os._exit(128 + number[0])


@contextmanager
def shielding_children() -> Iterator[None]:
    """Keep Ctrl-C from the processes started inside, and from any that later replace them.

    A terminal signals all of them. Each would print a traceback, and be restarted by its nanny.
    """
    resource_tracker.ensure_running()  # Starting it unblocks the signal, so it must already run.
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)
