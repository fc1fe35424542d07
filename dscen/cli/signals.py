"""Stopping promptly on SIGTERM and Ctrl-C, with no process left behind.

A signal raises `Stopped` in the main thread, which saves checkpoints, removes unfinished files and
closes the cluster as it unwinds. A watcher ends everything by force if that takes too long.
"""

import atexit
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    received, must_raise, earlier_hook = 0, True, sys.unraisablehook

    def handle(number: int, _: Any) -> None:
        nonlocal received, must_raise
        received = received or number
        # Dask's threads log a traceback for a call that is cut short, as if something had failed.
        logging.disable()
        if must_raise:
            must_raise = False  # A second exception would cut the clearing up short.
            raise Stopped(received)

    def handle_dropped(dropped: Any) -> None:
        """Python drops what a finaliser or the collector raises, so the signal must come again."""
        nonlocal must_raise
        if isinstance(dropped.exc_value, Stopped):
            must_raise = True
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGTERM)).start()
        elif not received:  # After a signal, a cluster that was half started protests.
            earlier_hook(dropped)

    def end() -> None:
        _end_children()
        signal.signal(received, signal.SIG_DFL)
        signal.raise_signal(received)

    atexit.register(end)  # Before any library's, so that it runs after them.
    receiver, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    threading.Thread(target=_watch, args=(receiver,), daemon=True).start()
    earlier_fd, sys.unraisablehook = signal.set_wakeup_fd(wakeup.fileno()), handle_dropped
    earlier = {number: signal.signal(number, handle) for number in _SIGNALS}
    try:
        yield
    finally:
        if received:
            must_raise = False
            wakeup.detach()  # The watcher stays, since a task's thread may hold up the exit.
            raise Stopped(received)
        atexit.unregister(end)
        for number, handler in earlier.items():
            signal.signal(number, handler)
        sys.unraisablehook = earlier_hook
        signal.set_wakeup_fd(earlier_fd)
        wakeup.close()


@contextmanager
def shielding_children() -> Iterator[None]:
    """Keep Ctrl-C from the processes started inside, and from any that later replace them.

    A terminal signals all of them. Each would print a traceback, and be restarted by its nanny.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Starting it unblocks the signal, so it must already run.
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _watch(receiver: socket.socket) -> None:
    """End the process by force after a signal's grace period, or at a second Ctrl-C.

    Python runs a handler only between calls, and one call into BLAS can take minutes.
    """
    with receiver:
        numbers = (byte[0] for byte in iter(lambda: receiver.recv(1), b"") if byte[0] in _SIGNALS)
        if not (first := next(numbers, 0)):
            return
        start = time.monotonic()
        receiver.settimeout(GRACE_SECONDS)
        with suppress(TimeoutError):
            for number in numbers:
                if number == first == signal.SIGINT and time.monotonic() - start > _ECHO_SECONDS:
                    break
    _end_children()
    os._exit(128 + first)


def _end_children() -> None:
    # Only a local cluster starts processes, and it has loaded psutil.
    psutil = sys.modules.get("psutil")
    for child in psutil.Process().children(recursive=True) if psutil else ():
        with suppress(Exception):
            # That one clears the others' semaphores, and ends by itself once they are gone.
            if "resource_tracker" not in " ".join(child.cmdline()):
                child.kill()
