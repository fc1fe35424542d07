"""Stopping promptly on SIGTERM and Ctrl-C, with no process left behind.

A signal raises `Stopped` in the main thread, which saves checkpoints, removes unfinished files and
closes the cluster as it unwinds. If that takes too long, a watcher ends everything by force.
"""

import atexit
import os
import select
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
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int):
        self.signal = signal.Signals(number)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """After a signal, the process ends by that signal at exit, as shells and schedulers expect."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def stop(number: int, _: Any) -> None:
        # A second exception would cut the clearing up short.
        if not received:
            received.append(number)
            raise Stopped(number)

    def end() -> None:
        _end_children()
        signal.signal(received[0], signal.SIG_DFL)
        signal.raise_signal(received[0])

    # Registered before any library's, so that it runs after them.
    atexit.register(end)
    heard, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    threading.Thread(target=_watch, args=(heard,), daemon=True).start()
    earlier_fd = signal.set_wakeup_fd(wakeup.fileno())
    earlier = {number: signal.signal(number, stop) for number in _SIGNALS}
    try:
        yield
    finally:
        if received:
            wakeup.detach()  # The watcher stays, since a task's thread may hold up the exit.
            raise Stopped(received[0])
        atexit.unregister(end)
        for number, handler in earlier.items():
            signal.signal(number, handler)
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

    # Starting it unblocks the signal, so it must already run.
    resource_tracker.ensure_running()
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _watch(heard: socket.socket) -> None:
    """Python runs a handler only between calls, and one call into BLAS can take minutes."""
    with heard:
        while (first := heard.recv(1)) and first[0] not in _SIGNALS:
            pass
        if not first:
            return
        # A second Ctrl-C ends the wait, but not an echo: `timeout` sends its signal twice.
        time.sleep(_ECHO_SECONDS)
        while select.select([heard], [], [], 0)[0] and heard.recv(64):
            pass
        waiting = [heard] if first[0] == signal.SIGINT else []
        select.select(waiting, [], [], max(0, GRACE_SECONDS - _ECHO_SECONDS))
    _end_children()
    os._exit(128 + first[0])


def _end_children() -> None:
    # Only a local cluster starts processes, and it has loaded psutil.
    psutil = sys.modules.get("psutil")
    for child in psutil.Process().children(recursive=True) if psutil else ():
        with suppress(Exception):
            # That one clears the others' semaphores, and ends by itself once they are gone.
            if "resource_tracker" not in " ".join(child.cmdline()):
                child.kill()
